//! Reads an encoded value as its type directs, and notes which types and variants it is made of.

use std::collections::{BTreeMap, BTreeSet};

use serde::de::value::{Error, U32Deserializer};
use serde::de::{
    DeserializeOwned, DeserializeSeed, Deserializer, EnumAccess, MapAccess, SeqAccess, VariantAccess, Visitor,
};

type Names = &'static [&'static str];

/// Variants as `Enum::Variant`, under the enum's full type, which tells one `Result` from another.
pub(crate) type Variants = BTreeMap<&'static str, BTreeSet<String>>;

#[derive(Default)]
pub(crate) struct Trace {
    /// A letter for each part. It shows what the bytes do not, such as a `u32` that has become a `u64`.
    pub(crate) types: String,
    /// The variants in the value.
    pub(crate) used: Variants,
    /// All variants of the same enums.
    pub(crate) declared: Variants,
    rest: std::vec::IntoIter<u8>,
}

impl Trace {
    pub(crate) fn of<T: DeserializeOwned>(bytes: &[u8]) -> Self {
        let mut trace = Self { rest: Vec::from(bytes).into_iter(), ..Self::default() };
        T::deserialize(&mut trace).unwrap();
        assert_eq!(trace.rest.len(), 0, "bytes are left over");
        trace
    }

    fn byte(&mut self, letter: char) -> u8 {
        self.types.push(letter);
        self.rest.next().expect("the value is cut short")
    }

    fn number(&mut self, letter: char) -> u64 {
        let width = match self.byte(letter) {
            small @ ..=250 => return small.into(),
            marker => 2 << (marker - 251),
        };
        self.rest.by_ref().take(width).enumerate().map(|(at, byte)| u64::from(byte) << (8 * at)).sum()
    }

    fn signed(&mut self, letter: char) -> i64 {
        let zigzag = self.number(letter);
        (zigzag >> 1) as i64 ^ -((zigzag & 1) as i64)
    }

    fn bytes(&mut self, letter: char) -> Vec<u8> {
        let len = self.number(letter) as usize;
        self.rest.by_ref().take(len).collect()
    }

    fn items(&mut self, letter: char) -> Parts<'_> {
        let count = self.number(letter) as usize;
        Parts(self, count)
    }

    fn variant(&mut self, full_type: &'static str, name: &str, variants: Names) -> Parts<'_> {
        let index = self.number('e') as usize;
        let named = |variant: &&str| format!("{name}::{variant}");
        self.used.entry(full_type).or_default().insert(named(&variants[index]));
        self.declared.insert(full_type, variants.iter().map(named).collect());
        Parts(self, index)
    }
}

/// Each line is a method of `Deserializer`, its own arguments, and what it hands to the visitor.
macro_rules! methods {
    ($trace:ident; $($method:ident($($arg:tt: $type:ty),*) => $visit:ident($($value:expr)?);)*) => {$(
        fn $method<V: Visitor<'de>>(self, $($arg: $type,)* visitor: V) -> Result<V::Value, Error> {
            let $trace = self;
            visitor.$visit($($value)?)
        }
    )*};
}

impl<'de> Deserializer<'de> for &mut Trace {
    type Error = Error;

    methods! { trace;
        deserialize_bool() => visit_bool(trace.byte('b') == 1);
        deserialize_u8() => visit_u8(trace.byte('B'));
        deserialize_u16() => visit_u64(trace.number('H'));
        deserialize_u32() => visit_u64(trace.number('I'));
        deserialize_u64() => visit_u64(trace.number('Q'));
        deserialize_i64() => visit_i64(trace.signed('q'));
        deserialize_string() => visit_byte_buf(trace.bytes('s'));
        deserialize_byte_buf() => visit_byte_buf(trace.bytes('y'));
        deserialize_seq() => visit_seq(trace.items('l'));
        deserialize_map() => visit_map(trace.items('m'));
        deserialize_newtype_struct(_: &'static str) => visit_newtype_struct(trace);
        deserialize_tuple(len: usize) => visit_seq(Parts(trace, len));
        deserialize_tuple_struct(_: &'static str, len: usize) => visit_seq(Parts(trace, len));
        deserialize_struct(_: &'static str, fields: Names) => visit_seq(Parts(trace, fields.len()));
        deserialize_enum(name: &'static str, variants: Names) =>
            visit_enum(trace.variant(std::any::type_name::<V::Value>(), name, variants));
    }

    fn deserialize_unit<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_unit()
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        if self.byte('o') == 0 { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Error> {
        panic!("level 1 has no {}", std::any::type_name::<V::Value>())
    }

    serde::forward_to_deserialize_any!(i8 i16 i32 f32 f64 char str bytes unit_struct identifier ignored_any);

    fn is_human_readable(&self) -> bool {
        false
    }
}

/// The inside of a value, with the number of parts that are left or, for an enum, the variant's index.
struct Parts<'a>(&'a mut Trace, usize);

impl<'de> SeqAccess<'de> for Parts<'_> {
    type Error = Error;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>, Error> {
        let Some(left) = self.1.checked_sub(1) else { return Ok(None) };
        self.1 = left;
        seed.deserialize(&mut *self.0).map(Some)
    }
}

impl<'de> MapAccess<'de> for Parts<'_> {
    type Error = Error;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>, Error> {
        self.next_element_seed(seed)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Error> {
        seed.deserialize(&mut *self.0)
    }
}

impl<'de> EnumAccess<'de> for Parts<'_> {
    type Error = Error;
    type Variant = Self;

    fn variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<(S::Value, Self), Error> {
        Ok((seed.deserialize(U32Deserializer::<Error>::new(self.1 as u32))?, self))
    }
}

impl<'de> VariantAccess<'de> for Parts<'_> {
    type Error = Error;

    fn unit_variant(self) -> Result<(), Error> {
        Ok(())
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, Error> {
        seed.deserialize(self.0)
    }

    fn tuple_variant<V: Visitor<'de>>(self, len: usize, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_seq(Parts(self.0, len))
    }

    fn struct_variant<V: Visitor<'de>>(self, fields: Names, visitor: V) -> Result<V::Value, Error> {
        self.tuple_variant(fields.len(), visitor)
    }
}

//! A helper for the types that decode themselves, since level 2 has given them more fields than level 1.

use serde::Deserialize;
use serde::de::{Error, SeqAccess};

pub(crate) fn next<'de, T: Deserialize<'de>, A: SeqAccess<'de>>(fields: &mut A) -> Result<T, A::Error> {
    fields.next_element()?.ok_or_else(|| Error::custom("a value is cut short"))
}

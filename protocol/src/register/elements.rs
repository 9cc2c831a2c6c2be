//! Gathers the elements of one tag until they decode.

use bytes::Bytes;
use casfs_codec::Code;

use super::{Element, Slot};

#[derive(Debug, Clone, Default)]
pub struct Elements {
    by_slot: Vec<Option<Bytes>>,
    value_bytes: Option<u32>,
}

impl Elements {
    /// Ignores an element that disagrees with the first about the length of the value.
    pub fn add(&mut self, code: &Code, element: Element) {
        self.by_slot.resize(code.n(), None);
        if let Some(place) = self.by_slot.get_mut(element.slot.index())
            && *self.value_bytes.get_or_insert(element.value_bytes) == element.value_bytes
        {
            *place = Some(element.data.bytes().clone());
        }
    }

    /// Inverts Φ, if there are k elements.
    pub fn decode(&self, code: &Code) -> Option<Bytes> {
        code.decode(&self.by_slot, self.value_bytes? as usize).ok()
    }

    /// The element of `slot`: as it came, or else rebuilt from k others.
    pub fn of_slot(&self, code: &Code, slot: Slot) -> Option<Element> {
        let rebuild = || code.encode(&self.decode(code)?).into_iter().nth(slot.index());
        let data = self.by_slot.get(slot.index())?.clone().or_else(rebuild)?;
        Some(Element { slot, value_bytes: self.value_bytes?, data: data.into() })
    }
}

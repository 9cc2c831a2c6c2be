//! Fetching only the bytes wanted, where they lie within one data element of a full block.
//!
//! The code works on each byte position alone. So if that element's server is to be avoided, the same
//! span of any k others gives the bytes back.

use bytes::Bytes;

use super::operation::Outbox;
use super::{Client, Element, Elements, ReadHints, Request, Slot, SlotSet, Span, Tag};

pub(super) struct Part {
    /// The bytes wanted, as offsets into the value.
    wanted: Span,
    /// The server whose data element contains them.
    home: Slot,
    others: Elements,
}

impl Part {
    /// Sends the fetch. Returns `None`, and sends nothing, if the whole value has to be fetched.
    pub(super) fn ask(client: &Client, tag: Tag, hints: ReadHints, out: &mut Outbox) -> Option<Self> {
        let wanted = hints.part.filter(|_| client.shortcuts.fetch_least)?;
        let block_bytes = client.layout.block_bytes() as u32;
        let size = casfs_codec::element_bytes(block_bytes as usize, client.layout.k()) as u32;
        let (home, offset) = (Slot((wanted.offset / size) as u8), wanted.offset % size);
        if wanted.offset.saturating_add(wanted.len) > block_bytes || offset + wanted.len > size {
            return None;
        }
        let asked =
            if hints.avoid.contains(home) { client.fewest(hints.avoid)? } else { SlotSet::from_iter([home]) };
        out.broadcast(asked, &Request::Fetch { tag, part: Some(Span { offset, len: wanted.len }) });
        Some(Self { wanted, home, others: Elements::default() })
    }

    /// Whether a reply has the right bytes. A short block has smaller elements, so its offsets differ.
    pub(super) fn fits(&self, client: &Client, from: Slot, element: &Element) -> bool {
        element.slot == from
            && u64::from(element.value_bytes) == client.layout.block_bytes()
            && element.data.bytes().len() == self.wanted.len as usize
    }

    /// Takes an element that fits. Returns the wanted bytes, with their offset, once they are known.
    pub(super) fn add(&mut self, client: &Client, element: Element) -> Option<(u32, Bytes)> {
        let Span { offset, len } = self.wanted;
        if element.slot == self.home {
            return Some((offset, element.data.bytes().clone()));
        }
        self.others.add(&client.code, Element { value_bytes: len * client.layout.k() as u32, ..element });
        let start = self.home.index() * len as usize;
        Some((offset, self.others.decode(&client.code)?.slice(start..start + len as usize)))
    }
}

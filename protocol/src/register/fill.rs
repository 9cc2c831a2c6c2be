//! The first write of a coded register, in one round.
//!
//! CAS pre-writes first so that no reader meets a finalized tag with too few elements. While nobody can
//! read the register, that cannot happen, and a finished fill leaves the state that both phases would.

use std::sync::Arc;

use bytes::Bytes;

use super::operation::{Machine, Outbox};
use super::{Client, Outcome, Reply, Request, Slot, Tag};

pub(super) struct Filler {
    client: Arc<Client>,
    value: Bytes,
    tag: Tag,
}

impl Filler {
    pub(super) fn new(client: Arc<Client>, value: Bytes) -> Self {
        Self { tag: client.tag_above(Tag::INITIAL), client, value }
    }
}

impl Machine for Filler {
    fn start(&mut self, out: &mut Outbox) {
        let element = self.client.encode(&self.value);
        out.begin_phase();
        out.send(self.client.servers(), |slot| Request::Put { tag: self.tag, element: element(slot) });
    }

    fn on_reply(&mut self, _from: Slot, _reply: Reply, out: &mut Outbox) -> Option<Outcome> {
        (out.answered().count() >= self.client.quorum).then_some(Outcome::Written(self.tag))
    }
}

//! Decides whether a write that seems half-done has to be kept, before a mount settles its block.
//!
//! A write that all N servers have pre-written is complete. If up to f of them then lose it without noticing,
//! a query no longer rolls it forward, and settling with the older value would undo a synced write. But any
//! quorum still has q−f of its elements. So a write with that many is decoded, and the block is settled with
//! its value. That is as good for a write that never finished, which may take effect until the block is read.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::operation::{Machine, Outbox};
use super::{Client, Elements, Outcome, Reply, Request, Slot, Tag};

pub(super) struct Rescuer {
    client: Arc<Client>,
    /// The tag of the value that has been read.
    read: Tag,
    /// The higher tags that have yet to be tried. There are several if a mount has died while it settled.
    untried: BTreeSet<Tag>,
    /// `None` during the query.
    trying: Option<Attempt>,
}

struct Attempt {
    tag: Tag,
    elements: Elements,
    holders: usize,
}

impl Rescuer {
    pub(super) fn new(client: Arc<Client>, read: Tag) -> Self {
        Self { client, read, untried: BTreeSet::new(), trying: None }
    }
}

impl Machine for Rescuer {
    fn start(&mut self, out: &mut Outbox) {
        out.broadcast(self.client.servers(), &Request::Query);
    }

    fn on_reply(&mut self, _from: Slot, reply: Reply, out: &mut Outbox) -> Option<Outcome> {
        let enough = self.client.layout.enough_to_keep();
        match (&mut self.trying, reply) {
            (None, Reply::Tags { finalized, highest }) => {
                self.untried.extend([finalized, highest].into_iter().filter(|&tag| tag > self.read));
            }
            (Some(attempt), Reply::Element { tag, element }) if tag == attempt.tag => {
                attempt.elements.add(&self.client.code, element);
                attempt.holders += 1;
                if attempt.holders >= enough
                    && let Some(value) = attempt.elements.decode(&self.client.code)
                {
                    return Some(Outcome::Rescued(Some(value)));
                }
            }
            _ => {}
        }
        if out.answered().count() < self.client.quorum {
            return None;
        }
        let Some(tag) = self.untried.pop_last() else { return Some(Outcome::Rescued(None)) };
        self.trying = Some(Attempt { tag, elements: Elements::default(), holders: 0 });
        out.broadcast(self.client.servers(), &Request::Fetch { tag, part: None });
        None
    }
}

//! Steps that several algorithms share: the query, and gathering elements until they decode.

use std::sync::Arc;

use bytes::Bytes;

use super::operation::{Machine, Outbox};
use super::{Client, Element, Outcome, Reply, Request, Slot, Tag};

/// The tally of a query phase.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Query {
    /// The largest finalized tag.
    pub(super) finalized: Tag,
    /// The largest tag, finalized or only pre-written.
    pub(super) highest: Tag,
    replies: usize,
    agreeing: usize,
}

impl Query {
    pub(super) fn start(client: &Client, out: &mut Outbox) -> Self {
        out.broadcast(client.servers(), &Request::Query);
        Self::default()
    }

    /// Counts a reply, and returns whether a quorum has now answered.
    pub(super) fn count(&mut self, client: &Client, reply: &Reply) -> bool {
        if let Reply::Tags { finalized, highest } = *reply {
            self.raise(finalized);
            self.highest = self.highest.max(highest);
            self.agreeing += usize::from(finalized == self.finalized);
            self.replies += 1;
        }
        self.replies >= client.quorum
    }

    /// Takes note of a tag that is finalized somewhere.
    pub(super) fn raise(&mut self, finalized: Tag) {
        if finalized > self.finalized {
            (self.finalized, self.agreeing) = (finalized, 0);
            self.highest = self.highest.max(finalized);
        }
    }

    /// Whether all who answered have the largest finalized tag.
    pub(super) fn is_unanimous(&self) -> bool {
        self.agreeing == self.replies
    }

    /// The outcome of a read that returns the whole value of the largest finalized tag.
    pub(super) fn outcome(&self, data: Bytes) -> Outcome {
        Outcome::Read { tag: self.finalized, data, offset: 0, whole: true, highest: self.highest }
    }
}

/// The elements of one tag, as they come in.
#[derive(Debug, Default)]
pub(super) struct Elements {
    by_slot: Vec<Option<Bytes>>,
    value_bytes: usize,
}

impl Elements {
    pub(super) fn add(&mut self, client: &Client, element: Element) {
        self.by_slot.resize(client.layout.n(), None);
        if let Some(place) = self.by_slot.get_mut(element.slot.index()) {
            *place = Some(element.data.bytes().clone());
            self.value_bytes = element.value_bytes as usize;
        }
    }

    /// Inverts Φ, if there are k elements.
    pub(super) fn decode(&self, client: &Client) -> Option<Bytes> {
        client.code.decode(&self.by_slot, self.value_bytes).ok()
    }
}

/// A query and nothing more.
pub(super) struct Probe {
    client: Arc<Client>,
    query: Query,
}

impl Probe {
    pub(super) fn new(client: Arc<Client>) -> Self {
        Self { client, query: Query::default() }
    }
}

impl Machine for Probe {
    fn start(&mut self, out: &mut Outbox) {
        self.query = Query::start(&self.client, out);
    }

    fn on_reply(&mut self, _from: Slot, reply: Reply, _out: &mut Outbox) -> Option<Outcome> {
        let query = &mut self.query;
        query.count(&self.client, &reply).then(|| {
            let settled = query.is_unanimous() && query.highest == query.finalized;
            Outcome::Probed(settled.then_some(query.finalized))
        })
    }
}

//! A query without a second phase. It finds the tag that later reads can be given as known.

use std::sync::Arc;

use super::operation::{Machine, Outbox};
use super::query::Query;
use super::{Client, Outcome, Reply, Request, Slot, SlotSet};

pub(super) struct Probe {
    client: Arc<Client>,
    query: Query,
    /// Whether so many servers seem down that a majority which agrees has to do.
    accepts_majority: bool,
}

impl Probe {
    pub(super) fn new(client: Arc<Client>, avoid: SlotSet) -> Self {
        Self { accepts_majority: client.lacks_quorum_without(avoid), client, query: Query::default() }
    }
}

impl Machine for Probe {
    fn start(&mut self, out: &mut Outbox) {
        out.broadcast(self.client.servers(), &Request::Query);
    }

    fn on_reply(&mut self, _from: Slot, reply: Reply, _out: &mut Outbox) -> Option<Outcome> {
        let query = &mut self.query;
        let has_quorum = query.count(&self.client, &reply);
        (has_quorum || self.accepts_majority && query.is_settled_majority(&self.client)).then(|| {
            let settled = query.is_unanimous() && query.highest == query.finalized;
            Outcome::Probed(settled.then_some(query.finalized))
        })
    }

    fn gives_up_when_late(&self) -> Option<Outcome> {
        Some(Outcome::Probed(None))
    }
}

//! A query without a second phase. It finds the tag that later reads can be given as known.

use std::sync::Arc;

use super::operation::{Machine, Outbox};
use super::query::Query;
use super::{Client, Outcome, Reply, Request, Slot, SlotSet};

pub(super) struct Probe {
    client: Arc<Client>,
    query: Query,
    asked: SlotSet,
    /// Whether a majority which agrees will do, since no quorum is asked or is expected to answer.
    accepts_majority: bool,
}

impl Probe {
    pub(super) fn new(client: Arc<Client>, avoid: SlotSet) -> Self {
        let fewest = client.fewest_to_query(avoid);
        Self {
            asked: fewest.unwrap_or(client.servers()),
            accepts_majority: fewest.is_some() || client.lacks_quorum_without(avoid),
            query: Query::default(),
            client,
        }
    }
}

impl Machine for Probe {
    fn start(&mut self, out: &mut Outbox) {
        out.broadcast(self.asked, &Request::Query);
    }

    fn on_reply(&mut self, _from: Slot, reply: Reply, out: &mut Outbox) -> Option<Outcome> {
        let query = &mut self.query;
        let has_quorum = query.count(&self.client, &reply);
        if has_quorum || self.accepts_majority && query.is_settled_majority(&self.client) {
            let settled = query.is_unanimous() && query.highest == query.finalized;
            return Some(Outcome::Probed(settled.then_some(query.finalized)));
        }
        (out.answered() == self.asked).then_some(Outcome::Probed(None))
    }

    fn gives_up_when_late(&self) -> Option<Outcome> {
        Some(Outcome::Probed(None))
    }
}

//! The query phase, which all algorithms share.

use std::sync::Arc;

use bytes::Bytes;

use super::operation::{Machine, Outbox};
use super::{Client, Outcome, ReadHints, Reply, Request, Slot, SlotSet, Tag};
use crate::Epoch;

/// The tally of a query phase.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Query {
    /// The largest finalized tag.
    pub(super) finalized: Tag,
    /// The largest tag, finalized or only pre-written.
    pub(super) highest: Tag,
    replies: usize,
    agreeing: usize,
    /// How many have `highest`.
    topping: usize,
}

impl Query {
    pub(super) fn start(client: &Client, out: &mut Outbox) -> Self {
        out.broadcast(client.servers(), &Request::Query);
        Self::default()
    }

    /// Counts a reply, and returns whether a quorum has now answered.
    pub(super) fn count(&mut self, client: &Client, reply: &Reply) -> bool {
        if let Reply::Tags { finalized, highest } | Reply::Located { tag: finalized @ highest, .. } = *reply {
            self.raise(finalized);
            self.see(highest);
            self.agreeing += usize::from(finalized == self.finalized);
            self.topping += usize::from(highest == self.highest);
            self.replies += 1;
            // Its writer was free to finalize it, and may have returned without.
            if client.rolls_forward() && self.topping >= client.quorum {
                self.raise(self.highest);
            }
        }
        self.replies >= client.quorum
    }

    fn see(&mut self, tag: Tag) {
        if tag > self.highest {
            (self.highest, self.topping) = (tag, 0);
        }
    }

    /// Takes note of a tag that is finalized somewhere, or may be.
    pub(super) fn raise(&mut self, finalized: Tag) {
        if finalized > self.finalized {
            (self.finalized, self.agreeing) = (finalized, 0);
            self.see(finalized);
        }
    }

    /// Whether all who answered have the largest finalized tag.
    pub(super) fn is_unanimous(&self) -> bool {
        self.agreeing == self.replies
    }

    /// Whether a reader's finalize would tell a quorum nothing new.
    pub(super) fn needs_no_finalize(&self, client: &Client) -> bool {
        client.shortcuts.skip_finalize && (self.is_unanimous() || self.agreeing >= client.quorum)
    }

    /// Whether those who answered may stand in for a quorum that cannot be had. A majority meets
    /// every quorum, and every other majority, so no write is missed and none is read and then lost.
    pub(super) fn is_settled_majority(&self, client: &Client) -> bool {
        client.shortcuts.skip_finalize
            && self.replies >= client.layout.k().max(client.layout.n() / 2 + 1)
            && self.is_unanimous()
            && self.highest == self.finalized
    }

    /// The outcome of a read that returns the whole value of the largest finalized tag.
    pub(super) fn outcome(&self, data: Bytes) -> Outcome {
        Outcome::Read { tag: self.finalized, data, offset: 0, whole: true, highest: self.highest }
    }
}

/// The first phase of an ABD or LDR read.
///
/// There a write becomes visible in one step, so a writer that died may have left a higher tag on a
/// minority, which a majority does not show. That is possible wherever the largest tag is from before
/// the last expulsion. Such a read therefore tries to hear from all servers, and if it cannot, it
/// reports the block as unsettled.
#[derive(Debug)]
pub(super) struct Census {
    query: Query,
    epoch: Epoch,
    servers: usize,
    waits_for_all: bool,
}

impl Census {
    pub(super) fn new(client: &Client, hints: ReadHints) -> Self {
        Self {
            query: Query::default(),
            epoch: client.epoch(),
            servers: client.layout.n(),
            waits_for_all: hints.avoid.count() == 0,
        }
    }

    pub(super) fn count(&mut self, client: &Client, tag: Tag) {
        self.query.count(client, &Reply::Tags { finalized: tag, highest: tag });
    }

    /// The largest so far.
    pub(super) fn tag(&self) -> Tag {
        self.query.finalized
    }

    fn may_miss_a_write(&self) -> bool {
        self.tag().epoch < self.epoch && self.query.replies < self.servers
    }

    pub(super) fn stop_waiting_for_all(&mut self) {
        self.waits_for_all = false;
    }

    pub(super) fn is_done(&self, client: &Client) -> bool {
        self.query.replies >= client.quorum && !(self.waits_for_all && self.may_miss_a_write())
    }

    /// Whether a majority is known to have the tag already.
    pub(super) fn needs_no_write_back(&self, client: &Client) -> bool {
        self.tag() == Tag::INITIAL || client.shortcuts.skip_finalize && self.query.agreeing >= client.quorum
    }

    pub(super) fn outcome(&self, data: Bytes) -> Outcome {
        let highest =
            if self.may_miss_a_write() { Tag { epoch: self.epoch, ..Tag::INITIAL } } else { self.tag() };
        Query { highest, ..self.query }.outcome(data)
    }
}

/// A query and nothing more.
pub(super) struct Probe {
    client: Arc<Client>,
    query: Query,
    /// Whether a quorum is not worth waiting for.
    hurried: bool,
}

impl Probe {
    pub(super) fn new(client: Arc<Client>, avoid: SlotSet) -> Self {
        Self { hurried: client.lacks_quorum_without(avoid), client, query: Query::default() }
    }
}

impl Machine for Probe {
    fn start(&mut self, out: &mut Outbox) {
        self.query = Query::start(&self.client, out);
    }

    fn on_reply(&mut self, _from: Slot, reply: Reply, _out: &mut Outbox) -> Option<Outcome> {
        let query = &mut self.query;
        let has_quorum = query.count(&self.client, &reply);
        (has_quorum || self.hurried && query.is_settled_majority(&self.client)).then(|| {
            let settled = query.is_unanimous() && query.highest == query.finalized;
            Outcome::Probed(settled.then_some(query.finalized))
        })
    }

    fn gives_up_when_late(&self) -> Option<Outcome> {
        Some(Outcome::Probed(None))
    }
}

//! The query phase, which all algorithms share.

use bytes::Bytes;

use super::operation::Outbox;
use super::{Client, Outcome, ReadHints, Reply, Request, Tag, roll_forward};
use crate::Epoch;

/// What the replies to a query add up to.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Query {
    /// The largest finalized tag.
    pub(super) finalized: Tag,
    /// The largest tag, finalized or only pre-written.
    pub(super) highest: Tag,
    replies: usize,
    /// How many servers report `finalized`.
    with_finalized: usize,
    /// How many servers report `highest`.
    with_highest: usize,
}

impl Query {
    /// Counts a reply, and returns whether a quorum has now answered.
    pub(super) fn count(&mut self, client: &Client, reply: &Reply) -> bool {
        if let Reply::Tags { finalized, highest } | Reply::Located { tag: finalized @ highest, .. } = *reply {
            self.raise(finalized);
            self.see(highest);
            self.with_finalized += usize::from(finalized == self.finalized);
            self.with_highest += usize::from(highest == self.highest);
            self.replies += 1;
            if roll_forward::counts_as_finalized(client, self.with_highest) {
                self.raise(self.highest);
            }
        }
        self.replies >= client.quorum
    }

    fn see(&mut self, tag: Tag) {
        if tag > self.highest {
            (self.highest, self.with_highest) = (tag, 0);
        }
    }

    /// Takes note of a tag that is finalized on some server, or counts as finalized.
    pub(super) fn raise(&mut self, finalized: Tag) {
        if finalized > self.finalized {
            (self.finalized, self.with_finalized) = (finalized, 0);
            self.see(finalized);
        }
    }

    /// Whether all who answered have the largest finalized tag.
    pub(super) fn is_unanimous(&self) -> bool {
        self.with_finalized == self.replies
    }

    /// Whether a quorum already has the tag as finalized, so that a reader may skip its finalize.
    pub(super) fn needs_no_finalize(&self, client: &Client) -> bool {
        client.shortcuts.skip_finalize && (self.is_unanimous() || self.with_finalized >= client.quorum)
    }

    /// Whether those who answered may stand in for a quorum that cannot be had. A majority meets
    /// every quorum, and every other majority, so no write is missed and none is read and then lost.
    pub(super) fn is_settled_majority(&self, client: &Client) -> bool {
        self.is_unanimous() && self.includes_settled_majority(client)
    }

    /// The same, without the servers that are behind. Their replies might as well have been lost.
    pub(super) fn includes_settled_majority(&self, client: &Client) -> bool {
        client.shortcuts.skip_finalize
            && self.with_finalized >= client.layout.k().max(client.layout.n() / 2 + 1)
            && self.highest == self.finalized
    }

    /// The outcome of a read that returns the whole value of the largest finalized tag.
    pub(super) fn outcome(&self, data: Bytes) -> Outcome {
        Outcome::Read { tag: self.finalized, data, offset: 0, whole: true, highest: self.highest }
    }
}

/// The first phase of every write. `start` and `count` return the write's tag once that can be formed.
pub(super) struct WriterQuery {
    /// The register's tag, if the caller knows it. Nothing is asked then.
    known: Option<Tag>,
    query: Query,
}

impl WriterQuery {
    pub(super) fn new(known: Option<Tag>) -> Self {
        Self { known, query: Query::default() }
    }

    pub(super) fn start(&self, client: &Client, request: &Request, out: &mut Outbox) -> Option<Tag> {
        if self.known.is_none() {
            out.broadcast(client.servers(), request);
        }
        self.known.map(|known| client.tag_above(known))
    }

    /// The new tag exceeds pre-written tags too, so that a half-done write cannot surface later.
    pub(super) fn count(&mut self, client: &Client, reply: &Reply) -> Option<Tag> {
        self.query.count(client, reply).then(|| client.tag_above(self.query.highest))
    }

    /// The largest finalized tag in the replies.
    pub(super) fn finalized(&self) -> Tag {
        self.query.finalized
    }
}

/// The first phase of an ABD or LDR read.
///
/// There a write becomes visible in one step, so a writer that died may have left a higher tag on a
/// minority, which a majority does not show. That is possible wherever the largest tag is from before
/// the last expulsion. Such a read therefore tries to hear from all servers, and if it cannot, it
/// reports the block as unsettled.
#[derive(Debug)]
pub(super) struct ReplicaQuery {
    query: Query,
    epoch: Epoch,
    servers: usize,
    waits_for_all: bool,
}

impl ReplicaQuery {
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

    /// The largest tag reported so far.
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
        self.tag() == Tag::INITIAL
            || client.shortcuts.skip_finalize && self.query.with_finalized >= client.quorum
    }

    pub(super) fn outcome(&self, data: Bytes) -> Outcome {
        let highest =
            if self.may_miss_a_write() { Tag { epoch: self.epoch, ..Tag::INITIAL } } else { self.tag() };
        Query { highest, ..self.query }.outcome(data)
    }
}

//! Serves register requests: changes go to the log, and elements come from it, verified.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use casfs_protocol::register::{Element, Reply, Request, Span, Tag};
use casfs_protocol::{BackfillTask, BlockId, ClientId, Revision};

use super::index::{Index, Stored};
use super::{Event, Store};
use crate::NodeError;
use crate::storage::log::{Log, Place, ReadBack, ReadMode};

#[derive(Debug, Clone, Copy)]
pub(crate) enum Requester {
    Client(ClientId, Revision),
    /// Repair, whose requests are valid only in the revision of the map that it compared under.
    Repair(Revision),
    /// The node that fills a draft.
    Recoder(BackfillTask),
    /// This node or another, with requests that are valid in any revision.
    Node,
}

/// Why a call was refused. None of its requests has been applied.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Refusal {
    Fenced,
    Outdated,
    Full,
    /// The request at this position belongs to another algorithm.
    UnknownRequest(usize),
}

/// The result of one request.
pub(crate) struct Handled {
    pub(crate) reply: Reply,
    /// A tag that is finalized here, and whether its element is here too.
    pub(crate) gossip: Option<(Tag, bool)>,
    /// Whether the register has versions below its highest finalized one.
    pub(crate) has_older: bool,
    /// Whether the element that was asked for has turned out to be damaged.
    pub(crate) found_damage: bool,
}

impl Handled {
    fn plain(reply: Reply) -> Self {
        Self { reply, gossip: None, has_older: false, found_damage: false }
    }
}

impl Index {
    fn admit(&self, requester: Requester, requests: &[(BlockId, Request)]) -> Result<(), Refusal> {
        let is_served_here = |(block, _): &(BlockId, _)| {
            self.map
                .shards_of(*block)
                .iter()
                .any(|shard| shard.node == self.header.owner.node && shard.is_open())
        };
        match requester {
            Requester::Client(client, _) if !self.header.fence.admits(client) => Err(Refusal::Fenced),
            Requester::Client(_, revision) | Requester::Repair(revision) if revision != self.map.revision => {
                Err(Refusal::Outdated)
            }
            Requester::Client(..) if !requests.iter().all(is_served_here) => Err(Refusal::Outdated),
            Requester::Recoder(task)
                if !self.map.is_recoding(task)
                    || requests.iter().any(|(block, _)| self.map.bucket_of(*block).group != task.group) =>
            {
                Err(Refusal::Outdated)
            }
            _ => {
                let algorithm = self.map.layout.algorithm();
                let unknown = requests.iter().position(|(_, request)| !request.is_known_to(algorithm));
                unknown.map_or(Ok(()), |at| Err(Refusal::UnknownRequest(at)))
            }
        }
    }

    /// What a mount writes is often read soon. But readers want the first k elements, and parity only when one is missing.
    fn read_back(&self, requester: Requester, block: BlockId, request: &Request) -> ReadBack {
        let is_plain_data = |element: &Element| {
            element.slot.index() < self.map.layout_of(self.map.bucket_of(block).group).k()
        };
        if matches!(requester, Requester::Client(..)) && request.element().is_some_and(is_plain_data) {
            ReadBack::Likely
        } else {
            ReadBack::Unlikely
        }
    }

    fn is_stray_gossip(&self, block: BlockId, request: &Request) -> bool {
        matches!(request, Request::Gossip { .. })
            && self.map.shards_of(block).iter().all(|shard| shard.node != self.header.owner.node)
    }
}

impl Store {
    pub(crate) async fn serve(
        self: &Arc<Self>,
        requester: Requester,
        requests: &[(BlockId, Request)],
    ) -> Result<Result<Vec<Handled>, Refusal>, NodeError> {
        let is_full =
            requests.iter().any(|(_, request)| request.element().is_some()) && self.disk.room()?.is_full();
        let (mut handled, mut reads) = (Vec::with_capacity(requests.len()), Vec::new());
        let durable_at = {
            let mut index = self.index.lock();
            if let Some(refusal) = index.admit(requester, requests).err().or(is_full.then_some(Refusal::Full))
            {
                return Ok(Err(refusal));
            }
            let mut durable_at = index.fenced_map_at;
            for &(block, ref request) in requests {
                if index.is_stray_gossip(block, request) {
                    handled.push(Handled::plain(Reply::Ack));
                    continue;
                }
                let data = request.element().map(|element| element.data.bytes().clone()).unwrap_or_default();
                let place = Place { record: self.log.next(), data_bytes: data.len() as u32 };
                let event = || Event::Served(block, request.map(|element| element.with_data(())));
                let placed = request.map(|element| element.with_data(place));
                let read_back = index.read_back(requester, block, request);
                let log = || {
                    let (appended_at, end) = self.append_as(read_back, &event(), data);
                    debug_assert_eq!(appended_at, place, "the index would point at another record");
                    end
                };
                let (served, row) = index.serve(block, placed, log)?;
                durable_at = durable_at.max(row.changed_at);
                if let Reply::Element { tag, element } = &served.reply {
                    let part = if let Request::Fetch { part, .. } = request { *part } else { None };
                    reads.push(Read { at: handled.len(), block, tag: *tag, element: element.clone(), part });
                }
                handled.push(Handled {
                    gossip: served.gossip.map(|tag| (tag, row.register.element(tag).is_some())),
                    has_older: row.register.has_older_than(row.register.highest_finalized()),
                    ..Handled::plain(served.reply.map(|_| None))
                });
            }
            durable_at
        };
        self.log.sync(durable_at).await?;
        if matches!(requests, [(_, Request::Delete), ..]) && self.disk.room()?.is_full() {
            // The records of the next deletions may need this room.
            self.remove_dead_segments().await?;
        }
        self.fill_in(reads, &mut handled).await?;
        Ok(Ok(handled))
    }

    /// Reads the elements for the replies: on the spot where they are cached, else on another thread.
    async fn fill_in(
        self: &Arc<Self>,
        mut reads: Vec<Read>,
        handled: &mut [Handled],
    ) -> Result<(), NodeError> {
        reads.retain(|read| {
            read.run(&self.log, ReadMode::CachedOnly).map(|reply| handled[read.at].reply = reply).is_err()
        });
        while !reads.is_empty() {
            let log = self.log.clone();
            let run = move || {
                reads.into_iter().map(|read| (read.run(&log, ReadMode::Blocking), read)).collect::<Vec<_>>()
            };
            reads = Vec::new();
            for (result, read) in self.disk.run(run).await {
                let handled = &mut handled[read.at];
                match result {
                    Ok(reply) => handled.reply = reply,
                    Err(error) => {
                        handled.found_damage |=
                            self.discard_unreadable(read.block, read.tag, read.element.data, error)?;
                        let row = self.index.lock().row(read.block)?;
                        match row.register.offer(read.tag) {
                            // Compaction got there first.
                            Reply::Element { element, .. } => {
                                self.log.sync(row.changed_at).await?;
                                reads.push(Read { element, ..read });
                            }
                            gone => handled.reply = gone.map(|_| None),
                        }
                    }
                }
            }
            self.sync().await?;
        }
        Ok(())
    }

    /// Drops an element that could not be read at `place`, so that repair brings it back. Returns
    /// whether it was still there. An error of the device stops the node instead.
    pub(super) fn discard_unreadable(
        &self,
        block: BlockId,
        tag: Tag,
        place: Place,
        error: io::Error,
    ) -> Result<bool, NodeError> {
        let error = self.log.read_error(place.record.segment, error);
        if !matches!(error, NodeError::Damaged { .. }) {
            return Err(error);
        }
        let mut index = self.index.lock();
        let is_there = index.row(block)?.register.element(tag).is_some_and(|element| element.data == place);
        if is_there {
            tracing::warn!(%error, "an element is damaged, and will be rebuilt");
            let log = || self.append(&Event::Served(block, Request::Discard { tag }), Bytes::new()).1;
            index.serve(block, Request::Discard { tag }, log)?;
        }
        Ok(is_there)
    }
}

/// An element that a reply needs.
struct Read {
    /// The reply's position in its call.
    at: usize,
    block: BlockId,
    tag: Tag,
    element: Stored,
    part: Option<Span>,
}

impl Read {
    fn run(&self, log: &Log, mode: ReadMode) -> io::Result<Reply> {
        let len = self.element.data.data_bytes as usize;
        let data = log.read(self.element.data, self.part.map_or(0..len, |part| part.within(len)), mode)?;
        Ok(Reply::Element { tag: self.tag, element: self.element.with_data(data.into()) })
    }
}

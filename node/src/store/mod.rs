//! The element store: each register's state, durably.
//!
//! A request that changes a register takes effect in the index at once and is appended to the log,
//! element and all. No reply leaves before the log holds all that the reply reflects. At start, the
//! requests after the last checkpoint run through the same server state machine again.

mod compaction;
mod index;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use bytes::Bytes;
use casfs_protocol::register::{Element, Reply, Request, Span, Tag};
use casfs_protocol::{BlockId, ClientId, Epoch, Fence, Layout};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use self::index::{Index, Stored};
use crate::log::{Log, Patience, Place, Position};
use crate::{Disk, NodeError};

const SEGMENT_BYTES: u32 = 32 << 20;

/// The meta part of a log record. Its data is the element, where there is one.
#[derive(Debug, Serialize, Deserialize)]
enum Event {
    Served(BlockId, Request<Element<()>>),
    /// Compaction has copied an element here.
    Moved(BlockId, Tag),
    Fenced(Fence),
}

/// The result of one request.
pub(crate) struct Handled {
    pub(crate) reply: Reply,
    /// A tag that is finalized here, and whether its element is here too.
    pub(crate) gossip: Option<(Tag, bool)>,
    /// Whether the register has versions below its highest finalized one.
    pub(crate) has_older: bool,
}

pub(crate) struct Store {
    disk: Arc<dyn Disk>,
    log: Arc<Log>,
    /// Appends happen under this lock, so the log has the changes in the order that they were made.
    index: Mutex<Index>,
    one_checkpoint: Arc<tokio::sync::Mutex<()>>,
}

impl Store {
    /// This blocks.
    pub(crate) fn open(disk: Arc<dyn Disk>, layout: Layout) -> Result<Arc<Self>, NodeError> {
        let mut index = Index::open(&*disk, layout)?;
        let log = Log::open(disk.clone(), "elements", SEGMENT_BYTES, Some(index.checkpointed), |record| {
            match record.meta {
                Event::Served(block, request) => {
                    index.serve(block, request.map(|element| element.with_data(record.place)), || {
                        record.end
                    })?;
                }
                Event::Moved(block, tag) => index.relocate(block, tag, record.place, record.end)?,
                Event::Fenced(fence) => index.set_fence(fence, record.end),
            }
            Ok(())
        })?;
        Ok(Arc::new(Self { disk, log, index: Mutex::new(index), one_checkpoint: Default::default() }))
    }

    pub(crate) fn epoch(&self) -> Epoch {
        self.index.lock().fence.epoch
    }

    /// From now on, refuses the clients that `fence` does not admit.
    pub(crate) fn raise_fence(&self, fence: Fence) {
        let mut index = self.index.lock();
        if fence.epoch > index.fence.epoch {
            let (_, end) = self.log.append(&Event::Fenced(fence.clone()), Bytes::new());
            index.set_fence(fence, end);
        }
    }

    /// Serves requests from a client, or else from a node. `None` if the client is fenced off.
    pub(crate) async fn serve(
        self: &Arc<Self>,
        client: Option<ClientId>,
        requests: &[(BlockId, Request)],
    ) -> Result<Option<Vec<Handled>>, NodeError> {
        let (mut handled, mut reads) = (Vec::with_capacity(requests.len()), Vec::new());
        let durable_at = {
            let mut index = self.index.lock();
            if client.is_some_and(|client| !index.fence.admits(client)) {
                return Ok(None);
            }
            let mut durable_at = index.fenced_at;
            for (block, request) in requests {
                let data = request.element().map(|element| element.data.bytes().clone()).unwrap_or_default();
                let place = Place { record: self.log.next(), data_bytes: data.len() as u32 };
                let event = || Event::Served(*block, request.map(|element| element.with_data(())));
                let placed = request.map(|element| element.with_data(place));
                let (served, row) = index.serve(*block, placed, || self.log.append(&event(), data).1)?;
                durable_at = durable_at.max(row.changed_at);
                if let Reply::Element { tag, element } = &served.reply {
                    let part = if let Request::Fetch { part, .. } = request { *part } else { None };
                    reads.push(Read {
                        at: handled.len(),
                        block: *block,
                        tag: *tag,
                        element: element.clone(),
                        part,
                    });
                }
                handled.push(Handled {
                    reply: served.reply.map(|_| None),
                    gossip: served.gossip.map(|tag| (tag, row.register.element(tag).is_some())),
                    has_older: row.register.has_older_than(row.register.highest_finalized()),
                });
            }
            durable_at
        };
        self.log.sync(durable_at).await?;
        self.fill_in(reads, &mut handled).await?;
        Ok(Some(handled))
    }

    /// Reads the elements for the replies: on the spot where they are cached, else on another thread.
    async fn fill_in(
        self: &Arc<Self>,
        mut reads: Vec<Read>,
        handled: &mut [Handled],
    ) -> Result<(), NodeError> {
        reads.retain(|read| {
            read.run(&self.log, Patience::Cached).map(|reply| handled[read.at].reply = reply).is_err()
        });
        while !reads.is_empty() {
            let log = self.log.clone();
            let run = move || {
                reads.into_iter().map(|read| (read.run(&log, Patience::Wait), read)).collect::<Vec<_>>()
            };
            reads = Vec::new();
            for (result, read) in self.disk.run(run).await {
                let error = match result {
                    Ok(reply) => {
                        handled[read.at].reply = reply;
                        continue;
                    }
                    Err(error) => error,
                };
                let row = self.index.lock().row(read.block)?;
                self.log.sync(row.changed_at).await?;
                match row.register.offer(read.tag) {
                    Reply::Element { element, .. } if element == read.element => {
                        let file = self.log.file_name(element.data.record.segment);
                        tracing::warn!(file, %error, "an element is damaged; readers will use other nodes");
                    }
                    // Compaction got there first.
                    Reply::Element { element, .. } => reads.push(Read { element, ..read }),
                    gone => handled[read.at].reply = gone.map(|_| None),
                }
            }
        }
        Ok(())
    }

    /// Writes the index to disk, so that a restart need not replay the log up to here.
    pub(crate) async fn checkpoint(&self) -> Result<(), NodeError> {
        let alone = self.one_checkpoint.clone().lock_owned().await;
        let (checkpoint, end, next) = {
            let mut index = self.index.lock();
            (index.start_checkpoint(self.log.next()), self.log.end(), self.log.next())
        };
        self.log.sync(end).await?;
        // The write goes on if this call is cancelled, and no later checkpoint may overtake it.
        let (image, _alone) = self.disk.run(|| (checkpoint.write(), alone)).await;
        self.index.lock().finish_checkpoint(image?, next);
        Ok(())
    }

    /// The bytes of the elements in use, and of the segments that hold them.
    pub(crate) fn usage(&self) -> (u64, u64) {
        let element_bytes = self.index.lock().live.values().map(|live| live.element_bytes).sum();
        (element_bytes, self.log.stored_bytes())
    }

    fn position(&self) -> Position {
        self.log.next()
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
    fn run(&self, log: &Log, patience: Patience) -> std::io::Result<Reply> {
        let len = self.element.data.data_bytes as usize;
        let data =
            log.read(self.element.data, self.part.map_or(0..len, |part| part.within(len)), patience)?;
        Ok(Reply::Element { tag: self.tag, element: self.element.with_data(data.into()) })
    }
}

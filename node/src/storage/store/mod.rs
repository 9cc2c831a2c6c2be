//! The element store: each register's state, durably.
//!
//! A request that changes a register takes effect in the index at once and is appended to the log,
//! element and all. No reply leaves before the log holds all that the reply reflects. At start, the
//! requests after the last checkpoint run through the same server state machine again.

mod compaction;
mod contents;
mod index;
#[cfg(test)]
mod level_1;
mod recovery;
mod serve;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use bytes::Bytes;
use casfs_protocol::keyring::KeyId;
use casfs_protocol::level::NodeLevels;
use casfs_protocol::register::{Element, Request, SlotSet, Tag};
use casfs_protocol::wire::DiskUsage;
use casfs_protocol::{BlockId, ClusterMap, Epoch, FencedMap, NodeId};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

pub(crate) use self::contents::{Cursor, ScanProgress};
use self::index::Index;
pub(crate) use self::serve::{Handled, Refusal, Requester};
use crate::storage::kv::Backing;
use crate::storage::log::{Log, Place, Position, ReadBack};
use crate::{Disk, NodeError};

const SEGMENT_BYTES: u32 = 32 << 20;

/// The meta part of a log record. Its data is the element, where there is one.
#[derive(Debug, Serialize, Deserialize)]
enum Event {
    Served(BlockId, Request<Element<()>>),
    /// Compaction has copied an element here.
    Moved(BlockId, Tag),
    FencedMapAt(FencedMap),
    Scanned(ScanProgress),

    // Level 2 begins here.
    /// Like `Moved`, with all that it takes to rebuild the index. `finalized` has LDR's set of replicas.
    Copied {
        block: BlockId,
        tag: Tag,
        finalized: Option<SlotSet>,
        element: Element<()>,
    },
}

/// Whose data a folder holds.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Owner {
    pub(crate) cluster: String,
    pub(crate) node: NodeId,
}

pub(crate) struct Store {
    disk: Arc<dyn Disk>,
    log: Arc<Log>,
    /// Appends happen under this lock, so the log has the changes in the order that they were made.
    index: Mutex<Index>,
    map: watch::Sender<Arc<ClusterMap>>,
    /// As the last checkpoint has them.
    levels: Mutex<NodeLevels>,
    one_checkpoint: Arc<tokio::sync::Mutex<()>>,
    one_compaction: tokio::sync::Mutex<()>,
}

impl Store {
    pub(crate) fn log(&self) -> &Arc<Log> {
        &self.log
    }

    pub(crate) fn table(&self) -> Backing {
        self.index.lock().kv.backing()
    }

    /// The levels that are on disk.
    pub(crate) fn levels(&self) -> NodeLevels {
        *self.levels.lock()
    }

    /// Has the next checkpoint record at least these levels.
    pub(crate) fn raise_levels(&self, levels: NodeLevels) {
        let mut index = self.index.lock();
        index.levels = index.levels.merged(levels);
    }

    pub(crate) fn epoch(&self) -> Epoch {
        self.index.lock().header.fence.epoch
    }

    pub(crate) fn is_revoked(&self, key: KeyId) -> bool {
        self.index.lock().header.fence.revoked.contains(&key)
    }

    pub(crate) fn map(&self) -> Arc<ClusterMap> {
        self.map.borrow().clone()
    }

    pub(crate) fn maps(&self) -> watch::Receiver<Arc<ClusterMap>> {
        self.map.subscribe()
    }

    /// Returns the map and the fence, once they are on disk.
    pub(crate) async fn fenced_map(&self) -> Result<FencedMap, NodeError> {
        let (fenced_map, end) = {
            let index = self.index.lock();
            (FencedMap { map: index.map.clone(), fence: index.header.fence.clone() }, index.fenced_map_at)
        };
        self.log.sync(end).await.map(|()| fenced_map)
    }

    /// Returns once the present map and fence are on disk.
    pub(crate) async fn sync_fenced_map(&self) -> Result<(), NodeError> {
        let end = self.index.lock().fenced_map_at;
        self.log.sync(end).await
    }

    /// From now on, refuses the clients that the fence does not admit, and earlier revisions of the map.
    pub(crate) fn adopt(&self, fenced_map: FencedMap) {
        let mut index = self.index.lock();
        if index.is_newer(&fenced_map) {
            let (_, end) = self.append(&Event::FencedMapAt(fenced_map.clone()), Bytes::new());
            index.adopt(fenced_map, end);
            self.map.send_if_modified(|map| {
                std::mem::replace(map, index.map.clone()).revision != index.map.revision
            });
        }
    }

    /// Returns once all that the store has done so far is on disk.
    pub(crate) async fn sync(&self) -> Result<(), NodeError> {
        self.log.sync(self.log.end()).await
    }

    /// Writes the index to disk, so that a restart need not replay the log up to here.
    pub(crate) async fn checkpoint(&self) -> Result<(), NodeError> {
        let alone = self.one_checkpoint.clone().lock_owned().await;
        let (checkpoint, end, next, levels) = {
            let mut index = self.index.lock();
            (index.start_checkpoint(self.log.next()), self.log.end(), self.log.next(), index.levels)
        };
        self.log.sync(end).await?;
        // The write goes on if this call is cancelled, and no later checkpoint may overtake it.
        let (image, _alone) = self.disk.run(|| (checkpoint.write(), alone)).await;
        self.index.lock().finish_checkpoint(image?, next);
        *self.levels.lock() = levels;
        Ok(())
    }

    pub(crate) fn usage(&self) -> Result<DiskUsage, NodeError> {
        let element_bytes = self.index.lock().live.values().map(|live| live.element_bytes).sum();
        Ok(DiskUsage { element_bytes, stored_bytes: self.log.stored_bytes(), ..self.disk.room()? })
    }

    /// The caller has to hold the index's lock, from before it changes the index.
    fn append(&self, event: &Event, data: Bytes) -> (Place, Position) {
        self.append_as(ReadBack::Unlikely, event, data)
    }

    fn append_as(&self, read_back: ReadBack, event: &Event, data: Bytes) -> (Place, Position) {
        debug_assert!(self.index.is_locked(), "the log would not have the changes in order");
        self.log.append(event, data, read_back)
    }

    fn position(&self) -> Position {
        self.log.next()
    }
}

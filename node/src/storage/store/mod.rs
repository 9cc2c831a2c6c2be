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
mod serve;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use bytes::Bytes;
use casfs_protocol::keyring::KeyId;
use casfs_protocol::level::NodeLevels;
use casfs_protocol::register::{Element, Request, Tag};
use casfs_protocol::wire::DiskUsage;
use casfs_protocol::{BlockId, ClusterMap, DiskId, Epoch, FencedMap, NodeId};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

pub(crate) use self::contents::{Cursor, ScanProgress};
use self::index::Index;
pub(crate) use self::serve::{Handled, Refusal, Requester};
use crate::storage::log::{Log, Place, Position, Record};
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
}

impl Store {
    /// This blocks. [`Store::make_ready`] has to follow.
    pub(crate) fn open(
        disk: Arc<dyn Disk>,
        owner: Owner,
        unformed: ClusterMap,
    ) -> Result<Arc<Self>, NodeError> {
        let (mut index, mut has_lost_data) = (Index::open(&*disk, owner, unformed)?, false);
        let log = Log::open(disk.clone(), "elements", SEGMENT_BYTES, Some(index.checkpointed), |found| {
            match found {
                _ if index.is_new => Err(NodeError::damaged(index::FILE, "it is missing or empty")),
                Ok(record) => replay(&mut index, record),
                Err(damage) => {
                    tracing::warn!(%damage, "records are lost; this node will learn from the others before it serves");
                    has_lost_data = true;
                    Ok(())
                }
            }
        })?;
        // If a segment in use is missing, the newest may be missing too, and nothing else would show that.
        let on_disk = log.segments();
        has_lost_data |= index.live.keys().any(|segment| !on_disk.contains_key(segment));
        index.header.loss_generation += u32::from(has_lost_data);
        let (map, levels) = (watch::Sender::new(index.map.clone()), Mutex::new(index.levels));
        Ok(Arc::new(Self {
            disk,
            log,
            index: Mutex::new(index),
            map,
            levels,
            one_checkpoint: Default::default(),
        }))
    }

    /// Gives up the elements whose segments are gone, and makes the disk id and data-loss generation durable.
    pub(crate) async fn make_ready(self: &Arc<Self>) -> Result<(), NodeError> {
        let (on_disk, in_use) = (self.log.segments(), self.index.lock().live.clone());
        self.salvage(&in_use.into_keys().filter(|segment| !on_disk.contains_key(segment)).collect()).await?;
        self.checkpoint().await
    }

    /// Whether the folder was empty when it was opened.
    pub(crate) fn is_new(&self) -> bool {
        self.index.lock().is_new
    }

    /// The disk id and the data-loss generation.
    pub(crate) fn identity(&self) -> (DiskId, u32) {
        let header = &self.index.lock().header;
        (header.disk_id, header.loss_generation)
    }

    /// Resets the data-loss generation to the one in the map, so that the node serves without learning again.
    pub(crate) fn accept_loss(&self) {
        let mut index = self.index.lock();
        index.header.loss_generation =
            index.map.profile(index.header.owner.node).map_or(0, |known| known.loss_generation);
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

    /// The disk's part of [`Store::usage`], which takes no lock.
    fn room(&self) -> Result<DiskUsage, NodeError> {
        let space = self.disk.space().map_err(|cause| NodeError::disk("the data folder", cause))?;
        let crate::DiskSpace { free_bytes, total_bytes, filesystem } = space;
        Ok(DiskUsage { free_bytes, total_bytes, filesystem, ..DiskUsage::default() })
    }

    pub(crate) fn usage(&self) -> Result<DiskUsage, NodeError> {
        let element_bytes = self.index.lock().live.values().map(|live| live.element_bytes).sum();
        Ok(DiskUsage { element_bytes, stored_bytes: self.log.stored_bytes(), ..self.room()? })
    }

    /// The caller has to hold the index's lock, from before it changes the index.
    fn append(&self, event: &Event, data: Bytes) -> (Place, Position) {
        debug_assert!(self.index.is_locked(), "the log would not have the changes in order");
        self.log.append(event, data)
    }

    fn position(&self) -> Position {
        self.log.next()
    }
}

fn replay(index: &mut Index, Record { place, end, meta, data }: Record<Event>) -> Result<(), NodeError> {
    let mut stored_for = None;
    match meta {
        Event::Served(block, request) => {
            index.serve(block, request.map(|element| element.with_data(place)), || end)?;
            stored_for = Some(block);
        }
        Event::Moved(block, tag) => {
            index.relocate(block, tag, place, end)?;
            stored_for = Some(block);
        }
        Event::FencedMapAt(fenced_map) => index.adopt(fenced_map, end),
        Event::Scanned(scans) => index.header.scans = scans,
    }
    if let Some(block) = stored_for.filter(|_| data.is_none())
        && let Some((tag, _)) =
            index.row(block)?.register.elements().find(|(_, element)| element.data == place)
    {
        index.serve(block, Request::Discard { tag }, || end)?;
    }
    Ok(())
}

//! Opens the store: replays the log, rebuilds an index that is damaged, and keeps count of losses.
//!
//! A store that may have lost something it had acknowledged raises its data-loss generation. It then serves
//! nothing until the cluster has heard of that, and has it learn from the other nodes.

use std::sync::Arc;

use casfs_protocol::register::Request;
use casfs_protocol::{BlockId, ClientId, ClusterMap, DiskId};
use parking_lot::Mutex;
use tokio::sync::watch;

use super::compaction::CHECKPOINT_INDEX_BYTES;
use super::index::{self, Index};
use super::{Cursor, Event, Owner, SEGMENT_BYTES, Store};
use crate::storage::kv::Backing;
use crate::storage::log::{Log, Record};
use crate::storage::note::Flag;
use crate::{Disk, NodeError};

/// Raised from when the index is set aside until the cluster has told the node its disk id, which was in there.
const NAMELESS: Flag = Flag("elements.rebuilt");
/// Once the layout is no longer that of the settings, one of these tells a node without its index whether others have its data.
const ONLY_COPY: Flag = Flag("elements.only-copy");
const HAS_COPIES: Flag = Flag("elements.has-copies");
const SCAN_STEP_ROWS: usize = 4096;

impl Store {
    /// This blocks. [`Store::make_ready`] has to follow.
    pub(crate) fn open(
        disk: Arc<dyn Disk>,
        owner: Owner,
        unformed: ClusterMap,
        accept_loss: bool,
    ) -> Result<Arc<Self>, NodeError> {
        let replay = || Self::replay(disk.clone(), owner.clone(), unformed.clone());
        let opened = match replay() {
            // The fault may be in the checksums of the pages, which a second try computes afresh.
            Err(error) if error.is_damage_to(index::FILE) => replay(),
            opened => opened,
        };
        match opened {
            Err(damage) if damage.is_damage_to(index::FILE) => {
                let is_only_copy = ONLY_COPY.is_raised(&*disk)?
                    || unformed.layout.lacks_redundancy() && !HAS_COPIES.is_raised(&*disk)?;
                if is_only_copy && !accept_loss {
                    return Err(NodeError::OnlyCopyOfData(damage.into()));
                }
                tracing::warn!(%damage, "rebuilding the index from the log, and then from the other nodes");
                NAMELESS.raise(&*disk)?;
                Backing::set_aside(&*disk, index::FILE)?;
                replay()
            }
            opened => opened,
        }
    }

    fn replay(disk: Arc<dyn Disk>, owner: Owner, unformed: ClusterMap) -> Result<Arc<Self>, NodeError> {
        let (mut index, mut has_lost_data) = (Index::open(&*disk, owner, unformed)?, false);
        index.is_nameless = NAMELESS.is_raised(&*disk)?;
        index.is_rebuilding = !disk.set_aside_files(&[index::FILE])?.is_empty();
        index.is_new &= !index.is_nameless;
        let mut note_loss = |index: &mut Index, damage: NodeError| {
            // An index that is rebuilt meets the gaps that compaction has left, and learns again in any case.
            if !std::mem::replace(&mut has_lost_data, true) && !index.is_nameless {
                tracing::warn!(%damage, "records are lost; this node will learn from the others before it serves");
                index.header.loss_generation += 1;
            }
        };
        let log = Log::open(disk.clone(), "elements", SEGMENT_BYTES, Some(index.checkpointed), |found| {
            match found {
                _ if index.is_new => return Err(NodeError::damaged(index::FILE, "it is missing or empty")),
                Ok(record) => index.replay(record)?,
                Err(damage) => note_loss(&mut index, damage),
            }
            Ok(())
        })?;
        // If a segment in use is missing, the newest may be missing too, and nothing else would show that.
        let on_disk = log.segments();
        if let Some(&gone) = index.live.keys().find(|segment| !on_disk.contains_key(segment)) {
            note_loss(&mut index, NodeError::damaged(&log.file_name(gone), "the file is missing"));
        }
        let (map, levels) = (watch::Sender::new(index.map.clone()), Mutex::new(index.levels));
        Ok(Arc::new(Self {
            disk,
            log,
            index: Mutex::new(index),
            map,
            levels,
            one_checkpoint: Default::default(),
            one_compaction: Default::default(),
        }))
    }

    /// Makes the disk id and data-loss generation durable, and gives up the elements whose segments are gone.
    pub(crate) async fn make_ready(self: &Arc<Self>) -> Result<(), NodeError> {
        // This comes first, since a commit moves the log's mark, which may be all that shows a loss.
        self.checkpoint().await?;
        let (on_disk, in_use) = (self.log.segments(), self.index.lock().live.clone());
        self.salvage(&in_use.into_keys().filter(|segment| !on_disk.contains_key(segment)).collect()).await
    }

    pub(crate) fn note_redundancy(&self, is_lacking: bool) -> Result<(), NodeError> {
        let (true_one, other) = if is_lacking { (ONLY_COPY, HAS_COPIES) } else { (HAS_COPIES, ONLY_COPY) };
        true_one.raise(&*self.disk)?;
        other.lower(&*self.disk)
    }

    /// Whether the folder was empty when it was opened.
    pub(crate) fn is_new(&self) -> bool {
        self.index.lock().is_new
    }

    /// Whether the disk id and the data-loss generation were lost with the index.
    pub(crate) fn is_nameless(&self) -> bool {
        self.index.lock().is_nameless
    }

    /// The disk id and the data-loss generation.
    pub(crate) fn identity(&self) -> (DiskId, u32) {
        let header = &self.index.lock().header;
        (header.disk_id, header.loss_generation)
    }

    /// Records a disk id and a data-loss generation, for the node's next start.
    pub(crate) async fn set_identity(
        &self,
        (disk_id, loss_generation): (DiskId, u32),
    ) -> Result<(), NodeError> {
        {
            let header = &mut self.index.lock().header;
            (header.disk_id, header.loss_generation) = (disk_id, loss_generation);
        }
        self.checkpoint().await?;
        NAMELESS.lower(&*self.disk)
    }

    /// Resets the data-loss generation to the one in the map, so that the node serves without learning again.
    pub(crate) fn accept_loss(&self) {
        let mut index = self.index.lock();
        index.header.loss_generation =
            index.map.profile(index.header.owner.node).map_or(0, |known| known.loss_generation);
    }

    /// Whether the index has been rebuilt, and repair has yet to find it complete. Until then the log may hold the
    /// last copy of an element that the index has lost, so no segment is removed while there is room.
    pub(crate) fn is_rebuilding(&self) -> bool {
        self.index.lock().is_rebuilding
    }

    pub(crate) fn end_rebuilding(&self) -> Result<(), NodeError> {
        self.index.lock().is_rebuilding = false;
        self.disk.remove_set_aside(&[index::FILE])
    }

    /// The highest id of a client that has written here. It reads the whole index.
    pub(crate) async fn newest_writer(&self) -> Result<ClientId, NodeError> {
        let (mut from, mut newest) = (Cursor::default(), ClientId::default());
        loop {
            let rows = self.list(from, None, SCAN_STEP_ROWS)?;
            let Some(&(last, _)) = rows.last() else { return Ok(newest) };
            for (block, digest) in rows {
                newest = newest.max(block.object.creator).max(digest.highest().writer);
            }
            from = self.after(last);
            tokio::task::yield_now().await;
        }
    }
}

impl Index {
    fn replay(&mut self, Record { place, end, meta, data }: Record<Event>) -> Result<(), NodeError> {
        let mut stored_for = None::<BlockId>;
        match meta {
            Event::Served(block, request) => {
                self.serve(block, request.map(|element| element.with_data(place)), || end)?;
                stored_for = Some(block);
            }
            Event::Moved(block, tag) => {
                self.relocate(block, tag, place, end)?;
                stored_for = Some(block);
            }
            Event::Copied { block, tag, finalized, element } => {
                if self.row(block)?.register.element(tag).is_some() {
                    self.relocate(block, tag, place, end)?;
                } else {
                    let (holders, element) = (finalized.unwrap_or_default(), Some(element.with_data(place)));
                    self.serve(
                        block,
                        Request::Restore { tag, finalized: finalized.is_some(), holders, element },
                        || end,
                    )?;
                }
                stored_for = Some(block);
            }
            Event::FencedMapAt(fenced_map) => self.adopt(fenced_map, end),
            Event::Scanned(scans) => self.header.scans = scans,
        }
        if let Some(block) = stored_for.filter(|_| data.is_none())
            && let Some((tag, _)) =
                self.row(block)?.register.elements().find(|(_, element)| element.data == place)
        {
            self.serve(block, Request::Discard { tag }, || end)?;
        }
        if self.is_nameless && self.fresh_bytes() > CHECKPOINT_INDEX_BYTES {
            // The whole log is being replayed, and its index need not fit in memory.
            let image = self.start_checkpoint(end).write()?;
            self.finish_checkpoint(image, end);
        }
        Ok(())
    }
}

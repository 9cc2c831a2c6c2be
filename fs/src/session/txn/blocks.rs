//! How an operation finds a file's blocks, and makes them dirty.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use casfs_protocol::namespace::{Change, Extent, Kind, Op, Refusal, Timestamp};
use casfs_protocol::register::Tag;
use casfs_protocol::session::lease::LeaseMode;
use casfs_protocol::{BlockId, Inode, ObjectId};

use super::{State, Stop, Txn};
use crate::Error;
use crate::flags::Flags;
use crate::session::data::IoLock;
use crate::session::leases::LeaseGeneration;
use crate::session::writeback::{Basis, BlockValue, Due, Room};
use crate::session::{Access, LeaseGuard, PartialWrite};

/// A change to one block.
pub(crate) struct BlockChange<E> {
    pub(crate) block: BlockId,
    /// Whether the block is new. It then starts as `loaded`, or empty.
    pub(crate) fills_hole: bool,
    /// The block's value, in case the cache has dropped it since it was loaded.
    pub(crate) loaded: Option<Bytes>,
    /// Whether the write reaches the block's end.
    pub(crate) finishes: bool,
    pub(crate) edit: E,
}

fn copy_of(block: BlockId, bytes: Bytes) -> BlockChange<impl FnOnce(&mut BlockValue)> {
    let edit = |new: &mut BlockValue| *new = BlockValue { bytes, is_slice: true };
    BlockChange { block, fills_hole: true, loaded: None, finishes: false, edit }
}

impl Txn<'_> {
    /// Gets a regular file's lease, and keeps it beyond this attempt, with all others that the attempt has needed.
    pub(in crate::session) fn lease_file(
        &mut self,
        inode: Inode,
        mode: LeaseMode,
    ) -> Result<(LeaseGeneration, Arc<IoLock>, LeaseGuard), Stop> {
        match self.peek(inode, mode)?.kind() {
            Kind::File => {}
            Kind::Directory => Err(Refusal::IsDirectory)?,
            _ => Err(Refusal::Invalid)?,
        }
        let generation = self.state.leases.generation(inode).ok_or(Refusal::Gone)?;
        let leases = self.state.leases.start_using(self.needs.inodes.clone(), Vec::new());
        Ok((generation, self.state.data.io_lock(inode), LeaseGuard::new(self.session, leases)))
    }

    /// The guard has to leave the attempt, since it cannot be dropped under the lock.
    pub(super) fn keep_lease(&mut self, inode: Inode, mode: LeaseMode) -> LeaseGuard {
        LeaseGuard::new(self.session, self.state.leases.start_using([(inode, mode)].into(), Vec::new()))
    }

    /// The block's value, if it is dirty or cached. `is_reuse` tells the cache that it is worth keeping.
    pub(crate) fn block(&self, access: &Access, block: BlockId, is_reuse: bool) -> Option<&Bytes> {
        self.state
            .writeback
            .dirty_value(block)
            .or_else(|| self.state.data.cache.value(access.key(block), is_reuse))
    }

    /// The object under which this mount fills the file's holes.
    pub(crate) fn fill_object(&mut self, inode: Inode) -> Result<ObjectId, Stop> {
        self.need(inode, LeaseMode::Exclusive)?;
        Ok(self.state.data.objects.for_filling(inode))
    }

    /// Stops the attempt until `bytes` more are sure to fit, and fails it if they do not.
    pub(crate) fn reserve(&self, bytes: u64) -> Result<(), Stop> {
        self.require(self.state.writeback.room_for(bytes))
    }

    pub(super) fn require(&self, room: Room) -> Result<(), Stop> {
        match room {
            Room::Enough => Ok(()),
            Room::Unsure => Err(Stop::Wait(self.state.everything_so_far())),
            Room::Full => Err(Error::Full.into()),
        }
    }

    /// Commits `op` together with the changes to the file's blocks that belong to it. Those in `partial` are made once
    /// their blocks have been read.
    pub(crate) fn commit_blocks<E: FnOnce(&mut BlockValue)>(
        &mut self,
        access: &Arc<Access>,
        (now, op): (Timestamp, Op),
        changes: Vec<BlockChange<E>>,
        partial: Vec<PartialWrite>,
    ) -> Result<(), Stop> {
        debug_assert!(access.may_write());
        let inode = access.inode;
        if !changes.is_empty() || !partial.is_empty() {
            self.await_room_for_dirty_blocks(inode)?;
        }
        self.commit(now, op)?;
        self.begin_completions(access, partial);
        self.change_blocks(access, changes);
        Ok(())
    }

    fn await_room_for_dirty_blocks(&self, inode: Inode) -> Result<(), Stop> {
        self.state.writeback.wait_before_write(inode, self.now).map_or(Ok(()), |goal| Err(Stop::Wait(goal)))
    }

    /// The change that has just been made is a truncate that cuts into `block`.
    pub(crate) fn note_cut(&mut self, block: BlockId) {
        self.state.writeback.note_cut(block);
    }

    /// Returns `false` if the block must not change until a truncate that has cut into it has committed.
    pub(crate) fn lift_cut(&mut self, block: BlockId) -> bool {
        self.state.writeback.lift_cut(block)
    }

    pub(crate) fn await_cut(&self, block: BlockId) -> Result<(), Stop> {
        self.state.writeback.pending_cut(block).map_or(Ok(()), |cut| Err(Stop::Wait(cut)))
    }

    /// Maps a new block with `value` in the place of one that is being cut. If that cannot be done, it waits for the cut.
    pub(crate) fn replace_block(
        &mut self,
        access: &Access,
        (now, old): (Timestamp, BlockId),
        value: Bytes,
    ) -> Result<(), Stop> {
        let (inode, index) = (access.inode, old.index);
        let has_flags = Flags::of(self.peek(inode, LeaseMode::Exclusive)?) != Flags::default();
        let has_room = self.state.writeback.room_for_names(self.session.block_bytes) == Room::Enough;
        if has_flags || !has_room {
            self.await_cut(old)?;
        }
        self.await_room_for_dirty_blocks(inode)?;
        // Filling a hole looks at its neighbours, and nothing may stop the attempt between the two changes.
        self.extent_map(inode, index.saturating_sub(1)..index + 2)?;
        self.commit(now, Op::Punch { inode, blocks: index..index + 1 })?;
        let object = self.state.data.objects.for_filling(inode);
        let filled = vec![Extent::own(index..index + 1, object)];
        self.commit_along(Change { now, op: Op::Write { inode, min_size: 0, filled, drop_setid: false } })?;
        self.change_blocks(access, vec![copy_of(BlockId { object, index }, value)]);
        Ok(())
    }

    /// Maps a new block with `value` in the place of a frozen one.
    pub(crate) fn thaw_block(
        &mut self,
        access: &Arc<Access>,
        (now, index): (Timestamp, u64),
        value: Bytes,
    ) -> Result<(), Stop> {
        let (inode, object) = (access.inode, self.fill_object(access.inode)?);
        let filled = Extent::own(index..index + 1, object);
        let op = Op::Replace {
            inode,
            min_size: 0,
            dropped: vec![filled.indices()],
            filled: vec![filled],
            drop_setid: false,
        };
        self.commit_blocks(access, (now, op), vec![copy_of(BlockId { object, index }, value)], Vec::new())
    }

    /// The extents of `blocks`, for a clone. From now on this mount overwrites none of them.
    pub(crate) fn freeze(&mut self, inode: Inode, blocks: Range<u64>) -> Result<Vec<Extent>, Stop> {
        let extents = self.extent_map(inode, blocks.clone())?.overlapping(blocks.clone());
        let extents: Vec<_> = extents.map(|extent| extent.within(&blocks)).collect();
        self.state.metadata.freeze(inode, blocks);
        self.state.data.objects.stop_filling(inode);
        // The clone has locks of its own, so its readers would not wait for them. Once frozen, no more become incomplete.
        self.await_completions(&extents)?;
        Ok(extents)
    }

    fn change_blocks<E: FnOnce(&mut BlockValue)>(&mut self, access: &Access, changes: Vec<BlockChange<E>>) {
        let (inode, State { writeback, data, .. }) = (access.inode, &mut *self.state);
        for BlockChange { block, fills_hole, loaded, finishes, edit } in changes {
            let key = access.key(block);
            let clean = || match data.take_for_writing(access, block) {
                (cached, tag) if !fills_hole => (cached.or(loaded).unwrap_or_default(), Basis::Mapped(tag)),
                (_, tag) => {
                    debug_assert!(tag.is_none(), "a block is filled twice");
                    (loaded.unwrap_or_default(), Basis::Hole)
                }
            };
            writeback.change_block((inode, key.0, block), finishes, clean, edit);
        }
        if writeback.has_finished_group() {
            self.state.flush(Due::Finished);
        }
    }
}

impl State {
    pub(in crate::session) fn known_tag(&self, access: &Access, block: BlockId) -> Option<Tag> {
        self.data.known_tag(access, block)
    }

    /// Whether the file maps the block in any other way than as its own, as far as this mount knows.
    pub(in crate::session) fn is_frozen(&self, access: &Access, block: BlockId) -> bool {
        let extent = self.metadata.get(access.inode).and_then(|file| file.extents().map.at(block.index));
        // An upgrade of the lease drops the extents, and a cloned block may be anywhere in the file.
        self.has_tokens() && extent.is_none_or(|extent| extent.is_frozen() || extent.object != block.object)
    }

    /// The file has come to map these cloned extents.
    pub(super) fn on_cloned_into<'a>(&mut self, inode: Inode, extents: impl Iterator<Item = &'a Extent>) {
        // It may have had the same blocks before, and they may have been overwritten in between.
        let generation = self.leases.generation(inode).unwrap_or_default();
        extents.flat_map(Extent::blocks).for_each(|block| _ = self.data.cache.remove((generation, block)));
        self.data.objects.stop_filling(inode);
    }

    /// If the tag of the file's block `index` is not known, returns the blocks whose tags are not known among those that are
    /// placed together with it, so that one query can fetch them all. Dirty blocks need no tag.
    pub(in crate::session) fn untagged_run(
        &self,
        access: &Access,
        index: u64,
        run_blocks: impl FnOnce() -> u64,
    ) -> Vec<BlockId> {
        let is_untagged = |block: &BlockId| {
            !self.data.cache.has_tag(access.key(*block)) && self.writeback.dirty_value(*block).is_none()
        };
        let Some(file) = self
            .metadata
            .get(access.inode)
            .filter(|file| file.extents().map.block(index).is_some_and(|block| is_untagged(&block)))
        else {
            return Vec::new();
        };
        let run_blocks = run_blocks();
        let first = index / run_blocks * run_blocks;
        let run = first..first + run_blocks;
        let extents = file.extents().map.overlapping(run.clone());
        extents.flat_map(|extent| extent.within(&run).blocks()).filter(is_untagged).collect()
    }
}

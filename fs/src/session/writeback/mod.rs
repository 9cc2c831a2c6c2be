//! The changes that this mount has made and the cluster does not have yet, and when to send them.
//!
//! Changes to inodes and names queue in one [`journal`], in order. Changed data waits in [`dirty`] blocks,
//! and each of these holds the journal back until it is durable. So no size or extent commits before the
//! bytes that it exposes, and a crash keeps a prefix of the changes.
//!
//! This part is pure: it is handed events and the time, and returns what to do.

mod dirty;
mod journal;
mod pace;
mod space;
#[cfg(test)]
mod tests;

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use bytes::Bytes;
use casfs_net::Task;
use casfs_protocol::namespace::Change;
use casfs_protocol::register::Tag;
use casfs_protocol::session::{Batch, BatchNumber, Space};
use casfs_protocol::{BlockId, Inode, Moment};

pub(crate) use self::dirty::BlockValue;
use self::dirty::DirtyBlocks;
pub(super) use self::dirty::{Basis, Due};
use self::journal::Journal;
pub(super) use self::journal::Order;
pub(crate) use self::journal::{Goal, Seq};
use self::pace::Pace;
use self::space::Allowance;
pub(super) use self::space::{Room, room_for_change};
use super::leases::LeaseGeneration;
use crate::Durability;

/// Blocks are written in groups of about this size, each at its own pace.
const GROUP_BYTES: usize = 2 << 20;

/// One group of blocks on its way to the nodes.
pub(super) type BlockWrites = Vec<(BlockId, Task)>;

/// What is to be sent now.
#[derive(Default)]
pub(super) struct Flush {
    pub(super) writes: Vec<BlockWrites>,
    pub(super) batch: Option<Batch>,
}

/// Where a leased inode appears in the journal.
#[derive(Clone, Copy, Default)]
struct InodeChanges {
    /// The last change that relied on the lease, which stays until that has committed.
    last_relied_on: Seq,
    last_changed: Seq,

    /// If the last change was an overwrite, `fdatasync` waits only until this change has committed.
    datasync_commit: Option<Seq>,
}

#[derive(Default)]
pub(super) struct Writeback {
    journal: Journal,
    dirty: DirtyBlocks,
    allowance: Allowance,
    inodes: HashMap<Inode, InodeChanges>,
    /// The blocks that a truncate has cut into, until that has committed.
    ///
    /// A truncate leaves the bytes past the new end in its last block. If the mount dies before it commits, they are
    /// a part of the file again, so they must not be overwritten until then.
    cuts: HashMap<BlockId, Seq>,
    pace: Pace,
    /// All that somebody waits for.
    requested: Goal,
    /// Each change whose commit somebody waits for.
    awaited_commits: BTreeSet<Seq>,
}

impl Writeback {
    pub(super) fn last(&self) -> Seq {
        self.journal.last()
    }

    pub(super) fn committed(&self) -> Seq {
        self.journal.committed()
    }

    pub(super) fn dirty_bytes(&self) -> u64 {
        self.dirty.bytes()
    }

    pub(super) fn dirty_value(&self, block: BlockId) -> Option<&Bytes> {
        self.dirty.value(block)
    }

    fn changes_of(&self, inode: Inode) -> InodeChanges {
        self.inodes.get(&inode).copied().unwrap_or_default()
    }

    pub(super) fn last_changed(&self, inode: Inode) -> Seq {
        self.changes_of(inode).last_changed
    }

    pub(super) fn last_relied_on(&self, inode: Inode) -> Seq {
        self.changes_of(inode).last_relied_on
    }

    /// The inodes with changes that have not committed.
    pub(super) fn uncommitted_inodes(&self) -> impl Iterator<Item = Inode> {
        let is_uncommitted = |changes: &InodeChanges| changes.last_changed > self.committed();
        self.inodes.iter().filter(move |(_, changes)| is_uncommitted(changes)).map(|(&inode, _)| inode)
    }

    /// What `inode` needs of this mount in order to be durable.
    pub(super) fn goal(&self, inode: Inode, durability: Durability) -> Goal {
        let InodeChanges { last_changed, datasync_commit, .. } = self.changes_of(inode);
        let commit = datasync_commit.filter(|_| durability == Durability::Data).unwrap_or(last_changed);
        Goal { data: last_changed, commit }
    }

    pub(super) fn has_reached(&self, goal: Goal) -> bool {
        self.committed() >= goal.commit && goal.data.is_before(self.dirty.barrier())
    }

    /// What has to be flushed before the journal takes another change, if anything.
    pub(super) fn wait_before_change(&self) -> Option<Goal> {
        self.journal.is_full().then(|| Goal::all_of(self.last()))
    }

    /// What has to be flushed before a block of `inode` may be changed, if anything.
    pub(super) fn wait_before_write(&self, inode: Inode, now: Moment) -> Option<Goal> {
        let is_over_pace = self.pace.limit_bytes(inode, now).is_some_and(|limit| self.dirty.bytes() >= limit);
        let oldest = self.dirty.barrier().filter(|_| self.dirty.is_full() || is_over_pace)?;
        Some(Goal { data: oldest, commit: Seq::default() })
    }

    /// Somebody waits for the changes to an inode, whose lease has this generation.
    pub(super) fn note_waiter(&mut self, (inode, generation): (Inode, LeaseGeneration), now: Moment) {
        if self.dirty.bytes() >= pace::WORTH_PACING_BYTES && self.last_changed(inode) > self.committed() {
            let own_bytes = self.dirty.bytes_under(generation);
            self.pace.on_wait(inode, (own_bytes, self.dirty.bytes() - own_bytes), now);
        }
    }

    /// A write of `bytes` has ended after `latency`.
    pub(super) fn note_latency(&mut self, bytes: u64, latency: Duration, now: Moment) {
        self.pace.on_landed(bytes, latency, now);
    }

    pub(super) fn space(&self) -> Space {
        self.allowance.reported()
    }

    /// Like [`Self::room_for`], for a change to the namespace.
    pub(super) fn room_for_names(&self, bytes: u64) -> Room {
        match bytes {
            0 => Room::Enough,
            _ if self.allowance.takes_names() => self.room_for(bytes),
            _ => Room::Full,
        }
    }

    /// Counts room that a change to the namespace has taken.
    pub(super) fn take_room(&mut self, bytes: u64) {
        self.allowance.on_written(bytes);
    }

    pub(super) fn room_for(&self, bytes: u64) -> Room {
        self.allowance.room_for(bytes, self.dirty.bytes())
    }

    pub(super) fn on_space_reported(&mut self, space: Space, now: Moment) {
        self.allowance.on_reported(space, now);
    }

    /// Queues a change that relied on the leases of some inodes, and changed some.
    pub(super) fn append_in(
        &mut self,
        order: Order,
        change: Change,
        relied_on: impl IntoIterator<Item = Inode>,
        changed: impl IntoIterator<Item = Inode>,
    ) -> Seq {
        let seq = self.journal.push(change, order);
        relied_on.into_iter().for_each(|inode| self.inodes.entry(inode).or_default().last_relied_on = seq);
        changed.into_iter().for_each(|inode| self.note_change(inode, seq, None));
        seq
    }

    /// Queues a write that changes only data, and perhaps timestamps.
    pub(super) fn append_overwrite(&mut self, inode: Inode, timestamps: Option<Change>) -> Seq {
        let Goal { data, commit } = self.journal.push_overwrite(timestamps);
        self.note_change(inode, data, Some(commit));
        data
    }

    fn note_change(&mut self, inode: Inode, seq: Seq, datasync_commit: Option<Seq>) {
        self.inodes.insert(inode, InodeChanges { last_relied_on: seq, last_changed: seq, datasync_commit });
    }

    /// The last change was a truncate that cut into `block`.
    pub(super) fn note_cut(&mut self, block: BlockId) {
        self.cuts.insert(block, self.journal.last());
    }

    /// What has to commit before `block` may change, if anything.
    pub(super) fn pending_cut(&self, block: BlockId) -> Option<Goal> {
        self.cuts.get(&block).copied().map(Goal::all_of)
    }

    /// Lets a block change before its cut has committed, if the block is new and unsent. The change that maps it then
    /// commits only together with the truncate, so no crash can show what was cut off. Returns whether the block may change.
    pub(super) fn lift_cut(&mut self, block: BlockId) -> bool {
        let Some(&cut) = self.cuts.get(&block) else { return true };
        let is_lifted = self
            .dirty
            .new_since(block)
            .is_some_and(|mapped| self.journal.join((mapped, cut), self.dirty.barrier()));
        if is_lifted {
            self.cuts.remove(&block);
        }
        is_lifted
    }

    /// Changes a block as a part of the last change, which was to `inode`. `clean` gives the block's value
    /// and basis if it is not dirty yet. `finishes` says that the write has reached the block's end.
    pub(super) fn change_block(
        &mut self,
        (inode, generation, block): (Inode, LeaseGeneration, BlockId),
        finishes: bool,
        clean: impl FnOnce() -> (Bytes, Basis),
        edit: impl FnOnce(&mut BlockValue),
    ) {
        debug_assert_eq!(self.last_changed(inode), self.last(), "a block changes with its inode");
        debug_assert!(self.last() > self.committed(), "a change commits only after its blocks are durable");
        debug_assert!(!self.cuts.contains_key(&block), "a truncate has yet to commit");
        self.dirty.change((generation, block), self.journal.last(), finishes, clean, edit);
    }

    pub(super) fn has_room_for_incomplete(&self) -> bool {
        self.dirty.has_room_for_incomplete()
    }

    /// The last change has written to a part of a block, whose rest is yet to be read.
    pub(super) fn add_incomplete(&mut self, key: (LeaseGeneration, BlockId), block_bytes: u64) {
        debug_assert!(self.last() > self.committed(), "a change commits only after its blocks are durable");
        debug_assert!(!self.cuts.contains_key(&key.1), "a truncate has yet to commit");
        self.dirty.add_incomplete(key, self.journal.last(), block_bytes as usize);
    }

    /// An incomplete block has been read. `edit` is the write to it, which keeps its place among the changes.
    pub(super) fn complete(
        &mut self,
        key: (LeaseGeneration, BlockId),
        (tag, value): (Tag, Bytes),
        finishes: bool,
        edit: impl FnOnce(&mut BlockValue),
    ) {
        if let Some(since) = self.dirty.remove_incomplete(key.1) {
            self.dirty.change(key, since, finishes, || (value, Basis::Mapped(Some(tag))), edit);
        }
    }

    /// An incomplete block cannot be read, so the write to it is lost.
    pub(super) fn give_up(&mut self, block: BlockId) {
        self.dirty.remove_incomplete(block);
        self.advance();
    }

    /// What has to be flushed before none of these blocks is incomplete, if anything.
    pub(super) fn wait_for_completion(&self, is_among: impl Fn(BlockId) -> bool) -> Option<Goal> {
        let (data, _) = self.dirty.incomplete().filter(|&(_, block)| is_among(block)).last()?;
        Some(Goal { data, commit: Seq::default() })
    }

    /// Whether a sequential writer has finished enough blocks to be worth a flush.
    pub(super) fn has_finished_group(&self) -> bool {
        self.dirty.finished_bytes() >= GROUP_BYTES
    }

    /// Somebody waits for `goal`. Returns whether that is more than was asked for before.
    pub(super) fn request(&mut self, goal: Goal) -> bool {
        let Goal { data, commit } = self.requested;
        let needed_data = goal.data.max(self.journal.last_joined_with(goal.commit));
        let requested = Goal { data: data.max(needed_data), commit: commit.max(goal.commit) };
        let is_new_commit = goal.commit > self.committed() && self.awaited_commits.insert(goal.commit);
        std::mem::replace(&mut self.requested, requested) != requested || is_new_commit
    }

    /// Takes out what somebody waits for, and what else is `due`.
    pub(super) fn flush(&mut self, due: Due) -> Flush {
        let (mut flush, mut room) = (Flush::default(), 0);
        for write in self.dirty.take(self.requested.data, due) {
            let bytes = write.1.value_bytes();
            match flush.writes.last_mut() {
                Some(group) if room > 0 => group.push(write),
                _ => {
                    flush.writes.push(vec![write]);
                    room = GROUP_BYTES;
                }
            }
            room = room.saturating_sub(bytes);
        }
        // A batch that ends no wait would only cost a round of its own.
        let ends_a_wait = self
            .awaited_commits
            .first()
            .is_some_and(|&first| !self.journal.holds_back(first, self.dirty.barrier()));
        if due == Due::Tick || ends_a_wait || self.journal.has_full_batch() {
            flush.batch = self.journal.next_batch(self.dirty.barrier()).cloned();
        }
        flush
    }

    /// The batch that has been sent and not answered. A new stream repeats it.
    pub(super) fn batch_in_flight(&self) -> Option<&Batch> {
        self.journal.in_flight()
    }

    /// Blocks of `bytes` in all have become durable under these tags. `clean` is given those that have not
    /// changed again meanwhile.
    pub(super) fn on_written(
        &mut self,
        written: impl IntoIterator<Item = (BlockId, Tag)>,
        bytes: u64,
        mut clean: impl FnMut((LeaseGeneration, BlockId), Tag, BlockValue),
    ) {
        self.allowance.on_written(bytes);
        for (block, tag) in written {
            if let Some((generation, value)) = self.dirty.on_written(block, tag) {
                clean((generation, block), tag, value);
            }
        }
        self.advance();
    }

    pub(super) fn on_committed(&mut self, number: BatchNumber) {
        self.journal.on_committed(number);
        self.cuts.retain(|_, cut| *cut > self.journal.committed());
        self.advance();
    }

    fn advance(&mut self) {
        self.journal.commit_data_only_writes(self.dirty.barrier());
        while self.awaited_commits.first().is_some_and(|&first| first <= self.committed()) {
            self.awaited_commits.pop_first();
        }
        debug_assert!(self.committed().is_before(self.dirty.barrier()), "a change committed before its data");
    }

    /// The inode's lease has gone back.
    pub(super) fn forget(&mut self, inode: Inode) {
        debug_assert!(self.last_relied_on(inode) <= self.committed(), "a lease went back before its changes");
        self.inodes.remove(&inode);
    }
}

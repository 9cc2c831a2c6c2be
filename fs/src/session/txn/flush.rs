//! Flushing: what starts it, and what follows when blocks are written and changes commit.

use std::time::Duration;

use casfs_protocol::register::Tag;
use casfs_protocol::session::{BatchNumber, ToLeader};
use casfs_protocol::{BlockId, Inode};

use super::State;
use crate::session::effects::{Followup, Notice};
use crate::session::writeback::{Due, Flush, Goal};

impl State {
    /// Somebody waits for `goal`.
    pub(super) fn request_flush(&mut self, goal: Goal) {
        if self.writeback.request(goal) {
            self.flush(Due::Requested);
        }
    }

    /// Somebody is about to wait for the changes to `inode`.
    pub(super) fn note_waiter(&mut self, inode: Inode) {
        if let Some(generation) = self.leases.generation(inode) {
            self.writeback.note_waiter((inode, generation), self.now());
        }
    }

    /// Requests `goal`, and returns whether it has been reached.
    pub(in crate::session) fn flush_to(&mut self, goal: Goal) -> bool {
        self.request_flush(goal);
        self.writeback.has_reached(goal)
    }

    pub(in crate::session) fn everything_so_far(&self) -> Goal {
        Goal::all_of(self.writeback.last())
    }

    /// The last change to a file, if that has not committed, with the file's size.
    pub(in crate::session) fn unsynced(&self, inode: Inode) -> Option<(Goal, u64)> {
        let last =
            Some(self.writeback.last_changed(inode)).filter(|&last| last > self.writeback.committed())?;
        Some((Goal::all_of(last), self.metadata.get(inode)?.attr().size()))
    }

    pub(super) fn flush(&mut self, due: Due) {
        // A mount whose leases have run out may have been expelled, and starts nothing.
        if self.leases.are_valid(self.now()) {
            let Flush { writes, batch } = self.writeback.flush(due);
            self.effects.followups.extend(writes.into_iter().map(Followup::Write));
            batch.into_iter().for_each(|batch| self.effects.send(ToLeader::Commit(batch)));
        }
    }

    /// Returns whether any change has yet to commit.
    pub(in crate::session) fn on_flush_tick(&mut self) -> bool {
        self.effects.notices.push(Notice::Finalize);
        self.flush(Due::Tick);
        self.writeback.committed() < self.writeback.last()
    }

    pub(in crate::session) fn on_written(
        &mut self,
        written: impl IntoIterator<Item = (BlockId, Tag)>,
        bytes: u64,
        latency: Duration,
    ) {
        self.writeback.note_latency(bytes, latency, self.now());
        self.writeback.on_written(written, bytes, |key, tag, value| {
            self.data.cache.insert(key, tag, (!value.is_slice).then_some(value.bytes));
        });
        self.on_progress();
    }

    pub(in crate::session) fn on_committed(&mut self, number: BatchNumber) {
        self.writeback.on_committed(number);
        self.on_progress();
    }

    pub(super) fn on_progress(&mut self) {
        self.link.note_progress();
        self.answer_recalls();
        self.flush(Due::Requested);
        self.effects.wake_waiters = true;
    }
}

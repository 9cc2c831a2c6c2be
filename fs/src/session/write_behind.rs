//! Moves dirty blocks to the nodes, and the journal to the leader: at once for whoever waits, and
//! otherwise on a short timer, which lets small changes share their messages and fsyncs.

use std::sync::Arc;
use std::time::Duration;

use casfs_net::Task;
use casfs_protocol::register::Outcome;
use casfs_protocol::session::{BatchNumber, ToLeader};
use casfs_protocol::{BlockId, Inode};

use super::dirty::Due;
use super::{Goal, Session, State};
use crate::Error;

/// Each tick takes twice as long as the last, for as long as changes keep coming.
const FIRST_TICK: Duration = Duration::from_millis(10);
const LONGEST_TICK: Duration = Duration::from_millis(50);
/// Blocks are written in groups of about this size, each at its own pace.
const GROUP_BYTES: usize = 2 << 20;

impl Session {
    pub(crate) async fn sync(self: &Arc<Self>, goal: Goal) -> Result<(), Error> {
        self.until(|state| {
            self.urge(state, goal);
            (state.journal.committed() >= goal.commit && goal.data.is_before(state.dirty.gate()))
                .then_some(())
        })
        .await
    }

    pub(crate) async fn sync_all(self: &Arc<Self>) -> Result<(), Error> {
        let last = self.state.lock().journal.last();
        self.sync(Goal::all_of(last)).await
    }

    /// The last change to a file, if that has not committed, with the file's size.
    pub(crate) fn unsynced(&self, inode: Inode) -> Option<(Goal, u64)> {
        let state = self.state.lock();
        let cached = state.cache.inodes.get(&inode)?;
        (cached.last_changed > state.journal.committed())
            .then(|| (Goal::all_of(cached.last_changed), cached.attr.size()))
    }

    /// Somebody waits for `goal`.
    pub(super) fn urge(self: &Arc<Self>, state: &mut State, goal: Goal) {
        let urged =
            Goal { data: goal.data.max(state.urged.data), commit: goal.commit.max(state.urged.commit) };
        if std::mem::replace(&mut state.urged, urged) != urged {
            self.pump(state, Due::Urged);
        }
    }

    /// Starts to write finished blocks once there is a whole group of them.
    pub(super) fn write_finished(self: &Arc<Self>, state: &mut State) {
        if state.dirty.finished_bytes >= GROUP_BYTES {
            self.pump(state, Due::Finished);
        }
    }

    pub(super) fn pump(self: &Arc<Self>, state: &mut State, due: Due) {
        // A mount whose leases have run out may have been expelled, and starts nothing.
        if self.host.clock.now() >= state.valid_until {
            return;
        }
        let (mut group, mut bytes) = (Vec::new(), 0);
        let mut writes = state.dirty.take(state.urged.data, due).into_iter().peekable();
        while let Some(write) = writes.next() {
            bytes += write.1.value_bytes();
            group.push(write);
            if bytes >= GROUP_BYTES || writes.peek().is_none() {
                self.spawn(self.clone().write_blocks(std::mem::take(&mut group)));
                bytes = 0;
            }
        }
        if (due == Due::Tick
            || state.urged.commit > state.journal.committed()
            || state.journal.has_full_batch())
            && let Some(batch) = state.journal.next_batch(state.dirty.gate())
        {
            state.line.send(ToLeader::Commit(batch.clone()));
        }
    }

    async fn write_blocks(self: Arc<Self>, writes: Vec<(BlockId, Task)>) {
        let blocks: Vec<_> = writes.iter().map(|(block, _)| *block).collect();
        let bytes: usize = writes.iter().map(|(_, task)| task.value_bytes()).sum();
        let Ok(outcomes) = self.run_tasks(writes).await else { return };
        let mut state = self.state.lock();
        state.allowance.landed_bytes += bytes as u64;
        for (block, outcome) in blocks.into_iter().zip(outcomes) {
            if let Outcome::Written(tag) = outcome
                && let Some(written) = state.dirty.on_written(block, tag)
            {
                state.clean.insert(
                    (written.tenure, block),
                    tag,
                    (!written.borrowed).then_some(written.value),
                );
            }
        }
        self.made_progress(&mut state);
    }

    pub(super) fn on_committed(self: &Arc<Self>, state: &mut State, number: BatchNumber) {
        state.journal.on_committed(number);
        self.made_progress(state);
    }

    fn made_progress(self: &Arc<Self>, state: &mut State) {
        state.progress += 1;
        state.journal.pass_plain_writes(state.dirty.gate());
        self.answer_recalls(state);
        self.pump(state, Due::Urged);
        self.changed.notify_waiters();
    }

    pub(super) async fn write_behind_timer(self: Arc<Self>) {
        loop {
            self.has_work.notified().await;
            let (mut has_work, mut tick) = (true, FIRST_TICK);
            while has_work {
                tokio::time::sleep(tick).await;
                tick = LONGEST_TICK.min(2 * tick);
                let mut state = self.state.lock();
                self.registers.finalize();
                self.pump(&mut state, Due::Tick);
                has_work = state.journal.committed() < state.journal.last();
            }
        }
    }
}

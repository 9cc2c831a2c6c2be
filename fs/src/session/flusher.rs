//! The tasks that move dirty blocks to the nodes and the journal to the leader: at once for whoever waits,
//! and otherwise on a short timer, which lets small changes share their messages and fsyncs.

use std::sync::Arc;
use std::time::Duration;

use casfs_protocol::Inode;
use casfs_protocol::register::Outcome;

use super::Session;
use super::writeback::{BlockWrites, Goal};
use crate::Error;

/// Each tick takes twice as long as the last, for as long as changes keep coming.
const FIRST_TICK: Duration = Duration::from_millis(10);
const LONGEST_TICK: Duration = Duration::from_millis(50);

impl Session {
    pub(crate) async fn sync(self: &Arc<Self>, goal: Goal) -> Result<(), Error> {
        self.until(|state| state.flush_to(goal).then_some(())).await
    }

    pub(crate) async fn sync_all(self: &Arc<Self>) -> Result<(), Error> {
        let everything = self.state().everything_so_far();
        self.sync(everything).await
    }

    /// The last change to a file, if that has not committed, with the file's size.
    pub(crate) fn unsynced(self: &Arc<Self>, inode: Inode) -> Option<(Goal, u64)> {
        self.state().unsynced(inode)
    }

    pub(super) async fn write_blocks(self: Arc<Self>, writes: BlockWrites) {
        let blocks: Vec<_> = writes.iter().map(|(block, _)| *block).collect();
        let bytes: usize = writes.iter().map(|(_, task)| task.value_bytes()).sum();
        let began = self.host.clock.now();
        let Ok(outcomes) = self.run_tasks(writes).await else { return };
        let written = blocks.into_iter().zip(outcomes).filter_map(|(block, outcome)| match outcome {
            Outcome::Written(tag) => Some((block, tag)),
            _ => None,
        });
        self.state().on_written(written, bytes as u64, self.host.clock.now().since(began));
    }

    pub(super) async fn flush_on_a_timer(self: Arc<Self>) {
        loop {
            self.has_work.notified().await;
            let (mut has_work, mut tick) = (true, FIRST_TICK);
            while has_work {
                tokio::time::sleep(tick).await;
                tick = LONGEST_TICK.min(2 * tick);
                has_work = self.state().on_flush_tick();
            }
        }
    }
}

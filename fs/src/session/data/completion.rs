//! Reads the rest of the blocks that writes have changed in part, after those writes have returned.
//!
//! Such a write keeps its lease and the lock on its blocks meanwhile, so no call on any mount sees them as they were.
//! The blocks are the file's own and the lease is exclusive. So nobody else can settle them, and their queries need no turn.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use casfs_net::Task;
use casfs_protocol::BlockId;
use casfs_protocol::register::Tag;
use tokio::sync::mpsc;

use super::Access;
use crate::Error;
use crate::session::{BlockValue, Session};

/// All later changes wait for an incomplete block. So one that is damaged waits only this long for a node that is down,
/// which is well below the time for which a mount may sit on a recall.
const PATIENCE: Duration = Duration::from_secs(10);

/// What a write does to a block whose value is not here.
pub(crate) struct PartialWrite {
    pub(crate) block: BlockId,
    /// Whether the write reaches the block's end.
    pub(crate) finishes: bool,
    pub(crate) edit: Box<dyn FnOnce(&mut BlockValue) + Send>,
}

/// An incomplete block that is yet to be read.
pub(in crate::session) struct Completion {
    pub(in crate::session) access: Arc<Access>,
    pub(in crate::session) known: Option<Tag>,
    pub(in crate::session) write: PartialWrite,
}

/// One that has been read, or has turned out to be unreadable.
pub(in crate::session) struct Completed<'a> {
    pub(in crate::session) access: &'a Access,
    pub(in crate::session) write: PartialWrite,
    pub(in crate::session) read: Result<(Tag, Bytes), Error>,
}

impl Session {
    /// While a node is down, it may take until its return to tell whether a block can be read.
    pub(crate) fn reaches_all_nodes(&self) -> bool {
        self.registers.unreachable_nodes().is_empty()
    }

    /// What queues during one round is read in the next, so many writes share their calls. The queue has one item for
    /// each incomplete block, and those are bounded.
    pub(in crate::session) async fn complete_blocks(
        self: Arc<Self>,
        mut queue: mpsc::UnboundedReceiver<Completion>,
    ) {
        let mut round = Vec::new();
        while queue.recv_many(&mut round, usize::MAX).await > 0 {
            let read = |one: &Completion| (one.write.block, Task::Read { known: one.known, part: None });
            let reading = self.registers.run_impatiently(round.iter().map(read).collect(), PATIENCE);
            let Ok(outcomes) = self.unless_halted(reading).await else { return };
            // These cannot be dropped under the lock.
            let (accesses, writes): (Vec<_>, Vec<_>) =
                round.drain(..).map(|one| (one.access, one.write)).unzip();
            let mut completed = Vec::new();
            for ((access, write), outcome) in accesses.iter().zip(writes).zip(outcomes) {
                let read = self.settled_value(access, write.block, outcome).await;
                completed.push(Completed { access, write, read });
            }
            let mut state = self.state();
            // The end of the session has recorded what is lost with it.
            if !self.has_ended() {
                state.on_completed(completed);
            }
        }
    }
}

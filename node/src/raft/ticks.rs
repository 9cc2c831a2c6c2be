//! Stops Raft's timer while a follower hears from its leader.
//!
//! The timer fires five times for each heartbeat, which would be much of an idle node's work. A follower needs it only
//! in order to stand for election.

use std::convert::Infallible;
use std::time::Duration;

use openraft::async_runtime::WatchReceiver;
use tokio::time::timeout;

use super::{Consensus, ELECTION_MS};

/// No election is due so soon after a message from the leader.
const REST: Duration = Duration::from_millis(ELECTION_MS.1);

impl Consensus {
    pub(super) async fn tick_only_when_needed(&self) -> Infallible {
        let set_ticking = |is_on| self.raft.runtime_config().tick(is_on);
        set_ticking(false);
        let mut metrics = self.raft.server_metrics();
        while metrics.borrow_watched().membership_config.nodes().next().is_none()
            && metrics.changed().await.is_ok()
        {}
        loop {
            set_ticking(true);
            self.leader_heard.notified().await;
            set_ticking(false);
            while timeout(REST, self.leader_heard.notified()).await.is_ok() {}
        }
    }
}

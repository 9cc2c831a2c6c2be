//! The namespace's consensus group, on openraft.

#[cfg(test)]
mod level_1;
mod log_store;
mod network;
mod serve;
mod state_machine;
mod stored;
#[cfg(test)]
mod tests;
mod voters;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use casfs_net::Transport;
use casfs_protocol::NodeId;
use openraft::async_runtime::WatchReceiver;
use openraft::{Config, EmptyNode, SnapshotPolicy};

use self::log_store::LogStore;
use self::network::Network;
pub(crate) use self::state_machine::StateMachine;
use crate::error::Alarm;
use crate::namespace::{self, Applied, Command};
use crate::storage::log::Log;
use crate::{Disk, NodeError};

openraft::declare_raft_types!(
    pub(crate) Types:
        D = Command,
        R = Applied,
        Node = EmptyNode,
        // At most one leader in a term, so that a term can name a leader's leases.
        LeaderId = openraft::impls::leader_id_std::LeaderId<u64, u64>,
);

/// Also the time that a heartbeat has for its answer.
const HEARTBEAT_MS: u64 = 300;
/// A follower stands for election after the longer of these plus a random time between the two.
const ELECTION_MS: (u64, u64) = (450, 900);
/// A leader that hears from no majority falls silent for this long, or it would hold off the election.
const DEAF_SILENCE_MS: u64 = 2 * ELECTION_MS.1;
const SNAPSHOT_EVERY_ENTRIES: u64 = 5000;
const ENTRIES_KEPT_BEHIND_SNAPSHOT: u64 = 500;
const SNAPSHOT_MEMORY_BYTES: usize = 8 << 20;
const MAINTENANCE_PERIOD: Duration = Duration::from_millis(500);

/// One node's part in the group. It is idle until the node is made a voter.
pub(crate) struct Consensus {
    pub(crate) raft: openraft::Raft<Types, StateMachine>,
    pub(crate) machine: StateMachine,
    pub(crate) log: Arc<Log>,
    muted: Arc<AtomicBool>,
    disk: Arc<dyn Disk>,
    one_incoming_snapshot: tokio::sync::Mutex<()>,
}

fn stopped(cause: impl ToString) -> NodeError {
    NodeError::Raft(cause.to_string())
}

impl Consensus {
    /// Unless the node `is_new`, its files have to be there.
    pub(crate) async fn start(
        me: NodeId,
        is_new: bool,
        disk: Arc<dyn Disk>,
        transport: Arc<dyn Transport>,
        alarm: Alarm,
    ) -> Result<Self, NodeError> {
        let config = Config {
            heartbeat_interval: HEARTBEAT_MS,
            election_timeout_min: ELECTION_MS.0,
            election_timeout_max: ELECTION_MS.1,
            enable_pre_vote: Some(true),
            quorum_loss_probe_interval: Some(DEAF_SILENCE_MS),
            // Leases are soft state, so a leader that restarts must do so in a new term.
            enable_leader_restore: Some(false),
            snapshot_policy: SnapshotPolicy::LogsSinceLast(SNAPSHOT_EVERY_ENTRIES),
            max_in_snapshot_log_to_keep: ENTRIES_KEPT_BEHIND_SNAPSHOT,
            install_snapshot_timeout: 3_600_000,
            backoff: "100ms".into(),
            api_channel_size: Some(4096),
            ..Config::default()
        };
        let files = disk.list().map_err(|cause| NodeError::disk("the data folder", cause))?;
        for start in [namespace::FILE, "raft-"] {
            if !is_new && !files.iter().any(|(name, len)| name.starts_with(start) && *len > 0) {
                return Err(NodeError::damaged(
                    &format!("{start}*"),
                    "it is missing, so this node has to be replaced",
                ));
            }
        }
        let (machine, store) = (StateMachine::open(disk.clone())?, LogStore::open(disk.clone())?);
        let (log, muted) = (store.log(), Arc::<AtomicBool>::default());
        let config = Arc::new(config.validate().map_err(stopped)?);
        let raft = openraft::Raft::new(
            me.0.into(),
            config,
            Network { transport, alarm, muted: muted.clone() },
            store,
            machine.clone(),
        )
        .await
        .map_err(stopped)?;
        if is_new {
            if raft.is_initialized().await.map_err(stopped)? {
                return Err(NodeError::Wiped(me));
            }
            log.seal().await?;
        }
        Ok(Self { raft, machine, log, muted, disk, one_incoming_snapshot: Default::default() })
    }

    /// A muted node sends no Raft message. So the others elect another leader, and it wins no election.
    pub(crate) fn set_muted(&self, is_muted: bool) {
        self.muted.store(is_muted, Relaxed);
    }

    pub(crate) fn is_muted(&self) -> bool {
        self.muted.load(Relaxed)
    }

    pub(crate) fn leader(&self) -> Option<NodeId> {
        let leader = self.raft.server_metrics().borrow_watched().current_leader;
        Some(NodeId(leader?.try_into().ok()?))
    }

    /// Counts the entries that the namespace has applied.
    pub(crate) fn applied(&self) -> u64 {
        self.machine.applied()
    }

    /// Waits briefly for that many entries to be applied, and returns whether they are.
    pub(crate) async fn has_applied(&self, count: u64) -> bool {
        let wait = self.raft.wait(Some(Duration::from_secs(1)));
        self.applied() >= count
            || wait.applied_index_at_least(count.checked_sub(1), "a verdict").await.is_ok()
    }

    /// Seals the log when it rests, and checkpoints the namespace when its changes take too much
    /// memory. Returns only if Raft stops.
    pub(crate) async fn maintain(&self) -> NodeError {
        let mut sealed = None;
        loop {
            let end = self.log.end();
            tokio::time::sleep(MAINTENANCE_PERIOD).await;
            if self.log.end() == end && sealed != Some(end) {
                if let Err(error) = self.log.seal().await {
                    return error;
                }
                sealed = Some(self.log.end());
            }
            if let Err(fatal) = self.raft.metrics().borrow_watched().running_state.clone() {
                return stopped(fatal);
            }
            let due = self.machine.read().kv.fresh_bytes() > SNAPSHOT_MEMORY_BYTES;
            if due && let Err(fatal) = self.raft.trigger().snapshot().await {
                return stopped(fatal);
            }
        }
    }
}

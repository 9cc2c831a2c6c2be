//! The namespace's consensus group, on openraft.

#[cfg(test)]
mod level_1;
mod log_store;
mod network;
mod recovery;
mod rejoin;
mod repack;
mod serve;
mod state_machine;
mod stored;
#[cfg(test)]
mod tests;
mod ticks;
mod upkeep;
mod voters;

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use casfs_net::Transport;
use casfs_protocol::NodeId;
use openraft::async_runtime::WatchReceiver;
use openraft::{Config, EmptyNode, Instant, SnapshotPolicy};
use parking_lot::Mutex;
use tokio::sync::watch;

use self::log_store::LogStore;
use self::network::Network;
pub(crate) use self::recovery::Circumstances;
use self::rejoin::{FORGETFUL, Participation};
pub(crate) use self::state_machine::StateMachine;
use self::upkeep::CatchUps;
pub(crate) use self::upkeep::RaftFiles;
use crate::error::Alarm;
use crate::namespace::{Applied, Command};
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
/// Where a snapshot collects until all of it has arrived.
const INCOMING_FILE: &str = "incoming.redb";
/// Where the namespace is copied to when it is repacked.
const DRAFT_FILE: &str = "repacked.redb";

/// One node's part in the group. It is idle until the node is made a voter.
pub(crate) struct Consensus {
    pub(crate) raft: openraft::Raft<Types, StateMachine>,
    pub(crate) machine: StateMachine,
    pub(crate) log: Arc<Log>,
    store: LogStore,
    muted: Arc<AtomicU32>,
    participation: watch::Sender<Participation>,
    is_forgetful: Mutex<bool>,
    catch_ups: CatchUps,
    /// Told when a checkpoint is overdue.
    has_grown: tokio::sync::Notify,
    /// Told when this node accepts a message from a leader.
    leader_heard: tokio::sync::Notify,
    disk: Arc<dyn Disk>,
    one_incoming_snapshot: tokio::sync::Mutex<()>,
}

/// Keeps the node muted until it is dropped.
pub(crate) struct Muted(Arc<AtomicU32>);

impl Drop for Muted {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

fn stopped(cause: impl ToString) -> NodeError {
    NodeError::Raft(cause.to_string())
}

impl Consensus {
    /// The node stays silent until it is told to [take part](Self::take_full_part) or to [rejoin](Self::rejoin).
    pub(crate) async fn start(
        node: Circumstances,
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
            enable_elect: false,
            // A voter that rejoins has fewer entries than it had acknowledged.
            allow_log_reversion: Some(true),
            // `upkeep.rs` decides on both.
            snapshot_policy: SnapshotPolicy::Never,
            max_in_snapshot_log_to_keep: u64::MAX,
            install_snapshot_timeout: 3_600_000,
            backoff: "100ms".into(),
            api_channel_size: Some(4096),
            ..Config::default()
        };
        let (machine, store) = recovery::open(&disk, &alarm, node).await?;
        let (log, muted, catch_ups) = (store.log(), Arc::<AtomicU32>::default(), CatchUps::default());
        let config = Arc::new(config.validate().map_err(stopped)?);
        let network =
            Network { transport, alarm: alarm.clone(), muted: muted.clone(), catch_ups: catch_ups.clone() };
        let raft =
            openraft::Raft::new(node.me.0.into(), config, network, store.clone(), machine.clone()).await;
        let raft = raft.map_err(|fatal| alarm.first_or(stopped(fatal)))?;
        if node.is_new {
            if raft.is_initialized().await.map_err(stopped)? {
                return Err(NodeError::Wiped(node.me));
            }
            log.seal().await?;
        }
        Ok(Self {
            raft,
            machine,
            log,
            store,
            muted,
            participation: watch::Sender::new(Participation::Silent),
            is_forgetful: Mutex::new(FORGETFUL.is_raised(&*disk)?),
            catch_ups,
            has_grown: Default::default(),
            leader_heard: Default::default(),
            disk,
            one_incoming_snapshot: Default::default(),
        })
    }

    /// A muted node sends no Raft message. So the others elect another leader, and it wins no election.
    pub(crate) fn mute(&self) -> Muted {
        self.muted.fetch_add(1, Relaxed);
        Muted(self.muted.clone())
    }

    pub(crate) fn is_muted(&self) -> bool {
        self.muted.load(Relaxed) > 0
    }

    /// How much longer this leader can count on the last answer of a majority to hold off an election.
    pub(crate) fn followed_for(&self) -> Duration {
        let acknowledged = self.raft.metrics().borrow_watched().last_quorum_acked;
        acknowledged
            .map_or(Duration::ZERO, |at| Duration::from_millis(ELECTION_MS.1).saturating_sub(at.elapsed()))
    }

    pub(crate) fn leader(&self) -> Option<NodeId> {
        let leader = self.raft.server_metrics().borrow_watched().current_leader;
        Some(NodeId(leader?.try_into().ok()?))
    }

    /// Counts the entries that the namespace has applied.
    pub(crate) fn applied(&self) -> u64 {
        self.machine.applied().map_or(0, |id| id.index + 1)
    }

    /// Waits briefly for that many entries to be applied, and returns whether they are.
    pub(crate) async fn has_applied(&self, count: u64) -> bool {
        let wait = self.raft.wait(Some(Duration::from_secs(1)));
        self.applied() >= count
            || wait.applied_index_at_least(count.checked_sub(1), "a verdict").await.is_ok()
    }
}

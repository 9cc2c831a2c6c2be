//! What the Raft leader does beside Raft: it serves the mounts' sessions, expels the silent, has dropped
//! data deleted, and keeps the cluster map. All of that lives for one term, and starts empty in the next.

mod collector;
mod grant;
mod healer;
mod heartbeat;
mod inspect;
mod lease_server;
mod manage;
mod name_ttls;
mod quotas;
mod readmit;
mod rebalancer;
mod session;
mod snapshots;
mod upgrade;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use casfs_protocol::level::{Level, NodeLevels};
use casfs_protocol::wire::{Leading, MountReport};
use casfs_protocol::{ClientId, ClusterMap, FencedMap, Moment, NodeId, Term};
use futures::stream::{FuturesUnordered, StreamExt};
use openraft::async_runtime::WatchReceiver;
use openraft::{LinearizerOption, ServerState};
use parking_lot::{MappedMutexGuard, Mutex};
use tokio::sync::{Notify, watch};

use self::heartbeat::Heartbeats;
use self::lease_server::LeaseServer;
use self::upgrade::OldNewcomers;
use crate::NodeError;
use crate::error::Alarm;
use crate::levels::Levels;
use crate::membership::Membership;
use crate::namespace::{Applied, Command, Namespace, Registration};
use crate::raft::Consensus;

const TICK: Duration = Duration::from_millis(100);
/// A tick that comes this late shows that the leader itself was not running.
const PAUSE: Duration = Duration::from_secs(1);
const MAX_REPORTED_MOUNTS: usize = 4096;
const CONFIRM_TIMEOUT: Duration = Duration::from_secs(1);

/// How a leader asks the voters whether it still leads.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Asking {
    AtOnce,
    /// With the next entries or the next heartbeat, which costs no message.
    InPassing,
}

/// What a voter needs to lead, whenever it is elected.
pub(crate) struct LeaderContext {
    membership: Arc<Membership>,
    pub(crate) levels: Levels,
    pub(crate) consensus: Consensus,
    /// The user and group of a new volume's root directory.
    root_owner: (u32, u32),
    alarm: Alarm,
    pub(crate) leader: watch::Sender<Option<Arc<Leader>>>,
}

pub(crate) struct Leader {
    pub(crate) term: Term,
    context: Arc<LeaderContext>,
    server: Mutex<LeaseServer>,
    heartbeats: Mutex<Heartbeats>,
    /// Told when a report may call for another revision of the map.
    new_report: Notify,
    map: watch::Sender<Arc<ClusterMap>>,
    /// Held while a new revision of the map is worked out and committed.
    remapping: tokio::sync::Mutex<()>,
    /// Shared while a mount registers, and exclusive while the level rises.
    registering: tokio::sync::RwLock<()>,
    old_newcomers: Mutex<OldNewcomers>,
    /// Held while one mount's leases are recorded.
    reclaiming: tokio::sync::Mutex<()>,
    /// Held while a snapshot is taken or deleted.
    changing_snapshots: tokio::sync::Mutex<()>,
    new_chores: Notify,
}

impl LeaderContext {
    pub(crate) fn new(
        membership: Arc<Membership>,
        levels: Levels,
        consensus: Consensus,
        root_owner: (u32, u32),
        alarm: Alarm,
    ) -> Arc<Self> {
        Arc::new(Self { membership, levels, consensus, root_owner, alarm, leader: Default::default() })
    }

    /// Hands the fenced map that this node has applied as a voter to its own store.
    pub(crate) fn share_fenced_map(&self) {
        let fenced_map = self.consensus.machine.read().fenced_map();
        fenced_map.into_iter().for_each(|fenced_map| self.membership.adopt(fenced_map));
    }

    /// Leads whenever Raft says so. Returns only if Raft stops.
    pub(crate) async fn run(self: &Arc<Self>) -> NodeError {
        let mut metrics = self.consensus.raft.server_metrics();
        loop {
            let term = self.leading_term();
            let deposed = async {
                while self.leading_term() == term {
                    metrics.changed().await?;
                }
                Ok::<_, openraft::async_runtime::watch::RecvError>(())
            };
            let lead = async {
                if let Some(term) = term {
                    self.lead(term).await;
                }
                std::future::pending().await
            };
            let ended = tokio::select! { ended = deposed => ended, ended = lead => ended };
            self.leader.send_replace(None);
            if ended.is_err() {
                return self.consensus.maintain(&*self.membership.clock).await;
            }
        }
    }

    fn leading_term(&self) -> Option<Term> {
        let metrics = self.consensus.raft.server_metrics();
        let metrics = metrics.borrow_watched();
        (metrics.state == ServerState::Leader && metrics.vote.committed)
            .then_some(Term(metrics.vote.leader_id.term))
    }

    async fn lead(self: &Arc<Self>, term: Term) {
        // Once this succeeds, all that earlier leaders committed has been applied here.
        while !self.confirm(term).await {
            tokio::time::sleep(TICK).await;
        }
        if self.consensus.machine.read().header.map.is_none() {
            // A new cluster starts at the level of its folders. That comes first, so that no crash leaves it lower.
            let level = self.levels.get().cluster;
            if level > Level::ONE {
                self.propose(Command::RaiseLevel {
                    level,
                    members: BTreeSet::new(),
                    clients: BTreeSet::new(),
                })
                .await;
            }
            let mut map = (*self.membership.store.map()).clone();
            map.revision = map.revision.next();
            self.propose(Command::Found {
                map: map.into(),
                owner: self.root_owner,
                now: self.membership.clock.wall(),
            })
            .await;
        }
        self.share_fenced_map();
        let level = self.consensus.machine.read().level();
        let Some(()) = self.alarm.check(self.levels.raise(NodeLevels::at(level)).await) else { return };
        let Some(FencedMap { map, fence }) = self.consensus.machine.read().fenced_map() else { return };
        let (heartbeats, new_report, remapping, registering, old_newcomers) = Default::default();
        let server = Mutex::new(LeaseServer::new(fence.registered.into_iter(), self.membership.clock.now()));
        let leader = Arc::new(Leader {
            term,
            context: self.clone(),
            server,
            heartbeats,
            new_report,
            map: watch::Sender::new(map),
            remapping,
            registering,
            old_newcomers,
            reclaiming: Default::default(),
            changing_snapshots: Default::default(),
            new_chores: Default::default(),
        });
        leader.update_space();
        tracing::debug!(term = term.0, "leading");
        self.leader.send_replace(Some(leader.clone()));
        let heartbeats = leader.for_each_member(|node| leader.send_heartbeats(node));
        tokio::join!(
            leader.keep_expelling(),
            heartbeats,
            leader.collect(),
            leader.advance_map(),
            leader.choose_voters(),
            leader.heal_around_absent_nodes(),
            leader.follow_schedule(),
            leader.do_chores()
        );
    }

    /// Whether a majority has, since this was called, accepted this node as the leader of `term`.
    async fn confirm(&self, term: Term) -> bool {
        self.confirm_by(Asking::AtOnce, term).await
    }

    async fn confirm_by(&self, asking: Asking, term: Term) -> bool {
        // No answer to an earlier message counts.
        let option = LinearizerOption::new(Some(Duration::ZERO), asking == Asking::AtOnce);
        let confirmed = self.consensus.raft.ensure_linearizable(option);
        matches!(tokio::time::timeout(CONFIRM_TIMEOUT, confirmed).await, Ok(Ok(_)))
            && self.leading_term() == Some(term)
    }

    /// Commits and applies a command, trying until it has. Whoever waits for this must stop waiting
    /// when the term ends. All commands but `Register` do no harm when applied twice.
    async fn propose(&self, command: Command) -> Applied {
        debug_assert!(command.level() <= self.levels.get().folder, "an older program could not read the log");
        loop {
            match self.consensus.raft.client_write(command.clone()).await {
                Ok(response) => return response.data,
                Err(_) => tokio::time::sleep(TICK).await,
            }
        }
    }
}

impl Leader {
    /// `None` unless a majority follows.
    pub(crate) async fn report(&self) -> Option<Leading> {
        self.context.confirm(self.term).await.then(|| {
            let space = self.space();
            let server = self.server.lock();
            let header = &self.context.consensus.machine.read().header;
            let describe = |(&client, registration): (_, &Registration)| MountReport {
                client,
                key: registration.key.and_then(|key| Some(header.keys.records().get(&key)?.name.clone())),
                label: server.label(client),
            };
            let mounts = header.clients.iter().take(MAX_REPORTED_MOUNTS).map(describe).collect();
            Leading { epoch: header.epoch, clients: header.clients.len() as u32, mounts, space }
        })
    }

    /// Mounts with nodes that they cannot reach, as many as fit in a report.
    pub(crate) fn broken_paths(&self) -> Vec<(ClientId, NodeId)> {
        self.server.lock().broken_paths().take(MAX_REPORTED_MOUNTS).collect()
    }

    fn map(&self) -> Arc<ClusterMap> {
        self.map.borrow().clone()
    }

    /// The lease server must not be locked while this is held.
    fn namespace(&self) -> MappedMutexGuard<'_, Namespace> {
        self.context.consensus.machine.read()
    }

    fn now(&self) -> Moment {
        self.context.membership.clock.now()
    }

    async fn next_beat(&self, period: Duration) {
        self.context.membership.clock.next_beat(period).await;
    }

    /// Runs `work` for each member, present or future, for as long as it is one.
    async fn for_each_member<F: Future<Output = ()>>(&self, work: impl Fn(NodeId) -> F) {
        let (mut maps, mut begun, mut running) =
            (self.map.subscribe(), BTreeSet::new(), FuturesUnordered::new());
        let while_member = async |node, work: F| {
            let mut maps = self.map.subscribe();
            tokio::select! { () = work => {}, _ = maps.wait_for(|map| map.has_retired(node)) => {} }
        };
        loop {
            let map = maps.borrow_and_update().clone();
            running.extend(
                map.members
                    .keys()
                    .filter(|&&node| begun.insert(node))
                    .map(|&node| while_member(node, work(node))),
            );
            tokio::select! { _ = maps.changed() => {}, Some(()) = running.next() => {} }
        }
    }

    /// Resolves when this leader's term is over.
    async fn deposed(&self) {
        let is_over =
            |current: &Option<Arc<Leader>>| current.as_ref().is_none_or(|current| current.term != self.term);
        let _ = self.context.leader.subscribe().wait_for(is_over).await;
    }

    /// Changes the lease server, and then sends out whatever has become possible.
    fn with_server<T>(&self, change: impl FnOnce(&mut LeaseServer) -> T) -> T {
        let mut server = self.server.lock();
        let result = change(&mut server);
        self.context.alarm.check(server.decide(&self.context.consensus.machine.read(), self.now()));
        result
    }

    async fn keep_expelling(&self) {
        let mut expulsions = FuturesUnordered::new();
        let mut last_tick = self.now();
        loop {
            tokio::select! {
                Some(()) = expulsions.next() => continue,
                () = self.next_beat(TICK) => {}
            }
            let now = self.now();
            self.announce_policy();
            // A client that holds up a recall is to blame only while the nodes could take its writes.
            let has_blockers = !self.server.lock().leases.blockers().is_empty();
            let can_flush = has_blockers && self.heartbeats.lock().has_quorums(&self.map(), now);
            let was_paused = now.since(std::mem::replace(&mut last_tick, now)) > PAUSE;
            // The mounts that wait for their turn to reclaim cannot renew meanwhile.
            let was_paused = was_paused || self.reclaiming.try_lock().is_err();
            let condemned = self.with_server(|server| {
                server.remove_unregistered(&self.context.consensus.machine.read());
                server.condemn(was_paused, can_flush, now)
            });
            expulsions.extend(condemned.into_iter().map(|client| self.expel(client)));
        }
    }

    async fn expel(&self, client: ClientId) {
        tracing::warn!(
            client = client.0,
            "expelling a mount that is silent, or does not give its leases back"
        );
        self.context.propose(Command::Expel(client)).await;
        self.with_server(|server| server.remove(client));
    }
}

//! What the Raft leader does beside Raft: it serves the mounts' sessions, expels the silent, and has
//! dropped data deleted. All of that lives for one term, and starts empty in the next.

mod census;
mod collector;
mod desk;
mod grant;
mod session;

use std::sync::Arc;
use std::time::Duration;

use casfs_net::{Clock, Transport};
use casfs_protocol::wire::{DiskUsage, Leading};
use casfs_protocol::{ClientId, ClusterMap, NodeId, Term};
use futures::stream::{FuturesUnordered, StreamExt};
use openraft::async_runtime::WatchReceiver;
use openraft::{ReadPolicy, ServerState};
use parking_lot::Mutex;
use tokio::sync::watch;

use self::census::Census;
use self::desk::Desk;
use crate::NodeError;
use crate::error::Alarm;
use crate::namespace::{Applied, Command};
use crate::raft::Consensus;

const TICK: Duration = Duration::from_millis(100);
/// A tick that comes this late shows that the leader itself was not running.
const PAUSE: Duration = Duration::from_secs(1);
const CONFIRM_TIMEOUT: Duration = Duration::from_secs(1);

/// What a voter needs to lead, whenever it is elected.
pub(crate) struct Office {
    pub(crate) me: NodeId,
    pub(crate) consensus: Consensus,
    pub(crate) map: Arc<ClusterMap>,
    /// The user and group of a new volume's root directory.
    pub(crate) root_owner: (u32, u32),
    pub(crate) transport: Arc<dyn Transport>,
    pub(crate) clock: Arc<dyn Clock>,
    pub(crate) alarm: Alarm,
    pub(crate) leader: watch::Sender<Option<Arc<Leader>>>,
}

pub(crate) struct Leader {
    pub(crate) term: Term,
    office: Arc<Office>,
    desk: Mutex<Desk>,
    census: Mutex<Census>,
}

impl Office {
    /// Leads whenever Raft says so. Returns only if Raft stops.
    pub(crate) async fn run(
        self: &Arc<Self>,
        own_disk: impl Fn() -> Result<DiskUsage, NodeError>,
    ) -> NodeError {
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
                if let (Some(term), Some(disk)) = (term, self.alarm.check(own_disk())) {
                    self.lead(term, disk).await;
                }
                std::future::pending().await
            };
            let ended = tokio::select! { ended = deposed => ended, ended = lead => ended };
            self.leader.send_replace(None);
            if ended.is_err() {
                return self.consensus.maintain().await;
            }
        }
    }

    fn leading_term(&self) -> Option<Term> {
        let metrics = self.consensus.raft.server_metrics();
        let metrics = metrics.borrow_watched();
        (metrics.state == ServerState::Leader && metrics.vote.committed)
            .then_some(Term(metrics.vote.leader_id.term))
    }

    async fn lead(self: &Arc<Self>, term: Term, own_disk: DiskUsage) {
        // Once this succeeds, all that earlier leaders committed has been applied here.
        while !self.confirm(term).await {
            tokio::time::sleep(TICK).await;
        }
        if self.consensus.machine.read().header.map.is_none() {
            self.propose(Command::Found {
                map: (*self.map).clone(),
                owner: self.root_owner,
                now: self.clock.wall(),
            })
            .await;
        }
        let desk = Desk::new(self.consensus.machine.read().header.clients.keys().copied(), self.clock.now());
        let census = Census::new(self.me, own_disk, self.clock.now());
        let leader = Arc::new(Leader {
            term,
            office: self.clone(),
            desk: Mutex::new(desk),
            census: Mutex::new(census),
        });
        tracing::debug!(term = term.0, "leading");
        self.leader.send_replace(Some(leader.clone()));
        tokio::join!(leader.expel_the_silent(), leader.take_census(), leader.collect());
    }

    /// Whether a majority has, since this was called, accepted this node as the leader of `term`.
    async fn confirm(&self, term: Term) -> bool {
        let confirmed = self.consensus.raft.ensure_linearizable(ReadPolicy::ReadIndex);
        matches!(tokio::time::timeout(CONFIRM_TIMEOUT, confirmed).await, Ok(Ok(_)))
            && self.leading_term() == Some(term)
    }

    /// Commits and applies a command, trying until it has. Whoever waits for this must stop waiting
    /// when the term ends. All commands but `Register` do no harm when applied twice.
    async fn propose(&self, command: Command) -> Applied {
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
        self.office.confirm(self.term).await.then(|| {
            let space = self.space();
            let namespace = self.office.consensus.machine.read();
            Leading { epoch: namespace.header.epoch, clients: namespace.header.clients.len() as u32, space }
        })
    }

    /// Resolves when this leader's term is over.
    async fn deposed(&self) {
        let is_over =
            |current: &Option<Arc<Leader>>| current.as_ref().is_none_or(|current| current.term != self.term);
        let _ = self.office.leader.subscribe().wait_for(is_over).await;
    }

    /// Changes the desk, and then sends out whatever has become possible.
    fn at_desk<T>(&self, change: impl FnOnce(&mut Desk) -> T) -> T {
        let mut desk = self.desk.lock();
        let result = change(&mut desk);
        self.office.alarm.check(desk.decide(&self.office.consensus.machine.read(), self.office.clock.now()));
        result
    }

    async fn expel_the_silent(&self) {
        let mut expulsions = FuturesUnordered::new();
        let mut last_tick = self.office.clock.now();
        loop {
            tokio::select! {
                Some(()) = expulsions.next() => continue,
                () = tokio::time::sleep(TICK) => {}
            }
            let now = self.office.clock.now();
            let can_flush = self.census.lock().has_quorums(&self.office.map, now);
            let was_paused = now.since(std::mem::replace(&mut last_tick, now)) > PAUSE;
            let condemned = self.at_desk(|desk| desk.condemn(was_paused, can_flush, now));
            expulsions.extend(condemned.into_iter().map(|client| self.expel(client)));
        }
    }

    async fn expel(&self, client: ClientId) {
        tracing::warn!(client = client.0, "expelling a mount that has stopped answering");
        self.office.propose(Command::Expel(client)).await;
        self.at_desk(|desk| desk.remove(client));
    }
}

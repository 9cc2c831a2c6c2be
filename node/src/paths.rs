//! Keeps a cluster working when some hosts cannot reach a node that runs.
//!
//! Connections are dialled one way. So a leader whose port is closed still sends its heartbeats and hears the
//! answers, and Raft sees nothing wrong, though no mount can reach it. Such a leader has to find that out and
//! make way. Where other nodes can reach the leader and only a mount cannot, one of them relays its session.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use casfs_net::{Channel, NetError, Receiver, Sender, Stream, within};
use casfs_protocol::keyring::ClientKey;
use casfs_protocol::level::{Level, Program};
use casfs_protocol::wire::{Answer, Call};
use casfs_protocol::{Moment, NodeId, Term};
use futures::stream::{FuturesUnordered, StreamExt};
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, timeout};

use crate::membership::Membership;
use crate::raft::Consensus;

/// A leader that no node has called for this long asks whether it can be reached.
const CHECK_PERIOD: Duration = Duration::from_millis(500);
/// How long the first voter that is asked has for its answer, before the others are asked too.
const FIRST_ANSWER_WAIT: Duration = Duration::from_millis(200);
/// How long a node tries to reach another on somebody's behalf.
const CALL_BACK_TIMEOUT: Duration = Duration::from_millis(1200);
/// A report names the nodes that have called within this time. It is no longer than an administrator waits for
/// a connection, so a node that is reported has called after it was found silent.
const RECENT: Duration = Duration::from_secs(2);
const DEAF_CHECK_PAUSE: Duration = Duration::from_millis(100);
const DEAF_PROBE_TIMEOUT: Duration = Duration::from_millis(500);
/// Longer than an election takes to begin, and to be held again after a tie.
const DEAF_SILENCE: Duration = Duration::from_secs(3);
const SUCCESSOR_CHECK_PAUSE: Duration = Duration::from_millis(20);
/// Relays share one connection with Raft, and must leave it some streams.
const MAX_RELAYS: usize = 128;

pub(crate) struct Paths {
    membership: Arc<Membership>,
    /// When each other node last called this one.
    callers: Mutex<BTreeMap<NodeId, Moment>>,
    relays: Semaphore,
}

impl Paths {
    pub(crate) fn new(membership: Arc<Membership>) -> Self {
        Self { membership, callers: Mutex::default(), relays: Semaphore::new(MAX_RELAYS) }
    }

    pub(crate) fn note_call(&self, from: NodeId) {
        if from != self.membership.me {
            self.callers.lock().insert(from, self.membership.clock.now());
        }
    }

    fn callers_within(&self, span: Duration) -> BTreeSet<NodeId> {
        let (now, mut callers) = (self.membership.clock.now(), self.callers.lock());
        callers.retain(|_, at| now.since(*at) < RECENT);
        callers.iter().filter(|(_, at)| now.since(**at) < span).map(|(&node, _)| node).collect()
    }

    pub(crate) fn recent_callers(&self) -> BTreeSet<NodeId> {
        self.callers_within(RECENT)
    }

    /// Calls `node` the way Raft would. Returns the term in which it leads, if it does.
    async fn ask_whether_it_leads(&self, node: NodeId) -> Result<Option<Term>, NetError> {
        let answer = self.membership.transport.call_on(Channel::Control, node, Call::Leader);
        match within(CALL_BACK_TIMEOUT, answer).await? {
            Answer::Leads { term, .. } => Ok(term),
            _ => Err(NetError::Unexpected),
        }
    }

    /// A leader to which this node can relay a session, with its term.
    pub(crate) async fn reach_leader(&self, consensus: &Consensus) -> Option<(Term, NodeId)> {
        let known = || consensus.leader().or(self.membership.leader());
        let leader = known()?;
        // The mount asks this node nothing else meanwhile, so it would not find out that this one has been elected.
        let replaced = async {
            while known() == Some(leader) {
                sleep(SUCCESSOR_CHECK_PAUSE).await;
            }
        };
        tokio::select! {
            biased;
            term = self.relayable_term(leader) => Some((term?, leader)),
            () = replaced => None,
        }
    }

    async fn relayable_term(&self, leader: NodeId) -> Option<Term> {
        let term = self.ask_whether_it_leads(leader).await.ok()??;
        let stream = timeout(CALL_BACK_TIMEOUT, self.membership.transport.open(leader, Channel::Control));
        (stream.await.ok()?.ok()?.level >= Level::TWO).then_some(term)
    }

    /// Whether this node can call `asker`. `None` if it cannot, and the fault may be its own: it cannot call
    /// enough of the other voters to be elected either.
    pub(crate) async fn call_back(&self, asker: NodeId, voters: BTreeSet<NodeId>) -> Option<bool> {
        if self.ask_whether_it_leads(asker).await.is_ok() {
            return Some(true);
        }
        self.can_call_a_majority(&voters, asker).await.then_some(false)
    }

    /// Keeps this node out of Raft from when it leads and cannot be reached, until it can be reached again.
    pub(crate) async fn make_way_while_unreachable(&self, consensus: &Consensus) -> Infallible {
        let mut muted = None;
        loop {
            self.membership.clock.next_beat(CHECK_PERIOD).await;
            let was_muted = muted.is_some();
            let start = self.membership.clock.now();
            let is_unreachable = (was_muted || consensus.leader() == Some(self.membership.me))
                && self.callers_within(CHECK_PERIOD).is_empty()
                && self.others_cannot_call(consensus.voters()).await
                // A call that did arrive shows that only the answer to it was late.
                && self.callers_within(self.membership.clock.now().since(start)).is_empty();
            muted = is_unreachable.then(|| consensus.mute());
            match (was_muted, is_unreachable) {
                (false, true) => {
                    tracing::warn!("no voter can reach this node's port, so it makes way for another leader")
                }
                (true, false) => tracing::warn!("this node takes part in elections again"),
                _ => {}
            }
        }
    }

    /// Has a leader that hears from no majority fall silent for long enough to be replaced, again and again. Its
    /// messages may still arrive, and each would put the election off.
    pub(crate) async fn make_way_while_deaf(&self, consensus: &Consensus) -> Infallible {
        let leads = || consensus.leader() == Some(self.membership.me);
        loop {
            if leads() {
                sleep(consensus.followed_for().max(DEAF_CHECK_PAUSE)).await;
            } else {
                self.membership.clock.next_beat(CHECK_PERIOD).await;
            }
            let is_in_doubt = || leads() && consensus.followed_for().is_zero();
            // Raft's answers may wait for slow disks, and these do not.
            if is_in_doubt() && !self.hears_a_majority(consensus.voters()).await && is_in_doubt() {
                let (muted, until) = (consensus.mute(), Instant::now() + DEAF_SILENCE);
                while leads() && Instant::now() < until {
                    sleep(DEAF_CHECK_PAUSE).await;
                }
                drop(muted);
            }
        }
    }

    async fn hears_a_majority(&self, voters: BTreeSet<NodeId>) -> bool {
        timeout(DEAF_PROBE_TIMEOUT, self.can_call_a_majority(&voters, self.membership.me))
            .await
            .unwrap_or(false)
    }

    /// Whether this node and the voters that answer it, other than `without`, are a majority.
    async fn can_call_a_majority(&self, voters: &BTreeSet<NodeId>, without: NodeId) -> bool {
        let others = voters.iter().filter(|&&voter| voter != without && voter != self.membership.me);
        let mut calls: FuturesUnordered<_> = others.map(|&voter| self.ask_whether_it_leads(voter)).collect();
        let mut votes = 1;
        while 2 * votes <= voters.len() {
            let Some(answer) = calls.next().await else { return false };
            votes += usize::from(answer.is_ok());
        }
        true
    }

    /// Whether no voter can call this node, and enough of them say so to elect a leader without it.
    async fn others_cannot_call(&self, voters: BTreeSet<NodeId>) -> bool {
        let Membership { me, transport, .. } = &*self.membership;
        let ask = async |(place, voter): (usize, NodeId)| {
            if place > 0 {
                sleep(FIRST_ANSWER_WAIT).await;
            }
            timeout(CALL_BACK_TIMEOUT + CHECK_PERIOD, transport.call(voter, Call::CallBack)).await
        };
        let others = voters.iter().copied().filter(|voter| voter != me);
        let (mut answers, mut failed): (FuturesUnordered<_>, _) = (others.enumerate().map(ask).collect(), 0);
        while let Some(answer) = answers.next().await {
            match answer {
                Ok(Ok(Answer::CalledBack(true))) => return false,
                Ok(Ok(Answer::CalledBack(false))) => failed += 1,
                _ => {}
            }
        }
        2 * failed > voters.len()
    }

    /// Passes a mount's session on to `leader`, in both directions, until either side ends it.
    pub(crate) async fn relay(
        &self,
        mount: Stream,
        (key, program): (Option<ClientKey>, Program),
        leader: NodeId,
    ) -> Result<(), NetError> {
        let _place = self.relays.try_acquire().map_err(|_| NetError::Closed)?;
        let upstream = self.membership.transport.begin(leader, Call::RelayedSession { key, program }).await?;
        tokio::select! {
            Err(error) = pass_on(mount.receiver, upstream.sender) => Err(error),
            Err(error) = pass_on(upstream.receiver, mount.sender) => Err(error),
        }
    }
}

async fn pass_on(mut from: Receiver, mut to: Sender) -> Result<Infallible, NetError> {
    loop {
        let frame = from.0.receive().await?;
        to.0.send(vec![frame]).await?;
    }
}

//! Finds the leader: directly, or else through a node that can reach it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use casfs_net::{NetError, Transport, first_failure};
use casfs_protocol::wire::{Answer, Call};
use casfs_protocol::{NodeId, Term};
use futures::stream::{FuturesUnordered, StreamExt};
use tokio::time::{Instant, sleep, timeout};

use super::SILENCE;
use crate::ConnectError;

const SHORTEST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// How long a node that claims to lead has to wait for a rival with a later term.
const RIVAL_WAIT: Duration = Duration::from_millis(10);
/// A relay is looked for once the search has lasted this long.
const RELAY_AFTER: Duration = Duration::from_millis(800);
/// How long a leader that another node has found has to answer by itself, before that node is used as a relay.
const DIRECT_WAIT: Duration = Duration::from_millis(300);

/// The way to a leader.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Route {
    pub(super) leader: NodeId,
    pub(super) relay: Option<NodeId>,
}

/// The pause between two tries that began at `start`. It grows, so that many mounts do not swamp a cluster
/// that is slow to recover.
pub(super) fn pause(start: Instant) -> Duration {
    (start.elapsed() / 10).clamp(SHORTEST_PAUSE, LONGEST_PAUSE)
}

/// The term in which `node` leads, if it does. This also learns the addresses of the voters.
pub(super) async fn leads(transport: &Arc<dyn Transport>, node: NodeId) -> Result<Option<Term>, NetError> {
    let Answer::Leads { term, voters } = transport.call(node, Call::Leader).await? else {
        return Err(NetError::Unexpected);
    };
    voters.iter().for_each(|(voter, address)| transport.introduce(*voter, address));
    Ok(term)
}

/// A leader that `node` can reach, with its term.
async fn leader_behind(transport: &Arc<dyn Transport>, node: NodeId) -> Option<(Term, NodeId)> {
    if let Ok(Answer::ReachedLeader(found)) = transport.call(node, Call::ReachLeader).await {
        found
    } else {
        None
    }
}

/// Waits up to `limit` for the cluster to have a leader, and says why if it has none.
pub(crate) async fn await_leader(
    transport: &Arc<dyn Transport>,
    limit: Duration,
) -> Result<(), ConnectError> {
    let start = Instant::now();
    loop {
        let (nodes, tries_relays) = (transport.nodes(), start.elapsed() >= RELAY_AFTER);
        let ask = async |&node| match leads(transport, node).await {
            Ok(None) if tries_relays => (node, Ok(leader_behind(transport, node).await.is_some())),
            answer => (node, answer.map(|term| term.is_some())),
        };
        let mut answers: FuturesUnordered<_> = nodes.iter().map(ask).collect();
        let (mut answering, mut refusal, mut failures) = (0, None, BTreeMap::new());
        while let Ok(Some((node, answer))) = timeout(2 * SILENCE, answers.next()).await {
            match answer {
                Ok(true) => return Ok(()),
                Ok(false) => answering += 1,
                Err(cause) if cause.is_permanent() => refusal = Some(ConnectError::Refused { node, cause }),
                Err(cause) => _ = failures.insert(node, cause),
            }
            if transport.nodes() != nodes {
                break;
            }
        }
        match refusal {
            Some(refusal) if answering == 0 => return Err(refusal),
            _ if start.elapsed() >= limit => {
                let first_failure = first_failure(&failures);
                return Err(ConnectError::NoLeader { answering, nodes: nodes.len(), first_failure });
            }
            _ => sleep(pause(start)).await,
        }
    }
}

/// Searches until it finds a leader of term `oldest` or later. `None` if a node says that the key is revoked.
/// It takes no node as a relay before the time that `failed_relays` gives for it.
pub(super) async fn find_leader(
    transport: &Arc<dyn Transport>,
    oldest: Term,
    start: Instant,
    failed_relays: &BTreeMap<NodeId, Instant>,
) -> Option<Route> {
    let may_relay = |node| failed_relays.get(&node).is_none_or(|&until| until <= Instant::now());
    let claim = async |node: NodeId| loop {
        match leads(transport, node).await {
            Ok(Some(term)) if term >= oldest => break Some((term, Route { leader: node, relay: None })),
            Err(NetError::Revoked) => break None,
            Ok(_) if start.elapsed() >= RELAY_AFTER && may_relay(node) => {
                if let Some((term, leader)) =
                    leader_behind(transport, node).await.filter(|(term, _)| *term >= oldest)
                {
                    let direct = timeout(DIRECT_WAIT, leads(transport, leader)).await;
                    break Some((
                        term,
                        Route { leader, relay: (!matches!(direct, Ok(Ok(_)))).then_some(node) },
                    ));
                }
            }
            _ => {}
        }
        sleep(pause(start)).await;
    };
    let (mut asked, mut claims) = (BTreeSet::new(), FuturesUnordered::new());
    let first = loop {
        claims.extend(transport.nodes().into_iter().filter(|&node| asked.insert(node)).map(claim));
        tokio::select! {
            Some(first) = claims.next() => break first?,
            () = sleep(SHORTEST_PAUSE) => {}
        }
    };
    let rival = timeout(RIVAL_WAIT, claims.next()).await.ok().flatten().flatten();
    Some(rival.filter(|(term, _)| *term > first.0).unwrap_or(first).1)
}

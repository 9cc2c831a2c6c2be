//! Finds the leader, and opens a session's stream to it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use casfs_net::{NetError, Stream, Transport, first_failure};
use casfs_protocol::session::{ToClient, ToLeader};
use casfs_protocol::wire::{Answer, Call};
use casfs_protocol::{ClientId, ClusterMap, Epoch, NodeId, Term};
use futures::stream::{FuturesUnordered, StreamExt};
use tokio::time::{Instant, sleep, timeout};

use crate::ConnectError;

/// When the leader says nothing for this long, the mount looks for the leader again.
pub(in crate::session) const SILENCE: Duration = Duration::from_millis(1500);
const POLL_PAUSE: Duration = Duration::from_millis(100);
/// How long a node that claims to lead has to wait for a rival with a later term.
const RIVAL_WAIT: Duration = Duration::from_millis(10);

/// Waits up to `limit` for the cluster to have a leader, and says why if it has none.
pub(crate) async fn await_leader(
    transport: &Arc<dyn Transport>,
    limit: Duration,
) -> Result<(), ConnectError> {
    let deadline = Instant::now() + limit;
    loop {
        let nodes = transport.nodes();
        let ask = async |&node| (node, leads(transport, node).await);
        let mut answers: FuturesUnordered<_> = nodes.iter().map(ask).collect();
        let (mut answering, mut refusal, mut failures) = (0, None, BTreeMap::new());
        while let Ok(Some((node, answer))) = timeout(2 * SILENCE, answers.next()).await {
            match answer {
                Ok(Some(_)) => return Ok(()),
                Ok(_) => answering += 1,
                Err(cause) if cause.is_permanent() => refusal = Some(ConnectError::Refused { node, cause }),
                Err(cause) => _ = failures.insert(node, cause),
            }
            if transport.nodes() != nodes {
                break;
            }
        }
        match refusal {
            Some(refusal) if answering == 0 => return Err(refusal),
            _ if Instant::now() >= deadline => {
                return Err(ConnectError::NoLeader {
                    answering,
                    nodes: nodes.len(),
                    first_failure: first_failure(&failures),
                });
            }
            _ => sleep(POLL_PAUSE).await,
        }
    }
}

/// The term in which `node` leads, if it does. This also learns the addresses of the voters.
async fn leads(transport: &Arc<dyn Transport>, node: NodeId) -> Result<Option<Term>, NetError> {
    let Answer::Leads { term, voters } = transport.call(node, Call::Leader).await? else {
        return Err(NetError::Unexpected);
    };
    voters.iter().for_each(|(voter, address)| transport.introduce(*voter, address));
    Ok(term)
}

pub(super) struct Dialer {
    label: String,
    is_revoked: bool,
    transport: Arc<dyn Transport>,
    /// The latest term seen. Leaders of earlier ones are ignored.
    term: Term,
    attempt: u64,
}

pub(super) struct Welcome {
    pub(super) client: ClientId,
    pub(super) epoch: Epoch,
    pub(super) map: Arc<ClusterMap>,
}

impl Dialer {
    pub(super) fn new(transport: Arc<dyn Transport>, label: String) -> Self {
        Self { transport, label, term: Term(0), attempt: 0, is_revoked: false }
    }

    pub(super) fn is_revoked(&self) -> bool {
        self.is_revoked
    }

    /// Tries until a leader answers. `None` if the client has been expelled, or its key revoked.
    pub(super) async fn dial(&mut self, client: Option<ClientId>) -> Option<(Stream, Welcome)> {
        loop {
            let Some(leader) = self.find_leader().await else {
                self.is_revoked = true;
                return None;
            };
            self.attempt += 1;
            let hello = async {
                let mut stream = self.transport.begin_session(leader).await?;
                stream
                    .sender
                    .send(ToLeader::Hello { client, attempt: self.attempt, label: self.label.clone() })
                    .await?;
                Ok::<_, NetError>((stream.receiver.receive().await?, stream))
            };
            // A new client waits longer: giving up would leave a registration behind for the leader to expel.
            let limit = if client.is_some() { SILENCE } else { 4 * SILENCE };
            match timeout(limit, hello).await {
                Ok(Ok((ToClient::Welcome { term, client, epoch, map }, stream)))
                    if term >= self.term && map.is_sound() =>
                {
                    self.term = term;
                    return Some((stream, Welcome { client, epoch, map }));
                }
                Ok(Ok((ToClient::Expelled, _))) => return None,
                _ => sleep(POLL_PAUSE).await,
            }
        }
    }

    /// `None` if a node says that the key is revoked.
    async fn find_leader(&self) -> Option<NodeId> {
        let claim = async |node: NodeId| loop {
            match leads(&self.transport, node).await {
                Ok(Some(term)) if term >= self.term => break Some((term, node)),
                Err(NetError::Revoked) => break None,
                _ => sleep(POLL_PAUSE).await,
            }
        };
        let (mut asked, mut claims) = (BTreeSet::new(), FuturesUnordered::new());
        let first = loop {
            claims.extend(self.transport.nodes().into_iter().filter(|&node| asked.insert(node)).map(claim));
            tokio::select! {
                Some(first) = claims.next() => break first?,
                () = sleep(POLL_PAUSE) => {}
            }
        };
        let rival = timeout(RIVAL_WAIT, claims.next()).await.ok().flatten().flatten();
        Some(rival.map_or(first, |rival| first.max(rival)).1)
    }
}

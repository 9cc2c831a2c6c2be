//! Keeps the mount in touch with the leader: finds it, registers, restates, renews, and starts over
//! when the stream breaks or the mount is expelled.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use casfs_net::{NetError, Receiver, Registers, Sender, Stream, Transport};
use casfs_protocol::lease::{Hold, TRUSTED, Wants};
use casfs_protocol::register::Client;
use casfs_protocol::session::{MAX_WAITING_REQUESTS, ToClient, ToLeader};
use casfs_protocol::wire::{Answer, Call};
use casfs_protocol::{ClientId, ClusterMap, Epoch, NodeId, Term};
use futures::future::join_all;
use futures::stream::{FuturesUnordered, StreamExt};
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep, timeout};

use super::dirty::Due;
use super::{Host, Session, State};
use crate::ConnectError;

const RENEW_PERIOD: Duration = Duration::from_millis(500);
/// A leader that says nothing for this long is looked for afresh.
pub(super) const SILENCE: Duration = Duration::from_millis(1500);
const POLL_PAUSE: Duration = Duration::from_millis(100);
/// How long a node that claims to lead has to wait for a rival with a later term.
const RIVAL_WAIT: Duration = Duration::from_millis(10);
const OUTBOX_MESSAGES: usize = 8 * MAX_WAITING_REQUESTS;
const HOLDS_PER_MESSAGE: usize = 100_000;
const PINS_PER_REQUEST: usize = 4096;

/// Waits up to `patience` for the cluster to have a leader, and says why if it has none.
pub(crate) async fn survey(transport: &Arc<dyn Transport>, patience: Duration) -> Result<(), ConnectError> {
    let deadline = Instant::now() + patience;
    loop {
        let nodes = transport.nodes();
        let ask = async |&node| (node, leads(transport, node).await);
        let mut answers: FuturesUnordered<_> = nodes.iter().map(ask).collect();
        let (mut answering, mut refusal, mut failure) = (0, None, None);
        while let Ok(Some((node, answer))) = timeout(2 * SILENCE, answers.next()).await {
            match answer {
                Ok(Some(_)) => return Ok(()),
                Ok(_) => answering += 1,
                Err(cause) if cause.is_permanent() => refusal = Some(ConnectError::Refused { node, cause }),
                Err(cause) => _ = failure.get_or_insert_with(|| format!(" ({node}: {cause})")),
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
                    first_failure: failure.unwrap_or_default(),
                });
            }
            _ => sleep(POLL_PAUSE).await,
        }
    }
}

/// The term in which `node` leads, if it does. The voters that it names can be called afterwards.
async fn leads(transport: &Arc<dyn Transport>, node: NodeId) -> Result<Option<Term>, NetError> {
    let Answer::Leads { term, voters } = transport.call(node, Call::Leader).await? else {
        return Err(NetError::Unexpected);
    };
    voters.iter().for_each(|(voter, address)| transport.introduce(*voter, address));
    Ok(term)
}

/// Runs one session after another, until one leaves on purpose or the key is revoked.
pub(crate) async fn keep_registered(host: Arc<Host>, current: watch::Sender<Option<Arc<Session>>>) {
    let mut caller = Caller {
        transport: host.transport.clone(),
        label: host.options.label.clone(),
        term: Term(0),
        attempt: 0,
        is_revoked: false,
    };
    while !caller.is_revoked {
        let Some((stream, Welcomed { client, epoch, map })) = caller.call_leader(None).await else {
            continue;
        };
        let own = if host.options.read_only {
            Client::read_only(client, map.layout)
        } else {
            Client::new(client, map.layout, host.options.shortcuts)
        };
        let Ok(registers) = own.map(|own| Registers::new(host.transport.clone(), map, own)) else { return };
        registers.enter_epoch(epoch);
        let session = Session::start(host.clone(), client, registers);
        session.pin_open_files();
        current.send_replace(Some(session.clone()));
        let converse = async {
            let mut stream = Some(stream);
            while let Some(open) = stream.take()
                && let Err(error) = session.converse(open).await
            {
                tracing::debug!(%error, "lost the leader");
                stream = caller.call_leader(Some(client)).await.map(|(stream, welcomed)| {
                    session.registers.adopt(welcomed.map);
                    stream
                });
            }
        };
        session.ended.run_until_cancelled(converse).await;
        session.end();
        if session.state.lock().closing {
            return;
        }
    }
    tracing::error!("every call fails from now on: {}", NetError::Revoked);
}

struct Caller {
    label: String,
    is_revoked: bool,
    transport: Arc<dyn Transport>,
    /// The latest term seen. Leaders of earlier ones are ignored.
    term: Term,
    attempt: u64,
}

struct Welcomed {
    client: ClientId,
    epoch: Epoch,
    map: Arc<ClusterMap>,
}

impl Caller {
    /// Tries until a leader answers. `None` if the client has been expelled, or its key revoked.
    async fn call_leader(&mut self, client: Option<ClientId>) -> Option<(Stream, Welcomed)> {
        loop {
            let Some(leader) = self.find_leader().await else {
                self.is_revoked = true;
                return None;
            };
            self.attempt += 1;
            let hello = async {
                let mut stream = self.transport.begin(leader, Call::Session).await?;
                stream
                    .sender
                    .send(ToLeader::Hello { client, attempt: self.attempt, label: self.label.clone() })
                    .await?;
                Ok::<_, NetError>((stream.receiver.receive().await?, stream))
            };
            // A registration that is given up on leaves a client behind for the leader to expel.
            let patience = if client.is_some() { SILENCE } else { 4 * SILENCE };
            match timeout(patience, hello).await {
                Ok(Ok((ToClient::Welcome { term, client, epoch, map }, stream)))
                    if term >= self.term && map.is_sound() =>
                {
                    self.term = term;
                    return Some((stream, Welcomed { client, epoch, map }));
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

impl Session {
    /// The files that were open in an earlier session lost their pins with it.
    fn pin_open_files(self: &Arc<Self>) {
        let open: Vec<_> = self.host.uses.lock().open_inodes().into_iter().collect();
        let session = self.clone();
        self.spawn(async move {
            let wants = |inodes: &[_]| Wants {
                inodes: inodes.iter().map(|&inode| (inode, Hold::Pin)).collect(),
                ..Wants::default()
            };
            join_all(open.chunks(PINS_PER_REQUEST).map(|inodes| session.acquire(wants(inodes)))).await;
        });
    }

    /// Runs one stream. Returns `Ok` when the leader says that the client is no longer registered.
    async fn converse(self: &Arc<Self>, Stream { sender, receiver }: Stream) -> Result<(), NetError> {
        let (outbox, outgoing) = mpsc::channel(OUTBOX_MESSAGES);
        self.state.lock().restate(outbox);
        let result = tokio::select! {
            result = self.listen(receiver) => result,
            error = forward(outgoing, sender) => Err(error),
            never = self.keep_renewing() => never,
        };
        let mut state = self.state.lock();
        state.line.outbox = None;
        self.hang_up_locks(&mut state.locks);
        result
    }

    async fn listen(self: &Arc<Self>, mut receiver: Receiver) -> Result<(), NetError> {
        loop {
            let message = timeout(SILENCE, receiver.receive()).await;
            match message.map_err(|_| NetError::Unreachable("the leader is silent".into()))?? {
                ToClient::Grant(grant) => self.on_grant(*grant),
                ToClient::Recall(recalls) => self.on_recall(recalls),
                ToClient::Committed(number) => self.on_committed(&mut self.state.lock(), number),
                ToClient::Lock { id, answer } => self.on_lock_answer(&mut self.state.lock(), id, answer),
                ToClient::Renewed { asked, releases_seen, space } => {
                    let mut state = self.state.lock();
                    state.valid_until = state.valid_until.max(asked.min(self.host.clock.now()) + TRUSTED);
                    state.allowance.renew(space, self.host.clock.now());
                    state.leases.note_releases_seen(releases_seen);
                    self.pump(&mut state, Due::Urged);
                    self.changed.notify_waiters();
                }
                ToClient::Map(map) => self.registers.adopt(map),
                ToClient::Expelled => return Ok(()),
                ToClient::Welcome { .. } | ToClient::NotLeader => return Err(NetError::Unexpected),
            }
        }
    }

    async fn keep_renewing<T>(self: &Arc<Self>) -> T {
        loop {
            {
                let state = &mut *self.state.lock();
                let asked = self.host.clock.now();
                let sealed = state.objects.seal(&state.journal, asked);
                state.line.send(ToLeader::Renew { asked, progress: state.progress, sealed });
                self.shed(state);
            }
            sleep(RENEW_PERIOD).await;
        }
    }
}

async fn forward(mut outgoing: mpsc::Receiver<ToLeader>, mut sender: Sender) -> NetError {
    while let Some(message) = outgoing.recv().await {
        if let Err(error) = sender.send(message).await {
            return error;
        }
    }
    NetError::Closed
}

impl State {
    /// Opens a stream with all that this client holds, and all that it is still waiting for.
    fn restate(&mut self, outbox: mpsc::Sender<ToLeader>) {
        let Self { line, leases, .. } = self;
        line.outbox = Some(outbox);
        leases.restart();
        let leased = self.cache.inodes.iter().map(|(&inode, cached)| (inode, cached.hold));
        let holds: Vec<_> = leased.chain(leases.pins.iter().map(|&inode| (inode, Hold::Pin))).collect();
        for part in holds.chunks(HOLDS_PER_MESSAGE) {
            line.send(ToLeader::Restate { holds: part.to_vec(), locks: Vec::new(), last: false });
        }
        line.send(ToLeader::Restate { holds: Vec::new(), locks: self.locks.held(), last: true });
        if let Some(batch) = self.journal.in_flight() {
            line.send(ToLeader::Commit(batch.clone()));
        }
        leases
            .requests
            .iter()
            .for_each(|(&id, (wants, _))| line.send(ToLeader::Acquire { id, wants: wants.clone() }));
        self.locks.ask_again(line);
        if self.leaving {
            line.send(ToLeader::Goodbye);
        }
    }
}

//! Keeps the mount in touch with the leader: registers, reclaims, renews, and starts over
//! when the stream breaks or the mount is expelled.

use std::sync::Arc;
use std::time::Duration;

use casfs_net::{NetError, Receiver, Registers, Stream};
use casfs_protocol::register::Client;
use casfs_protocol::session::lease::{LeaseMode, LeaseRequest, TRUSTED};
use casfs_protocol::session::{MAX_WAITING_REQUESTS, ToClient, ToLeader};
use futures::future::join_all;
use tokio::sync::{mpsc, watch};
use tokio::time::{sleep, timeout};

use super::caller::{Caller, SILENCE, Welcomed};
use super::dirty::Due;
use super::{Host, Session, State};

const RENEW_PERIOD: Duration = Duration::from_millis(500);
const OUTBOX_MESSAGES: usize = 8 * MAX_WAITING_REQUESTS;
const HOLDS_PER_MESSAGE: usize = 100_000;
const PINS_PER_REQUEST: usize = 4096;

/// Runs one session after another, until one leaves on purpose or the key is revoked.
pub(crate) async fn keep_registered(host: Arc<Host>, current: watch::Sender<Option<Arc<Session>>>) {
    let mut caller = Caller::new(host.transport.clone(), host.options.label.clone());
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

impl Session {
    /// The files that were open in an earlier session lost their pins with it.
    fn pin_open_files(self: &Arc<Self>) {
        let open: Vec<_> = self.host.uses.lock().open_inodes().into_iter().collect();
        let session = self.clone();
        self.spawn(async move {
            let wants = |inodes: &[_]| LeaseRequest {
                inodes: inodes.iter().map(|&inode| (inode, LeaseMode::Pin)).collect(),
                ..LeaseRequest::default()
            };
            join_all(open.chunks(PINS_PER_REQUEST).map(|inodes| session.acquire(wants(inodes)))).await;
        });
    }

    /// Runs one stream. Returns `Ok` when the leader says that the client is no longer registered.
    async fn converse(self: &Arc<Self>, Stream { sender, receiver }: Stream) -> Result<(), NetError> {
        let (outbox, outgoing) = mpsc::channel(OUTBOX_MESSAGES);
        self.state.lock().reclaim(outbox);
        let result = tokio::select! {
            result = self.listen(receiver) => result,
            result = sender.forward(outgoing) => result.and(Err(NetError::Closed)),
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
                ToClient::RecallLocks(inode) => self.state.lock().return_locks(inode),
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
                state.return_idle_locks();
            }
            sleep(RENEW_PERIOD).await;
        }
    }
}

impl State {
    /// Opens a stream with all that this client holds, and all that it is still waiting for.
    fn reclaim(&mut self, outbox: mpsc::Sender<ToLeader>) {
        let Self { line, leases, .. } = self;
        line.outbox = Some(outbox);
        leases.restart();
        let leased = self.cache.inodes.iter().map(|(&inode, cached)| (inode, cached.mode));
        let modes: Vec<_> = leased.chain(leases.pins.iter().map(|&inode| (inode, LeaseMode::Pin))).collect();
        for part in modes.chunks(HOLDS_PER_MESSAGE) {
            line.send(ToLeader::Reclaim { modes: part.to_vec(), locks: Vec::new(), last: false });
        }
        line.send(ToLeader::Reclaim { modes: Vec::new(), locks: self.locks.held(), last: true });
        if let Some(batch) = self.journal.in_flight() {
            line.send(ToLeader::Commit(batch.clone()));
        }
        leases
            .requests
            .iter()
            .for_each(|(&id, (wants, _))| line.send(ToLeader::Acquire { id, request: wants.clone() }));
        self.locks.ask_again(line);
        if self.leaving {
            line.send(ToLeader::Goodbye);
        }
    }
}

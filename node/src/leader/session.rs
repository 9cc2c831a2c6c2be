//! The leader's end of one mount's session stream.

use std::sync::Arc;
use std::time::Duration;

use casfs_net::{NetError, Receiver, Stream};
use casfs_protocol::level::{Level, MAX_VERSION_BYTES, Program};
use casfs_protocol::namespace::{Kind, Name, Op};
use casfs_protocol::quota::QuotaQuestion;
use casfs_protocol::session::lease::LeaseMode;
use casfs_protocol::session::lock::MAX_LOCKS_PER_CLIENT;
use casfs_protocol::session::roster::Admission;
use casfs_protocol::session::{
    Batch, LockAnswer, MAX_BATCH_BYTES, MAX_WAITING_REQUESTS, ToClient, ToLeader, VolumeLevels,
};
use casfs_protocol::wire::{Answer, DiskUsage, Role};
use casfs_protocol::{ClientId, ClusterMap, Inode, MAX_NODES, Moment};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::timeout;

use super::lease_server::LeaseServer;
use super::{Asking, Leader};
use crate::namespace::{Applied, Command};

const OUTBOX_MESSAGES: usize = 4 * MAX_WAITING_REQUESTS;
const RECLAIM_KEEP_ALIVE: Duration = Duration::from_millis(500);
/// After a batch that adds this much to the next checkpoint, its mount may have to wait for that.
const BULK_BYTES: usize = 256 << 10;
const SMALL_BATCH_CHANGES: usize = 64;
const MAX_LABEL_BYTES: usize = 256;
const MAX_RECLAIMED_LEASES: usize = 16 << 20;

/// One stream of one client. It does nothing more once the client has opened a newer one.
struct Session<'a> {
    leader: &'a Leader,
    client: ClientId,
    attempt: u64,
    read_only: bool,
    /// Whether the mount counts its new names against the free space, which those of level 1 do not.
    counts_names: bool,
}

impl Leader {
    /// Serves a session until its stream or this term ends.
    pub(crate) async fn serve(&self, role: Role, program: Program, stream: Stream) -> Result<(), NetError> {
        tokio::select! {
            result = self.run_session(role, program, stream) => result,
            () = self.deposed() => Ok(()),
        }
    }

    async fn run_session(
        &self,
        role: Role,
        mut program: Program,
        Stream { mut sender, mut receiver, level: stream_level }: Stream,
    ) -> Result<(), NetError> {
        let ToLeader::Hello { client: known, attempt, mut label } = receiver.receive().await? else {
            return Err(NetError::Unexpected);
        };
        for (text, most_bytes) in [(&mut label, MAX_LABEL_BYTES), (&mut program.version, MAX_VERSION_BYTES)] {
            text.truncate(text.floor_char_boundary(most_bytes));
            text.shrink_to_fit();
        }
        let key = role.client_key().map(|key| key.id);
        let is_anothers = |client| {
            self.context
                .consensus
                .machine
                .read()
                .header
                .clients
                .get(&client)
                .is_some_and(|known| known.key != key)
        };
        let client = match known {
            Some(client) if is_anothers(client) => return Err(NetError::Denied),
            Some(client) => client,
            None => {
                let _registering = self.registering.read().await;
                if stream_level < self.level() {
                    return sender.send(Answer::TooOld(self.level())).await;
                }
                let Applied::Registered(client) = self.context.propose(Command::Register(key)).await else {
                    return Ok(());
                };
                self.server.lock().roster.add(client, true, self.now());
                client
            }
        };
        let admission = self.server.lock().roster.admit(client, attempt);
        match admission {
            Admission::Admitted => {}
            // A deposed leader may simply not have heard of the client.
            Admission::Expelled if self.context.confirm(self.term).await => {
                return sender.send(ToClient::Expelled).await;
            }
            Admission::Expelled | Admission::Outdated => return Ok(()),
        }
        let session = Session {
            leader: self,
            client,
            attempt,
            read_only: role.is_read_only(),
            counts_names: program.level >= Level::TWO,
        };
        session.with_server(|server| server.introduce(client, label, program));
        let epoch = self.context.consensus.machine.read().header.epoch;
        let mut maps = self.map.subscribe();
        let map = maps.borrow_and_update().clone();
        sender.send(ToClient::Welcome { term: self.term, client, epoch, map }).await?;

        let (outbox, outgoing) = mpsc::channel(OUTBOX_MESSAGES);
        let (has_reclaimed, mut reclaiming) = oneshot::channel::<()>();
        let reclaim = async {
            session
                .receive_reclaim(&mut receiver, outbox, known.is_some())
                .await
                .map(|()| drop(has_reclaimed))
        };
        // A mount that heard nothing would hang up, and begin again at the end of the queue.
        let keep_alive = async {
            while timeout(RECLAIM_KEEP_ALIVE, &mut reclaiming).await.is_err() {
                sender.send(ToClient::Recall(Vec::new())).await?;
            }
            Ok(())
        };
        tokio::try_join!(reclaim, keep_alive)?;
        let (batches, to_commit) = mpsc::channel(1);
        let (renewals, to_renew) = watch::channel(Moment::default());
        let work = async {
            let result = tokio::select! {
                result = session.listen(receiver, batches, renewals) => result,
                () = session.commit(to_commit) => Ok(()),
                () = session.renew(to_renew) => Ok(()),
                () = session.announce(maps) => Ok(()),
            };
            tracing::debug!(client = client.0, ?result, "a session's stream ended");
            session.with_server(|server| server.hang_up(client));
            // The lease server has dropped the outbox, or soon will. What is in it is still sent.
            std::future::pending().await
        };
        tokio::select! {
            result = sender.forward(outgoing) => result,
            never = work => never,
        }
    }
}

impl Drop for Session<'_> {
    fn drop(&mut self) {
        self.with_server(|server| server.hang_up(self.client));
    }
}

impl Session<'_> {
    fn with_server<T>(&self, change: impl FnOnce(&mut LeaseServer) -> T) -> Option<T> {
        self.leader
            .with_server(|server| server.roster.is_current(self.client, self.attempt).then(|| change(server)))
    }

    fn now(&self) -> Moment {
        self.leader.now()
    }

    fn levels(&self) -> VolumeLevels {
        self.leader.context.consensus.machine.read().levels()
    }

    /// The directories that are now at these places, with their names.
    fn directories_at(&self, places: Vec<(Inode, Name)>) -> Vec<(Inode, Name)> {
        let namespace = self.leader.context.consensus.machine.read();
        let directory = |(parent, name)| {
            let entry = self.leader.context.alarm.check(namespace.entry(parent, &name))??;
            (entry.kind == Kind::Directory).then_some((entry.inode, name))
        };
        places.into_iter().filter_map(directory).collect()
    }

    async fn receive_reclaim(
        &self,
        receiver: &mut Receiver,
        outbox: mpsc::Sender<ToClient>,
        returning: bool,
    ) -> Result<(), NetError> {
        let (mut all_modes, mut all_locks) = (Vec::new(), Vec::new());
        loop {
            let ToLeader::Reclaim { modes, locks, last } = receiver.receive().await? else {
                return Err(NetError::Unexpected);
            };
            all_modes.extend(modes);
            all_locks.extend(locks);
            if all_modes.len() > MAX_RECLAIMED_LEASES || all_locks.len() > 2 * MAX_LOCKS_PER_CLIENT {
                return Err(NetError::Unexpected);
            }
            if last {
                // After a failover all mounts come at once. They take turns, so that Raft runs in between.
                let _turn = self.leader.reclaiming.lock().await;
                tokio::task::yield_now().await;
                let policy = self.leader.policy();
                let reclaimed = self.with_server(|server| {
                    server.reclaim(self.client, all_modes, all_locks, outbox);
                    server.inform(self.client, ToClient::Levels(self.levels()));
                    server.tell_policy(self.client, policy);
                    if returning {
                        server.assume_names_cached(self.now());
                    }
                });
                return reclaimed.ok_or(NetError::Closed);
            }
        }
    }

    async fn listen(
        &self,
        mut receiver: Receiver,
        batches: mpsc::Sender<Batch>,
        renewals: watch::Sender<Moment>,
    ) -> Result<(), NetError> {
        let client = self.client;
        loop {
            let message = receiver.receive().await?;
            if let ToLeader::Goodbye = message {
                self.with_server(|_| ()).ok_or(NetError::Closed)?;
                self.leader.context.propose(Command::Leave(client)).await;
                self.leader.with_server(|server| server.remove(client));
                return Ok(());
            }
            let accepted = self.with_server(|server| {
                match message {
                    ToLeader::Commit(batch) if self.read_only || batch.level() > self.levels().current => {
                        return false;
                    }
                    ToLeader::Renew { asked, progress, sealed } => {
                        server.roster.seal(client, sealed);
                        if server.roster.renew(client, progress, self.now()) {
                            renewals.send_replace(asked);
                        }
                    }
                    ToLeader::Acquire { id, request }
                        if request.is_sound()
                            && server.leases.waiting_requests(client) < MAX_WAITING_REQUESTS =>
                    {
                        server.leases.request(client, id, request);
                    }
                    ToLeader::Continue { id, request }
                        if request.is_sound()
                            && !request.speculative
                            && server.leases.waiting_requests(client) < MAX_WAITING_REQUESTS =>
                    {
                        server.leases.request_within_turn(client, id, request);
                    }
                    ToLeader::AcquireIn { snapshot, id, request }
                        if request.is_sound()
                            && server.leases.waiting_requests(client) < MAX_WAITING_REQUESTS =>
                    {
                        server.request_in(client, id, snapshot, request);
                    }
                    ToLeader::Quota { question: QuotaQuestion::Reserve { .. }, .. }
                    | ToLeader::Reserved(..)
                        if self.read_only =>
                    {
                        return false;
                    }
                    ToLeader::Quota { id, question } => {
                        let answer =
                            server.answer_about_quota(client, question, &self.leader.namespace(), self.now());
                        let Some(answer) = self.leader.context.alarm.check(answer) else { return false };
                        server.send(client, ToClient::Quota { id, answer });
                    }
                    ToLeader::Reserved(quota, amount) => {
                        let Some(chain) =
                            self.leader.context.alarm.check(self.leader.namespace().limits_on(quota))
                        else {
                            return false;
                        };
                        server.reservations.restate(client, &chain, amount, self.now());
                    }
                    ToLeader::Obeys(policy) => server.note_obeys(client, policy),
                    ToLeader::Release(released) => server.release(client, released, self.now()),
                    ToLeader::Commit(batch)
                        if batch.changes.iter().map(|change| change.weight_bytes()).sum::<usize>()
                            <= 2 * MAX_BATCH_BYTES =>
                    {
                        for change in &batch.changes {
                            if let Op::Create { inode, .. } = change.op {
                                server.leases.record(client, inode, LeaseMode::Exclusive);
                            }
                        }
                        return batches.try_send(batch).is_ok();
                    }
                    ToLeader::Lock { id, request }
                        if request.lock.first <= request.lock.last
                            && server.locks.waiting_requests(client) < 2 * MAX_WAITING_REQUESTS =>
                    {
                        server.locks.request(client, id, request);
                    }
                    ToLeader::ReturnLocks(inode, locks) => {
                        return server.locks.take_back(client, inode, locks);
                    }
                    ToLeader::Unreachable(nodes) if nodes.len() <= MAX_NODES => {
                        server.note_unreachable(client, nodes)
                    }
                    ToLeader::CancelLock { id } => {
                        if server.locks.cancel(client, id) {
                            server.send(client, ToClient::Lock { id, answer: LockAnswer::Cancelled });
                        }
                    }
                    _ => return false,
                }
                true
            });
            if accepted != Some(true) {
                return Err(NetError::Unexpected);
            }
        }
    }

    async fn commit(&self, mut batches: mpsc::Receiver<Batch>) {
        while let Some(batch) = batches.recv().await {
            let (leader, number) = (self.leader, batch.number);
            if !self.counts_names
                && batch.changes.iter().any(|change| change.op.adds_a_name())
                && leader.heartbeats.lock().are_most_voters(DiskUsage::is_full, &leader.map(), self.now())
            {
                // There is no way to refuse a batch, and these would take the room that removals need.
                tracing::warn!(
                    client = self.client.0,
                    "expelling an old mount that adds names to a full volume"
                );
                leader.context.propose(Command::Expel(self.client)).await;
                return leader.with_server(|server| server.remove(self.client));
            }
            let fresh_bytes = || leader.context.consensus.machine.read().kv.fresh_bytes();
            // The growth may be that of another mount's batch.
            let is_large = batch.changes.len() > SMALL_BATCH_CHANGES
                || batch.changes.iter().any(|change| change.op.drops_extents());
            let renamed_to = batch.changes.iter().flat_map(|change| change.op.renamed_to()).collect();
            let fresh_before = fresh_bytes();
            if self.leader.context.propose(Command::Commit(self.client, batch)).await
                == Applied::NotRegistered
            {
                return self.leader.with_server(|server| server.remove(self.client));
            }
            let is_bulk = fresh_bytes() > fresh_before + BULK_BYTES;
            let moves = self.directories_at(renamed_to);
            self.with_server(|server| {
                server.send(self.client, ToClient::Committed(number));
                server.announce_moves(&moves);
            });
            if is_bulk && is_large {
                leader.context.consensus.let_checkpoints_catch_up().await;
            }
        }
    }

    async fn announce(&self, mut maps: watch::Receiver<Arc<ClusterMap>>) {
        while maps.changed().await.is_ok() {
            let map = maps.borrow_and_update().clone();
            self.with_server(|server| server.send(self.client, ToClient::Map(map)));
        }
    }

    /// A renewal is answered only if this node still led after the client asked for it. Any later leader
    /// therefore starts counting the client's silence after the client started counting its lease.
    async fn renew(&self, mut renewals: watch::Receiver<Moment>) {
        let mut told = None;
        while renewals.changed().await.is_ok() {
            let asked = *renewals.borrow_and_update();
            // The mount may be waiting for the first answer. After that it bears a silence of three renewals.
            let asking = if told.is_none() { Asking::AtOnce } else { Asking::InPassing };
            if self.leader.context.confirm_by(asking, self.leader.term).await {
                let (space, levels) = (self.leader.space_for(self.client), self.levels());
                self.with_server(|server| {
                    if told.replace(levels) != Some(levels) {
                        server.inform(self.client, ToClient::Levels(levels));
                    }
                    server.send(
                        self.client,
                        ToClient::Renewed { asked, releases_seen: server.releases_seen(self.client), space },
                    );
                });
            }
        }
    }
}

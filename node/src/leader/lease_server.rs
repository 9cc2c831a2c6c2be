//! The lease server: the leader's tables of clients, leases and locks, and its stream to each connected
//! client. None of it is stored. A new leader rebuilds it from what the clients reclaim.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use casfs_protocol::level::{Level, MountVersion, Program};
use casfs_protocol::namespace::Name;
use casfs_protocol::quota::Reservations;
use casfs_protocol::session::lease::{Barred, Granted, LeaseMode, LeaseRequest, LeaseTable};
use casfs_protocol::session::lock::Lock;
use casfs_protocol::session::lock_queue::LockQueue;
use casfs_protocol::session::roster::Roster;
use casfs_protocol::session::{Grant, MAX_NAME_TTL, Policy, Released, ToClient};
use casfs_protocol::{ClientId, Inode, Moment, NodeId, RequestId, SnapshotId};
use tokio::sync::{mpsc, oneshot};

use super::grant;
use super::name_ttls::NameTtls;
use crate::NodeError;
use crate::namespace::Namespace;

const RECALLS_PER_MESSAGE: usize = 20_000;

/// The current stream of a client.
struct ClientStream {
    outbox: mpsc::Sender<ToClient>,
    releases_seen: u64,
    /// The nodes that the client says it cannot reach.
    unreachable: BTreeSet<NodeId>,
    /// The requests in snapshots that wait for their tokens.
    in_snapshots: BTreeMap<RequestId, (SnapshotId, LeaseRequest)>,
    /// What the client has been told, and what it has said that it goes by.
    told: Policy,
    obeys: Policy,
}

#[derive(Default)]
pub(super) struct LeaseServer {
    pub(super) roster: Roster,
    pub(super) leases: LeaseTable,
    pub(super) locks: LockQueue,
    pub(super) reservations: Reservations,
    /// The leader's own requests, each with whoever waits for it.
    own_requests: BTreeMap<RequestId, oneshot::Sender<()>>,
    last_own_request: RequestId,
    /// Told when the cut has been reached.
    cut_waiter: Option<oneshot::Sender<()>>,
    name_ttls: NameTtls,
    streams: BTreeMap<ClientId, ClientStream>,
    /// Each client's label and program, from its last stream in this term.
    introductions: BTreeMap<ClientId, (String, Program)>,
}

impl LeaseServer {
    pub(super) fn new(registered: impl Iterator<Item = ClientId>, now: Moment) -> Self {
        let mut server = Self::default();
        registered.for_each(|client| server.roster.add(client, false, now));
        server
    }

    /// Takes a client's word for what it holds, and talks to it through `outbox` from now on.
    pub(super) fn reclaim(
        &mut self,
        client: ClientId,
        modes: Vec<(Inode, LeaseMode)>,
        locks: Vec<(Inode, Lock)>,
        outbox: mpsc::Sender<ToClient>,
    ) {
        self.leases.forget(client);
        self.locks.forget(client);
        modes.into_iter().for_each(|(inode, mode)| self.leases.record(client, inode, mode));
        locks.into_iter().for_each(|(inode, lock)| self.locks.record(client, inode, lock));
        self.roster.mark_reclaimed(client);
        let (unreachable, in_snapshots, told, obeys) = Default::default();
        self.streams.insert(
            client,
            ClientStream { outbox, releases_seen: 0, unreachable, in_snapshots, told, obeys },
        );
    }

    pub(super) fn request_in(
        &mut self,
        client: ClientId,
        id: RequestId,
        snapshot: SnapshotId,
        request: LeaseRequest,
    ) {
        let token = Inode::of_snapshot(snapshot);
        // A further page of extents does not queue, as for a live file.
        let extents = request.extents.map(|_| (token, 0));
        self.leases.request(
            client,
            id,
            LeaseRequest { inodes: [(token, LeaseMode::Shared)].into(), extents, ..LeaseRequest::default() },
        );
        self.streams
            .entry(client)
            .and_modify(|stream| _ = stream.in_snapshots.insert(id, (snapshot, request)));
    }

    /// Asks for a lease for the leader itself. The receiver resolves when it is granted.
    pub(super) fn request_own(&mut self, inode: Inode, mode: LeaseMode) -> oneshot::Receiver<()> {
        let (waiter, granted) = oneshot::channel();
        self.last_own_request = self.last_own_request.next();
        self.own_requests.insert(self.last_own_request, waiter);
        let request = LeaseRequest { inodes: [(inode, mode)].into(), ..LeaseRequest::default() };
        self.leases.request(ClientId::LEADER, self.last_own_request, request);
        granted
    }

    /// The receiver resolves when the cut has been reached.
    pub(super) fn begin_cut(&mut self, barred: Barred) -> oneshot::Receiver<()> {
        let (waiter, reached) = oneshot::channel();
        self.cut_waiter = Some(waiter);
        self.leases.begin_cut(barred);
        reached
    }

    /// Where a snapshot is mounted. A mount whose leases have run out does not count.
    pub(super) fn mounts_of(&self, snapshot: SnapshotId, now: Moment) -> Vec<String> {
        let pinners = self
            .leases
            .pinners(Inode::of_mounted(snapshot))
            .filter(|&client| !self.roster.has_expired(client, now));
        pinners
            .map(|client| self.version_of(client).label.unwrap_or_else(|| format!("mount {}", client.0)))
            .collect()
    }

    /// Tells the clients that do not know it yet.
    pub(super) fn announce_policy(&mut self, policy: Policy) {
        let unaware = self.streams.iter_mut().filter_map(|(&client, stream)| {
            (std::mem::replace(&mut stream.told, policy) != policy).then_some(client)
        });
        unaware
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|client| self.inform(client, ToClient::Policy(policy)));
    }

    /// A new stream always hears the policy, since the client may have had another.
    pub(super) fn tell_policy(&mut self, client: ClientId, policy: Policy) {
        self.streams.entry(client).and_modify(|stream| stream.told = policy);
        self.inform(client, ToClient::Policy(policy));
    }

    pub(super) fn note_obeys(&mut self, client: ClientId, policy: Policy) {
        self.streams.entry(client).and_modify(|stream| stream.obeys = policy);
    }

    /// Whether every connected client goes by what it was last told.
    pub(super) fn do_all_obey(&self) -> bool {
        self.streams.values().all(|stream| stream.obeys == stream.told)
    }

    pub(super) fn introduce(&mut self, client: ClientId, label: String, program: Program) {
        self.introductions.insert(client, (label, program));
    }

    pub(super) fn version_of(&self, client: ClientId) -> MountVersion {
        let (label, program) = self.introductions.get(&client).cloned().unzip();
        MountVersion { client, label, program }
    }

    pub(super) fn note_unreachable(&mut self, client: ClientId, nodes: BTreeSet<NodeId>) {
        self.streams.entry(client).and_modify(|stream| stream.unreachable = nodes);
    }

    /// Each connected client with each node that it cannot reach.
    pub(super) fn broken_paths(&self) -> impl Iterator<Item = (ClientId, NodeId)> {
        self.streams
            .iter()
            .flat_map(|(&client, stream)| stream.unreachable.iter().map(move |&node| (client, node)))
    }

    /// What a connected client calls itself.
    pub(super) fn label(&self, client: ClientId) -> Option<String> {
        self.version_of(client).label.filter(|_| self.streams.contains_key(&client))
    }

    /// Removes the clients that a revocation has expelled.
    pub(super) fn remove_unregistered(&mut self, namespace: &Namespace) {
        let gone = self.roster.clients().filter(|client| !namespace.header.clients.contains_key(client));
        gone.collect::<Vec<_>>().into_iter().for_each(|client| self.remove(client));
    }

    /// A client's last releases may have been lost with its stream, so its kernel may have any name cached.
    pub(super) fn assume_names_cached(&mut self, now: Moment) {
        self.name_ttls.note_all(now + MAX_NAME_TTL);
    }

    /// The client's stream has ended. It keeps what it holds.
    pub(super) fn hang_up(&mut self, client: ClientId) {
        self.streams.remove(&client);
        self.leases.cancel_requests(client);
        self.locks.cancel_requests(client);
    }

    /// The client is no longer registered.
    pub(super) fn remove(&mut self, client: ClientId) {
        self.send(client, ToClient::Expelled);
        self.streams.remove(&client);
        self.introductions.remove(&client);
        self.roster.remove(client);
        self.reservations.forget(client);
        self.leases.forget(client);
        self.locks.forget(client);
    }

    pub(super) fn release(&mut self, client: ClientId, released: Vec<Released>, now: Moment) {
        self.streams.entry(client).and_modify(|stream| stream.releases_seen += 1);
        for Released { inode, keep, name_ttl } in released {
            self.leases.release(client, inode, keep);
            self.name_ttls.note(inode, client, now, name_ttl);
        }
    }

    pub(super) fn releases_seen(&self, client: ClientId) -> u64 {
        self.streams.get(&client).map_or(0, |stream| stream.releases_seen)
    }

    /// A client that does not keep up loses its stream, and reclaims on a new one.
    pub(super) fn send(&mut self, client: ClientId, message: ToClient) {
        if self.streams.get(&client).is_some_and(|stream| stream.outbox.try_send(message).is_err()) {
            self.hang_up(client);
        }
    }

    /// Sends a message of level 2, if the client can read it.
    pub(super) fn inform(&mut self, client: ClientId, message: ToClient) {
        if self.introductions.get(&client).is_some_and(|(_, program)| program.level >= Level::TWO) {
            self.send(client, message);
        }
    }

    /// Sends each client its items, in one message.
    fn inform_each<T>(&mut self, items: Vec<(ClientId, T)>, message: fn(Vec<T>) -> ToClient) {
        let mut by_client = BTreeMap::<_, Vec<T>>::new();
        items.into_iter().for_each(|(client, item)| by_client.entry(client).or_default().push(item));
        by_client.into_iter().for_each(|(client, items)| self.inform(client, message(items)));
    }

    /// Tells those who have pinned these inodes that they have no links. A client hears it again on a new stream.
    pub(super) fn announce_orphans(&mut self, orphans: &[Inode]) {
        let mut items = Vec::new();
        for &orphan in orphans {
            items.extend(self.leases.take_unaware_pinners(orphan).map(|client| (client, orphan)));
        }
        self.inform_each(items, ToClient::Unlinked);
    }

    /// Tells those who have pinned these directories their new names.
    pub(super) fn announce_moves(&mut self, moves: &[(Inode, Name)]) {
        let items =
            moves.iter().flat_map(|one| self.leases.pinners(one.0).map(|client| (client, one.clone())));
        self.inform_each(items.collect(), ToClient::Moved);
    }

    /// To be called at a steady pace. Returns the clients that have to be expelled.
    pub(super) fn condemn(&mut self, was_paused: bool, can_flush: bool, now: Moment) -> Vec<ClientId> {
        if was_paused {
            self.roster.excuse_all(now);
        }
        self.name_ttls.prune(now);
        self.leases.tick();
        self.roster.condemn(self.leases.blockers(), self.locks.blockers(), can_flush, now)
    }

    /// Sends the grants and recalls that are due. There are none until every client has reclaimed.
    pub(super) fn decide(&mut self, namespace: &Namespace, now: Moment) -> Result<(), NodeError> {
        if !self.roster.is_complete() {
            return Ok(());
        }
        let decisions = self.leases.decide(namespace)?;
        self.cut_waiter
            .take_if(|_| self.leases.has_reached_cut())
            .into_iter()
            .for_each(|waiter| _ = waiter.send(()));
        for granted in decisions.granted {
            if granted.client == ClientId::LEADER {
                self.own_requests.remove(&granted.id).into_iter().for_each(|waiter| _ = waiter.send(()));
            } else {
                self.send_grant(granted, namespace, now)?;
            }
        }
        for (client, recalls) in decisions.recalls {
            recalls
                .chunks(RECALLS_PER_MESSAGE)
                .for_each(|part| self.send(client, ToClient::Recall(part.into())));
        }
        for (client, id, answer) in self.locks.decide(|client| self.roster.has_expired(client, now)) {
            self.send(client, ToClient::Lock { id, answer });
        }
        for (client, inode) in self.locks.recalls() {
            self.send(client, ToClient::RecallLocks(inode));
        }
        Ok(())
    }

    fn send_grant(&mut self, granted: Granted, namespace: &Namespace, now: Moment) -> Result<(), NodeError> {
        let Granted { client, id, .. } = granted;
        debug_assert!(self.roster.clients().any(|known| known == client), "a grant to a client that is gone");
        let (leases, pins, gone, names, listing) = Default::default();
        let (epoch, releases_seen) = (namespace.header.epoch, self.releases_seen(client));
        let mut grant = Grant { id, epoch, releases_seen, leases, pins, gone, names, listing };
        match self.streams.get_mut(&client).and_then(|stream| stream.in_snapshots.remove(&id)) {
            Some((snapshot, request)) => {
                let tree = namespace.tree(Some(snapshot));
                grant::fill(
                    &mut grant,
                    grant::in_snapshot(granted, request, tree)?,
                    tree,
                    |_, _| true,
                    |_| Duration::ZERO,
                )?;
            }
            None => {
                let name_ttl = |inode| self.name_ttls.remaining(inode, client, now);
                let is_free = |inode, mode| self.leases.is_free(client, inode, mode);
                let offered = grant::fill(&mut grant, granted, namespace.tree(None), is_free, name_ttl)?;
                offered.into_iter().for_each(|(inode, mode)| self.leases.record(client, inode, mode));
            }
        }
        grant.into_parts().into_iter().for_each(|part| self.send(client, ToClient::Grant(part.into())));
        Ok(())
    }
}

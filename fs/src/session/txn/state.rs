//! All parts of a session, and the events in the life of the session and its streams.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use casfs_protocol::level::Level;
use casfs_protocol::session::{Space, ToLeader};
use casfs_protocol::{ClientId, Inode, Moment, NodeId, SnapshotId};
use tokio::sync::{mpsc, oneshot};

use crate::Error;
use crate::session::data::{BlockCache, Data};
use crate::session::effects::{Effects, Notice};
use crate::session::kernel::{Freshness, KernelTtls, Unrest};
use crate::session::leader::Link;
use crate::session::leases::{Leases, Requests};
use crate::session::locks::Locks;
use crate::session::metadata::Metadata;
use crate::session::prefetch::Prefetcher;
use crate::session::quotas::Quotas;
use crate::session::writeback::{Due, Writeback};
use crate::session::{Host, LeaseGuard};

const CLAIMS_PER_MESSAGE: usize = 100_000;

/// How far the session is with leaving on purpose.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Phase {
    Running,
    /// No operation starts any more.
    Closing,
    /// All is synced, and the leader is being told.
    Leaving,
}

/// The parts keep something about an inode only while its lease is held.
pub(in crate::session) struct State {
    pub(super) host: Arc<Host>,
    pub(super) client: ClientId,
    phase: Phase,
    pub(super) inodes_created: u64,
    pub(super) link: Link,
    pub(super) leases: Leases,
    pub(super) requests: Requests<oneshot::Sender<LeaseGuard>>,
    pub(super) kernel: KernelTtls,
    pub(super) freshness: Freshness,
    pub(super) unrest: Unrest,
    /// The recalled leases for which the kernel is being cleared, and whether that seems to be blocked.
    pub(super) clearing: HashMap<Inode, bool>,
    /// Those of them for which that has just been done.
    pub(super) cleared: BTreeSet<Inode>,
    pub(super) metadata: Metadata,
    pub(super) data: Data,
    pub(super) writeback: Writeback,
    pub(super) prefetcher: Prefetcher,
    pub(super) locks: Locks,
    pub(super) quotas: Quotas,
    /// The snapshots whose tokens are held, each with its inodes that are leased.
    pub(super) snapshots: BTreeMap<SnapshotId, BTreeSet<Inode>>,
    pub(super) effects: Effects,
}

impl State {
    pub(in crate::session) fn new(host: Arc<Host>, client: ClientId, block_bytes: u64) -> Self {
        Self {
            client,
            phase: Phase::Running,
            inodes_created: 0,
            link: Link::default(),
            leases: Leases::default(),
            requests: Requests::default(),
            kernel: KernelTtls::default(),
            freshness: Freshness::default(),
            unrest: Unrest::default(),
            clearing: HashMap::new(),
            cleared: BTreeSet::new(),
            metadata: Metadata::default(),
            data: Data::new(client, host.options.cache_bytes, block_bytes),
            writeback: Writeback::default(),
            prefetcher: Prefetcher::default(),
            locks: Locks::new(client),
            quotas: Quotas::default(),
            snapshots: BTreeMap::new(),
            effects: Effects::default(),
            host,
        }
    }

    pub(super) fn now(&self) -> Moment {
        self.host.clock.now()
    }

    pub(in crate::session) fn take_effects(&mut self) -> Effects {
        debug_assert_eq!(
            self.metadata.count(),
            self.leases.count(),
            "metadata comes and goes with its lease"
        );
        std::mem::take(&mut self.effects)
    }

    pub(in crate::session) fn block_cache(&mut self) -> &mut BlockCache {
        &mut self.data.cache
    }

    /// Whether the leader knows of tokens, even if the cluster is not at that level yet.
    pub(in crate::session) fn has_tokens(&self) -> bool {
        self.link.level() >= Level::TWO
    }

    pub(in crate::session) fn is_recalled(&self, inode: Inode) -> bool {
        self.leases.is_recalled(inode)
    }

    /// The unsent bytes, and whether the leases are valid.
    pub(in crate::session) fn gauges(&self) -> (u64, bool) {
        (self.writeback.dirty_bytes(), self.leases.are_valid(self.now()))
    }

    /// Drops all that was kept about an inode whose lease has gone back.
    pub(super) fn forget(&mut self, inode: Inode) {
        self.kernel.forget(inode);
        self.metadata.forget(inode);
        self.data.forget(inode);
        self.writeback.forget(inode);
        self.prefetcher.forget(inode);
        self.forget_in_snapshot(inode);
    }

    /// Starts a stream with all that this client holds, and all that it is still waiting for.
    pub(in crate::session) fn on_stream_opened(&mut self, outbox: mpsc::Sender<ToLeader>, level: Level) {
        self.link.set_open(true);
        self.link.set_level(level);
        self.effects.wake_waiters = true;
        self.leases.forget_stream();
        self.suspect_moves();
        self.effects.notices.push(Notice::Stream(Some(outbox)));
        for part in self.leases.claims().chunks(CLAIMS_PER_MESSAGE) {
            self.effects.send(ToLeader::Reclaim { modes: part.to_vec(), locks: Vec::new(), last: false });
        }
        self.effects.send(ToLeader::Reclaim {
            modes: Vec::new(),
            locks: self.locks.held().collect(),
            last: true,
        });
        let commit = self.writeback.batch_in_flight().cloned().map(ToLeader::Commit);
        let goodbye = (self.phase == Phase::Leaving).then_some(ToLeader::Goodbye);
        let requests = self.requests.all().map(|(id, request)| self.host.message_for(id, request.clone()));
        let repeated =
            self.quotas.restate().chain(commit).chain(requests).chain(self.locks.repeat()).chain(goodbye);
        self.effects.notices.extend(repeated.map(Notice::Send));
    }

    pub(in crate::session) fn on_stream_closed(&mut self) {
        self.link.set_open(false);
        self.effects.notices.push(Notice::Stream(None));
        self.hang_up_locks();
        self.quotas.hang_up();
    }

    /// Asks for a renewal, and gives back what is no longer used.
    pub(in crate::session) fn on_renewal_tick(&mut self) {
        let asked = self.now();
        let sealed = self.data.objects.seal(self.writeback.last(), self.writeback.committed(), asked);
        self.effects.send(ToLeader::Renew { asked, progress: self.link.progress(), sealed });
        self.release_unused();
        self.quotas
            .give_back(self.writeback.committed(), asked)
            .into_iter()
            .for_each(|message| self.effects.send(message));
        self.locks.return_idle_delegations().into_iter().for_each(|message| self.effects.send(message));
    }

    pub(in crate::session) fn report_unreachable(&mut self, nodes: BTreeSet<NodeId>) {
        self.effects.send(ToLeader::Unreachable(nodes));
    }

    pub(in crate::session) fn on_renewed(&mut self, asked: Moment, releases_seen: u64, space: Space) {
        let now = self.now();
        self.leases.on_renewed(asked, releases_seen, now);
        self.writeback.on_space_reported(space, now);
        self.flush(Due::Requested);
        self.effects.wake_waiters = true;
    }

    pub(in crate::session) fn close(&mut self) {
        self.phase = self.phase.max(Phase::Closing);
    }

    pub(in crate::session) fn is_closing(&self) -> bool {
        self.phase >= Phase::Closing
    }

    pub(in crate::session) fn say_goodbye(&mut self) {
        debug_assert_eq!(self.writeback.committed(), self.writeback.last(), "leaving with unsynced changes");
        self.phase = Phase::Leaving;
        self.effects.send(ToLeader::Goodbye);
    }

    /// The session is over. This records what is lost with it, and fails all that wait.
    pub(in crate::session) fn abandon(&mut self, cause: Error) {
        let changed: BTreeSet<_> = self.writeback.uncommitted_inodes().collect();
        let host = self.host.clone();
        let mut uses = host.uses.lock();
        uses.lose(&changed, &self.locks.held().map(|(inode, _)| inode).collect(), cause);
        if self.phase != Phase::Leaving {
            self.host.meters.expulsions.add(1);
            tracing::warn!(inodes_with_lost_changes = changed.len(), "this mount's session has ended");
            self.abandon_kernel(&mut uses);
        }
        self.leases.forget_stream();
        // Dropping the requests wakes those who wait for them.
        (self.requests, self.locks) = (Requests::default(), Locks::new(self.client));
        self.effects.wake_waiters = true;
    }
}

//! Asks for leases, takes grants in, and gives leases back.
//!
//! A recalled lease goes back once no operation is using it and its changes have committed. New
//! operations treat it as lost already, so they queue at the leader behind whoever wants it.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use casfs_protocol::session::lease::{LeaseMode, LeaseRequest};
use casfs_protocol::session::{Grant, MAX_WAITING_REQUESTS, Released, ToLeader};
use casfs_protocol::{Inode, RequestId};
use tokio::sync::oneshot;

use super::{Goal, Session, State};
use crate::Error;

const RELEASES_PER_MESSAGE: usize = 50_000;

#[derive(Default)]
pub(super) struct Leases {
    pub(super) requests: BTreeMap<RequestId, (LeaseRequest, oneshot::Sender<Ticket>)>,
    /// The leases on their way back, each with the most that may be kept.
    pub(super) recalled: BTreeMap<Inode, LeaseMode>,
    /// Held without a lease.
    pub(super) pins: BTreeSet<Inode>,
    /// Leased inodes without links, which the cluster can remove only once they are given back.
    pub(super) unlinked: BTreeSet<Inode>,
    releases_sent: u64,
    /// For each inode, the last `Release` that named it, until the leader is known to have seen that.
    released_in: HashMap<Inode, u64>,
}

impl Leases {
    /// Forgets what belonged to the last stream.
    pub(super) fn restart(&mut self) {
        self.recalled.clear();
        self.released_in.clear();
        self.releases_sent = 0;
    }

    pub(super) fn note_releases_seen(&mut self, seen: u64) {
        self.released_in.retain(|_, release| *release > seen);
    }
}

/// Keeps leases from going back while one operation uses them. It must not be dropped under the state's lock.
pub(crate) struct Ticket {
    session: Arc<Session>,
    pub(super) inodes: BTreeMap<Inode, LeaseMode>,
    /// Asked for, and found not to exist.
    pub(super) gone: Vec<Inode>,
}

impl Ticket {
    pub(super) fn new(
        session: &Arc<Session>,
        state: &mut State,
        mut inodes: BTreeMap<Inode, LeaseMode>,
        gone: Vec<Inode>,
    ) -> Self {
        inodes.retain(|inode, mode| {
            let Some(cached) = state.cache.inodes.get_mut(inode) else { return false };
            cached.busy += 1;
            cached.busy_exclusive += u32::from(*mode == LeaseMode::Exclusive);
            true
        });
        Self { session: session.clone(), inodes, gone }
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let mut state = self.session.state.lock();
        for (inode, mode) in &self.inodes {
            if let Some(cached) = state.cache.inodes.get_mut(inode) {
                cached.busy -= 1;
                cached.busy_exclusive -= u32::from(*mode == LeaseMode::Exclusive);
            }
        }
        if self.inodes.keys().any(|inode| state.leases.recalled.contains_key(inode)) {
            state.progress += 1;
            self.session.answer_recalls(&mut state);
        }
    }
}

impl Session {
    pub(crate) async fn acquire(&self, wants: LeaseRequest) -> Result<Ticket, Error> {
        let (answer, answered) = oneshot::channel();
        let mut request = Some((wants, answer));
        self.until(|state| {
            let (wants, answer) = request.take_if(|_| state.leases.requests.len() < MAX_WAITING_REQUESTS)?;
            state.lease_ahead_of(&wants);
            state.request(wants, answer);
            Some(())
        })
        .await?;
        answered.await.map_err(|_| Error::Expelled)
    }

    pub(super) fn on_grant(self: &Arc<Self>, grant: Grant) {
        self.registers.enter_epoch(grant.epoch);
        let now = self.host.clock.now();
        let mut guard = self.state.lock();
        let State { cache, leases, .. } = &mut *guard;
        // A release that crossed this grant has undone it, and may have followed newer changes.
        let released_in = &leases.released_in;
        let stands =
            |inode: &Inode| released_in.get(inode).is_none_or(|&release| release <= grant.releases_seen);
        let mut inodes = BTreeMap::new();
        for lease in grant.leases.into_iter().filter(|lease| stands(&lease.inode)) {
            leases.pins.remove(&lease.inode);
            leases.unlinked.extend((lease.attr.links == 0).then_some(lease.inode));
            let cached = cache.admit(lease.inode, lease.mode, lease.attr, now);
            cached.file.add_page(lease.extents);
            cached.name_ttl_elsewhere = cached.name_ttl_elsewhere.max(now + lease.name_ttl);
            // A listing may offer again, as shared, what was also asked for as exclusive.
            inodes.entry(lease.inode).or_insert(lease.mode);
        }
        leases.pins.extend(
            grant.pins.into_iter().filter(|inode| stands(inode) && !cache.inodes.contains_key(inode)),
        );
        for (dir, name, entry) in grant.names.into_iter().filter(|(dir, ..)| stands(dir)) {
            cache.inodes.entry(dir).and_modify(|dir| dir.directory.learn(name, entry));
        }
        if let Some(listing) = grant.listing.filter(|listing| stands(&listing.dir)) {
            cache.inodes.entry(listing.dir).and_modify(|dir| dir.directory.learn_listing(listing));
        }
        // One that is cached was created here, and has not committed yet.
        let gone = grant
            .gone
            .into_iter()
            .filter(|inode| stands(inode) && !cache.inodes.contains_key(inode))
            .collect();
        let was_full = leases.requests.len() >= MAX_WAITING_REQUESTS;
        let Some((_, answer)) = leases.requests.remove(&grant.id) else { return };
        let ticket = Ticket::new(self, &mut guard, inodes, gone);
        drop(guard);
        // The operation may have been cancelled meanwhile.
        let _ = answer.send(ticket);
        if was_full {
            self.changed.notify_waiters();
        }
    }

    /// Starts to give leases back, down to the hold beside each.
    pub(super) fn recall(
        self: &Arc<Self>,
        state: &mut State,
        recalls: impl IntoIterator<Item = (Inode, LeaseMode)>,
    ) {
        for (inode, keep) in recalls {
            if state.cache.inodes.get(&inode).is_some_and(|cached| cached.mode > keep) {
                let limit = state.leases.recalled.entry(inode).or_insert(keep);
                *limit = keep.min(*limit);
            }
        }
        self.answer_recalls(state);
    }

    /// Gives back the recalled leases that are free to go, and hurries the others along.
    pub(super) fn answer_recalls(self: &Arc<Self>, state: &mut State) {
        if state.leases.recalled.is_empty() {
            return;
        }
        let (now, committed, uses) =
            (self.host.clock.now(), state.journal.committed(), self.host.uses.lock());
        let (mut released, mut awaited) = (Vec::new(), committed);
        let State { cache, leases, .. } = state;
        leases.recalled.retain(|&inode, &mut limit| {
            let Some(cached) = cache.inodes.get_mut(&inode) else { return false };
            // Readers go on under a lease that stays shared, so waiting for them might never end.
            let (busy, needed_by) = if limit >= LeaseMode::Shared {
                (cached.busy_exclusive, cached.last_changed)
            } else {
                (cached.busy, cached.needed_by)
            };
            if busy > 0 || needed_by > committed {
                awaited = awaited.max(needed_by);
                return true;
            }
            let name_ttl = cached.name_ttl_here.since(now);
            let keep = if limit >= LeaseMode::Shared {
                (cached.mode, cached.file.stamped_unseen) = (LeaseMode::Shared, None);
                LeaseMode::Shared
            } else {
                cache.inodes.remove(&inode);
                leases.unlinked.remove(&inode);
                if let Some(kernel) = self.host.kernel.get().filter(|_| uses.is_known(inode)) {
                    kernel.drop_attributes(inode);
                }
                if uses.needs_pin(inode, now) { LeaseMode::Pin } else { LeaseMode::Nothing }
            };
            leases.pins.extend((keep == LeaseMode::Pin).then_some(inode));
            released.push(Released { inode, keep, name_ttl });
            false
        });
        drop(uses);
        if !released.is_empty() {
            // The next holder then finds them finalized.
            self.registers.finalize();
        }
        state.progress += released.len() as u64;
        state.release(&released);
        self.urge(state, Goal::all_of(awaited));
    }

    /// Gives back the pins and unlinked inodes that nobody here uses, and what overflows the cache.
    pub(super) fn shed(self: &Arc<Self>, state: &mut State) {
        let (now, uses) = (self.host.clock.now(), self.host.uses.lock());
        let unused = |inode: &Inode| !uses.needs_pin(*inode, now);
        let unpinned = state.leases.pins.extract_if(.., unused);
        let unpinned: Vec<_> = unpinned
            .map(|inode| Released { inode, keep: LeaseMode::Nothing, name_ttl: Default::default() })
            .collect();
        state
            .leases
            .unlinked
            .retain(|inode| state.cache.inodes.get(inode).is_some_and(|cached| cached.attr.links == 0));
        let mut leases: Vec<_> = state.leases.unlinked.iter().copied().filter(unused).collect();
        drop(uses);
        state.release(&unpinned);
        state.streams.prune(now);
        if std::mem::take(&mut state.cache_was_used) {
            leases.extend(state.cache.surplus(self.host.options.inode_cache_bytes));
        }
        self.recall(state, leases.into_iter().map(|inode| (inode, LeaseMode::Pin)));
    }
}

impl State {
    pub(super) fn request(&mut self, wants: LeaseRequest, answer: oneshot::Sender<Ticket>) {
        let id = self.line.new_request();
        self.line.send(ToLeader::Acquire { id, request: wants.clone() });
        self.leases.requests.insert(id, (wants, answer));
    }

    fn release(&mut self, released: &[Released]) {
        for part in released.chunks(RELEASES_PER_MESSAGE) {
            self.leases.releases_sent += 1;
            self.leases.released_in.extend(part.iter().map(|one| (one.inode, self.leases.releases_sent)));
            self.line.send(ToLeader::Release(part.to_vec()));
        }
    }
}

//! Leases coming and going: requests, grants, recalls and releases.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use casfs_protocol::Inode;
use casfs_protocol::level::Level;
use casfs_protocol::session::lease::{LeaseMode, LeaseRequest};
use casfs_protocol::session::{Grant, Released, ToLeader};
use tokio::sync::oneshot;

use super::State;
use crate::session::LeaseGuard;
use crate::session::effects::{Followup, Notice};
use crate::session::leases::{CALL_PAUSE, InUse, JUST_NOW};
use crate::session::writeback::Goal;
use crate::uses::OpenMode;

impl State {
    pub(in crate::session) fn may_request_leases(&self) -> bool {
        !self.requests.is_full()
    }

    pub(in crate::session) fn request_leases(
        &mut self,
        mut request: LeaseRequest,
        waiter: oneshot::Sender<LeaseGuard>,
    ) {
        let now = self.now();
        // Whoever asks for more extents keeps its lease meanwhile, and so must not ask for more than it has.
        for (&inode, mode) in request.inodes.iter_mut().filter(|_| request.extents.is_none()) {
            *mode = self.leases.mode_to_ask_for(inode, *mode, now);
        }
        if request.listing.is_none() {
            let mut changed = request.inodes.iter().filter(|(_, mode)| **mode == LeaseMode::Exclusive);
            request.listing =
                changed.find_map(|(&dir, _)| Some((dir, self.metadata.names_to_catch_up(dir)?)));
        }
        if let Some(speculative) = self.leases_ahead_of(&request) {
            self.prefetcher.walks.on_scan(now);
            self.send_request(speculative, None);
        }
        self.fetch_names_beside(&request);
        self.send_request(request, Some(waiter));
    }

    /// Whether the leader would let a request pass those of other mounts, for the leases that this one has.
    pub(super) fn is_within_turn(&self, request: &LeaseRequest) -> bool {
        !request.speculative
            && self.host.levels.lock().current >= Level::TWO
            && self.leases.is_within_turn(&request.inodes)
    }

    pub(super) fn send_request(
        &mut self,
        request: LeaseRequest,
        waiter: Option<oneshot::Sender<LeaseGuard>>,
    ) {
        let (id, request) = (self.link.new_request(), self.part_to_ask_for(request));
        let is_within_turn = self.is_within_turn(&request);
        self.requests.add(id, request.clone(), waiter, self.now());
        self.effects.send(match self.host.message_for(id, request) {
            ToLeader::Acquire { id, request } if is_within_turn => ToLeader::Continue { id, request },
            message => message,
        });
    }

    pub(in crate::session) fn on_grant(&mut self, mut grant: Grant) {
        let snapshot = self.renumber(&mut grant);
        let stands = |inode| self.leases.grant_stands(inode, grant.releases_seen);
        grant.leases.retain(|lease| stands(lease.inode));
        grant.pins.retain(|&inode| stands(inode));
        grant.names.retain(|&(dir, ..)| stands(dir));
        grant.listing.take_if(|listing| !stands(listing.dir));
        grant.gone.retain(|&inode| stands(inode));

        let (now, mut granted) = (self.now(), BTreeMap::new());
        if let Some((request, since)) = self.requests.awaited_since(grant.id) {
            request.inodes.keys().for_each(|&inode| self.leases.note_wait(inode, now.since(since), now));
        }
        for lease in grant.leases {
            let before = self.leases.mode(lease.inode);
            if (before, lease.mode) == (LeaseMode::Shared, LeaseMode::Exclusive) {
                self.on_upgrade(lease.inode);
            }
            self.leases.take(lease.inode, lease.mode, now);
            let links = self.metadata.learn_inode(lease.inode, lease.attr, lease.extents).links;
            self.note_links(lease.inode, links);
            if before == LeaseMode::Nothing {
                self.compare_with_kernel(lease.inode);
            }
            self.kernel.note_cached_elsewhere(lease.inode, lease.name_ttl, now);
            // A listing may offer again, as shared, what was also asked for as exclusive.
            granted.entry(lease.inode).or_insert(lease.mode);
        }
        grant.pins.into_iter().for_each(|inode| self.leases.take_pin(inode));
        grant.names.into_iter().for_each(|(dir, name, entry)| self.metadata.learn_name(dir, name, entry));
        let listed = grant.listing.as_ref().map(|listing| (listing.dir, listing.from..listing.to));
        grant.listing.into_iter().for_each(|listing| self.metadata.learn_listing(listing));
        // The leader does not know an inode that was created here and has not committed yet.
        grant.gone.retain(|&inode| self.leases.mode(inode) == LeaseMode::Nothing);

        snapshot.into_iter().for_each(|snapshot| self.note_leased_in(snapshot, granted.keys().copied()));
        self.effects.wake_waiters |= self.requests.is_full();
        self.effects.wake_urgent = true;
        if let Some(waiter) = self.requests.remove(grant.id) {
            let leases = self.leases.start_using(granted, grant.gone);
            self.effects.followups.push(Followup::Grant(waiter, leases));
        } else if let Some((dir, listed)) = listed {
            self.fetch_after(dir, listed);
        }
    }

    /// While the lease was shared, a snapshot or a clone may have come to have the file's blocks, and its readers may have settled them.
    fn on_upgrade(&mut self, inode: Inode) {
        // The leader has not seen what this mount has cloned from the file and not yet committed.
        let is_being_cloned = self.writeback.last_relied_on(inode) > self.writeback.committed();
        self.metadata.drop_extents(inode, is_being_cloned);
        self.data.on_upgrade(inode);
    }

    pub(super) fn note_links(&mut self, inode: Inode, links: u32) {
        if self.leases.note_links(inode, links) {
            self.effects.followups.push(Followup::DropNames(inode));
        }
    }

    pub(in crate::session) fn stop_using(&mut self, leases: InUse) {
        if self.leases.stop_using(leases, self.now()) {
            self.link.note_progress();
            self.answer_recalls();
        }
    }

    pub(in crate::session) fn begin_large_write(&mut self, inode: Inode) {
        self.leases.begin_large_write(inode);
    }

    pub(in crate::session) fn end_large_write(&mut self, inode: Inode) {
        self.leases.end_large_write(inode, self.now());
    }

    fn delays_recall(&self, inode: Inode, keep: LeaseMode, pause: Duration) -> bool {
        // A mapping may be busy with its pages, and no call would show that.
        let may_be_mapped =
            self.host.pages.has_any(inode) && self.host.uses.lock().is_open(inode, OpenMode::may_dirty_pages);
        // Nor does a call that is fetching a name under it use the lease meanwhile.
        let is_fetching = |request: &LeaseRequest| {
            request.inodes.len() == 1
                && request.inodes.get(&inode).is_some_and(|&mode| self.leases.mode(inode) >= mode)
                && self.is_within_turn(request)
        };
        let pause =
            if may_be_mapped || self.requests.awaited().any(is_fetching) { Duration::MAX } else { pause };
        let is_upgrade = |request: &LeaseRequest| request.inodes.get(&inode) == Some(&LeaseMode::Exclusive);
        self.leases.delays_recall(inode, keep, pause, self.now())
            || self.leases.is_kept_for_upgrade(inode, keep, self.now())
                && self.requests.awaited().any(is_upgrade)
    }

    pub(in crate::session) fn still_delays_recall(&self, inode: Inode, keep: LeaseMode) -> bool {
        self.delays_recall(inode, keep, CALL_PAUSE)
    }

    /// The leader wants leases back, down to the mode that is given with each.
    pub(in crate::session) fn on_recall(&mut self, recalls: Vec<(Inode, LeaseMode)>) {
        let (later, at_once): (Vec<_>, Vec<_>) =
            recalls.into_iter().partition(|&(inode, keep)| self.delays_recall(inode, keep, JUST_NOW));
        self.hand_over(at_once);
        self.effects
            .followups
            .extend(later.into_iter().map(|(inode, keep)| Followup::DelayRecall(inode, keep)));
    }

    /// Starts to give back leases that another mount wants.
    pub(in crate::session) fn hand_over(&mut self, recalls: Vec<(Inode, LeaseMode)>) {
        let now = self.now();
        recalls.iter().for_each(|&(inode, _)| self.leases.end_turn(inode, now));
        if let Some(&(inode, _)) = recalls.first() {
            self.note_waiter(inode);
        }
        self.recall(recalls);
    }

    /// Starts to give leases back now.
    pub(super) fn recall(&mut self, recalls: impl IntoIterator<Item = (Inode, LeaseMode)>) {
        for (inode, keep) in recalls {
            self.leases.recall(inode, keep);
            let covered = inode.snapshot_of_token().and_then(|snapshot| self.snapshots.get(&snapshot));
            covered.into_iter().flatten().for_each(|&inode| self.leases.recall(inode, keep));
        }
        self.answer_recalls();
    }

    /// Gives back the recalled leases that are free to go, and flushes what the others wait for.
    pub(super) fn answer_recalls(&mut self) {
        self.answer_recalls_after(&BTreeSet::new());
    }

    /// The same, when the kernel has just been `cleared` for some of them.
    pub(super) fn answer_recalls_after(&mut self, cleared: &BTreeSet<Inode>) {
        if !self.leases.has_recalls() {
            return;
        }
        let (now, committed, host) = (self.now(), self.writeback.committed(), self.host.clone());
        let (mut awaited, mut uses) = (committed, host.uses.lock());
        let is_flushed = |inode: Inode, keep| {
            // A lease that stays shared still protects the changes that only read the inode.
            let last = match keep {
                LeaseMode::Shared => self.writeback.last_changed(inode),
                _ => self.writeback.last_relied_on(inode),
            };
            awaited = awaited.max(last);
            let covered = inode.snapshot_of_token().and_then(|snapshot| self.snapshots.get(&snapshot));
            last <= committed && covered.is_none_or(BTreeSet::is_empty)
        };
        let is_kernel_clear = |inode, keep| {
            let Entry::Vacant(not_clearing) = self.clearing.entry(inode) else { return false };
            let is_clear = host.is_kernel_clear(&uses, inode, keep, cleared.contains(&inode));
            if !is_clear {
                not_clearing.insert(false);
                self.effects.followups.push(Followup::ClearKernel(inode, keep));
            }
            is_clear
        };
        let mut released = Vec::new();
        for (inode, keep) in
            self.leases.give_up_recalled(is_flushed, is_kernel_clear, |inode| uses.is_known(inode))
        {
            let name_ttl = self.kernel.name_ttl_here(inode, now);
            released.push(Released { inode, keep, name_ttl });
            self.leases.note_handed_over(inode, now);
            self.link.note_progress();
            if keep == LeaseMode::Shared {
                self.metadata.note_times_seen(inode);
            } else {
                self.effects.wake_waiters |= self.freshness.is_deaf(inode);
                self.watch_for_removal(&uses, inode, !name_ttl.is_zero());
                self.leave_kernel(&mut uses, inode);
                if self.leases.has_interrupted_changes(inode, now) {
                    self.metadata.keep_names(inode, now);
                }
                self.forget(inode);
            }
        }
        drop(uses);
        let has_left_a_snapshot = released.extract_if(.., |one| one.inode.is_in_snapshot()).count() > 0;
        if !released.is_empty() {
            // The next holder then finds the last overwrites finalized.
            self.effects.notices.push(Notice::Finalize);
            self.announce(&released);
        }
        self.request_flush(Goal::all_of(awaited));
        if has_left_a_snapshot {
            self.thin_out_numbers();
            self.answer_recalls();
        }
    }

    /// Gives back the pins and unlinked inodes that nobody here uses, and what overflows the cache.
    pub(super) fn release_unused(&mut self) {
        let now = self.now();
        self.metadata.drop_old_names(now);
        self.release_unused_snapshots();
        let unpinned = {
            let mut uses = self.host.uses.lock();
            let forgotten = uses.take_forgotten();
            self.leases.give_up_unused(forgotten, |inode| uses.is_known(inode), now)
        };
        let release = |inode| Released { inode, keep: LeaseMode::Nothing, name_ttl: Duration::ZERO };
        self.announce(&unpinned.into_iter().map(release).collect::<Vec<_>>());
        let surplus =
            self.metadata.surplus(self.host.options.inode_cache_bytes, |inode| self.leases.last_used(inode));
        self.recall(surplus.iter().map(|&inode| (inode, LeaseMode::Pin)));
        if !surplus.is_empty() {
            self.effects.followups.push(Followup::Prune(surplus));
        }
    }

    fn announce(&mut self, released: &[Released]) {
        self.leases.announce(released).into_iter().for_each(|message| self.effects.send(message));
    }
}

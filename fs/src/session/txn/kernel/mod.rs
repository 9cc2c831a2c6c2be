//! Keeps the kernel's caches under the leases: it has them [refreshed](refresh) when a lease comes, and
//! [cleared](clearing) before it goes.

mod clearing;
mod refresh;

use casfs_protocol::Inode;
use casfs_protocol::namespace::{Kind, Name};
use casfs_protocol::session::lease::LeaseMode;

pub(crate) use self::clearing::Urgency;
use super::{State, Stop, Txn};
use crate::kernel_cache::Reply;
use crate::pages::{Reason, WHOLE_FILE};
use crate::session::effects::{Followup, Notice};
use crate::session::{Host, LeaseGuard};
use crate::uses::{OpenMode, Uses};

/// After a break in the stream to the leader, so many directories are checked for moves that were missed.
const MAX_SUSPECT_DIRECTORIES: usize = 1024;

impl Txn<'_> {
    /// The lease that the kernel's pages of a file need. A shared mapping can store into any of them unseen.
    pub(crate) fn mode_for_pages(&self, inode: Inode) -> LeaseMode {
        let may_be_dirtied = self.session.host.uses.lock().is_open(inode, OpenMode::may_dirty_pages);
        if may_be_dirtied { LeaseMode::Exclusive } else { LeaseMode::Shared }
    }

    /// The lease under which the kernel may be given an inode's attributes. If they are new, it may
    /// [trim](Reply::Trims) a page, and a read of that page has to be possible under the same lease.
    pub(crate) fn mode_for_attributes(&self, inode: Inode) -> LeaseMode {
        let may_trim = self.is_stale_in_kernel(inode) && self.session.host.uses.lock().had_pages(inode);
        if may_trim { self.mode_for_pages(inode) } else { LeaseMode::Shared }
    }

    /// The reply to the request that is being served will change what the kernel has of `inode`.
    pub(crate) fn note_reply(&mut self, inode: Inode, reply: Reply) {
        self.session.host.note_reply(inode, reply);
        self.state.effects.wake_urgent |= reply >= Reply::Trims;
    }

    /// The reply to the request that is being served lists `dir`, with the attributes of `entries`.
    pub(crate) fn note_listing(&mut self, dir: Inode, mut entries: Vec<Inode>) {
        if let Some(kernel) = self.session.host.kernel.get().filter(|_| !entries.is_empty()) {
            entries.push(dir);
            kernel.note_listing(entries);
            self.state.effects.wake_urgent = true;
        }
    }

    /// The kernel is about to get an ACL of `inode`, which it keeps until it is told otherwise.
    pub(crate) fn hand_out_acl(&mut self, inode: Inode) {
        self.state.kernel.cache_acl(inode);
    }

    /// Whether the kernel may have another size, mode or owner of this regular file.
    pub(crate) fn is_stale_in_kernel(&self, inode: Inode) -> bool {
        self.state.is_stale_file(inode)
    }

    /// Stops the attempt for as long as the kernel has stale attributes of `inode`, and would ignore new ones.
    pub(crate) fn need_listening_kernel(&self, inode: Inode) -> Result<(), Stop> {
        if self.state.freshness.is_deaf(inode) { Err(Stop::KernelDeaf(inode)) } else { Ok(()) }
    }

    pub(crate) fn mark_stale_in_kernel(&mut self, inode: Inode) {
        self.state.freshness.mark_stale(inode);
    }

    /// For a short while, the kernel has to ask for the attributes of this inode whenever it needs them.
    pub(crate) fn make_kernel_ask_again(&mut self, inode: Inode) -> Result<(), Stop> {
        self.need(inode, LeaseMode::Shared)?;
        self.mark_stale_in_kernel(inode);
        if self.state.kernel.has_attributes(inode, self.now) {
            self.state.effects.notices.push(Notice::DropAttributes(inode));
        }
        Ok(())
    }

    pub(crate) fn mark_fresh_in_kernel(&mut self, inode: Inode) {
        self.state.freshness.mark_fresh(inode);
        self.state.effects.wake_waiters = true;
    }

    /// Whether the kernel may have taken a wrong offset for the end of the file, in the write that is being served.
    pub(crate) fn take_doubt_about_end(&mut self, inode: Inode) -> bool {
        self.state.freshness.take_doubt_about_end(inode)
    }

    /// Gets a lease, and keeps it beyond this attempt.
    pub(crate) fn hold(&mut self, inode: Inode, mode: LeaseMode) -> Result<LeaseGuard, Stop> {
        self.need(inode, mode).map(|()| self.keep_lease(inode, mode))
    }
}

impl State {
    fn is_stale_file(&self, inode: Inode) -> bool {
        self.freshness.is_stale(inode)
            && self.metadata.get(inode).is_some_and(|file| file.attr().kind() == Kind::File)
    }

    /// A lease has come that the mount did not have.
    pub(in crate::session::txn) fn compare_with_kernel(&mut self, inode: Inode) {
        if self.host.kernel.get().is_some()
            && let Some(cached) = self.metadata.get(inode)
            && self.host.uses.lock().is_stale_in_kernel(inode, cached.attr())
        {
            self.freshness.mark_stale(inode);
        }
    }

    /// The lease of `inode` is going back. Records what that leaves in the kernel.
    pub(in crate::session::txn) fn leave_kernel(&mut self, uses: &mut Uses, inode: Inode) {
        let is_fresh = self.freshness.forget(inode);
        uses.leave_in_kernel(
            inode,
            self.metadata.get(inode).filter(|_| is_fresh).map(|cached| cached.attr()),
        );
        if uses.is_known(inode) && self.kernel.has_attributes(inode, self.now()) {
            self.effects.notices.push(Notice::DropAttributes(inode));
        }
        if uses.is_open(inode, |mode| mode.reads) {
            self.host.follower.follow_file(inode);
        }
    }

    /// Another mount takes the lease of `inode`. If it has that of its directory too, it is likely to remove or move it.
    pub(in crate::session::txn) fn watch_for_removal(
        &mut self,
        uses: &Uses,
        inode: Inode,
        is_name_cached: bool,
    ) {
        let is_taken = |dir| self.leases.mode(dir) == LeaseMode::Nothing || self.leases.is_recalled(dir);
        if uses.names.ancestors(inode).next().is_some_and(is_taken) {
            let (path, now) = (Vec::from_iter(uses.names.ancestors(inode)), self.now());
            // A program that walks the tree here would get in the way all over it.
            let top = path.iter().rposition(|&dir| self.prefetcher.walks.has_visited(dir, now));
            self.unrest.on_removal(path[top.unwrap_or(0)..].to_vec(), is_name_cached, now);
        }
    }

    /// The session is over, and all its leases with it.
    pub(in crate::session::txn) fn abandon_kernel(&mut self, uses: &mut Uses) {
        for inode in self.leases.inodes().filter(|&inode| uses.is_known(inode)).collect::<Vec<_>>() {
            uses.leave_in_kernel(inode, None);
            self.effects.notices.push(Notice::DropAttributes(inode));
        }
        for inode in self.host.pages.inodes() {
            drop(self.host.evict_pages(inode, &WHOLE_FILE, Reason::Lost));
        }
    }

    /// Other mounts have renamed these directories.
    pub(in crate::session) fn on_moved(&mut self, moves: Vec<(Inode, Name)>) {
        let uses = self.host.uses.lock();
        for (dir, name) in moves.into_iter().filter(|(dir, _)| uses.is_known(*dir)) {
            self.host.follower.follow_directory(dir, Some(name));
        }
    }

    pub(in crate::session) fn on_unlinked(&mut self, orphans: Vec<Inode>) {
        self.effects.followups.extend(orphans.into_iter().map(Followup::DropNames));
    }

    /// While there was no stream, nobody has reported moves.
    pub(in crate::session::txn) fn suspect_moves(&self) {
        if self.host.kernel.get().is_some() {
            let uses = self.host.uses.lock();
            let unleased = uses
                .known_directories()
                .filter(|&dir| !dir.is_in_snapshot() && self.leases.mode(dir) == LeaseMode::Nothing);
            unleased
                .take(MAX_SUSPECT_DIRECTORIES)
                .for_each(|dir| self.host.follower.follow_directory(dir, None));
        }
    }
}

impl Host {
    /// The reply to the request that is being served will change what the kernel has of `inode`.
    pub(crate) fn note_reply(&self, inode: Inode, reply: Reply) {
        self.kernel.get().into_iter().for_each(|kernel| kernel.note_reply(inode, reply));
    }

    fn has_pending(&self, inode: Inode, kind: Reply) -> bool {
        self.kernel.get().is_some_and(|kernel| kernel.has_pending_replies(inode, kind))
    }

    pub(crate) async fn await_replies(&self, inode: Inode, kind: Reply) {
        if let Some(kernel) = self.kernel.get().filter(|_| self.has_pending(inode, kind)) {
            kernel.await_replies(inode, kind).await;
        }
    }
}

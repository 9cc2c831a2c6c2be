//! Keeps the kernel's caches under the leases: it refreshes them when a lease comes, and clears them before it goes.

use std::sync::Arc;
use std::time::Duration;

use casfs_protocol::Inode;
use casfs_protocol::namespace::{Kind, Name};
use casfs_protocol::session::lease::LeaseMode;
use tokio::time::timeout;

use super::{State, Stop, Txn};
use crate::Error;
use crate::kernel_cache::{Essentials, Reply};
use crate::pages::{Reason, WHOLE_FILE};
use crate::session::effects::{Followup, Notice};
use crate::session::{Access, Host, Intent, LeaseGuard, Session};
use crate::uses::{OpenMode, Uses};

/// A refresh keeps the lease, and may itself wait behind a call that needs that lease. So it gives up.
const REFRESH_TIMEOUT: Duration = Duration::from_millis(500);
const REFRESH_TRIES: usize = 4;
/// A change waits this many times at most for replies that trim pages, since new ones may keep coming.
const TRIM_WAITS: usize = 4;
/// An eviction that takes longer than this may be waiting for a call that is held back.
const BLOCKED_AFTER: Duration = Duration::from_millis(5);
/// After a break in the stream to the leader, so many directories are checked for moves that were missed.
const MAX_SUSPECT_DIRECTORIES: usize = 1024;

/// What a lease's return may be waiting for in the kernel. Such a call is served even though the lease is recalled.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Urgency {
    /// It writes a dirty page back.
    WriteBack,
    /// It keeps a page locked.
    CachedWrite,
    /// It holds up write-back, and the reads of a file that is stale in the kernel.
    Resize,
    /// It reads pages, which a thread that [trims](Reply::Trims) them may be waiting for.
    PageRead,
    /// It may be the lookup of a refresh.
    Refresh,
}

/// Whether the kernel's pages of `inode` have to go before its lease goes down to `keep`.
fn must_drop_pages(uses: &Uses, inode: Inode, keep: LeaseMode) -> bool {
    keep < LeaseMode::Shared || uses.is_open(inode, OpenMode::may_dirty_pages)
}

impl Txn<'_> {
    /// Lets this attempt use the lease of `inode` during its recall, if the recall may be waiting for it.
    pub(crate) fn hurry(&mut self, inode: Inode, urgency: Urgency) {
        self.is_urgent = true;
        let is_blocked = || self.state.clearing.get(&inode) == Some(&true);
        let is_trimming =
            || self.state.leases.is_recalled(inode) && self.session.host.has_pending(inode, Reply::Trims);
        let is_awaited = match urgency {
            Urgency::WriteBack => true,
            Urgency::CachedWrite => is_blocked(),
            Urgency::Resize => is_blocked() || self.state.freshness.is_deaf(inode) && is_trimming(),
            Urgency::PageRead => is_trimming(),
            Urgency::Refresh => self.state.freshness.is_refreshing(inode),
        };
        self.awaited_for = is_awaited.then_some(inode);
    }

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
    pub(super) fn compare_with_kernel(&mut self, inode: Inode) {
        if self.host.kernel.get().is_some()
            && let Some(cached) = self.metadata.get(inode)
            && self.host.uses.lock().is_stale_in_kernel(inode, cached.attr())
        {
            self.freshness.mark_stale(inode);
        }
    }

    /// The lease of `inode` is going back. Records what that leaves in the kernel.
    pub(super) fn leave_kernel(&mut self, uses: &mut Uses, inode: Inode) {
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

    /// The session is over, and all its leases with it.
    pub(super) fn abandon_kernel(&mut self, uses: &mut Uses) {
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
    pub(super) fn suspect_moves(&self) {
        if self.host.kernel.get().is_some() {
            let uses = self.host.uses.lock();
            let unleased =
                uses.known_directories().filter(|&dir| self.leases.mode(dir) == LeaseMode::Nothing);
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

    /// Whether the kernel has nothing that keeps the lease of `inode` from going down to `keep`.
    ///
    /// Under a lease that stays shared, new replies keep coming. So it is enough that the earlier ones `were_awaited`.
    pub(super) fn is_kernel_clear(
        &self,
        uses: &Uses,
        inode: Inode,
        keep: LeaseMode,
        were_awaited: bool,
    ) -> bool {
        let awaits_replies = keep < LeaseMode::Shared || !were_awaited;
        !(awaits_replies && self.has_pending(inode, Reply::Plain)
            || self.pages.has_any(inode) && must_drop_pages(uses, inode, keep))
    }
}

/// A change of several steps. If it fails or is cancelled after some of them, the kernel takes it for not made at all.
/// So unless this is finished, the kernel loses what it has of the file. It must be dropped before the file's lease.
pub(crate) struct PartialChange<'a>(&'a Arc<Session>, Inode);

impl PartialChange<'_> {
    pub(crate) fn finish(self) {
        std::mem::forget(self);
    }
}

impl Drop for PartialChange<'_> {
    fn drop(&mut self) {
        let mut state = self.0.state();
        state.freshness.mark_stale(self.1);
        state.effects.notices.push(Notice::DropAttributes(self.1));
        drop(self.0.host.evict_pages(self.1, &WHOLE_FILE, Reason::Recalled));
    }
}

/// A call under way that may set a file's size.
pub(crate) struct Resize<'a>(&'a Arc<Session>, Inode);

impl Drop for Resize<'_> {
    fn drop(&mut self) {
        let mut state = self.0.state();
        state.effects.wake_waiters |= state.freshness.is_deaf(self.1);
        state.freshness.end_resize(self.1);
    }
}

impl Session {
    /// The caller has the file's lease.
    pub(crate) fn mark_stale_in_kernel(self: &Arc<Self>, inode: Inode) {
        self.state().freshness.mark_stale(inode);
    }

    pub(crate) fn begin_steps(self: &Arc<Self>, inode: Inode) -> PartialChange<'_> {
        PartialChange(self, inode)
    }

    pub(crate) fn begin_resize(self: &Arc<Self>, inode: Inode) -> Resize<'_> {
        self.state().freshness.begin_resize(inode);
        Resize(self, inode)
    }

    /// The right to write to a file for the kernel, once no thread will trim away what that adds. `is_cached` says that
    /// the write goes through the page cache.
    pub(crate) async fn access_to_write(
        self: &Arc<Self>,
        inode: Inode,
        is_cached: bool,
    ) -> Result<Access, Error> {
        let mut access = match is_cached {
            true => self.access_urgently(inode, Intent::Write, Urgency::CachedWrite).await?,
            false => self.access(inode, Intent::Write).await?,
        };
        for _ in 0..TRIM_WAITS {
            if !self.host.has_pending(inode, Reply::Trims) {
                break;
            }
            access = access.after(self.host.await_replies(inode, Reply::Trims)).await;
        }
        Ok(access)
    }

    /// Waits until the kernel has the current attributes of `inode`, if that is a regular file. `_lease` is its lease.
    /// Returns `false` if the kernel does not listen, because of a [`Resize`].
    pub(crate) async fn refresh_kernel(
        self: &Arc<Self>,
        inode: Inode,
        _lease: &LeaseGuard,
    ) -> Result<bool, Error> {
        self.until(|state| {
            if !state.is_stale_file(inode) || state.freshness.is_deaf(inode) {
                return Some(!state.is_stale_file(inode));
            }
            if state.freshness.begin_refresh(inode) {
                let lease = state.leases.start_using([(inode, LeaseMode::Shared)].into(), Vec::new());
                state.effects.followups.push(Followup::Refresh(inode, lease));
            }
            None
        })
        .await
    }

    pub(in crate::session) async fn run_refresh(self: Arc<Self>, inode: Inode, _lease: LeaseGuard) {
        // A write may come between a lookup and this, so the comparison and the end are one step.
        let end_if = |is_done: &dyn Fn(&State) -> bool| {
            let mut state = self.state();
            is_done(&state).then(|| {
                state.freshness.mark_fresh(inode);
                state.effects.wake_waiters = true;
            })
        };
        let refresh = async {
            for _ in 0..REFRESH_TRIES {
                self.host.await_replies(inode, Reply::Truncates).await;
                let in_kernel = Some(self.host.kernel.get()?.refresh(inode).await?);
                let is_current = |state: &State| {
                    state.metadata.get(inode).map(|file| Essentials::of(file.attr())) == in_kernel
                };
                if end_if(&is_current).is_some() {
                    return Some(());
                }
            }
            None
        };
        if timeout(REFRESH_TIMEOUT, refresh).await != Ok(Some(())) {
            if end_if(&|state| !state.freshness.is_deaf(inode)).is_some() {
                tracing::info!(inode = inode.0, "the kernel could not be made to fetch a file's attributes");
            } else {
                let mut state = self.state();
                state.freshness.abandon_refresh(inode);
                state.effects.wake_waiters = true;
            }
        }
    }

    /// Does what [`Host::is_kernel_clear`] waits for, and then looks at the recall again.
    pub(in crate::session) async fn clear_kernel(self: Arc<Self>, inode: Inode, keep: LeaseMode) {
        // This also lets whoever has just got a page use it, or two mounts could take it from each other for ever.
        self.host.await_replies(inode, Reply::Plain).await;
        if must_drop_pages(&self.host.uses.lock(), inode, keep) {
            let mut evicted = std::pin::pin!(self.host.evict_pages(inode, &WHOLE_FILE, Reason::Recalled));
            if timeout(BLOCKED_AFTER, &mut evicted).await.is_err() {
                self.state().on_clearing_blocked(inode);
                evicted.await;
            }
            self.host.pages.await_evictions(inode).await;
        }
        self.state().on_cleared(inode);
    }
}

impl State {
    fn on_clearing_blocked(&mut self, inode: Inode) {
        self.clearing.insert(inode, true);
        self.effects.wake_urgent = true;
    }

    fn on_cleared(&mut self, inode: Inode) {
        self.clearing.remove(&inode);
        self.link.note_progress();
        self.answer_recalls_after(Some(inode));
    }
}

//! Has the kernel fetch the attributes that another mount has changed, before a call relies on them.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use casfs_protocol::Inode;
use casfs_protocol::session::lease::LeaseMode;
use tokio::time::timeout;

use super::{State, Txn, Urgency};
use crate::Error;
use crate::kernel_cache::{Essentials, Reply};
use crate::pages::{Reason, WHOLE_FILE};
use crate::session::effects::{Followup, Notice};
use crate::session::{Access, Intent, LeaseGuard, Session};

/// A refresh keeps the lease, and may itself wait behind a call that needs that lease. So it gives up.
const REFRESH_TIMEOUT: Duration = Duration::from_millis(500);
const REFRESH_TRIES: usize = 4;
/// A change waits this many times at most for replies that trim pages, since new ones may keep coming.
const TRIM_WAITS: usize = 4;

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
    /// the write goes through the page cache. `blocks` gives the blocks to lock, from the file's size.
    pub(crate) async fn access_to_write(
        self: &Arc<Self>,
        inode: Inode,
        is_cached: bool,
        blocks: impl Fn(u64) -> Range<u64>,
    ) -> Result<Access, Error> {
        let prepare = |txn: &mut Txn| {
            if is_cached {
                txn.hurry(inode, Urgency::CachedWrite);
            }
            Ok(LeaseMode::Exclusive)
        };
        let mut access = self.access_with(inode, Intent::Write, prepare, |_, size| blocks(size)).await?;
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
}

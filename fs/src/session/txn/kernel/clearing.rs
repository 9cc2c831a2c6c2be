//! Clears the kernel of what depends on a lease, before that goes back.

use std::sync::Arc;
use std::time::Duration;

use casfs_protocol::Inode;
use casfs_protocol::session::lease::LeaseMode;
use tokio::time::timeout;

use super::{State, Txn};
use crate::kernel_cache::Reply;
use crate::pages::{Reason, WHOLE_FILE};
use crate::session::{Host, Session};
use crate::uses::{OpenMode, Uses};

/// An eviction that takes longer than this may be waiting for a call that is held back.
const BLOCKED_AFTER: Duration = Duration::from_millis(5);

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

    /// The kernel takes in a listing entry by entry, and waits at a name that is being looked up. So a lookup may use
    /// the leases whose recalls wait for a listing.
    pub(crate) fn hurry_lookup(&mut self) {
        (self.is_urgent, self.is_lookup) = (self.session.host.kernel.get().is_some(), true);
    }
}

impl Host {
    pub(in crate::session::txn) fn is_being_listed(&self, inode: Inode) -> bool {
        self.kernel.get().is_some_and(|kernel| kernel.is_being_listed(inode))
    }

    /// Whether the kernel has nothing that keeps the lease of `inode` from going down to `keep`.
    ///
    /// Under a lease that stays shared, new replies keep coming. So it is enough that the earlier ones `were_awaited`.
    pub(in crate::session::txn) fn is_kernel_clear(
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

impl Session {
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
        self.state().cleared.insert(inode);
        // The leases that were recalled together then go back in one message.
        tokio::task::yield_now().await;
        self.state().on_cleared();
    }
}

impl State {
    fn on_clearing_blocked(&mut self, inode: Inode) {
        self.clearing.insert(inode, true);
        self.effects.wake_urgent = true;
    }

    fn on_cleared(&mut self) {
        let cleared = std::mem::take(&mut self.cleared);
        if !cleared.is_empty() {
            cleared.iter().for_each(|inode| _ = self.clearing.remove(inode));
            self.link.note_progress();
            self.answer_recalls_after(&cleared);
        }
    }
}

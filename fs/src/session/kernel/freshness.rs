//! Whether the kernel has a leased inode's current size, mode and owner.
//!
//! The kernel discards a reply with attributes if anything else touches the inode while the request is under way:
//! a finished write, a short read, an invalidation. The call then goes on with what the kernel had before. That is
//! harmless if those were the current attributes. So after another mount has changed them, the kernel is made to
//! fetch them before any such thing happens. Splices, mappings and asynchronous reads need that too, since they
//! never ask.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use casfs_protocol::{Inode, Moment};

/// A reply that comes this long after another answers a request that no invalidation has crossed.
const SURE_AFTER: Duration = Duration::from_millis(100);

#[derive(Default)]
struct Stale {
    first_told: Option<Moment>,
    /// Whether a reply has been sent that the kernel will not discard.
    is_told_for_sure: bool,
    is_refreshing: bool,
}

#[derive(Default)]
pub(in crate::session) struct Freshness {
    stale: HashMap<Inode, Stale>,
    /// The files whose next write may have got its offset from a size that was stale.
    doubtful_ends: HashSet<Inode>,
    /// The files with a call under way that may set their size. The kernel ignores all attributes until that returns.
    resizing: Vec<Inode>,
}

impl Freshness {
    pub(in crate::session) fn mark_stale(&mut self, inode: Inode) {
        let stale = self.stale.entry(inode).or_default();
        *stale = Stale { is_refreshing: stale.is_refreshing, ..Stale::default() };
        self.doubtful_ends.insert(inode);
    }

    pub(in crate::session) fn is_stale(&self, inode: Inode) -> bool {
        self.stale.contains_key(&inode)
    }

    /// The kernel is about to be told the attributes. Returns whether it may keep them, which takes an invalidation
    /// when the lease goes.
    pub(in crate::session) fn on_told(&mut self, inode: Inode, now: Moment) -> bool {
        self.stale.get_mut(&inode).is_none_or(|stale| {
            stale.is_told_for_sure |= now.since(*stale.first_told.get_or_insert(now)) >= SURE_AFTER;
            stale.is_told_for_sure
        })
    }

    /// Returns whether a refresh has to be started.
    pub(in crate::session) fn begin_refresh(&mut self, inode: Inode) -> bool {
        self.stale.get_mut(&inode).is_some_and(|stale| !std::mem::replace(&mut stale.is_refreshing, true))
    }

    pub(in crate::session) fn is_refreshing(&self, inode: Inode) -> bool {
        self.stale.get(&inode).is_some_and(|stale| stale.is_refreshing)
    }

    pub(in crate::session) fn abandon_refresh(&mut self, inode: Inode) {
        self.stale.entry(inode).and_modify(|stale| stale.is_refreshing = false);
    }

    pub(in crate::session) fn begin_resize(&mut self, inode: Inode) {
        self.resizing.push(inode);
    }

    pub(in crate::session) fn end_resize(&mut self, inode: Inode) {
        let at = self.resizing.iter().position(|&other| other == inode);
        at.into_iter().for_each(|at| _ = self.resizing.swap_remove(at));
    }

    /// Whether the kernel has stale attributes, and would not take the current ones just now.
    pub(in crate::session) fn is_deaf(&self, inode: Inode) -> bool {
        self.is_stale(inode) && self.resizing.contains(&inode)
    }

    pub(in crate::session) fn mark_fresh(&mut self, inode: Inode) {
        self.stale.remove(&inode);
    }

    pub(in crate::session) fn take_doubt_about_end(&mut self, inode: Inode) -> bool {
        self.doubtful_ends.remove(&inode)
    }

    /// The lease has gone back, after the kernel took in all replies. Returns whether it has the last attributes.
    pub(in crate::session) fn forget(&mut self, inode: Inode) -> bool {
        self.doubtful_ends.remove(&inode);
        self.stale.remove(&inode).is_none_or(|stale| stale.is_told_for_sure)
    }
}

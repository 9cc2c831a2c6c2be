//! What kernels have cached of the leased inodes, and until when.
//!
//! Attributes can be dropped at once when a lease goes back. Names cannot, since dropping one blocks behind
//! requests that may be waiting for a lease. So a name is cached only briefly, and whoever moves or removes
//! it waits until every other mount's kernel has let it expire.
//!
//! This part is pure: it is handed events and the time, and returns what to do.

mod freshness;
#[cfg(test)]
mod tests;
mod unrest;

use std::collections::HashMap;
use std::time::Duration;

use casfs_protocol::namespace::{Kind, Timestamp};
use casfs_protocol::session::MAX_NAME_TTL;
use casfs_protocol::{Inode, Moment};

pub(super) use self::freshness::Freshness;
pub(super) use self::unrest::Unrest;

const ATTR_TTL: Duration = Duration::from_secs(1);
/// The rest of [`MAX_NAME_TTL`] allows for the time until the kernel starts to count.
const NAME_TTL: Duration = Duration::from_millis(100);
/// The names of files are cached only in a directory that has been unchanged for this long.
const QUIET_SECONDS: i64 = 2;

/// Until when what kernels have of one inode may be used without asking.
#[derive(Default)]
struct Expiry {
    /// Its attributes, by this machine's kernel.
    attributes: Moment,
    /// An ACL has no timeout.
    has_acl: bool,
    /// A name, by this machine's kernel.
    here: Moment,
    /// A name, by those of other mounts.
    elsewhere: Moment,
}

#[derive(Default)]
pub(super) struct KernelTtls {
    inodes: HashMap<Inode, Expiry>,
}

/// Whether a directory that last changed at `changed` is unlikely to change again soon.
pub(super) fn is_quiet(changed: Timestamp, now: Timestamp) -> bool {
    changed.seconds <= now.seconds - QUIET_SECONDS
}

impl KernelTtls {
    /// How long the kernel may keep attributes whose lease is sure to stay for `lease_left`.
    pub(super) fn cache_attributes(&mut self, inode: Inode, lease_left: Duration, now: Moment) -> Duration {
        if !lease_left.is_zero() {
            // The kernel starts to count when its caller next runs.
            self.inodes.entry(inode).or_default().attributes = now + 2 * ATTR_TTL;
        }
        ATTR_TTL.min(lease_left)
    }

    pub(super) fn cache_acl(&mut self, inode: Inode) {
        self.inodes.entry(inode).or_default().has_acl = true;
    }

    /// Whether the kernel may use attributes or an ACL without asking. Only then are they invalidated, since that
    /// also discards the replies that are on their way.
    pub(super) fn has_attributes(&self, inode: Inode, now: Moment) -> bool {
        self.inodes.get(&inode).is_some_and(|expiry| expiry.has_acl || now < expiry.attributes)
    }

    /// The kernel is about to get a name of `inode`. Returns how long it may keep that.
    pub(super) fn cache_name(
        &mut self,
        (inode, kind): (Inode, Kind),
        parent_is_quiet: bool,
        lease_left: Duration,
        now: Moment,
    ) -> Duration {
        let is_worth_caching = parent_is_quiet || kind == Kind::Directory;
        if !is_worth_caching || lease_left.is_zero() {
            return Duration::ZERO;
        }
        self.inodes.entry(inode).or_default().here = now + MAX_NAME_TTL;
        NAME_TTL.min(lease_left)
    }

    /// A grant says that another mount's kernel may use a name of `inode` for `ttl` more.
    pub(super) fn note_cached_elsewhere(&mut self, inode: Inode, ttl: Duration, now: Moment) {
        if !ttl.is_zero() {
            let expiry = self.inodes.entry(inode).or_default();
            expiry.elsewhere = expiry.elsewhere.max(now + ttl);
        }
    }

    /// How long this mount has to wait before it moves or removes a name of `inode`.
    pub(super) fn name_ttl_elsewhere(&self, inode: Inode, now: Moment) -> Duration {
        self.inodes.get(&inode).map_or(Duration::ZERO, |expiry| expiry.elsewhere.since(now))
    }

    /// How long other mounts have to wait before they move or remove a name of `inode`. The leader hears
    /// this with the release.
    pub(super) fn name_ttl_here(&self, inode: Inode, now: Moment) -> Duration {
        self.inodes.get(&inode).map_or(Duration::ZERO, |expiry| expiry.here.since(now))
    }

    /// The inode's lease has gone back.
    pub(super) fn forget(&mut self, inode: Inode) {
        self.inodes.remove(&inode);
    }
}

//! How long the kernel may keep the attributes and names that it is given.

use std::time::Duration;

use casfs_protocol::Inode;
use casfs_protocol::namespace::Kind;
use casfs_protocol::session::MAX_NAME_TTL;

use super::Txn;

/// Attributes are also dropped when the lease goes back.
const ATTR_TTL: Duration = Duration::from_secs(1);
/// The rest of [`MAX_NAME_TTL`] allows for the time until the kernel starts to count.
const NAME_TTL: Duration = Duration::from_millis(100);
/// The names of files are lent only in a directory that has been unchanged for this long.
const QUIET_SECONDS: i64 = 2;

impl Txn<'_> {
    /// Hands out the attributes of an inode that this attempt has read. Returns how long they may be kept.
    pub(crate) fn lend_attr(&mut self, inode: Inode) -> Duration {
        self.state.cache.inodes.entry(inode).and_modify(|cached| cached.file.stamped_unseen = None);
        if self.state.leases.recalled.contains_key(&inode) {
            Duration::ZERO
        } else {
            ATTR_TTL.min(self.state.valid_until.since(self.now))
        }
    }

    /// The same for its name in `dir`. Whoever moves or removes it next will wait that out.
    pub(crate) fn lend_name(&mut self, dir: Inode, inode: Inode) -> Duration {
        let (ttl, now) = (NAME_TTL.min(self.lend_attr(inode)), self.wall());
        let inodes = &mut self.state.cache.inodes;
        let is_quiet =
            inodes.get(&dir).is_some_and(|dir| dir.attr.ctime.seconds <= now.seconds - QUIET_SECONDS);
        match inodes.get_mut(&inode) {
            Some(cached) if (is_quiet || cached.attr.kind() == Kind::Directory) && !ttl.is_zero() => {
                cached.name_ttl_here = self.now + MAX_NAME_TTL;
                ttl
            }
            _ => Duration::ZERO,
        }
    }
}

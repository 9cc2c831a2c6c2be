//! What the volume asks of the kernel above it, so that the kernel's caches follow the leases.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;
use std::time::Duration;

use casfs_protocol::Inode;
use casfs_protocol::namespace::{ACCESS_ACL, Attr, Name};
use futures::future::BoxFuture;
use serde::{Deserialize, Serialize};

use crate::volume::Thread;

/// The methods that return no future never wait, since they are called under the session's lock.
pub(crate) trait KernelCache: Send + Sync + 'static {
    /// Also has the kernel discard every reply with attributes that is on its way.
    fn drop_attributes(&self, inode: Inode);

    /// The request that is being served is about to get a reply that changes what the kernel has of `inode`.
    fn note_reply(&self, inode: Inode, reply: Reply);

    /// Like [`Self::note_reply`], for a listing that [creates](Reply::Creates) these inodes or is about one of them.
    fn note_listing(&self, inodes: Vec<Inode>);

    /// The reply that was noted for the request that is being served will not be sent.
    fn withdraw_reply(&self);

    fn is_being_listed(&self, inode: Inode) -> bool;

    /// Whether the kernel may not have done yet what a reply of this kind, or a later one, has it do.
    fn has_pending_replies(&self, inode: Inode, kind: Reply) -> bool;

    /// Waits until it has, or for a short time at most.
    fn await_replies(&self, inode: Inode, kind: Reply) -> BoxFuture<'_, ()>;

    /// Has the kernel fetch a regular file's attributes, and returns what it has then.
    fn refresh(&self, inode: Inode) -> BoxFuture<'_, Option<Essentials>>;

    /// Writes back, unmaps and drops the pages in these ranges of bytes. It waits behind each page that is being read.
    fn drop_pages(&self, inode: Inode, ranges: Vec<Range<u64>>) -> BoxFuture<'_, ()>;

    /// Has the kernel drop these entries of directories, soon.
    fn drop_names(&self, names: Vec<(Inode, Name)>);

    /// Has the kernel forget those of the inodes that nobody uses, if it can be asked to.
    fn prune(&self, inodes: Vec<Inode>);

    /// Has the kernel look up a path from the mount's root.
    fn look_up(&self, path: Vec<Name>) -> BoxFuture<'_, Walk>;

    /// Whether this is one of the threads that make those lookups. This reads `/proc`.
    fn is_agent(&self, thread: Thread) -> bool;
}

/// How a lookup that the mount has asked for has ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Walk {
    /// With the attributes that the kernel has afterwards.
    Found(Essentials),
    /// The kernel could not get the locks that it needs to move a directory to that path.
    Busy,
    Failed,
}

/// How long the kernel may use an entry of a directory without asking again.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct EntryTtls {
    pub name: Duration,
    pub attr: Duration,
}

/// What the kernel does with a reply. Each kind does all that the one before it does.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Reply {
    /// It changes the inode's attributes, or fills pages.
    Plain,
    /// It may create the kernel's inode, with attributes that are kept. An invalidation that overtook it would be lost.
    Creates,
    /// It may then zero the last page beyond the size in the reply, and waits for any read of that page first. If the
    /// file grew meanwhile, those zeros would replace data.
    Trims,
    /// Until it has this reply, it keeps the old size whatever else it is told.
    Truncates,
}

/// The attributes by which the kernel decides a call itself. Others it only passes on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Essentials {
    pub(crate) mode: u16,
    pub(crate) uid: u32,
    pub(crate) gid: u32,
    pub(crate) size: u64,
}

impl Essentials {
    pub(crate) fn of(attr: &Attr) -> Self {
        Self { mode: attr.mode, uid: attr.uid, gid: attr.gid, size: attr.size() }
    }
}

/// A hash of an inode's [`Essentials`] and its ACL.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Fingerprint(std::num::NonZeroU64);

impl Fingerprint {
    pub(crate) fn of(attr: &Attr) -> Self {
        let mut hasher = DefaultHasher::new();
        (Essentials::of(attr), attr.xattrs.get(ACCESS_ACL)).hash(&mut hasher);
        Self(std::num::NonZeroU64::MIN | hasher.finish())
    }
}

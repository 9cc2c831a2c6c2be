//! Who on this machine is using which inode. Unlike leases and caches, this outlasts an expulsion.

mod losses;
mod names;

use std::collections::{BTreeSet, HashMap};

use casfs_protocol::Inode;
use casfs_protocol::namespace::{Attr, Cookie, Kind};
use casfs_protocol::session::lock::LockOwner;

use self::losses::Losses;
use self::names::Names;
pub(crate) use self::names::Place;
use crate::kernel_cache::Fingerprint;
use crate::session::{ReadAhead, WriteAhead};
use crate::{Durability, Error};

/// An open file or directory.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Handle(pub u64);

/// What a file is opened for.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct OpenMode {
    pub(crate) reads: bool,
    pub(crate) writes: bool,
    pub(crate) appends: bool,
    /// Whether its reads and writes go through the kernel's page cache.
    pub(crate) is_cached: bool,
    /// What each change through it has to make durable.
    pub(crate) durability: Option<Durability>,
}

impl OpenMode {
    /// Whether it may have a shared mapping, whose stores the mount does not see.
    pub(crate) fn may_dirty_pages(self) -> bool {
        self.reads && self.writes
    }
}

/// The kernel may remember millions of inodes, so this is kept small. An inode is pinned for as long as it has one,
/// since it can be in use without being open: as a working directory, a pipe, or the root of a bind mount.
#[derive(Default)]
struct Use {
    /// Lookups that have not been forgotten.
    references: u64,
    /// While there is no lease: the attributes that the kernel has, if that is known.
    in_kernel: Option<Fingerprint>,
    is_directory: bool,
    /// Created here without a name, and not given one yet. No other inode can be linked from nothing.
    unnamed: bool,
    /// Whether the kernel has ever read it into its page cache.
    had_pages: bool,
}

pub(crate) struct Open {
    pub(crate) inode: Inode,
    pub(crate) kind: Kind,
    pub(crate) mode: OpenMode,
    /// Why its unsynced data or its locks are gone, if they are.
    broken: Option<Error>,
    /// A loss that nobody had synced when this was opened. Its first `fsync` reports that, whoever else was told.
    inherited_loss: Option<Error>,
    /// The owners that have taken locks through it.
    pub(crate) lock_owners: BTreeSet<LockOwner>,
    pub(crate) read_ahead: ReadAhead,
    pub(crate) write_ahead: WriteAhead,
    /// Whether a write through it has succeeded.
    pub(crate) has_written: bool,
    /// A listing ends where the directory ended when it began, so that it ends at all.
    pub(crate) listing_end: Cookie,
}

#[derive(Default)]
pub(crate) struct Uses {
    inodes: HashMap<Inode, Use>,
    handles: HashMap<Handle, Open>,
    by_inode: BTreeSet<(Inode, Handle)>,
    last_handle: u64,
    /// The inodes that have gone out of use since the session last asked. There are no more than were in use.
    forgotten: BTreeSet<Inode>,
    pub(crate) names: Names,
    pub(crate) losses: Losses,
}

fn handles_of(by_inode: &BTreeSet<(Inode, Handle)>, inode: Inode) -> impl Iterator<Item = &Handle> {
    by_inode.range((inode, Handle(0))..=(inode, Handle(u64::MAX))).map(|(_, handle)| handle)
}

impl Uses {
    pub(crate) fn reference(&mut self, inode: Inode, kind: Kind) {
        let used = self.inodes.entry(inode).or_default();
        (used.references, used.is_directory) = (used.references + 1, kind == Kind::Directory);
    }

    pub(crate) fn forget(&mut self, inode: Inode, count: u64) {
        self.update(inode, |used| used.references = used.references.saturating_sub(count));
    }

    pub(crate) fn set_unnamed(&mut self, inode: Inode, unnamed: bool) {
        self.update(inode, |used| used.unnamed = unnamed);
    }

    pub(crate) fn is_unnamed(&self, inode: Inode) -> bool {
        self.inodes.get(&inode).is_some_and(|used| used.unnamed)
    }

    pub(crate) fn note_pages(&mut self, inode: Inode) {
        self.update(inode, |used| used.had_pages = true);
    }

    pub(crate) fn had_pages(&self, inode: Inode) -> bool {
        self.inodes.get(&inode).is_some_and(|used| used.had_pages)
    }

    /// The inode's lease goes back, and leaves the kernel with these attributes, or with unknown ones.
    pub(crate) fn leave_in_kernel(&mut self, inode: Inode, attr: Option<&Attr>) {
        self.update(inode, |used| used.in_kernel = attr.map(Fingerprint::of));
    }

    /// Whether the kernel may have other attributes than those that come with a new lease.
    pub(crate) fn is_stale_in_kernel(&self, inode: Inode, attr: &Attr) -> bool {
        self.inodes.get(&inode).is_some_and(|used| used.in_kernel != Some(Fingerprint::of(attr)))
    }

    pub(crate) fn open(&mut self, inode: Inode, kind: Kind, mode: OpenMode) -> Handle {
        self.last_handle += 1;
        self.inodes.entry(inode).or_default();
        self.by_inode.insert((inode, Handle(self.last_handle)));
        let (lock_owners, read_ahead, write_ahead, broken) = Default::default();
        let (inherited_loss, listing_end) = (self.losses.unsynced(inode), Cookie::END);
        let open = Open {
            inode,
            kind,
            mode,
            broken,
            inherited_loss,
            lock_owners,
            read_ahead,
            write_ahead,
            has_written: false,
            listing_end,
        };
        self.handles.insert(Handle(self.last_handle), open);
        Handle(self.last_handle)
    }

    pub(crate) fn close(&mut self, handle: Handle) -> Option<Open> {
        let open = self.handles.remove(&handle)?;
        self.by_inode.remove(&(open.inode, handle));
        self.update(open.inode, |_| ());
        Some(open)
    }

    fn update(&mut self, inode: Inode, change: impl FnOnce(&mut Use)) {
        if let Some(used) = self.inodes.get_mut(&inode) {
            change(used);
            if used.references == 0 && !self.is_open(inode, |_| true) {
                self.inodes.remove(&inode);
                self.forgotten.insert(inode);
                self.names.take(inode);
            }
        }
    }

    /// Whether the inode is open in a mode for which `counts` holds.
    pub(crate) fn is_open(&self, inode: Inode, counts: impl Fn(OpenMode) -> bool) -> bool {
        handles_of(&self.by_inode, inode)
            .any(|handle| self.handles.get(handle).is_some_and(|open| counts(open.mode)))
    }

    pub(crate) fn inode_of(&self, handle: Handle) -> Result<Inode, Error> {
        Ok(self.handles.get(&handle).ok_or(Error::BadHandle)?.inode)
    }

    /// Fails if the handle has lost data or locks.
    pub(crate) fn get(&mut self, handle: Handle) -> Result<&mut Open, Error> {
        let open = self.handles.get_mut(&handle).ok_or(Error::BadHandle)?;
        open.broken.map_or(Ok(open), Err)
    }

    /// A handle about to be written. This reports an earlier loss, once.
    pub(crate) fn for_writing(&mut self, handle: Handle) -> Result<(Inode, OpenMode), Error> {
        let &mut Open { inode, mode, .. } = self.get(handle)?;
        self.losses.on_write(inode).map(|()| (inode, mode))
    }

    pub(crate) fn note_write(&mut self, handle: Handle) {
        self.handles.entry(handle).and_modify(|open| open.has_written = true);
    }

    /// Reports a write that was lost while a sync waited for it.
    pub(crate) fn after_syncing(&mut self, handle: Handle) -> Result<(), Error> {
        if self.get(handle).is_ok() { Ok(()) } else { self.for_syncing(handle).map(drop) }
    }

    /// The inode of a handle about to be synced. This reports an earlier loss.
    pub(crate) fn for_syncing(&mut self, handle: Handle) -> Result<Inode, Error> {
        let open = self.handles.get_mut(&handle).ok_or(Error::BadHandle)?;
        let of_the_inode = self.losses.on_sync(open.inode).err();
        open.broken.or(open.inherited_loss.take()).or(of_the_inode).map_or(Ok(open.inode), Err)
    }

    /// Fails where giving the file another name would pass off a part of it as the whole.
    pub(crate) fn for_publishing(&mut self, inode: Inode) -> Result<(), Error> {
        let broken = handles_of(&self.by_inode, inode).find_map(|handle| self.handles.get(handle)?.broken);
        broken.map_or_else(|| self.losses.on_naming(inode), Err)
    }

    /// The owner holds no locks on `inode` any more.
    pub(crate) fn forget_lock_owner(&mut self, inode: Inode, owner: LockOwner) {
        for handle in handles_of(&self.by_inode, inode) {
            self.handles.entry(*handle).and_modify(|open| _ = open.lock_owners.remove(&owner));
        }
    }

    /// Whether the kernel may have the inode cached, so that it needs a pin.
    pub(crate) fn is_known(&self, inode: Inode) -> bool {
        self.inodes.contains_key(&inode)
    }

    /// Whether the kernel has found this directory under another than its present `parent`, and may still have it there.
    pub(crate) fn has_moved(&self, dir: Inode, parent: Inode) -> bool {
        !dir.is_in_snapshot() && self.names.parents(dir).any(|other| other != parent)
    }

    pub(crate) fn take_forgotten(&mut self) -> Vec<Inode> {
        std::mem::take(&mut self.forgotten).into_iter().collect()
    }

    /// Those that are open come first.
    pub(crate) fn known_inodes(&self) -> Vec<Inode> {
        let mut known: Vec<_> = self.inodes.keys().copied().collect();
        known.sort_by_cached_key(|&inode| (!self.is_open(inode, |_| true), inode));
        known
    }

    pub(crate) fn known_directories(&self) -> impl Iterator<Item = Inode> {
        self.inodes.iter().filter(|(_, used)| used.is_directory).map(|(&inode, _)| inode)
    }

    /// A store through a mapping was not permitted. The next `fsync` of each open file says so.
    pub(crate) fn refuse_store(&mut self, inode: Inode, cause: Error) {
        for handle in handles_of(&self.by_inode, inode) {
            self.handles
                .entry(*handle)
                .and_modify(|open| open.inherited_loss = open.inherited_loss.or(Some(cause)));
        }
    }

    /// Whether the inode has lost changes, and some `fsync` has yet to hear of it.
    pub(crate) fn has_loss_to_report(&self, inode: Inode) -> bool {
        let is_untold = |handle| self.handles.get(handle).is_some_and(|open| open.inherited_loss.is_some());
        self.losses.unsynced(inode).is_some() || handles_of(&self.by_inode, inode).any(is_untold)
    }

    /// Records that changes to these inodes, and the locks on those, are lost.
    pub(crate) fn lose(&mut self, changed: &BTreeSet<Inode>, locked: &BTreeSet<Inode>, cause: Error) {
        for &inode in changed {
            self.losses.record(inode, cause, !self.is_open(inode, |_| true));
        }
        for open in self.handles.values_mut() {
            let lost_data = open.kind == Kind::File && changed.contains(&open.inode);
            open.broken = open.broken.or((lost_data || locked.contains(&open.inode)).then_some(cause));
        }
    }
}

//! Who on this machine is using which inode. Unlike leases and caches, this outlasts an expulsion.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::num::NonZeroU32;
use std::time::Duration;

use casfs_protocol::namespace::{Cookie, Kind};
use casfs_protocol::session::lock::LockOwner;
use casfs_protocol::{Inode, Moment};

use crate::Error;
use crate::session::ReadAhead;

/// A file stays pinned this long after a lookup, so that the open which follows still finds it.
const LOOKUP_PIN: Duration = Duration::from_secs(3);
const MAX_UNREPORTED: usize = 100_000;

/// An open file or directory.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Handle(pub u64);

/// The kernel may remember millions of inodes, so this is kept small.
#[derive(Default)]
struct Use {
    /// Lookups that have not been forgotten.
    references: u64,
    /// In whole seconds of the clock. Only a regular file has data worth freeing early. Other kinds stay
    /// pinned while referenced, since they can be in use without being open: as a working directory, or as a pipe.
    pinned_until: Option<NonZeroU32>,
    /// Created here without a name, and not given one yet. No other inode can be linked from nothing.
    unnamed: bool,
    /// Whether the kernel has ever read it into its page cache.
    has_pages: bool,
}

pub(crate) struct Open {
    pub(crate) inode: Inode,
    pub(crate) kind: Kind,
    /// Why its unsynced data or its locks are gone, if they are.
    broken: Option<Error>,
    /// The owners that have taken locks through it.
    pub(crate) lock_owners: BTreeSet<LockOwner>,
    pub(crate) read_ahead: ReadAhead,
    /// A listing ends where the directory ended when it began, so that it ends at all.
    pub(crate) listing_end: Cookie,
}

#[derive(Default)]
pub(crate) struct Uses {
    inodes: HashMap<Inode, Use>,
    handles: HashMap<Handle, Open>,
    by_inode: BTreeSet<(Inode, Handle)>,
    last_handle: u64,
    /// Files that lost changes while they were not open.
    unreported: BTreeMap<Inode, Error>,
    /// The cause, if any change was lost since a directory was last synced.
    lost_any: Option<Error>,
}

fn seconds(moment: Moment) -> u32 {
    moment.0.as_secs().try_into().unwrap_or(u32::MAX)
}

fn handles_of(by_inode: &BTreeSet<(Inode, Handle)>, inode: Inode) -> impl Iterator<Item = &Handle> {
    by_inode.range((inode, Handle(0))..=(inode, Handle(u64::MAX))).map(|(_, handle)| handle)
}

impl Uses {
    pub(crate) fn reference(&mut self, inode: Inode, kind: Kind, now: Moment) {
        let used = self.inodes.entry(inode).or_default();
        used.references += 1;
        used.pinned_until =
            NonZeroU32::new(seconds(now + LOOKUP_PIN).saturating_add(1)).filter(|_| kind == Kind::File);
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
        self.update(inode, |used| used.has_pages = true);
    }

    pub(crate) fn may_have_pages(&self, inode: Inode) -> bool {
        self.inodes.get(&inode).is_some_and(|used| used.has_pages)
    }

    pub(crate) fn open(&mut self, inode: Inode, kind: Kind) -> Handle {
        self.last_handle += 1;
        self.inodes.entry(inode).or_default();
        self.by_inode.insert((inode, Handle(self.last_handle)));
        let (lock_owners, read_ahead) = Default::default();
        let open = Open { inode, kind, broken: None, lock_owners, read_ahead, listing_end: Cookie::END };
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
            if used.references == 0 && !self.is_open(inode) {
                self.inodes.remove(&inode);
            }
        }
    }

    fn is_open(&self, inode: Inode) -> bool {
        handles_of(&self.by_inode, inode).next().is_some()
    }

    pub(crate) fn inode_of(&self, handle: Handle) -> Result<Inode, Error> {
        Ok(self.handles.get(&handle).ok_or(Error::BadHandle)?.inode)
    }

    /// Fails if the handle has lost data or locks.
    pub(crate) fn get(&mut self, handle: Handle) -> Result<&mut Open, Error> {
        let open = self.handles.get_mut(&handle).ok_or(Error::BadHandle)?;
        open.broken.map_or(Ok(open), Err)
    }

    /// The inode of a handle about to be written or synced. This reports an earlier loss, once.
    pub(crate) fn for_writing(&mut self, handle: Handle) -> Result<Inode, Error> {
        let inode = self.get(handle)?.inode;
        self.unreported.remove(&inode).map_or(Ok(inode), Err)
    }

    /// Fails where giving the file another name would pass off a part of it as the whole.
    pub(crate) fn for_publishing(&mut self, inode: Inode) -> Result<(), Error> {
        let broken = handles_of(&self.by_inode, inode).find_map(|handle| self.handles.get(handle)?.broken);
        self.unreported.remove(&inode).or(broken).map_or(Ok(()), Err)
    }

    /// The owner holds no locks on `inode` any more.
    pub(crate) fn forget_lock_owner(&mut self, inode: Inode, owner: LockOwner) {
        for handle in handles_of(&self.by_inode, inode) {
            self.handles.entry(*handle).and_modify(|open| _ = open.lock_owners.remove(&owner));
        }
    }

    pub(crate) fn needs_pin(&self, inode: Inode, now: Moment) -> bool {
        self.inodes.get(&inode).is_some_and(|used| {
            used.pinned_until.is_none_or(|until| seconds(now) < until.get()) || self.is_open(inode)
        })
    }

    /// Whether the kernel may have the inode cached.
    pub(crate) fn is_known(&self, inode: Inode) -> bool {
        inode == Inode::ROOT || self.inodes.contains_key(&inode)
    }

    pub(crate) fn open_inodes(&self) -> BTreeSet<Inode> {
        self.handles.values().map(|open| open.inode).collect()
    }

    /// Records what the end of a session has cost.
    pub(crate) fn lose(&mut self, changed: &BTreeSet<Inode>, locked: &BTreeSet<Inode>, cause: Error) {
        self.lost_any = self.lost_any.or((!changed.is_empty()).then_some(cause));
        let open = self.open_inodes();
        let closed = changed.difference(&open).take(MAX_UNREPORTED.saturating_sub(self.unreported.len()));
        self.unreported.extend(closed.map(|&inode| (inode, cause)));
        for open in self.handles.values_mut() {
            let lost_data = open.kind == Kind::File && changed.contains(&open.inode);
            open.broken = open.broken.or((lost_data || locked.contains(&open.inode)).then_some(cause));
        }
    }

    /// Reports, once, that changes were lost.
    pub(crate) fn take_loss(&mut self) -> Result<(), Error> {
        self.lost_any.take().map_or(Ok(()), Err)
    }
}

//! The attributes, names and extents of the inodes that this mount has leases on.
//!
//! What is here includes this mount's uncommitted changes, so what the leader sends never replaces it.

mod directory;
mod earlier_names;
mod extents;

use std::collections::HashMap;
use std::ops::Range;
use std::time::Duration;

use casfs_protocol::namespace::{Attr, Content, Cookie, Edit, Entry, Extent, Name};
use casfs_protocol::session::{ExtentPage, Listing};
use casfs_protocol::{Inode, Moment};

pub(super) use self::directory::Directory;
use self::earlier_names::EarlierNames;
use self::extents::FetchedExtents;

/// What a leased inode costs in all parts of the session, with the first node of its extent map.
const INODE_BYTES: usize = 1024;
const EXTENT_BYTES: usize = 64;
/// A directory's names are kept this long after its lease has gone, and only so many directories' of that size.
const EARLIER_NAMES_KEPT: Duration = Duration::from_secs(2);
const MAX_EARLIER_DIRECTORIES: usize = 8;
const MAX_EARLIER_BYTES: usize = 8 << 20;
/// With more names than this yet to be fetched, asking for each new one is likely to be cheaper.
const MAX_NAMES_TO_CATCH_UP: u64 = 32_768;
/// An overwrite leaves timestamps alone that are younger than this and that nobody has seen, as on ext4.
const TIME_GRAIN: Duration = Duration::from_millis(10);

pub(super) struct CachedInode {
    attr: Attr,
    directory: Directory,
    extents: FetchedExtents,
    /// When a write last set the timestamps. `None` if anybody may have seen them since.
    unseen_times_set_at: Option<Moment>,
}

impl CachedInode {
    fn new(attr: Attr) -> Self {
        let is_empty = matches!(attr.content, Content::Directory { entries: 0, .. });
        Self {
            directory: if is_empty { Directory::empty() } else { Directory::default() },
            extents: unfetched_extents(&attr),
            unseen_times_set_at: None,
            attr,
        }
    }

    pub(super) fn attr(&self) -> &Attr {
        &self.attr
    }

    pub(super) fn directory(&self) -> &Directory {
        &self.directory
    }

    pub(super) fn extents(&self) -> &FetchedExtents {
        &self.extents
    }

    /// Roughly the memory that this takes.
    fn weight_bytes(&self) -> usize {
        INODE_BYTES
            + self.attr.weight_bytes()
            + self.directory.weight_bytes()
            + self.extents.map.count() * EXTENT_BYTES
    }
}

fn unfetched_extents(attr: &Attr) -> FetchedExtents {
    if mapped_blocks(attr) > 0 { FetchedExtents::none_yet() } else { FetchedExtents::default() }
}

pub(super) fn mapped_blocks(attr: &Attr) -> u64 {
    if let Content::File { mapped_blocks, .. } = attr.content { mapped_blocks } else { 0 }
}

#[derive(Default)]
pub(super) struct Metadata {
    inodes: HashMap<Inode, Box<CachedInode>>,
    /// Whether any operation has run since the cache was last weighed.
    may_have_grown: bool,
    /// Of the directories that this mount was changing when their leases went, and when that was.
    earlier: HashMap<Inode, (EarlierNames, Moment)>,
}

impl Metadata {
    pub(super) fn get(&self, inode: Inode) -> Option<&CachedInode> {
        self.inodes.get(&inode).map(Box::as_ref)
    }

    pub(super) fn count(&self) -> usize {
        self.inodes.len()
    }

    /// Takes in the committed state that came with a lease. Returns the attributes that now hold.
    pub(super) fn learn_inode(&mut self, inode: Inode, attr: Attr, page: ExtentPage) -> &Attr {
        let cached = self.inodes.entry(inode).or_insert_with(|| Box::new(CachedInode::new(attr)));
        cached.extents.learn(page);
        if let Some((earlier, _)) = self.earlier.remove(&inode) {
            cached.directory.earlier = Some(earlier);
        }
        &cached.attr
    }

    /// Has the extents of a file without uncommitted changes fetched anew. If `are_frozen`, they all count as that.
    pub(super) fn drop_extents(&mut self, inode: Inode, are_frozen: bool) {
        self.change(inode, |file| {
            file.extents = unfetched_extents(&file.attr);
            file.extents.arrive_frozen = are_frozen;
        });
    }

    /// These blocks of the file are being cloned.
    pub(super) fn freeze(&mut self, inode: Inode, blocks: Range<u64>) {
        self.change(inode, |file| {
            let frozen: Vec<_> = file.extents.map.overlapping(blocks).map(Extent::frozen).collect();
            frozen.into_iter().for_each(|extent| file.extents.map.insert(extent));
        });
    }

    pub(super) fn learn_name(&mut self, dir: Inode, name: Name, entry: Option<Entry>) {
        self.inodes.entry(dir).and_modify(|dir| dir.directory.learn(name, entry));
    }

    pub(super) fn learn_listing(&mut self, listing: Listing) {
        self.inodes.entry(listing.dir).and_modify(|dir| dir.directory.learn_listing(listing));
    }

    /// Applies one edit of a change by this mount.
    pub(super) fn apply(&mut self, edit: Edit) {
        match edit {
            Edit::PutEntry(dir, name, entry) => self.change(dir, |dir| dir.directory.put(name, entry)),
            Edit::RemoveEntry(dir, name, entry) => self.change(dir, |dir| dir.directory.remove(&name, entry)),
            Edit::PutExtent(inode, extent) => self.change(inode, |file| file.extents.map.insert(extent)),
            Edit::RemoveExtent(inode, extent) => self.change(inode, |file| file.extents.map.remove(&extent)),
            Edit::Discard(_) => {}
            Edit::PutInode(inode, attr) => match self.inodes.get_mut(&inode) {
                Some(cached) => (cached.attr, cached.unseen_times_set_at) = (attr, None),
                None => _ = self.inodes.insert(inode, Box::new(CachedInode::new(attr))),
            },
        }
    }

    fn change(&mut self, inode: Inode, change: impl FnOnce(&mut CachedInode)) {
        debug_assert!(self.inodes.contains_key(&inode), "an inode is changed only under its lease");
        self.inodes.entry(inode).and_modify(|cached| change(cached));
    }

    /// Whether `attr` is what the inode has, but for the two timestamps that a write sets.
    pub(super) fn differs_only_in_times(&self, inode: Inode, attr: &Attr) -> bool {
        self.get(inode).is_some_and(|cached| {
            Attr { mtime: cached.attr.mtime, ctime: cached.attr.ctime, ..attr.clone() } == cached.attr
        })
    }

    /// Whether an overwrite has to set new timestamps.
    pub(super) fn needs_new_times(&self, inode: Inode, now: Moment) -> bool {
        let set_at = self.get(inode).and_then(|cached| cached.unseen_times_set_at);
        set_at.is_none_or(|set_at| now.since(set_at) >= TIME_GRAIN)
    }

    /// A write has just set the inode's timestamps.
    pub(super) fn note_times_set(&mut self, inode: Inode, now: Moment) {
        self.change(inode, |cached| cached.unseen_times_set_at = Some(now));
    }

    /// A program or another mount may see the inode's timestamps.
    pub(super) fn note_times_seen(&mut self, inode: Inode) {
        self.change(inode, |cached| cached.unseen_times_set_at = None);
    }

    pub(super) fn note_use(&mut self) {
        self.may_have_grown = true;
    }

    /// The least recently used inodes, enough of them to bring the cache well under `limit_bytes`.
    pub(super) fn surplus(&mut self, limit_bytes: usize, last_used: impl Fn(Inode) -> Moment) -> Vec<Inode> {
        if !std::mem::take(&mut self.may_have_grown) {
            return Vec::new();
        }
        let mut total: usize = self.inodes.values().map(|cached| cached.weight_bytes()).sum();
        if total <= limit_bytes {
            return Vec::new();
        }
        let mut oldest_first: Vec<_> = self
            .inodes
            .iter()
            .filter(|(inode, _)| !inode.is_token())
            .map(|(&inode, cached)| (last_used(inode), inode, cached.weight_bytes()))
            .collect();
        oldest_first.sort_unstable();
        let needed = oldest_first.into_iter().take_while(|(.., bytes)| {
            total -= bytes;
            total + bytes > limit_bytes / 8 * 7
        });
        needed.map(|(_, inode, _)| inode).collect()
    }

    /// The lease of a directory is going, and this mount is likely to ask for it again.
    pub(super) fn keep_names(&mut self, dir: Inode, now: Moment) {
        if let Some(cached) =
            self.inodes.get_mut(&dir).filter(|_| self.earlier.len() < MAX_EARLIER_DIRECTORIES)
            && let Content::Directory { next_cookie, .. } = cached.attr.content
        {
            let earlier = std::mem::take(&mut cached.directory).into_earlier(next_cookie);
            if earlier.weight_bytes() <= MAX_EARLIER_BYTES
                && next_cookie.0.saturating_sub(earlier.up_to.0) <= MAX_NAMES_TO_CATCH_UP
            {
                self.earlier.insert(dir, (earlier, now));
            }
        }
    }

    /// From where a directory has to be listed for its earlier names to be of use.
    pub(super) fn names_to_catch_up(&self, dir: Inode) -> Option<Cookie> {
        let leased =
            self.get(dir).map(CachedInode::directory).filter(|directory| directory.earlier.is_some());
        let from = leased
            .map(Directory::names_known_to)
            .or(self.earlier.get(&dir).map(|(earlier, _)| earlier.up_to));
        from.filter(|&from| from != Cookie::END)
    }

    pub(super) fn drop_old_names(&mut self, now: Moment) {
        self.earlier.retain(|_, (_, since)| now.since(*since) < EARLIER_NAMES_KEPT);
    }

    /// The inode's lease has gone back.
    pub(super) fn forget(&mut self, inode: Inode) {
        self.inodes.remove(&inode);
    }
}

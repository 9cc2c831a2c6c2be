//! The inodes that this mount has leases on, with what it knows of each.

use std::collections::HashMap;
use std::sync::Arc;

use casfs_protocol::namespace::{Attr, Content, Cookie, Edit, ExtentMap};
use casfs_protocol::session::ExtentPage;
use casfs_protocol::session::lease::LeaseMode;
use casfs_protocol::{Inode, Moment, ObjectId};
use tokio::sync::RwLock;

use super::Seq;
use super::directory::Directory;

/// With its lock, and the first node of its extent map.
const INODE_BYTES: usize = 1024;
const EXTENT_BYTES: usize = 64;

/// One unbroken time of holding a lease. Cached blocks are filed under it, so they lapse with it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(super) struct Tenure(u64);

pub(super) struct Cached {
    /// Shared or exclusive.
    pub(super) mode: LeaseMode,
    pub(super) tenure: Tenure,
    pub(super) attr: Attr,
    /// The operations under way that need the lease to stay, and those of them that need it exclusive.
    pub(super) busy: u32,
    pub(super) busy_exclusive: u32,
    /// The last change that relied on the lease. It stays until that has committed.
    pub(super) needed_by: Seq,
    pub(super) last_changed: Seq,
    pub(super) last_used: Moment,
    /// Until when this kernel, and other mounts' kernels, may use a name of it without asking.
    pub(super) name_ttl_here: Moment,
    pub(super) name_ttl_elsewhere: Moment,
    pub(super) directory: Directory,
    pub(super) file: File,
}

#[derive(Default)]
pub(super) struct File {
    pub(super) extents: ExtentMap,
    /// The extents that end after this block have not been fetched.
    pub(super) known_to: u64,
    /// The object that fills holes. It is given up when blocks are dropped, so that no block of it
    /// is ever filled twice.
    pub(super) filler: Option<ObjectId>,
    /// The last truncate that cut into a block. Until it commits, that block must keep its bytes.
    pub(super) cut_by: Seq,
    /// When a write last set the timestamps, unless anybody may have seen them since.
    pub(super) stamped_unseen: Option<Moment>,
    /// If its last change was an overwrite, the last change that its data is no use without.
    pub(super) data_needs: Option<Seq>,
    /// The directory entry that it was last reached by.
    pub(super) found_at: Option<(Inode, Cookie)>,
    /// Whether it was fetched along with a neighbour, and has not been read yet.
    pub(super) fetched_speculative: bool,
    /// Makes reads and writes atomic with respect to each other on this mount.
    pub(super) io: Arc<RwLock<()>>,
}

impl File {
    pub(super) fn add_page(&mut self, page: ExtentPage) {
        if page.from == self.known_to && self.known_to != u64::MAX {
            page.extents.into_iter().for_each(|extent| self.extents.insert(extent));
            self.known_to = page.to;
        }
    }
}

impl Cached {
    /// Roughly the memory that this takes.
    pub(super) fn weight_bytes(&self) -> usize {
        INODE_BYTES
            + self.attr.weight_bytes()
            + self.directory.weight_bytes()
            + self.file.extents.count() * EXTENT_BYTES
    }
}

#[derive(Default)]
pub(super) struct Cache {
    pub(super) inodes: HashMap<Inode, Box<Cached>>,
    last_tenure: Tenure,
}

impl Cache {
    /// Takes a lease. If one is held already, its attributes are at least as new as `attr`.
    pub(super) fn admit(&mut self, inode: Inode, mode: LeaseMode, attr: Attr, now: Moment) -> &mut Cached {
        let cached = self.inodes.entry(inode).or_insert_with(|| {
            self.last_tenure.0 += 1;
            let is_empty = matches!(attr.content, Content::Directory { entries: 0, .. });
            let has_extents = matches!(attr.content, Content::File { mapped_blocks: 1.., .. });
            Box::new(Cached {
                mode,
                tenure: self.last_tenure,
                attr,
                busy: 0,
                busy_exclusive: 0,
                needed_by: Seq::default(),
                last_changed: Seq::default(),
                last_used: now,
                name_ttl_here: Moment::default(),
                name_ttl_elsewhere: Moment::default(),
                directory: if is_empty { Directory::empty() } else { Directory::default() },
                file: File { known_to: if has_extents { 0 } else { u64::MAX }, ..File::default() },
            })
        });
        cached.mode = cached.mode.max(mode);
        cached
    }

    /// Applies an edit of this mount's own change `seq`.
    pub(super) fn apply(&mut self, edit: Edit, seq: Seq, now: Moment) {
        let mut with = |inode, change: &mut dyn FnMut(&mut Cached)| {
            self.inodes.get_mut(&inode).map(|cached| change(cached))
        };
        match edit {
            Edit::PutEntry(dir, name, entry) => with(dir, &mut |dir| dir.directory.put(name.clone(), entry)),
            Edit::RemoveEntry(dir, name, entry) => with(dir, &mut |dir| dir.directory.remove(&name, entry)),
            Edit::PutExtent(inode, extent) => with(inode, &mut |cached| cached.file.extents.insert(extent)),
            Edit::RemoveExtent(inode, extent) => {
                with(inode, &mut |cached| cached.file.extents.remove(&extent))
            }
            Edit::Discard(_) => None,
            Edit::PutInode(inode, attr) => {
                let cached = self.admit(inode, LeaseMode::Exclusive, attr.clone(), now);
                let mapped = |attr: &Attr| {
                    if let Content::File { mapped_blocks, .. } = attr.content { mapped_blocks } else { 0 }
                };
                if mapped(&attr) < mapped(&cached.attr) {
                    cached.file.filler = None;
                }
                (cached.attr, cached.needed_by, cached.last_changed) = (attr, seq, seq);
                (cached.file.stamped_unseen, cached.file.data_needs) = (None, None);
                None
            }
        };
    }

    pub(super) fn changed_after(&self, seq: Seq) -> impl Iterator<Item = Inode> + '_ {
        self.inodes.iter().filter(move |(_, cached)| cached.last_changed > seq).map(|(&inode, _)| inode)
    }

    /// The least recently used inodes, enough of them to bring the cache well under `limit_bytes`.
    pub(super) fn surplus(&self, limit_bytes: usize) -> Vec<Inode> {
        let mut total: usize = self.inodes.values().map(|cached| cached.weight_bytes()).sum();
        if total <= limit_bytes {
            return Vec::new();
        }
        let mut oldest_first: Vec<_> = self
            .inodes
            .iter()
            .map(|(&inode, cached)| (cached.last_used, inode, cached.weight_bytes()))
            .collect();
        oldest_first.sort_unstable();
        let needed = oldest_first.into_iter().take_while(|(.., bytes)| {
            total -= bytes;
            total + bytes > limit_bytes / 8 * 7
        });
        needed.map(|(_, inode, _)| inode).collect()
    }
}

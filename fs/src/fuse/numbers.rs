//! The numbers by which the kernel and programs know inodes.

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use casfs_protocol::Inode;
use fuser::INodeNo;
use parking_lot::Mutex;

/// Inodes that are made one after the other have consecutive numbers, so they are shortened in runs of this many bits.
const RUN_BITS: u32 = 12;
const RUNS: u32 = 1 << (u32::BITS - RUN_BITS);
/// With more runs than this, finding a free place would take long, and further runs may share one.
const MAX_RUNS: usize = RUNS as usize / 8 * 7;

pub(super) struct Numbers {
    /// The directory that is at the mount point.
    root: Inode,
    short: Option<Mutex<ShortNumbers>>,
    /// Random, since the numbers in snapshots mean something else to the next daemon.
    snapshot_generation: u32,
}

/// Gives each run of inode numbers a place among those of 32 bits. Unless two runs compete for one, that is the same
/// on every mount.
#[derive(Default)]
struct ShortNumbers {
    places: HashMap<u64, u32>,
    taken: HashSet<u32>,
}

impl ShortNumbers {
    fn of(&mut self, inode: Inode) -> u32 {
        let run = inode.0 >> RUN_BITS;
        let place = self.places.get(&run).copied().unwrap_or_else(|| self.assign(run));
        place << RUN_BITS | (inode.0 % (1 << RUN_BITS)) as u32
    }

    fn assign(&mut self, run: u64) -> u32 {
        let hash = BuildHasherDefault::<DefaultHasher>::default().hash_one(run);
        // Place 0 is left out, since the number 0 is no inode's.
        let place = |step: u64| (hash.wrapping_add(step) % u64::from(RUNS - 1)) as u32 + 1;
        if self.places.len() >= MAX_RUNS {
            return place(0);
        }
        let free = (0..).map(place).find(|&place| self.taken.insert(place)).unwrap_or(1);
        *self.places.entry(run).or_insert(free)
    }
}

impl Numbers {
    pub(super) fn new(root: Inode, are_short: bool) -> Self {
        Self { root, short: are_short.then(Mutex::default), snapshot_generation: rand::random() }
    }

    /// A file handle holds this beside the number.
    pub(super) fn generation(&self, inode: Inode) -> u32 {
        if inode.is_in_snapshot() && inode != self.root { self.snapshot_generation } else { 0 }
    }

    /// The inode that a request is about.
    pub(super) fn inode(&self, node: INodeNo) -> Inode {
        if node == INodeNo::ROOT { self.root } else { Inode(node.0) }
    }

    /// What requests about `inode` call it.
    pub(super) fn node(&self, inode: Inode) -> INodeNo {
        if inode == self.root { INodeNo::ROOT } else { INodeNo(inode.0) }
    }

    /// What programs see.
    pub(super) fn shown(&self, inode: Inode) -> INodeNo {
        INodeNo(self.short.as_ref().map_or(inode.0, |short| short.lock().of(inode).into()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_inodes_of_many_mounts_get_different_short_numbers_and_keep_them() {
        let inodes = || (0..20_000).flat_map(|client| [1, 5000].map(|count| Inode((client << 36) + count)));
        let mut short = ShortNumbers::default();
        let numbers: Vec<_> = inodes().map(|inode| short.of(inode)).collect();
        assert_eq!(HashSet::<_>::from_iter(&numbers).len(), numbers.len());
        assert!(inodes().map(|inode| short.of(inode)).eq(numbers));
    }
}

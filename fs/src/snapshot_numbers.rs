//! The numbers that this mount gives to the inodes of snapshots.
//!
//! With its own number, an old file would pass for the live one. The same old directory also needs another number under
//! each `.snapshot` that leads to it, since the kernel allows a directory only one place in its tree.

use std::collections::HashMap;

use casfs_protocol::{Inode, SnapshotId};

/// Inodes that are made one after the other have consecutive numbers, so they are renumbered in runs of this many bits.
const RUN_BITS: u32 = 12;
const FIRST_PLACE: u64 = Inode::IN_SNAPSHOTS.start >> RUN_BITS;
const PLACES: u64 = (Inode::IN_SNAPSHOTS.end >> RUN_BITS) - FIRST_PLACE;
/// With more runs than this, those that the kernel has no inode of are forgotten.
const CROWDED_AT: usize = 1 << 18;

/// What `top/.snapshot/NAME` shows. For [`SnapshotId::LIST`], it is `top/.snapshot` itself.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct SnapshotTree {
    pub(crate) snapshot: SnapshotId,
    pub(crate) top: Inode,
}

impl SnapshotTree {
    pub(crate) fn list_of(top: Inode) -> Self {
        Self { snapshot: SnapshotId::LIST, top }
    }
}

#[derive(Default)]
pub(crate) struct SnapshotNumbers {
    places: HashMap<(SnapshotTree, u64), u64>,
    runs: HashMap<u64, (SnapshotTree, u64)>,
    /// The first is random, so that the locks of two mounts on old files do not meet.
    last_place: Option<u64>,
    /// How many runs were left when some were last forgotten.
    kept: usize,
}

impl SnapshotNumbers {
    /// This mount's number for an inode of the tree.
    pub(crate) fn local(&mut self, tree: SnapshotTree, inode: Inode) -> Inode {
        let run = (tree, inode.0 >> RUN_BITS);
        let place = self.places.get(&run).copied().unwrap_or_else(|| self.assign(run));
        Inode(place << RUN_BITS | (inode.0 % (1 << RUN_BITS)))
    }

    /// What a local number stands for, unless that has been forgotten.
    pub(crate) fn real(&self, local: Inode) -> Option<(SnapshotTree, Inode)> {
        let &(tree, run) = self.runs.get(&(local.0 >> RUN_BITS))?;
        Some((tree, Inode(run << RUN_BITS | (local.0 % (1 << RUN_BITS)))))
    }

    fn assign(&mut self, run: (SnapshotTree, u64)) -> u64 {
        let last = self.last_place.unwrap_or_else(|| rand::random_range(0..PLACES));
        let mut candidates = (1..=PLACES).map(|step| FIRST_PLACE + (last + step) % PLACES);
        let place = candidates.find(|place| !self.runs.contains_key(place)).unwrap_or(FIRST_PLACE);
        self.last_place = Some(place - FIRST_PLACE);
        self.runs.insert(place, run).into_iter().for_each(|replaced| _ = self.places.remove(&replaced));
        self.places.insert(run, place);
        place
    }

    pub(crate) fn is_crowded(&self) -> bool {
        self.runs.len() > CROWDED_AT.max(2 * self.kept)
    }

    /// Nothing else may hold a local number.
    pub(crate) fn keep_only(&mut self, known: impl Iterator<Item = Inode>) {
        let kept = known.filter_map(|local| self.runs.remove_entry(&(local.0 >> RUN_BITS))).collect();
        self.runs = kept;
        self.places = self.runs.iter().map(|(&place, &run)| (run, place)).collect();
        self.kept = self.runs.len();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_tree_has_numbers_of_its_own_and_one_that_is_forgotten_names_nothing() {
        let (mut numbers, inode) = (SnapshotNumbers::default(), Inode(7 << 36 | 5000));
        let trees = [(1, 1), (2, 1), (1, 9)]
            .map(|(id, top)| SnapshotTree { snapshot: SnapshotId(id), top: Inode(top) });
        let local = trees.map(|tree| numbers.local(tree, inode));
        assert!(local.iter().all(|local| local.is_in_snapshot()));
        assert_eq!(local.map(|local| numbers.real(local)), trees.map(|tree| Some((tree, inode))));
        numbers.keep_only([local[1]].into_iter());
        assert_eq!(trees.map(|tree| local.contains(&numbers.local(tree, inode))), [false, true, false]);
        assert_eq!(numbers.real(local[0]), None);
    }
}

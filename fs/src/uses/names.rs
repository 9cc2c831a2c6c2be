//! The names under which the kernel has found each inode. It keeps an inode for as long as it keeps one of them,
//! and can be told to drop a name only by that name.

use std::collections::{BTreeSet, HashMap};
use std::hash::BuildHasher;

use casfs_protocol::Inode;
use casfs_protocol::namespace::Name;

const MAX_ANCESTORS: usize = 64;

/// A directory, and a name in it.
pub(crate) type Place<'a> = (Inode, &'a Name);

#[derive(Default)]
pub(crate) struct Names {
    /// Each inode, with a directory and a name.
    places: BTreeSet<(Inode, Inode, Box<[u8]>)>,
    /// The inode at each place, by the place's hash, which takes less memory than a second copy of the name.
    occupants: HashMap<u64, Inode>,
}

impl Names {
    fn hash(&self, dir: Inode, name: &[u8]) -> u64 {
        self.occupants.hasher().hash_one((dir, name))
    }

    pub(crate) fn put(&mut self, (dir, name): Place, inode: Inode) {
        let earlier = self.occupants.insert(self.hash(dir, name.as_bytes()), inode);
        if earlier != Some(inode) {
            earlier
                .into_iter()
                .for_each(|earlier| _ = self.places.remove(&(earlier, dir, name.as_bytes().into())));
            self.places.insert((inode, dir, name.as_bytes().into()));
        }
    }

    /// Returns the inode that was there.
    pub(crate) fn remove(&mut self, (dir, name): Place) -> Option<Inode> {
        let inode = self.occupants.remove(&self.hash(dir, name.as_bytes()))?;
        self.places.remove(&(inode, dir, name.as_bytes().into()));
        Some(inode)
    }

    pub(crate) fn is_at(&self, (dir, name): Place, inode: Inode) -> bool {
        self.occupants.get(&self.hash(dir, name.as_bytes())) == Some(&inode)
    }

    pub(crate) fn rename(&mut self, from: Place, to: Place, exchanges: bool) {
        let (moved, displaced) = (self.remove(from), self.remove(to));
        moved.into_iter().for_each(|inode| self.put(to, inode));
        displaced.into_iter().filter(|_| exchanges).for_each(|inode| self.put(from, inode));
    }

    fn places_of(&self, inode: Inode) -> impl Iterator<Item = (Inode, &[u8])> {
        let places = self.places.range((inode, Inode(0), Box::default())..);
        places.take_while(move |place| place.0 == inode).map(|(_, dir, name)| (*dir, &**name))
    }

    pub(crate) fn of(&self, inode: Inode) -> Vec<(Inode, Name)> {
        self.places_of(inode).filter_map(|(dir, name)| Some((dir, Name::new(name).ok()?))).collect()
    }

    pub(crate) fn parents(&self, inode: Inode) -> impl Iterator<Item = Inode> {
        self.places_of(inode).map(|(dir, _)| dir)
    }

    /// The directories above `inode`, nearest first, by one of its names.
    pub(crate) fn ancestors(&self, inode: Inode) -> impl Iterator<Item = Inode> {
        let parent = |&inode: &Inode| self.parents(inode).next();
        // Names that another mount has moved may form a loop.
        std::iter::successors(parent(&inode), parent).take(MAX_ANCESTORS)
    }

    /// Whether `dir` is above `inode` by any of the names. It is not known by which the kernel has a moved directory.
    pub(crate) fn is_above(&self, dir: Inode, inode: Inode) -> bool {
        let (mut found, mut next) = (vec![inode], 0);
        while let Some(&below) = found.get(next).filter(|_| next < MAX_ANCESTORS) {
            for parent in self.parents(below) {
                if parent == dir {
                    return true;
                } else if !found.contains(&parent) {
                    found.push(parent);
                }
            }
            next += 1;
        }
        false
    }

    pub(crate) fn take(&mut self, inode: Inode) -> Vec<(Inode, Name)> {
        let names = self.of(inode);
        names.iter().for_each(|(dir, name)| _ = self.remove((*dir, name)));
        names
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_belongs_to_the_inode_that_was_last_found_there() {
        let ([a, b], mut names) = ([b"a", b"b"].map(|name| Name::new(name).unwrap()), Names::default());
        let (dir, old, new) = (Inode(1), Inode(7), Inode(8));
        names.put((dir, &a), old);
        names.put((dir, &b), old);
        names.put((dir, &a), new);
        assert_eq!(names.of(old), [(dir, b.clone())]);
        names.rename((dir, &a), (dir, &b), true);
        assert_eq!([names.of(old), names.of(new)], [[(dir, a.clone())], [(dir, b.clone())]]);
        names.rename((dir, &a), (dir, &b), false);
        assert_eq!([names.take(old), names.take(new)], [vec![(dir, b)], vec![]]);
        assert!(names.places.is_empty() && names.occupants.is_empty());
    }

    #[test]
    fn a_directory_is_below_each_parent_that_the_kernel_may_have_it_in() {
        let ([a, b], mut names) = ([b"a", b"b"].map(|name| Name::new(name).unwrap()), Names::default());
        let [top, outer, inner, deep, aside] = [1, 2, 3, 4, 5].map(Inode);
        for (dir, name, inode) in [(top, &a, outer), (outer, &a, inner), (inner, &a, deep), (deep, &a, aside)]
        {
            names.put((dir, name), inode);
        }
        // Another mount has turned the two round, and lookups have seen that.
        names.put((top, &b), inner);
        names.put((inner, &b), outer);
        assert!(names.is_above(outer, inner) && names.is_above(outer, deep));
        assert!(!names.is_above(aside, deep));
    }
}

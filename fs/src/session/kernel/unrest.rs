//! The part of the tree in which another mount is removing or moving names.
//!
//! That mount waits for each name that this kernel has cached, so a program that keeps walking the tree here would slow
//! it a hundredfold. Names in that part are therefore not cached until it is quiet.

use std::time::Duration;

use casfs_protocol::{Inode, Moment};

const QUIET_AFTER: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(in crate::session) struct Unrest {
    /// The directory at the top of that part, and then those above it.
    top: Vec<Inode>,
    until: Moment,
}

impl Unrest {
    /// Another mount seems to be removing a name. `path` is its directory, and then those above. The part grows to
    /// include it if that mount `has_to_wait`.
    pub(in crate::session) fn on_removal(&mut self, path: Vec<Inode>, has_to_wait: bool, now: Moment) {
        if !has_to_wait && !self.includes(path.iter().copied(), now) {
            return;
        }
        let common = self.top.iter().position(|dir| path.contains(dir)).filter(|_| now < self.until);
        match common {
            Some(at) => _ = self.top.drain(..at),
            None => self.top = path,
        }
        self.until = now + QUIET_AFTER;
    }

    /// `path` is a directory, and then those above it.
    pub(in crate::session) fn includes(&self, mut path: impl Iterator<Item = Inode>, now: Moment) -> bool {
        now < self.until && path.any(|dir| self.top.first() == Some(&dir))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_part_grows_to_what_the_removals_have_in_common_and_lasts_while_they_go_on() {
        let paths = [vec![4, 2, 1], vec![5, 2, 1], vec![3, 1]]
            .map(|path| Vec::from_iter(path.into_iter().map(Inode)));
        let included =
            |unrest: &Unrest, now| paths.clone().map(|path| unrest.includes(path.into_iter(), now));
        let (mut unrest, now) = (Unrest::default(), Moment(QUIET_AFTER));
        unrest.on_removal(paths[0].clone(), true, now);
        unrest.on_removal(paths[2].clone(), false, now);
        assert_eq!(included(&unrest, now), [true, false, false]);
        unrest.on_removal(paths[1].clone(), true, now);
        unrest.on_removal(paths[1].clone(), false, now + QUIET_AFTER / 2);
        assert_eq!(included(&unrest, now + QUIET_AFTER), [true, true, false]);
        assert_eq!(included(&unrest, now + 2 * QUIET_AFTER), [false; 3]);
    }
}

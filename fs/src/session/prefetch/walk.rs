//! Recognises a program that walks a tree, and one that picks many names out of a directory.

use std::collections::HashMap;
use std::time::Duration;

use casfs_protocol::namespace::{Cookie, Kind};
use casfs_protocol::session::lease::LeaseMode;
use casfs_protocol::{Inode, Moment};

use crate::session::metadata::Directory;

/// A walk is taken to be over after this long without a sign of it.
const MEMORY: Duration = Duration::from_secs(1);
/// Each directory that is listed has this many of those beside it fetched, so the fetching gets ahead.
const SIBLINGS_PER_STEP: usize = 2;
const ENTRIES_SEARCHED_PER_STEP: usize = 256;
/// A directory is fetched whole once this share of its names, and a few at least, have been asked for one by one.
const ENTRIES_PER_MISS: u64 = 64;
const FEWEST_MISSES: u64 = 4;
const MOST_ENTRIES: u64 = 16_384;

#[derive(Default)]
struct Visit {
    /// When a program last listed it, or a directory in it.
    listed_at: Option<Moment>,
    /// The subdirectories before this have been fetched.
    fetched_to: Cookie,
    unknown_names: u64,
    /// The leases to ask for on its entries as its listing arrives.
    wanted: LeaseMode,
}

#[derive(Default)]
pub(in crate::session) struct Walks {
    directories: HashMap<Inode, Visit>,
    /// When a program last went through a directory and looked at each entry, and when one last removed a directory.
    last_look: Option<Moment>,
    last_rmdir: Option<Moment>,
}

fn is_recent(moment: Option<Moment>, now: Moment) -> bool {
    moment.is_some_and(|moment| now.since(moment) < MEMORY)
}

impl Walks {
    pub(in crate::session) fn on_scan(&mut self, now: Moment) {
        self.last_look = Some(now);
    }

    pub(in crate::session) fn on_rmdir(&mut self, now: Moment) {
        self.last_rmdir = Some(now);
    }

    pub(in crate::session) fn on_listed(&mut self, dir: Inode, now: Moment) {
        self.directories.entry(dir).or_default().listed_at = Some(now);
    }

    /// Whether a program has just listed `dir`, or a directory in it.
    pub(in crate::session) fn has_visited(&self, dir: Inode, now: Moment) -> bool {
        self.directories.get(&dir).is_some_and(|visit| is_recent(visit.listed_at, now))
    }

    /// Whether `dir` seems to be a part of a tree that is being removed.
    pub(super) fn is_removing(&self, dir: Inode, now: Moment) -> bool {
        is_recent(self.last_rmdir, now) && self.has_visited(dir, now)
    }

    /// A directory in `parent` is being listed. If that is a step of a walk, returns the directories that are worth
    /// fetching, and the leases that the walk needs on their entries.
    pub(in crate::session) fn on_descent(
        &mut self,
        (parent, entries): (Inode, &Directory),
        now: Moment,
    ) -> Option<(Vec<Inode>, LeaseMode)> {
        let visit = self.directories.get_mut(&parent).filter(|visit| is_recent(visit.listed_at, now))?;
        visit.listed_at = Some(now);
        let searched = entries.known(visit.fetched_to..Cookie::END).take(ENTRIES_SEARCHED_PER_STEP);
        let siblings = searched
            .inspect(|entry| visit.fetched_to = entry.cookie.next())
            .filter(|entry| entry.kind == Kind::Directory);
        let mode = match (is_recent(self.last_rmdir, now), is_recent(self.last_look, now)) {
            (true, _) => LeaseMode::Exclusive,
            (false, true) => LeaseMode::Shared,
            (false, false) => LeaseMode::Nothing,
        };
        Some((siblings.map(|entry| entry.inode).take(SIBLINGS_PER_STEP).collect(), mode))
    }

    /// A name has to be asked for in a directory with so many `entries`. Returns whether to fetch them all now.
    pub(in crate::session) fn on_unknown_name(&mut self, dir: Inode, entries: u64) -> bool {
        let visit = self.directories.entry(dir).or_default();
        visit.unknown_names += 1;
        entries <= MOST_ENTRIES && visit.unknown_names >= FEWEST_MISSES.max(entries / ENTRIES_PER_MISS)
    }

    pub(in crate::session) fn want(&mut self, dir: Inode, mode: LeaseMode) {
        self.directories.entry(dir).or_default().wanted = mode;
    }

    pub(in crate::session) fn wanted(&self, dir: Inode) -> LeaseMode {
        self.directories.get(&dir).map_or(LeaseMode::Nothing, |visit| visit.wanted)
    }

    pub(super) fn forget(&mut self, dir: Inode) {
        self.directories.remove(&dir);
    }
}

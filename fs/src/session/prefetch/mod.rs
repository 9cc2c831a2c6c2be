//! Predicts what a program will want next: the following blocks of a file that it reads or changes, the leases on the following
//! entries of a directory, the next directories of a walk, and the data of the small files beside one that it reads.

mod read_ahead;
mod scan;
mod walk;
mod write_ahead;

use std::collections::HashMap;
use std::time::Duration;

use casfs_protocol::namespace::{Cookie, Entry};
use casfs_protocol::session::lease::LeaseMode;
use casfs_protocol::{Inode, Moment};

pub(crate) use self::read_ahead::{READ_AHEAD_STEP_BYTES, ReadAhead};
use self::scan::Scan;
use self::walk::Walks;
pub(crate) use self::write_ahead::WriteAhead;
use super::metadata::Directory;

/// Larger files are not fetched along with their neighbours.
pub(super) const SMALL_FILE_BYTES: u64 = 256 << 10;
/// How much to fetch of a small file's neighbours at once.
const NEIGHBOURS_BYTES: u64 = 2 << 20;
/// One block whose nodes are down holds up the others that are fetched along with it no longer than this.
pub(super) const GUESS_TIMEOUT: Duration = Duration::from_millis(500);
/// How many entries on either side of a small file count as its neighbours.
const NEIGHBOURS_REACH: usize = 64;
/// Neighbours are fetched only this many at a time, or more. Fewer would take as many calls as they save.
const MIN_CREDIT: usize = 12;
const MAX_CREDIT: usize = 256;
const CREDIT_PER_READ: usize = 2;
const WRITE_OFF_READS: u64 = 8192;

/// How much may be fetched of a small file's neighbours now.
pub(super) struct Budget {
    pub(super) files: usize,
    pub(super) bytes: u64,
}

#[derive(Default)]
struct FileHistory {
    /// The directory entry that the file was last looked up by.
    found_at: Option<(Inode, Cookie)>,
    /// Its size, if it was fetched along with a neighbour and has not been read yet.
    prefetched_bytes: Option<u64>,
    /// How often it has been read from its start.
    reads: u64,
}

#[derive(Default)]
pub(super) struct Prefetcher {
    pub(super) walks: Walks,
    scans: HashMap<Inode, Scan>,
    files: HashMap<Inode, FileHistory>,
    /// How many small files may be fetched before anybody asks for them.
    credit: usize,
    /// What has been fetched and not read. The cache would drop much more than it has room for before its use.
    unread_bytes: u64,
}

impl Prefetcher {
    /// An operation has to ask for a lease on `missed`, an entry of `dir`. If that continues a scan of the
    /// directory, returns the entries that are worth asking for in bulk.
    pub(super) fn on_lease_miss(
        &mut self,
        (dir, entries): (Inode, &Directory),
        missed: Cookie,
        mode: LeaseMode,
        now: Moment,
    ) -> Vec<Entry> {
        // Exclusive leases cost the other mounts their caches, so they wait for a second miss, unless a tree is being removed.
        let is_expected = mode == LeaseMode::Shared || self.walks.is_removing(dir, now);
        self.scans.entry(dir).or_default().advance(entries, missed, mode, is_expected)
    }

    pub(super) fn on_lookup(&mut self, dir: Inode, entry: Entry) {
        self.files.entry(entry.inode).or_default().found_at = Some((dir, entry.cookie));
    }

    /// A small file is read from its start. If its neighbours are worth fetching, returns its place in
    /// its directory, and how much of them may be fetched.
    ///
    /// Each file that has had to be fetched earns credit when it is read, so the waste stays in proportion to the use.
    pub(super) fn on_small_read(
        &mut self,
        inode: Inode,
        was_cached: bool,
        cache_bytes: u64,
    ) -> Option<((Inode, Cookie), Budget)> {
        let file = self.files.get_mut(&inode);
        let (place, prefetched_bytes) = file.map_or((None, None), |file| {
            file.reads += 1;
            (file.found_at, file.prefetched_bytes.take())
        });
        let was_prefetched = prefetched_bytes.is_some();
        // Files that nobody ever reads are written off bit by bit.
        let written_off = if was_cached { 0 } else { self.unread_bytes / WRITE_OFF_READS };
        self.unread_bytes = self.unread_bytes.saturating_sub(prefetched_bytes.unwrap_or(written_off));
        if was_prefetched || !was_cached {
            self.credit = MAX_CREDIT.min(self.credit + CREDIT_PER_READ);
        }
        let bytes = NEIGHBOURS_BYTES.min(cache_bytes / 8);
        let has_room = self.unread_bytes + bytes <= cache_bytes / 8 * 3;
        let is_worth_it = !was_cached && !was_prefetched && has_room && self.credit >= MIN_CREDIT;
        Some((place.filter(|_| is_worth_it)?, Budget { files: self.credit, bytes }))
    }

    /// Whether a program that has just read `inode`, and reads each file once in a pass, has yet to get to `neighbour`.
    pub(super) fn is_still_to_come(&self, neighbour: Inode, inode: Inode) -> bool {
        let reads = |inode| self.files.get(&inode).map_or(0, |file| file.reads);
        reads(neighbour) < reads(inode)
    }

    /// Spends one credit on a neighbour.
    pub(super) fn on_prefetched(&mut self, inode: Inode, bytes: u64) {
        // The cache may have dropped it unread, in which case it has been counted.
        let counted = self.files.entry(inode).or_default().prefetched_bytes.replace(bytes);
        self.unread_bytes = self.unread_bytes.saturating_sub(counted.unwrap_or(0)) + bytes;
        self.credit -= 1;
    }

    /// The inode's lease has gone back.
    pub(super) fn forget(&mut self, inode: Inode) {
        self.walks.forget(inode);
        self.scans.remove(&inode);
        let unread = self.files.remove(&inode).and_then(|file| file.prefetched_bytes);
        self.unread_bytes = self.unread_bytes.saturating_sub(unread.unwrap_or(0));
    }
}

/// The known entries around the one `at` a cookie: first those after it, then those before, nearest first.
pub(super) fn neighbours(entries: &Directory, at: Cookie) -> Vec<Entry> {
    let before = entries.known(Cookie::FIRST.min(at)..at).rev().take(NEIGHBOURS_REACH);
    entries.known(at.next()..Cookie::END).take(NEIGHBOURS_REACH).chain(before).collect()
}

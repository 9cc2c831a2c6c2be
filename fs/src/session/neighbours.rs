//! Guesses that a program which goes through a directory will want the next entries too, and gets
//! their leases and the data of small files in bulk. A guess that takes long is given up.

use std::sync::Arc;
use std::time::Duration;

use casfs_protocol::Inode;
use casfs_protocol::namespace::{Cookie, Entry, Kind};
use casfs_protocol::session::MAX_WAITING_REQUESTS;
use casfs_protocol::session::lease::{LeaseMode, LeaseRequest};
use tokio::sync::oneshot;

use super::{State, Txn};

const FIRST_WINDOW: usize = 32;
const MAX_WINDOW: usize = 1024;
/// A walk may skip this many entries.
const STRIDE: usize = 8;
const SMALL_FILE_BYTES: u64 = 256 << 10;
/// How far to look on either side of a small file, and how much to fetch at once.
const REACH: usize = 64;
const BATCH_BYTES: u64 = 2 << 20;
/// One file whose nodes are down holds up the others of its batch no longer than this.
const TIMEOUT: Duration = Duration::from_millis(500);
const MAX_CREDIT: usize = 256;

/// Follows the leases that have been missing in one directory.
#[derive(Default)]
pub(super) struct Walk {
    mode: LeaseMode,
    last_miss: Cookie,
    /// Leases have been requested for the entries before this.
    reached: Cookie,
    window: usize,
}

impl State {
    /// If `wants` continues a walk, asks for the same lease on the entries that come next.
    pub(super) fn lease_ahead_of(&mut self, wants: &LeaseRequest) -> Option<()> {
        let [(dir, name, mode @ (LeaseMode::Shared | LeaseMode::Exclusive))] = &wants.names[..] else {
            return None;
        };
        let inodes = &self.cache.inodes;
        let directory = &inodes.get(dir)?.directory;
        let (missed, walk) = (directory.get(name)??.cookie, &directory.walk);
        let goes_on = walk.mode == *mode && walk.last_miss < missed;
        let is_known = walk.mode == *mode && (walk.last_miss..walk.reached).contains(&missed);
        if is_known || self.leases.requests.len() >= MAX_WAITING_REQUESTS / 2 {
            return None;
        }
        let from = if goes_on { walk.reached } else { Cookie::FIRST.min(missed) };
        let window = match directory.known(from..missed).nth(STRIDE) {
            None if goes_on => (4 * walk.window).clamp(FIRST_WINDOW, MAX_WINDOW),
            // An exclusive lease costs the other mounts their caches, so it takes a second sign.
            None if *mode == LeaseMode::Shared => FIRST_WINDOW,
            _ => 0,
        };
        let next: Vec<_> = directory.known(missed..Cookie::END).take(1 + window).collect();
        let is_wanted = |entry: &&Entry| {
            (*mode == LeaseMode::Shared || entry.kind != Kind::Directory)
                && inodes.get(&entry.inode).is_none_or(|cached| cached.mode < *mode)
        };
        let inodes: Vec<_> = next.iter().filter(is_wanted).map(|entry| (entry.inode, *mode)).collect();
        let walk = Walk { mode: *mode, last_miss: missed, reached: next.last()?.cookie.next(), window };
        self.cache.inodes.get_mut(dir)?.directory.walk = walk;
        if inodes.len() > 1 {
            let wants = LeaseRequest {
                inodes: inodes.into_iter().collect(),
                speculative: true,
                ..LeaseRequest::default()
            };
            self.request(wants, oneshot::channel().0);
        }
        Some(())
    }
}

impl Txn<'_> {
    pub(crate) fn note_reached(&mut self, dir: Inode, Entry { inode, cookie, .. }: Entry) {
        self.state.cache.inodes.entry(inode).and_modify(|cached| cached.file.found_at = Some((dir, cookie)));
    }

    /// To be called when a file is read from its start. Each small file that was not cached earns
    /// one guess, and each right guess two more, so the waste stays in proportion to the use.
    pub(crate) fn fetch_neighbours(&mut self, inode: Inode, was_cached: bool) -> Option<()> {
        let State { cache, spec_credit, .. } = &mut *self.state;
        let cached = cache.inodes.get_mut(&inode).filter(|cached| cached.attr.size() <= SMALL_FILE_BYTES)?;
        let (credit, was_guessed) = (*spec_credit, std::mem::take(&mut cached.file.fetched_speculative));
        *spec_credit = MAX_CREDIT.min(credit + if was_guessed { 2 } else { usize::from(!was_cached) });
        let (dir, at) = cached.file.found_at.filter(|_| !was_cached && !was_guessed && credit > 0)?;
        let directory = &cache.inodes.get(&dir)?.directory;
        let before = directory.known(Cookie::FIRST.min(at)..at).rev().take(REACH);
        let near: Vec<_> = directory.known(at.next()..Cookie::END).take(REACH).chain(before).collect();

        let mut room = BATCH_BYTES.min(self.session.host.options.cache_bytes / 8);
        let (mut batch, mut files) = (Vec::new(), 0);
        for Entry { inode: other, .. } in near {
            let Some(cached) = self.state.cache.inodes.get(&other).filter(|_| other != inode) else {
                continue;
            };
            let size = cached.attr.size();
            if files == credit
                || size > SMALL_FILE_BYTES.min(room)
                || batch.iter().any(|(access, _): &(Arc<super::Access>, _)| access.inode == other)
            {
                continue;
            }
            let blocks = cached.file.extents.overlapping(0..u64::MAX).flat_map(|extent| extent.blocks());
            let blocks: Vec<_> = blocks.filter(|&block| self.is_worth_fetching(other, block)).collect();
            if !blocks.is_empty()
                && let Some(access) = self.try_access(other).map(Arc::new)
            {
                batch.extend(blocks.into_iter().map(|block| (access.clone(), block)));
                self.state
                    .cache
                    .inodes
                    .entry(other)
                    .and_modify(|cached| cached.file.fetched_speculative = true);
                (room, files) = (room - size, files + 1);
            }
        }
        if files > 0 {
            self.state.spec_credit -= files;
            self.read_ahead(batch, TIMEOUT);
        }
        Some(())
    }
}

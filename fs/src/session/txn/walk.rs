//! Fetches the listings of directories, and the leases on their entries, before a program gets to them.

use std::ops::Range;

use casfs_protocol::Inode;
use casfs_protocol::namespace::{Content, Cookie};
use casfs_protocol::session::lease::{LeaseMode, LeaseRequest};

use super::{State, Txn};
use crate::session::kernel;

/// A walk gets only this much of each directory in advance.
const ENTRIES_AHEAD: usize = 1024;

impl Txn<'_> {
    /// A program begins to list `dir`.
    pub(crate) fn note_walk(&mut self, dir: Inode, parent: Inode) {
        let State { prefetcher, metadata, .. } = &mut *self.state;
        prefetcher.walks.on_listed(dir, self.now);
        let Some(above) = metadata.get(parent).filter(|_| parent != dir) else { return };
        let Some((siblings, mode)) = prefetcher.walks.on_descent((parent, above.directory()), self.now)
        else {
            return;
        };
        for next in siblings.into_iter().filter(|&sibling| sibling != dir).chain([dir]) {
            if self.state.entry_count(next).is_some_and(|entries| entries <= ENTRIES_AHEAD as u64) {
                self.state.fetch_directory(next, mode);
            }
        }
    }

    pub(crate) fn note_rmdir(&mut self) {
        self.state.prefetcher.walks.on_rmdir(self.now);
    }
}

impl State {
    fn entry_count(&self, dir: Inode) -> Option<u64> {
        if let Content::Directory { entries, .. } = self.metadata.get(dir)?.attr().content {
            Some(entries)
        } else {
            None
        }
    }

    /// If `request` is one of many for single names of a directory, this fetches the rest. Their leases come too, unless the directory
    /// is being changed.
    pub(super) fn fetch_names_beside(&mut self, request: &LeaseRequest) {
        if let [(dir, ref name, LeaseMode::Shared)] = request.names[..]
            && let Some((cached, entries)) = self.metadata.get(dir).zip(self.entry_count(dir))
            && cached.directory().get(name).is_none()
            && let is_quiet = kernel::is_quiet(cached.attr().ctime, self.host.clock.wall())
            && (is_quiet || self.leases.mode(dir) == LeaseMode::Exclusive)
            && self.prefetcher.walks.on_unknown_name(dir, entries)
        {
            self.fetch_directory(dir, if is_quiet { LeaseMode::Shared } else { LeaseMode::Nothing });
        }
    }

    /// Fetches the listing of a leased directory, and leases of `mode` on it and on its entries.
    fn fetch_directory(&mut self, dir: Inode, mode: LeaseMode) {
        if let Some(listed_to) = self.metadata.get(dir).map(|cached| cached.directory().listed_to())
            && self.prefetcher.walks.wanted(dir) < mode.max(LeaseMode::Pin)
        {
            self.prefetcher.walks.want(dir, mode.max(LeaseMode::Pin));
            self.fetch_after(dir, Cookie::FIRST..listed_to);
        }
    }

    /// Goes on with a directory that is being fetched, of which `listed` has arrived.
    pub(super) fn fetch_after(&mut self, dir: Inode, listed: Range<Cookie>) {
        let mode = self.prefetcher.walks.wanted(dir);
        let Some(cached) =
            self.metadata.get(dir).filter(|_| mode > LeaseMode::Nothing && !self.leases.is_recalled(dir))
        else {
            return;
        };
        let entries = cached.directory().known(listed.clone()).take(ENTRIES_AHEAD).map(|entry| entry.inode);
        let lacking =
            entries.chain([dir]).filter(|&inode| mode >= LeaseMode::Shared && self.leases.mode(inode) < mode);
        let leases = LeaseRequest {
            inodes: lacking.map(|inode| (inode, mode)).collect(),
            speculative: true,
            ..LeaseRequest::default()
        };

        let listing = LeaseRequest {
            inodes: [(dir, LeaseMode::Shared)].into(),
            listing: Some((dir, listed.end)),
            ..LeaseRequest::default()
        };
        // Nobody may have to wait for this, or be expelled for it.
        let goes_on = listed.end != Cookie::END && self.is_within_turn(&listing);
        for (is_needed, request) in [(!leases.inodes.is_empty(), leases), (goes_on, listing)] {
            if is_needed && self.requests.has_room_to_speculate() {
                self.send_request(request, None);
            }
        }
    }
}

//! Turns the prefetcher's predictions into requests for the leases and blocks that are not here yet.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use casfs_protocol::namespace::{Entry, Refusal};
use casfs_protocol::session::lease::{LeaseMode, LeaseRequest};
use casfs_protocol::{BlockId, Inode};

use super::{State, Stop, Txn};
use crate::Handle;
use crate::session::data::Prefetch;
use crate::session::effects::Followup;
use crate::session::prefetch::{self, Budget, GUESS_TIMEOUT, SMALL_FILE_BYTES};
use crate::session::{Access, Session};

impl State {
    /// If `request` continues a scan of a directory, a speculative request for the entries that come next.
    pub(super) fn leases_ahead_of(&mut self, request: &LeaseRequest) -> Option<LeaseRequest> {
        let [(dir, ref name, mode @ (LeaseMode::Shared | LeaseMode::Exclusive))] = request.names[..] else {
            return None;
        };
        let entries = self.metadata.get(dir).filter(|_| self.requests.has_room_to_speculate())?.directory();
        let (missed, now) = (entries.get(name)??.cookie, self.host.clock.now());
        let mut next = self.prefetcher.on_lease_miss((dir, entries), missed, mode, now);
        next.retain(|entry| self.leases.mode(entry.inode) < mode);
        let inodes = next.iter().map(|entry| (entry.inode, mode)).collect();
        (next.len() > 1).then(|| LeaseRequest { inodes, speculative: true, ..LeaseRequest::default() })
    }
}

impl Txn<'_> {
    pub(crate) fn note_lookup(&mut self, dir: Inode, entry: Entry) {
        self.state.prefetcher.on_lookup(dir, entry);
    }

    /// Whether a block is neither here nor on its way, and the file's lease is staying.
    pub(crate) fn is_worth_fetching(&self, inode: Inode, block: BlockId) -> bool {
        let State { leases, data, writeback, .. } = &*self.state;
        leases.generation(inode).is_some_and(|generation| !data.cache.is_here_or_coming((generation, block)))
            && writeback.dirty_value(block).is_none()
            && !leases.is_recalled(inode)
    }

    /// Starts to load blocks into the cache, and gives up after `timeout`.
    pub(crate) fn prefetch(&mut self, blocks: Vec<(Arc<Access>, BlockId)>, timeout: Duration) {
        let fetch = Prefetch::new(&mut self.state.data.cache, blocks, timeout);
        self.state.effects.followups.push(Followup::Prefetch(fetch));
    }

    /// To be called before `bytes` of a file are written through `handle`. The blocks that later writes will need may
    /// be fetched meanwhile.
    pub(crate) fn prefetch_for_writer(
        &mut self,
        (inode, handle): (Inode, Handle),
        bytes: Range<u64>,
    ) -> Result<(), Stop> {
        let Session { host, block_bytes, .. } = &**self.session;
        if bytes.end >= self.peek(inode, LeaseMode::Exclusive)?.size() {
            return Ok(());
        }
        // The write needs its own extent, and those that follow come with it.
        self.mapped(inode, bytes.start / block_bytes)?;
        let State { metadata, leases, .. } = &*self.state;
        let (file, generation) = metadata.get(inode).zip(leases.generation(inode)).ok_or(Refusal::Gone)?;
        let coming = host.uses.lock().get(handle).map(|open| {
            open.write_ahead.note_lease(generation);
            open.write_ahead.observe(&bytes, *block_bytes, host.options.cache_bytes)
        });
        let mapped =
            coming.into_iter().flatten().filter_map(|index| Some((index, file.extents().map.block(index)?)));
        let wanted: Vec<_> = mapped.filter(|&(_, block)| self.is_worth_fetching(inode, block)).collect();
        // Each is locked by itself, since other writers may be at work between them.
        let locked = |(index, block)| Some((Arc::new(self.try_read(inode, index..index + 1)?), block));
        let batch: Vec<_> = wanted.into_iter().filter_map(locked).collect();
        if !batch.is_empty() {
            self.prefetch(batch, GUESS_TIMEOUT);
        }
        Ok(())
    }

    /// To be called when a file is read from its start. If it is small, its neighbours may be fetched too.
    pub(crate) fn prefetch_neighbours(&mut self, inode: Inode, was_cached: bool) {
        let Some((neighbours, mut left)) = self.neighbours_to_try(inode, was_cached) else { return };
        let mut batch: Vec<(Arc<Access>, BlockId)> = Vec::new();
        for Entry { inode: other, .. } in neighbours {
            let is_to_come = self.state.prefetcher.is_still_to_come(other, inode);
            let Some(file) = self.state.metadata.get(other).filter(|_| is_to_come) else { continue };
            let size = file.attr().size();
            let is_in_batch = || batch.iter().any(|(access, _)| access.inode == other);
            if left.files == 0 || size > SMALL_FILE_BYTES.min(left.bytes) || is_in_batch() {
                continue;
            }
            let blocks = file.extents().map.overlapping(0..u64::MAX).flat_map(|extent| extent.blocks());
            let blocks: Vec<_> = blocks.filter(|&block| self.is_worth_fetching(other, block)).collect();
            if !blocks.is_empty()
                && let Some(access) = self.try_read(other, 0..u64::MAX).map(Arc::new)
            {
                batch.extend(blocks.into_iter().map(|block| (access.clone(), block)));
                self.state.prefetcher.on_prefetched(other, size);
                left = Budget { files: left.files - 1, bytes: left.bytes - size };
            }
        }
        if !batch.is_empty() {
            self.prefetch(batch, GUESS_TIMEOUT);
        }
    }

    /// The entries beside a small file, and how much of them may be fetched.
    fn neighbours_to_try(&mut self, inode: Inode, was_cached: bool) -> Option<(Vec<Entry>, Budget)> {
        let State { metadata, prefetcher, .. } = &mut *self.state;
        metadata.get(inode).filter(|file| file.attr().size() <= SMALL_FILE_BYTES)?;
        let ((dir, at), budget) =
            prefetcher.on_small_read(inode, was_cached, self.session.host.options.cache_bytes)?;
        Some((prefetch::neighbours(metadata.get(dir)?.directory(), at), budget))
    }

    /// Whether the file's blocks should leave the cache once the kernel has their pages, to make room for its neighbours.
    pub(crate) fn leaves_blocks_to_kernel(&self, inode: Inode, size: u64) -> bool {
        // A mount that has the exclusive lease may well change them again.
        size <= SMALL_FILE_BYTES && self.state.leases.mode(inode) == LeaseMode::Shared
    }

    /// The right to read blocks of a file whose lease is held, if that needs no wait.
    fn try_read(&mut self, inode: Inode, blocks: Range<u64>) -> Option<Access> {
        let generation = self.state.leases.generation(inode)?;
        let io = self.state.data.io_lock(inode);
        Access::try_read((inode, generation), (io, blocks), || self.keep_lease(inode, LeaseMode::Shared))
    }
}

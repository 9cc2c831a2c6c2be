//! File data as the nodes have it: the block cache, loading and settling, and the objects that this mount
//! creates. Blocks that have changed are in [`super::writeback`] until they are durable.

mod cache;
mod completion;
mod io_lock;
mod load;
mod objects;
mod settle;

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use casfs_protocol::register::Tag;
use casfs_protocol::{BlockId, ClientId, Inode};

use self::cache::Confirmation;
pub(super) use self::cache::{BlockCache, Key};
pub(crate) use self::completion::PartialWrite;
pub(super) use self::completion::{Completed, Completion};
pub(super) use self::io_lock::IoLock;
use self::io_lock::{ALL_BLOCKS, IoGuard};
pub(super) use self::load::Prefetch;
pub(crate) use self::load::{LoadError, Piece};
use self::objects::Objects;
use super::LeaseGuard;
use super::leases::LeaseGeneration;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Intent {
    Read,
    Write,
}

/// The right to read or write a range of one file's blocks. While it lasts, nobody else changes those, and the file
/// does not shrink.
pub(crate) struct Access {
    pub(crate) inode: Inode,
    generation: LeaseGeneration,
    io: IoGuard,
    pub(crate) lease: LeaseGuard,
}

impl Access {
    /// The right to read `blocks`, if no write to them is under way. `lease` is called only then.
    pub(super) fn try_read(
        (inode, generation): (Inode, LeaseGeneration),
        (io, blocks): (Arc<IoLock>, Range<u64>),
        lease: impl FnOnce() -> LeaseGuard,
    ) -> Option<Self> {
        let io = io.try_lock(Intent::Read, blocks)?;
        Some(Self { inode, generation, io, lease: lease() })
    }

    /// Keeps the lease, but lets this mount's reads in while a writer waits for `event`.
    pub(super) async fn after(self, event: impl Future<Output = ()>) -> Self {
        let blocks = self.io.blocks();
        Self { io: self.io.relock(event, blocks).await, ..self }
    }

    /// If this does not cover `blocks`, it keeps the lease and waits for all blocks.
    pub(crate) async fn widened_to(self, blocks: Range<u64>) -> Self {
        if self.covers(blocks) {
            self
        } else {
            Self { io: self.io.relock(async {}, ALL_BLOCKS).await, ..self }
        }
    }

    pub(super) fn covers(&self, blocks: Range<u64>) -> bool {
        self.io.blocks().start <= blocks.start && blocks.end <= self.io.blocks().end
    }

    pub(super) fn may_write(&self) -> bool {
        self.io.intent() == Intent::Write
    }

    /// What a block of this file is cached under.
    pub(super) fn key(&self, block: BlockId) -> Key {
        (self.generation, block)
    }
}

pub(super) struct Data {
    pub(super) cache: BlockCache,
    pub(super) objects: Objects,
    io_locks: HashMap<Inode, Arc<IoLock>>,
    /// When each lease went from shared to exclusive, if it did.
    upgrades: HashMap<Inode, Confirmation>,
}

impl Data {
    pub(super) fn new(client: ClientId, cache_bytes: u64, block_bytes: u64) -> Self {
        let (cache, objects) = (BlockCache::new(cache_bytes, block_bytes), Objects::new(client));
        Self { cache, objects, io_locks: HashMap::new(), upgrades: HashMap::new() }
    }

    pub(super) fn on_upgrade(&mut self, inode: Inode) {
        self.objects.stop_filling(inode);
        self.upgrades.insert(inode, self.cache.next_confirmation());
    }

    /// Takes out the value of a block that is about to change, and its tag if no other mount can have written a higher one.
    pub(super) fn take_for_writing(
        &mut self,
        access: &Access,
        block: BlockId,
    ) -> (Option<Bytes>, Option<Tag>) {
        debug_assert!(access.covers(block.index..block.index + 1), "the block is not locked");
        let tag = self.known_tag(access, block);
        (self.cache.remove(access.key(block)), tag)
    }

    /// The tag that spares a query. A writer needs one that has been confirmed since the lease became exclusive.
    pub(super) fn known_tag(&self, access: &Access, block: BlockId) -> Option<Tag> {
        let upgraded = self.upgrades.get(&access.inode).filter(|_| access.may_write());
        self.cache.tag_since(access.key(block), upgraded.copied().unwrap_or_default())
    }

    pub(super) fn io_lock(&mut self, inode: Inode) -> Arc<IoLock> {
        self.io_locks.entry(inode).or_default().clone()
    }

    /// The inode's lease has gone back. Its cached blocks serve again only if their tags turn out to be the same.
    pub(super) fn forget(&mut self, inode: Inode) {
        self.io_locks.remove(&inode);
        self.upgrades.remove(&inode);
        self.objects.stop_filling(inode);
    }
}

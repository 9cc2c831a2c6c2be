//! File data as the nodes have it: the block cache, loading and settling, and the objects that this mount
//! creates. Blocks that have changed are in [`super::writeback`] until they are durable.

mod cache;
mod load;
mod objects;

use std::collections::HashMap;
use std::sync::Arc;

use casfs_protocol::{BlockId, ClientId, Inode};
use tokio::sync::{OwnedRwLockReadGuard, OwnedRwLockWriteGuard, RwLock};

pub(super) use self::cache::{BlockCache, Key};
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

/// Makes one file's reads and writes atomic with respect to each other on this mount.
pub(super) type IoLock = Arc<RwLock<()>>;

enum IoGuard {
    Read { _held: OwnedRwLockReadGuard<()> },
    Write(OwnedRwLockWriteGuard<()>),
}

/// The right to read or write one file's blocks. While it lasts, nobody else changes the file's data.
pub(crate) struct Access {
    pub(crate) inode: Inode,
    generation: LeaseGeneration,
    io: IoGuard,
    pub(crate) lease: LeaseGuard,
}

impl Access {
    /// The right to read, if no write is under way. `lease` is called only then.
    pub(super) fn try_read(
        (inode, generation): (Inode, LeaseGeneration),
        io: IoLock,
        lease: impl FnOnce() -> LeaseGuard,
    ) -> Option<Self> {
        let io = IoGuard::Read { _held: io.try_read_owned().ok()? };
        Some(Self { inode, generation, io, lease: lease() })
    }

    /// Keeps the lease, but lets this mount's reads in while a writer waits for `event`.
    pub(super) async fn after(self, event: impl Future<Output = ()>) -> Self {
        let IoGuard::Write(held) = self.io else { return self };
        let lock = OwnedRwLockWriteGuard::rwlock(&held).clone();
        drop(held);
        event.await;
        Self { io: IoGuard::Write(lock.write_owned().await), ..self }
    }

    pub(super) fn may_write(&self) -> bool {
        matches!(self.io, IoGuard::Write(_))
    }

    /// What a block of this file is cached under.
    pub(super) fn key(&self, block: BlockId) -> Key {
        (self.generation, block)
    }
}

pub(super) struct Data {
    pub(super) cache: BlockCache,
    pub(super) objects: Objects,
    io_locks: HashMap<Inode, IoLock>,
}

impl Data {
    pub(super) fn new(client: ClientId, cache_bytes: u64, block_bytes: u64) -> Self {
        let (cache, objects) = (BlockCache::new(cache_bytes, block_bytes), Objects::new(client));
        Self { cache, objects, io_locks: HashMap::new() }
    }

    pub(super) fn io_lock(&mut self, inode: Inode) -> IoLock {
        self.io_locks.entry(inode).or_default().clone()
    }

    /// The inode's lease has gone back. Its cached blocks can no longer be found, and age out.
    pub(super) fn forget(&mut self, inode: Inode) {
        self.io_locks.remove(&inode);
        self.objects.stop_filling(inode);
    }
}

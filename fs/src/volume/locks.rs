//! Byte-range locks, across all mounts.

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use casfs_protocol::Inode;
use casfs_protocol::namespace::Refusal;
use casfs_protocol::session::LockMode;
use casfs_protocol::session::lock::{Lock, LockKind, LockOwner};

use super::Volume;
use crate::session::Session;
use crate::{Error, Handle};

/// The kernel sends the release that drops a `flock` lock only after `close` has returned. So a request
/// that meets a whole-file lock is tried once more after this long.
const RELEASE_LAG: Duration = Duration::from_millis(20);

impl Volume {
    /// Tests for, takes or gives up a lock. Returns the lock that is in the way, if one is.
    ///
    /// To stop a wait, let `interrupt` resolve with the error to return. If the call is dropped
    /// instead, the lock may still be granted.
    pub async fn lock(
        &self,
        handle: Handle,
        lock: Lock,
        mode: LockMode,
        interrupt: impl Future<Output = Error>,
    ) -> Result<Option<Lock>, Error> {
        if lock.first > lock.last {
            Err(Refusal::Invalid)?;
        }
        let mut interrupt = std::pin::pin!(interrupt);
        loop {
            let session = tokio::select! { biased; session = self.session() => session?, cause = &mut interrupt => return Err(cause) };
            let inode = {
                let mut uses = self.0.host.uses.lock();
                let open = uses.get(handle)?;
                open.lock_owners
                    .extend((mode != LockMode::Test && lock.kind != LockKind::Unlock).then_some(lock.owner));
                open.inode
            };
            match session.lock(inode, lock, mode, &mut interrupt).await {
                Err(Error::Expelled) => {}
                result => return result,
            }
        }
    }

    /// Takes or gives up a lock for a program. `interrupt` is as for [`Volume::lock`].
    pub(crate) async fn set_lock<F: Future<Output = Error>>(
        &self,
        handle: Handle,
        lock: Lock,
        mode: LockMode,
        interrupt: impl Fn() -> F,
    ) -> Result<(), Error> {
        let mut conflict = self.lock(handle, lock, mode, interrupt()).await?;
        if conflict.is_some_and(|other| other.first == 0 && other.last >= i64::MAX as u64) {
            tokio::time::sleep(RELEASE_LAG).await;
            conflict = self.lock(handle, lock, mode, interrupt()).await?;
        }
        if conflict.is_some() {
            return Err(Error::Locked);
        }
        let inode = self.0.host.uses.lock().inode_of(handle)?;
        if lock.kind != LockKind::Unlock && self.0.host.uses.lock().had_pages(inode) {
            // A mapping is to reach what the last holder has added to the file. The lock is held in any case.
            tokio::select! { biased; _ = self.refresh_kernel(inode) => {}, _ = interrupt() => {} }
        }
        Ok(())
    }

    pub(super) async fn unlock_all(
        &self,
        session: &Arc<Session>,
        inode: Inode,
        owner: LockOwner,
    ) -> Result<(), Error> {
        self.0.host.uses.lock().forget_lock_owner(inode, owner);
        if session.holds_locks(inode, owner) {
            session.lock(inode, Lock::unlock_all(owner), LockMode::Try, pending()).await?;
        }
        Ok(())
    }
}

//! Byte-range locks, across all mounts.

use std::future::pending;

use casfs_protocol::Inode;
use casfs_protocol::namespace::Refusal;
use casfs_protocol::session::lock::{Lock, LockKind, LockOwner};
use casfs_protocol::session::{LockAnswer, LockMode};

use super::Volume;
use crate::session::Session;
use crate::{Error, Handle};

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
            return match session.lock(inode, lock, mode, &mut interrupt).await {
                Err(Error::Expelled) => continue,
                Err(error) => Err(error),
                Ok(LockAnswer::Clear | LockAnswer::Delegated) => Ok(None),
                Ok(LockAnswer::Conflict(other)) => Ok(Some(other)),
                Ok(LockAnswer::Deadlock) => Err(Error::Deadlock),
                Ok(LockAnswer::TooMany) => Err(Error::TooManyLocks),
                Ok(LockAnswer::Cancelled) => Err(Error::Interrupted),
            };
        }
    }

    pub(super) async fn unlock_all(
        &self,
        session: &Session,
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

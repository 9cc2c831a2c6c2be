//! One call for a lock, from the request to its answer.

use std::sync::Arc;

use casfs_protocol::Inode;
use casfs_protocol::session::lock::{Lock, LockKind, LockOwner};
use casfs_protocol::session::{LockAnswer, LockMode, LockRequest};
use tokio::sync::oneshot;

use super::Admission;
use crate::Error;
use crate::session::Session;

impl Session {
    /// Returns the lock that is in the way, if one is.
    ///
    /// Once `interrupt` resolves, the request is withdrawn if it has not been granted. An unlock is never
    /// withdrawn, though its caller may stop waiting.
    pub(crate) async fn lock(
        self: &Arc<Self>,
        inode: Inode,
        lock: Lock,
        mode: LockMode,
        interrupt: impl Future<Output = Error>,
    ) -> Result<Option<Lock>, Error> {
        let mut request = LockRequest { inode, lock, mode, wants_delegation: false };
        let local = self.state().lock_locally(&mut request);
        let answer = match local {
            Some(answer) => answer,
            None => self.ask_for_lock(request, interrupt).await?,
        };
        match answer {
            LockAnswer::Clear | LockAnswer::Delegated => Ok(None),
            LockAnswer::Conflict(other) => Ok(Some(other)),
            LockAnswer::Deadlock => Err(Error::Deadlock),
            LockAnswer::TooMany => Err(Error::TooManyLocks),
            LockAnswer::Cancelled => Err(Error::Interrupted),
        }
    }

    async fn ask_for_lock(
        self: &Arc<Self>,
        request: LockRequest,
        interrupt: impl Future<Output = Error>,
    ) -> Result<LockAnswer, Error> {
        let (waiter, mut answered) = oneshot::channel();
        let mut waiter = Some(waiter);
        let sent = self.until(|state| match state.lock_admission(&request) {
            Admission::Now => Some(Some(state.request_lock(request, waiter.take()?))),
            Admission::Later => None,
            Admission::Never => Some(None),
        });
        let Some(id) = sent.await? else { return Ok(LockAnswer::TooMany) };
        let cause = tokio::select! {
            biased;
            answer = &mut answered => return answer.map_err(|_| Error::Expelled),
            cause = interrupt => cause,
        };
        if request.lock.kind == LockKind::Unlock {
            return Err(cause);
        }
        self.state().cancel_lock(id);
        answered.await.ok().filter(|answer| *answer != LockAnswer::Cancelled).ok_or(cause)
    }

    pub(crate) fn holds_locks(self: &Arc<Self>, inode: Inode, owner: LockOwner) -> bool {
        self.state().holds_locks(inode, owner)
    }
}

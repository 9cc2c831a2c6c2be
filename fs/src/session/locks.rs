//! This mount's locks. The leader decides; the copy here is for restating them, and never claims
//! more than the leader may still have on record.

use std::collections::{BTreeMap, BTreeSet};

use casfs_protocol::lock::{Lock, LockKind, LockOwner, LockTable};
use casfs_protocol::session::{LockAnswer, LockMode, LockRequest, MAX_WAITING_REQUESTS, ToLeader};
use casfs_protocol::{Inode, RequestId};
use tokio::sync::oneshot;

use super::{Line, Session, State};
use crate::Error;

struct Pending {
    request: LockRequest,
    answer: oneshot::Sender<LockAnswer>,
    cancelled: bool,
    /// Locks were given up for it. Unless it is granted in the end, their owner does not know that.
    has_weakened: bool,
}

#[derive(Default)]
pub(super) struct Locks {
    held: LockTable,
    pending: BTreeMap<RequestId, Pending>,
}

impl Locks {
    pub(super) fn locked_inodes(&self) -> BTreeSet<Inode> {
        self.held.all().map(|(inode, _)| inode).collect()
    }

    pub(super) fn held(&self) -> Vec<(Inode, Lock)> {
        self.held.all().collect()
    }

    pub(super) fn ask_again(&self, line: &mut Line) {
        self.pending
            .iter()
            .for_each(|(&id, pending)| line.send(ToLeader::Lock { id, request: pending.request }));
    }
}

impl Session {
    /// Asks the leader. Once `interrupt` resolves, the request is withdrawn if it has not been granted.
    /// An unlock is never withdrawn, though its caller may stop waiting.
    pub(crate) async fn lock(
        &self,
        request: LockRequest,
        interrupt: impl Future<Output = Error>,
    ) -> Result<LockAnswer, Error> {
        let (answer, mut answered) = oneshot::channel();
        let mut pending = Some(Pending { request, answer, cancelled: false, has_weakened: false });
        let is_unlock = request.lock.kind == LockKind::Unlock;
        let submitted = self.until(|State { locks, line, .. }| {
            if locks.pending.len() >= MAX_WAITING_REQUESTS && !is_unlock {
                return Some(None);
            }
            let pending = pending.take_if(|_| locks.pending.len() < 2 * MAX_WAITING_REQUESTS)?;
            let id = line.new_request();
            locks.pending.insert(id, pending);
            line.send(ToLeader::Lock { id, request });
            Some(Some(id))
        });
        let Some(id) = submitted.await? else { return Ok(LockAnswer::TooMany) };
        let cause = tokio::select! {
            biased;
            answer = &mut answered => return answer.map_err(|_| Error::Expelled),
            cause = interrupt => cause,
        };
        if is_unlock {
            return Err(cause);
        }
        self.withdraw(id);
        answered.await.ok().filter(|answer| *answer != LockAnswer::Cancelled).ok_or(cause)
    }

    fn withdraw(&self, id: RequestId) {
        let State { locks, line, .. } = &mut *self.state.lock();
        locks.pending.entry(id).and_modify(|pending| pending.cancelled = true);
        line.send(ToLeader::CancelLock { id });
        if line.outbox.is_none() {
            self.hang_up_locks(locks);
        }
    }

    /// The stream has ended, and any unanswered request may or may not have been carried out.
    pub(super) fn hang_up_locks(&self, locks: &mut Locks) {
        for pending in locks.pending.values_mut().filter(|pending| pending.request.mode != LockMode::Test) {
            pending.has_weakened |=
                locks.held.weaken(pending.request.inode, self.client, pending.request.lock);
        }
        locks
            .pending
            .extract_if(.., |_, pending| pending.cancelled)
            .for_each(|(_, pending)| self.conclude(pending, LockAnswer::Cancelled));
    }

    fn conclude(&self, pending: Pending, answer: LockAnswer) {
        if pending.has_weakened && answer != LockAnswer::Clear {
            self.host.uses.lock().lose(&BTreeSet::new(), &[pending.request.inode].into());
        }
        let _ = pending.answer.send(answer);
        self.changed.notify_waiters();
    }

    pub(crate) fn holds_locks(&self, inode: Inode, owner: LockOwner) -> bool {
        self.state.lock().locks.held.on(inode).any(|(_, lock)| lock.owner == owner)
    }

    pub(super) fn on_lock_answer(&self, state: &mut State, id: RequestId, answer: LockAnswer) {
        if let Some(pending @ Pending { request, .. }) = state.locks.pending.remove(&id) {
            if answer == LockAnswer::Clear && request.mode != LockMode::Test {
                state.locks.held.set(request.inode, self.client, request.lock);
            }
            self.conclude(pending, answer);
        }
    }
}

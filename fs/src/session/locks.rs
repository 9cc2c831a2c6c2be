//! This mount's locks. The leader decides; the copy here is for reclaiming them, and never claims
//! more than the leader may still have on record.
//!
//! A mount that locks one file again and again, as a database does, borrows its locks. It then grants
//! what meets no conflict by itself, until the leader recalls them, they go unused, or the stream ends.

use std::collections::{BTreeMap, BTreeSet};

use casfs_protocol::session::lock::{Lock, LockKind, LockOwner, LockTable};
use casfs_protocol::session::{LockAnswer, LockMode, LockRequest, MAX_WAITING_REQUESTS, ToLeader};
use casfs_protocol::{Inode, RequestId};
use tokio::sync::oneshot;

use super::{Line, Session, State};
use crate::Error;

/// Between two renewals, this many calls on one file make it worth borrowing.
const CALLS_BEFORE_BORROWING: u32 = 16;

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
    borrowed: BTreeSet<Inode>,
    /// Since the last renewal.
    calls: BTreeMap<Inode, u32>,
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

impl State {
    pub(super) fn return_locks(&mut self, inode: Inode) {
        if self.locks.borrowed.remove(&inode) {
            self.locks.calls.remove(&inode);
            self.line.send(ToLeader::ReturnLocks(
                inode,
                self.locks.held.on(inode).map(|(_, lock)| lock).collect(),
            ));
        }
    }

    /// To be called with each renewal.
    pub(super) fn return_idle_locks(&mut self) {
        let calls = std::mem::take(&mut self.locks.calls);
        let idle: Vec<_> =
            self.locks.borrowed.iter().filter(|inode| !calls.contains_key(inode)).copied().collect();
        idle.into_iter().for_each(|inode| self.return_locks(inode));
    }
}

impl Session {
    /// Answers the request without the leader, if it can. If not, it may have it ask for a loan.
    fn lock_here(&self, request: &mut LockRequest) -> Option<LockAnswer> {
        let (State { locks, valid_until, .. }, LockRequest { inode, lock, mode, .. }) =
            (&mut *self.state.lock(), *request);
        // The leader does not count what it has lent.
        if mode != LockMode::Test && !locks.held.has_room_for(inode, self.client, lock) {
            return Some(LockAnswer::TooMany);
        }
        let calls = locks.calls.entry(inode).or_default();
        *calls = calls.saturating_add(1);
        request.wants_delegation = *calls >= CALLS_BEFORE_BORROWING;
        let is_clear = locks.borrowed.contains(&inode)
            && self.host.clock.now() < *valid_until
            && locks.pending.values().all(|pending| pending.request.inode != inode)
            && locks.held.conflicts(inode, self.client, lock).next().is_none();
        if is_clear && mode != LockMode::Test {
            locks.held.set(inode, self.client, lock);
        }
        is_clear.then_some(LockAnswer::Clear)
    }

    /// Once `interrupt` resolves, the request is withdrawn if it has not been granted.
    /// An unlock is never withdrawn, though its caller may stop waiting.
    pub(crate) async fn lock(
        &self,
        inode: Inode,
        lock: Lock,
        mode: LockMode,
        interrupt: impl Future<Output = Error>,
    ) -> Result<LockAnswer, Error> {
        let mut request = LockRequest { inode, lock, mode, wants_delegation: false };
        if let Some(answer) = self.lock_here(&mut request) {
            return Ok(answer);
        }
        let (answer, mut answered) = oneshot::channel();
        let mut pending = Some(Pending { request, answer, cancelled: false, has_weakened: false });
        let is_unlock = lock.kind == LockKind::Unlock;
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
        locks.borrowed.clear();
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
        if pending.has_weakened && !answer.is_clear() {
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
            state.locks.borrowed.extend((answer == LockAnswer::Delegated).then_some(request.inode));
            if answer.is_clear() && request.mode != LockMode::Test {
                state.locks.held.set(request.inode, self.client, request.lock);
            }
            self.conclude(pending, answer);
        }
    }
}

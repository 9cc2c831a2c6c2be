//! This mount's file locks. The leader decides them. The copy here is for reclaiming them on a new stream,
//! and never claims more than the leader may still have on record.
//!
//! A mount that locks one file again and again, as a database does, gets a delegation for it. It then grants
//! what meets no conflict by itself, until the leader recalls the delegation, it goes unused, or the stream ends.

mod call;

use std::collections::{BTreeMap, BTreeSet};

use casfs_protocol::session::lock::{Lock, LockKind, LockOwner, LockTable};
use casfs_protocol::session::{LockAnswer, LockMode, LockRequest, MAX_WAITING_REQUESTS, ToLeader};
use casfs_protocol::{ClientId, Inode, RequestId};
use tokio::sync::oneshot;

/// Between two renewals, this many calls on one file make a delegation worth asking for.
const CALLS_BEFORE_DELEGATION: u32 = 16;

struct Pending {
    request: LockRequest,
    waiter: oneshot::Sender<LockAnswer>,
    is_cancelled: bool,
    /// Whether its owner's locks were weakened on the assumption that it had been carried out.
    has_weakened: bool,
}

impl Pending {
    fn end(self, answer: LockAnswer) -> Ended {
        let lost_locks_on = (self.has_weakened && !answer.is_clear()).then_some(self.request.inode);
        Ended { waiter: self.waiter, answer, lost_locks_on }
    }
}

/// A request that is over.
pub(super) struct Ended {
    pub(super) waiter: oneshot::Sender<LockAnswer>,
    pub(super) answer: LockAnswer,
    /// A file on which the owner holds less than it believes.
    pub(super) lost_locks_on: Option<Inode>,
}

/// Whether a request can be sent to the leader.
#[derive(Clone, Copy)]
pub(super) enum Admission {
    Now,
    Later,
    Never,
}

pub(super) struct Locks {
    client: ClientId,
    held: LockTable,
    pending: BTreeMap<RequestId, Pending>,
    delegated: BTreeSet<Inode>,
    calls_since_renewal: BTreeMap<Inode, u32>,
}

impl Locks {
    pub(super) fn new(client: ClientId) -> Self {
        let (held, pending, delegated, calls_since_renewal) = Default::default();
        Self { client, held, pending, delegated, calls_since_renewal }
    }

    pub(super) fn held(&self) -> impl Iterator<Item = (Inode, Lock)> {
        self.held.all()
    }

    pub(super) fn are_held_by(&self, inode: Inode, owner: LockOwner) -> bool {
        self.held.on(inode).any(|(_, lock)| lock.owner == owner)
    }

    /// Answers the request without the leader, if that is possible. If not, it may mark the request as one
    /// that asks for a delegation. A delegation holds only while `leases_are_valid`.
    pub(super) fn try_locally(
        &mut self,
        request: &mut LockRequest,
        leases_are_valid: bool,
    ) -> Option<LockAnswer> {
        let LockRequest { inode, lock, mode, .. } = *request;
        // The leader cannot count the locks under a delegation, so the limit is checked here too.
        if mode != LockMode::Test && !self.held.has_room_for(inode, self.client, lock) {
            return Some(LockAnswer::TooMany);
        }
        let calls = self.calls_since_renewal.entry(inode).or_default();
        *calls = calls.saturating_add(1);
        request.wants_delegation = *calls >= CALLS_BEFORE_DELEGATION;
        let is_clear = self.delegated.contains(&inode)
            && leases_are_valid
            && self.pending.values().all(|pending| pending.request.inode != inode)
            && self.held.conflicts(inode, self.client, lock).next().is_none();
        if is_clear && mode != LockMode::Test {
            self.held.set(inode, self.client, lock);
        }
        is_clear.then_some(LockAnswer::Clear)
    }

    /// Unlocks are never refused. They have room of their own, and wait when that is full too.
    pub(super) fn admission(&self, request: &LockRequest) -> Admission {
        match self.pending.len() {
            waiting if waiting < MAX_WAITING_REQUESTS => Admission::Now,
            _ if request.lock.kind != LockKind::Unlock => Admission::Never,
            waiting if waiting < 2 * MAX_WAITING_REQUESTS => Admission::Now,
            _ => Admission::Later,
        }
    }

    /// Returns the message to send.
    pub(super) fn add(
        &mut self,
        id: RequestId,
        request: LockRequest,
        waiter: oneshot::Sender<LockAnswer>,
    ) -> ToLeader {
        self.pending.insert(id, Pending { request, waiter, is_cancelled: false, has_weakened: false });
        ToLeader::Lock { id, request }
    }

    /// Returns the message to send.
    pub(super) fn cancel(&mut self, id: RequestId) -> ToLeader {
        self.pending.entry(id).and_modify(|pending| pending.is_cancelled = true);
        ToLeader::CancelLock { id }
    }

    /// The messages that repeat all requests on a new stream.
    pub(super) fn repeat(&self) -> impl Iterator<Item = ToLeader> {
        self.pending.iter().map(|(&id, pending)| ToLeader::Lock { id, request: pending.request })
    }

    pub(super) fn on_answer(&mut self, id: RequestId, answer: LockAnswer) -> Option<Ended> {
        let pending = self.pending.remove(&id)?;
        let LockRequest { inode, lock, mode, .. } = pending.request;
        self.delegated.extend((answer == LockAnswer::Delegated).then_some(inode));
        if answer.is_clear() && mode != LockMode::Test {
            self.held.set(inode, self.client, lock);
        }
        Some(pending.end(answer))
    }

    /// The stream has ended, and any unanswered request may or may not have been carried out. So the locks
    /// that it would give up are given up. Returns the requests that had been cancelled.
    pub(super) fn on_stream_closed(&mut self) -> Vec<Ended> {
        self.delegated.clear();
        for pending in self.pending.values_mut().filter(|pending| pending.request.mode != LockMode::Test) {
            pending.has_weakened |=
                self.held.weaken(pending.request.inode, self.client, pending.request.lock);
        }
        let cancelled = self.pending.extract_if(.., |_, pending| pending.is_cancelled);
        cancelled.map(|(_, pending)| pending.end(LockAnswer::Cancelled)).collect()
    }

    /// Returns the message that gives the file's delegation back, if there is one.
    pub(super) fn return_delegation(&mut self, inode: Inode) -> Option<ToLeader> {
        self.delegated.take(&inode)?;
        self.calls_since_renewal.remove(&inode);
        Some(ToLeader::ReturnLocks(inode, self.held.on(inode).map(|(_, lock)| lock).collect()))
    }

    /// To be called with each renewal. Returns the messages to send.
    pub(super) fn return_idle_delegations(&mut self) -> Vec<ToLeader> {
        let calls = std::mem::take(&mut self.calls_since_renewal);
        let idle: Vec<_> =
            self.delegated.iter().filter(|inode| !calls.contains_key(inode)).copied().collect();
        idle.into_iter().filter_map(|inode| self.return_delegation(inode)).collect()
    }
}

//! Connects the file locks to the leader's stream, and to the open files that lose them.

use std::collections::BTreeSet;

use casfs_protocol::session::lock::LockOwner;
use casfs_protocol::session::{LockAnswer, LockRequest};
use casfs_protocol::{Inode, RequestId};
use tokio::sync::oneshot;

use super::State;
use crate::Error;
use crate::session::effects::Followup;
use crate::session::locks::{Admission, Ended};

impl State {
    pub(in crate::session) fn holds_locks(&self, inode: Inode, owner: LockOwner) -> bool {
        self.locks.are_held_by(inode, owner)
    }

    pub(in crate::session) fn lock_locally(&mut self, request: &mut LockRequest) -> Option<LockAnswer> {
        self.locks.try_locally(request, self.leases.are_valid(self.now()))
    }

    pub(in crate::session) fn lock_admission(&self, request: &LockRequest) -> Admission {
        self.locks.admission(request)
    }

    pub(in crate::session) fn request_lock(
        &mut self,
        request: LockRequest,
        waiter: oneshot::Sender<LockAnswer>,
    ) -> RequestId {
        let id = self.link.new_request();
        self.effects.send(self.locks.add(id, request, waiter));
        id
    }

    pub(in crate::session) fn cancel_lock(&mut self, id: RequestId) {
        self.effects.send(self.locks.cancel(id));
        if !self.link.is_open() {
            self.hang_up_locks();
        }
    }

    pub(in crate::session) fn on_lock_answer(&mut self, id: RequestId, answer: LockAnswer) {
        self.locks.on_answer(id, answer).into_iter().for_each(|ended| self.answer_lock(ended));
    }

    pub(in crate::session) fn on_lock_recall(&mut self, inode: Inode) {
        self.locks.return_delegation(inode).into_iter().for_each(|message| self.effects.send(message));
    }

    pub(super) fn hang_up_locks(&mut self) {
        self.locks.on_stream_closed().into_iter().for_each(|ended| self.answer_lock(ended));
    }

    fn answer_lock(&mut self, Ended { waiter, answer, lost_locks_on }: Ended) {
        if let Some(inode) = lost_locks_on {
            self.host.uses.lock().lose(&BTreeSet::new(), &[inode].into(), Error::Expelled);
        }
        self.effects.followups.push(Followup::AnswerLock(waiter, answer));
        self.effects.wake_waiters = true;
    }
}

//! The leader's side of locks: who holds what, and who waits.

use std::collections::{BTreeSet, VecDeque};

use crate::lock::{Lock, LockTable, MAX_LOCKS_PER_CLIENT};
use crate::session::{LockAnswer, LockMode, LockRequest};
use crate::{ClientId, Inode, RequestId};

#[derive(Debug, Default)]
pub struct LockQueue {
    held: LockTable,
    waiting: VecDeque<(ClientId, RequestId, LockRequest)>,
    blockers: BTreeSet<ClientId>,
}

impl LockQueue {
    pub fn request(&mut self, client: ClientId, id: RequestId, request: LockRequest) {
        self.waiting.push_back((client, id, request));
    }

    pub fn waiting_requests(&self, client: ClientId) -> usize {
        self.waiting.iter().filter(|(waiter, ..)| *waiter == client).count()
    }

    /// Returns whether the request was still waiting.
    pub fn cancel(&mut self, client: ClientId, id: RequestId) -> bool {
        let at = self.waiting.iter().position(|&(waiter, waiting, _)| (waiter, waiting) == (client, id));
        at.and_then(|at| self.waiting.remove(at)).is_some()
    }

    pub fn cancel_requests(&mut self, client: ClientId) {
        self.waiting.retain(|(waiter, ..)| *waiter != client);
    }

    pub fn forget(&mut self, client: ClientId) {
        self.cancel_requests(client);
        self.held.forget(client);
    }

    /// Records a lock that a client has restated.
    pub fn record(&mut self, client: ClientId, inode: Inode, lock: Lock) {
        self.held.add(inode, client, lock);
    }

    /// The clients whose locks others are waiting for.
    pub fn blockers(&self) -> &BTreeSet<ClientId> {
        &self.blockers
    }

    /// Answers what can be answered. A request that meets only the locks of lapsed clients waits for
    /// their expulsion, whatever its mode.
    pub fn decide(
        &mut self,
        has_lapsed: impl Fn(ClientId) -> bool,
    ) -> Vec<(ClientId, RequestId, LockAnswer)> {
        let mut answers = Vec::new();
        loop {
            let answered = answers.len();
            self.blockers.clear();
            for (client, id, request) in std::mem::take(&mut self.waiting) {
                match self.answer(client, request, &has_lapsed) {
                    Some(answer) => answers.push((client, id, answer)),
                    None => self.waiting.push_back((client, id, request)),
                }
            }
            // A later request may have freed what an earlier one waits for.
            if answers.len() == answered || self.waiting.is_empty() {
                return answers;
            }
        }
    }

    /// Whether the owners in the way are themselves waiting, through earlier requests, for this one.
    fn closes_a_cycle(&self, client: ClientId, request: LockRequest) -> bool {
        let (mut visited, mut to_follow) = (BTreeSet::new(), vec![(client, request)]);
        while let Some((waiter, LockRequest { inode, lock, .. })) = to_follow.pop() {
            for holder in self.held.conflicts(inode, waiter, lock).map(|(holder, held)| (holder, held.owner))
            {
                if holder == (client, request.lock.owner) {
                    return true;
                }
                if visited.insert(holder) {
                    let its_own = self
                        .waiting
                        .iter()
                        .filter(|(other, _, wanted)| (*other, wanted.lock.owner) == holder);
                    to_follow.extend(its_own.map(|&(other, _, wanted)| (other, wanted)));
                }
            }
        }
        false
    }

    fn answer(
        &mut self,
        client: ClientId,
        request: LockRequest,
        has_lapsed: impl Fn(ClientId) -> bool,
    ) -> Option<LockAnswer> {
        let LockRequest { inode, lock, mode } = request;
        let conflicts: Vec<_> = self.held.conflicts(inode, client, lock).collect();
        if conflicts.is_empty() {
            if mode != LockMode::Test {
                if self.held.count(client) >= MAX_LOCKS_PER_CLIENT
                    && self.held.may_add_range(inode, client, lock)
                {
                    return Some(LockAnswer::TooMany);
                }
                self.held.set(inode, client, lock);
            }
            return Some(LockAnswer::Clear);
        }
        match conflicts.iter().find(|(holder, _)| !has_lapsed(*holder)) {
            Some(&(holder, held)) if mode != LockMode::Wait => {
                Some(LockAnswer::Conflict(Lock { pid: if holder == client { held.pid } else { 0 }, ..held }))
            }
            _ if mode == LockMode::Wait && self.closes_a_cycle(client, request) => Some(LockAnswer::Deadlock),
            _ => {
                self.blockers.extend(conflicts.iter().map(|(holder, _)| *holder));
                None
            }
        }
    }
}

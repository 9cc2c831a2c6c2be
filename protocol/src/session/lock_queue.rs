//! The leader's side of locks: who holds what, and who waits.
//!
//! The locks of an inode that only one client uses can be delegated to it. It then decides them alone,
//! and any request that reaches the leader waits until it has given them back.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use crate::session::lock::{Lock, LockTable, MAX_LOCKS_PER_CLIENT};
use crate::session::{LockAnswer, LockMode, LockRequest};
use crate::{ClientId, Inode, RequestId};

const MAX_DELEGATIONS: usize = 65_536;

#[derive(Debug)]
struct Delegation {
    client: ClientId,
    is_recalled: bool,
}

#[derive(Debug, Default)]
pub struct LockQueue {
    /// Has no entry for an inode whose locks are delegated.
    held: LockTable,
    delegations: BTreeMap<Inode, Delegation>,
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
        self.delegations.retain(|_, delegation| delegation.client != client);
    }

    /// Records a lock that a client has reclaimed.
    pub fn record(&mut self, client: ClientId, inode: Inode, lock: Lock) {
        self.held.add(inode, client, lock);
    }

    /// Ends a delegation. Returns whether the client had it, and has kept within bounds.
    pub fn take_back(&mut self, client: ClientId, inode: Inode, locks: Vec<Lock>) -> bool {
        let is_sound = self.delegations.get(&inode).is_some_and(|delegation| delegation.client == client)
            && self.held.count(client) + locks.len() <= 2 * MAX_LOCKS_PER_CLIENT;
        if is_sound {
            self.delegations.remove(&inode);
            locks.into_iter().for_each(|lock| self.record(client, inode, lock));
        }
        is_sound
    }

    /// The delegations that requests wait for, each once. To be sent after the answers.
    pub fn recalls(&mut self) -> Vec<(ClientId, Inode)> {
        let recall = |(_, _, request): &(_, _, LockRequest)| {
            let delegation = self.delegations.get_mut(&request.inode)?;
            (!std::mem::replace(&mut delegation.is_recalled, true))
                .then_some((delegation.client, request.inode))
        };
        self.waiting.iter().filter_map(recall).collect()
    }

    /// The clients whose locks others are waiting for.
    pub fn blockers(&self) -> &BTreeSet<ClientId> {
        &self.blockers
    }

    /// Answers what can be answered. A request that meets only the locks of expired clients waits for
    /// their expulsion, whatever its mode.
    pub fn decide(
        &mut self,
        has_expired: impl Fn(ClientId) -> bool,
    ) -> Vec<(ClientId, RequestId, LockAnswer)> {
        let mut answers = Vec::new();
        loop {
            let answered = answers.len();
            self.blockers.clear();
            for (client, id, request) in std::mem::take(&mut self.waiting) {
                match self.answer(client, request, &has_expired) {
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

    fn grant(
        &mut self,
        client: ClientId,
        LockRequest { inode, lock, wants_delegation, .. }: LockRequest,
    ) -> LockAnswer {
        if !self.held.has_room_for(inode, client, lock) {
            return LockAnswer::TooMany;
        }
        if wants_delegation
            && self.delegations.len() < MAX_DELEGATIONS
            && self.held.on(inode).all(|(holder, _)| holder == client)
        {
            self.held.clear(inode);
            self.delegations.insert(inode, Delegation { client, is_recalled: false });
            return LockAnswer::Delegated;
        }
        self.held.set(inode, client, lock);
        LockAnswer::Clear
    }

    fn answer(
        &mut self,
        client: ClientId,
        request: LockRequest,
        has_expired: impl Fn(ClientId) -> bool,
    ) -> Option<LockAnswer> {
        let LockRequest { inode, lock, mode, .. } = request;
        if let Some(delegation) = self.delegations.get(&inode) {
            self.blockers.insert(delegation.client);
            return None;
        }
        let conflicts: Vec<_> = self.held.conflicts(inode, client, lock).collect();
        if conflicts.is_empty() {
            return Some(if mode == LockMode::Test {
                LockAnswer::Clear
            } else {
                self.grant(client, request)
            });
        }
        match conflicts.iter().find(|(holder, _)| !has_expired(*holder)) {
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

//! What this mount knows of quotas: which inode is under which, and the room that it has reserved.
//!
//! This part is pure: it is handed events and the time, and returns what to do. [`ask`] does the waiting.

mod ask;

use std::collections::{BTreeMap, HashMap};

use casfs_protocol::quota::{QuotaAnswer, QuotaQuestion, RESERVED_FOR, Usage};
use casfs_protocol::session::{Policy, ToLeader};
use casfs_protocol::{Inode, Moment, RequestId};
use tokio::sync::oneshot;

use super::writeback::Seq;

/// Beyond this, all are forgotten and asked for again.
const MAX_KNOWN_INODES: usize = 1 << 16;
/// A mount wishes for this much, and twice what it has spent from its last reservation.
const SMALLEST_WISH: Usage = Usage { bytes: 1 << 20, files: 64 };

/// What an attempt has to find out from the leader.
#[derive(Debug, Clone, Copy)]
pub(crate) enum QuotaNeed {
    /// Which quota the inode is under.
    Innermost(Inode),
    /// Room under this quota.
    Room(Inode, Usage),
}

struct Reservation {
    granted: Usage,
    spent: Usage,
    expires: Moment,
    /// The last change that has spent from it.
    last_change: Seq,
}

#[derive(Default)]
pub(super) struct Quotas {
    policy: Policy,
    innermost: HashMap<Inode, Option<Inode>>,
    /// By the directory of the quota.
    reservations: BTreeMap<Inode, Reservation>,
    questions: BTreeMap<RequestId, (QuotaQuestion, oneshot::Sender<QuotaAnswer>)>,
    /// The removed files that a call has last waited for in vain. They are open somewhere.
    pub(super) still_unlinked: Option<Usage>,
}

impl Quotas {
    pub(super) fn policy(&self) -> Policy {
        self.policy
    }

    pub(super) fn obey(&mut self, policy: Policy) {
        if std::mem::replace(&mut self.policy, policy).quotas != policy.quotas {
            self.innermost = HashMap::new();
            self.reservations.values_mut().for_each(|reservation| reservation.expires = Moment::default());
        }
    }

    /// The quota of a file, or of what is put into a directory. The outer `None` means that the mount does not know.
    pub(super) fn innermost(&self, inode: Inode) -> Option<Option<Inode>> {
        if self.policy.quotas.is_none() { Some(None) } else { self.innermost.get(&inode).copied() }
    }

    pub(super) fn inherit(&mut self, parent: Inode, created: Inode) {
        if let Some(&quota) = self.innermost.get(&parent) {
            self.learn([parent, created], quota);
        }
    }

    fn learn(&mut self, inodes: impl IntoIterator<Item = Inode>, quota: Option<Inode>) {
        if self.innermost.len() >= MAX_KNOWN_INODES {
            self.innermost.clear();
        }
        self.innermost.extend(inodes.into_iter().map(|inode| (inode, quota)));
    }

    pub(super) fn has_room(&self, quota: Inode, growth: Usage, now: Moment) -> bool {
        self.reservations
            .get(&quota)
            .is_some_and(|one| now < one.expires && one.granted.covers(one.spent + growth))
    }

    pub(super) fn spend(&mut self, quota: Inode, growth: Usage, change: Seq) {
        self.reservations
            .entry(quota)
            .and_modify(|one| (one.spent, one.last_change) = (one.spent + growth, change));
    }

    /// Nothing more is spent from the reservation. Returns how much to wish for in the next.
    pub(super) fn close(&mut self, quota: Inode) -> Usage {
        self.reservations.get_mut(&quota).map_or(SMALLEST_WISH, |one| {
            one.expires = Moment::default();
            SMALLEST_WISH + one.spent + one.spent
        })
    }

    pub(super) fn add_question(
        &mut self,
        id: RequestId,
        question: QuotaQuestion,
        waiter: oneshot::Sender<QuotaAnswer>,
    ) {
        self.questions.insert(id, (question, waiter));
    }

    /// Returns who waits for the answer.
    pub(super) fn on_answer(
        &mut self,
        id: RequestId,
        answer: QuotaAnswer,
        now: Moment,
    ) -> Option<oneshot::Sender<QuotaAnswer>> {
        let (question, waiter) = self.questions.remove(&id)?;
        match (question, answer) {
            (QuotaQuestion::Innermost(inode), QuotaAnswer::Innermost(quota)) => self.learn([inode], quota),
            (QuotaQuestion::Reserve { quota, .. }, QuotaAnswer::Reserved(granted)) => {
                let (spent, last_change) = Default::default();
                self.reservations
                    .insert(quota, Reservation { granted, spent, expires: now + RESERVED_FOR, last_change });
            }
            (QuotaQuestion::Reserve { quota, .. }, _) => _ = self.reservations.remove(&quota),
            _ => {}
        }
        Some(waiter)
    }

    /// The messages that return the reservations which have expired, once what was spent from them has committed.
    pub(super) fn give_back(&mut self, committed: Seq, now: Moment) -> Vec<ToLeader> {
        let is_being_replaced = |dir: Inode| {
            self.questions.values().any(
                |(question, _)| matches!(*question, QuotaQuestion::Reserve { quota, .. } if quota == dir),
            )
        };
        let is_over = |&dir: &Inode, one: &mut Reservation| {
            now >= one.expires && committed >= one.last_change && !is_being_replaced(dir)
        };
        self.reservations
            .extract_if(.., is_over)
            .map(|(dir, _)| ToLeader::Reserved(dir, Usage::NONE))
            .collect()
    }

    /// The messages that tell a new leader of the reservations.
    pub(super) fn restate(&self) -> impl Iterator<Item = ToLeader> {
        self.reservations.iter().map(|(&dir, one)| ToLeader::Reserved(dir, one.granted))
    }

    /// The stream has ended. Whoever waits for an answer asks again.
    pub(super) fn hang_up(&mut self) {
        self.questions.clear();
    }
}

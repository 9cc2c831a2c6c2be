//! Quotas on directories, and the leader's table of the room that mounts have reserved under them.
//!
//! The voters count what has committed. A mount reserves room before it adds anything, and spends that without asking.
//! What is used and what is reserved never exceed a limit together.

use std::collections::BTreeMap;
use std::ops::{Add, Sub};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::ids::number;
use crate::namespace::Attr;
use crate::{ClientId, Inode, Moment};

pub const MAX_QUOTAS: u64 = 65_536;
/// How long a mount may spend from a reservation. It gives the rest back once what it has spent has committed.
pub const RESERVED_FOR: Duration = Duration::from_secs(1);
/// The leader forgets a reservation that was not given back after this long.
const FORGOTTEN_AFTER: Duration = Duration::from_secs(10);
const MAX_RESERVATIONS: usize = 65_536;

number! {
    /// Rises whenever an inode may have come under another quota.
    QuotaVersion(u64)
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    pub bytes: u64,
    /// Inodes of any kind.
    pub files: u64,
}

impl Usage {
    pub const NONE: Self = Self { bytes: 0, files: 0 };

    pub fn of(attr: &Attr, block_bytes: u64) -> Self {
        Self { bytes: attr.used_bytes(block_bytes), files: 1 }
    }

    pub fn covers(self, other: Self) -> bool {
        other - self == Self::NONE
    }

    fn combine(self, other: Self, by: fn(u64, u64) -> u64) -> Self {
        Self { bytes: by(self.bytes, other.bytes), files: by(self.files, other.files) }
    }
}

impl Add for Usage {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        self.combine(other, u64::saturating_add)
    }
}

impl Sub for Usage {
    type Output = Self;

    /// Nothing falls below zero.
    fn sub(self, other: Self) -> Self {
        self.combine(other, u64::saturating_sub)
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Limits {
    pub bytes: Option<u64>,
    pub files: Option<u64>,
}

impl Limits {
    pub fn are_set(self) -> bool {
        self != Self::default()
    }

    pub fn room_after(self, used: Usage) -> Usage {
        Usage { bytes: self.bytes.unwrap_or(u64::MAX), files: self.files.unwrap_or(u64::MAX) } - used
    }
}

/// One without limits has been removed. It lasts until nothing is counted under it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Quota {
    pub dir: Inode,
    pub limits: Limits,
    /// By everything below the directory, under nested quotas too.
    pub used: Usage,
    /// The part of that which has no name any more, and goes when it is closed.
    pub unlinked: Usage,
    /// The next quota above it.
    pub outer: Option<Inode>,
}

impl Quota {
    /// What is shown as its use.
    pub fn linked(&self) -> Usage {
        self.used - self.unlinked
    }

    pub fn is_exceeded(&self) -> bool {
        !self.limits.room_after(Usage::NONE).covers(self.linked())
    }

    /// Whether a tenth or less of a limit is left.
    pub fn is_nearly_full(&self) -> bool {
        let (Limits { bytes, files }, room) = (self.limits, self.limits.room_after(self.linked()));
        bytes.is_some_and(|limit| room.bytes <= limit / 10)
            || files.is_some_and(|limit| room.files <= limit / 10)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum QuotaQuestion {
    /// Which is the innermost quota that a file, or what is put into a directory, comes under?
    Innermost(Inode),
    /// Asks for `need` under that quota, and for `wish` more if there is plenty. It replaces the last reservation
    /// there, so all that was spent from that must have committed.
    Reserve { quota: Inode, need: Usage, wish: Usage },
    /// What is left under that quota?
    Room(Inode),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum QuotaAnswer {
    Innermost(Option<Inode>),
    Reserved(Usage),
    /// Others have reserved the room, and may give it back.
    Contended,
    /// There will be room when files that have been removed are gone. This much of them is left.
    HeldByUnlinked(Usage),
    Exceeded,
    /// The lowest limits of the quota and those above it, and the least room.
    Room {
        limits: Limits,
        free: Usage,
    },
}

/// The answer to [`QuotaQuestion::Room`]. `chain` is the quota, and then those above it.
pub fn room(chain: &[Quota]) -> QuotaAnswer {
    let lowest = |limit: fn(&Quota) -> Option<u64>| chain.iter().filter_map(limit).min();
    let limits =
        Limits { bytes: lowest(|quota| quota.limits.bytes), files: lowest(|quota| quota.limits.files) };
    let rooms = chain.iter().map(|quota| quota.limits.room_after(quota.linked()));
    let free = rooms.fold(limits.room_after(Usage::NONE), |least, room| least.combine(room, u64::min));
    QuotaAnswer::Room { limits, free }
}

struct Reservation {
    /// The directories of its chain of quotas.
    under: Vec<Inode>,
    amount: Usage,
    /// If not, the mount waits for it. Others then get no more than they need.
    is_granted: bool,
    since: Moment,
}

#[derive(Default)]
pub struct Reservations(BTreeMap<(ClientId, Inode), Reservation>);

impl Reservations {
    /// `chain` is the quota, and then those above it.
    pub fn reserve(
        &mut self,
        client: ClientId,
        chain: &[Quota],
        (need, wish): (Usage, Usage),
        now: Moment,
    ) -> QuotaAnswer {
        self.0.retain(|_, reservation| now.since(reservation.since) < FORGOTTEN_AFTER);
        self.record(client, chain, (Usage::NONE, true), now);
        if chain.iter().any(|quota| !quota.limits.room_after(quota.linked()).covers(need)) {
            return QuotaAnswer::Exceeded;
        }
        if let Some(held) = chain.iter().find(|quota| !quota.limits.room_after(quota.used).covers(need)) {
            return QuotaAnswer::HeldByUnlinked(held.unlinked);
        }
        let mut extra = wish;
        for quota in chain {
            let free = quota.limits.room_after(quota.used) - self.total(quota.dir, true);
            if !free.covers(need) || self.0.len() >= MAX_RESERVATIONS {
                self.record(client, chain, (need, false), now);
                return QuotaAnswer::Contended;
            }
            extra = extra
                .combine(free - need - self.total(quota.dir, false), |extra, spare| extra.min(spare / 2));
        }
        self.record(client, chain, (need + extra, true), now);
        QuotaAnswer::Reserved(need + extra)
    }

    /// Takes a mount's word for what it has reserved.
    pub fn restate(&mut self, client: ClientId, chain: &[Quota], amount: Usage, now: Moment) {
        self.record(client, chain, (amount, true), now);
    }

    pub fn forget(&mut self, client: ClientId) {
        self.0.retain(|&(holder, _), _| holder != client);
    }

    fn record(
        &mut self,
        client: ClientId,
        chain: &[Quota],
        (amount, is_granted): (Usage, bool),
        since: Moment,
    ) {
        let Some(innermost) = chain.first() else { return };
        self.0.remove(&(client, innermost.dir));
        if amount != Usage::NONE && self.0.len() < MAX_RESERVATIONS {
            let under = chain.iter().map(|quota| quota.dir).collect();
            self.0.insert((client, innermost.dir), Reservation { under, amount, is_granted, since });
        }
    }

    fn total(&self, dir: Inode, is_granted: bool) -> Usage {
        let counted = self.0.values().filter(|one| one.is_granted == is_granted && one.under.contains(&dir));
        counted.fold(Usage::NONE, |total, one| total + one.amount)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bytes(bytes: u64) -> Usage {
        Usage { bytes, files: 0 }
    }

    fn quota(dir: u64, limit: u64, used: u64) -> Quota {
        let limits = Limits { bytes: Some(limit), files: None };
        Quota { dir: Inode(dir), limits, used: bytes(used), unlinked: bytes(used / 2), outer: None }
    }

    #[test]
    fn reservations_under_two_quotas_share_the_one_above_and_a_waiter_gets_its_turn() {
        let (outer, mut table) = (quota(1, 120, 20), Reservations::default());
        let mut ask = |client, inner, need| {
            let chain = [quota(inner, 1000, 0), outer];
            table.reserve(ClientId(client), &chain, (bytes(need), bytes(500)), Moment::default())
        };
        assert_eq!(ask(1, 2, 10), QuotaAnswer::Reserved(bytes(55)));
        assert_eq!(ask(2, 3, 90), QuotaAnswer::Contended);
        assert_eq!(ask(1, 2, 10), QuotaAnswer::Reserved(bytes(10)));
        assert_eq!(ask(2, 3, 90), QuotaAnswer::Reserved(bytes(90)));
        assert_eq!(
            [ask(3, 3, 105), ask(3, 3, 111)],
            [QuotaAnswer::HeldByUnlinked(bytes(10)), QuotaAnswer::Exceeded]
        );
    }
}

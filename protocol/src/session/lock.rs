//! Byte-range locks. `fcntl` and `flock` locks share one space; a `flock` lock covers the whole file.
//!
//! The leader keeps every client's locks in a [`LockTable`], and each client keeps its own in
//! another, to reclaim them after a failover.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::ids::number;
use crate::{ClientId, Inode};

/// The most separate ranges that one mount may have locked.
pub const MAX_LOCKS_PER_CLIENT: usize = 50_000;

number! {
    /// A process or an open file, as the kernel names it. Unique within one client only.
    LockOwner(u64)
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum LockKind {
    Unlock,
    Read,
    Write,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lock {
    pub owner: LockOwner,
    pub kind: LockKind,
    pub first: u64,
    /// Inclusive.
    pub last: u64,
    pub pid: u32,
}

impl Lock {
    pub fn unlock_all(owner: LockOwner) -> Self {
        Self { owner, kind: LockKind::Unlock, first: 0, last: u64::MAX, pid: 0 }
    }

    fn overlaps(&self, other: &Self) -> bool {
        self.first <= other.last && other.first <= self.last
    }

    fn touches(&self, other: &Self) -> bool {
        self.first <= other.last.saturating_add(1) && other.first <= self.last.saturating_add(1)
    }
}

#[derive(Debug, Default)]
pub struct LockTable {
    by_inode: BTreeMap<Inode, Vec<(ClientId, Lock)>>,
    counts: BTreeMap<ClientId, usize>,
}

impl LockTable {
    /// The locks of other owners that keep `wanted` from being taken.
    pub fn conflicts(
        &self,
        inode: Inode,
        client: ClientId,
        wanted: Lock,
    ) -> impl Iterator<Item = (ClientId, Lock)> {
        self.on(inode).filter(move |(holder, held)| {
            (*holder, held.owner) != (client, wanted.owner)
                && wanted.kind != LockKind::Unlock
                && held.kind.max(wanted.kind) == LockKind::Write
                && held.overlaps(&wanted)
        })
    }

    /// Sets the owner's lock on a range, splitting and joining the ranges that it had.
    pub fn set(&mut self, inode: Inode, client: ClientId, mut new: Lock) {
        let before = self.by_inode.remove(&inode).unwrap_or_default();
        let others = self.count(client) - before.iter().filter(|(holder, _)| *holder == client).count();
        let mut after = Vec::with_capacity(before.len() + 2);
        let asked = new;
        for (holder, old) in before {
            if (holder, old.owner) != (client, asked.owner) || !old.touches(&asked) {
                after.push((holder, old));
            } else if old.kind == asked.kind {
                (new.first, new.last) = (new.first.min(old.first), new.last.max(old.last));
            } else {
                if old.first < asked.first {
                    after.push((holder, Lock { last: old.last.min(asked.first - 1), ..old }));
                }
                if old.last > asked.last {
                    after.push((holder, Lock { first: old.first.max(asked.last + 1), ..old }));
                }
            }
        }
        if new.kind != LockKind::Unlock {
            after.push((client, new));
        }
        self.counts.insert(client, others + after.iter().filter(|(holder, _)| *holder == client).count());
        if !after.is_empty() {
            self.by_inode.insert(inode, after);
        }
    }

    /// Adds a range from the client's own table, which has split and joined them already.
    pub(crate) fn add(&mut self, inode: Inode, client: ClientId, lock: Lock) {
        self.by_inode.entry(inode).or_default().push((client, lock));
        *self.counts.entry(client).or_default() += 1;
    }

    /// Whether `new` is sure to leave its client within the limit.
    pub fn has_room_for(&self, inode: Inode, client: ClientId, new: Lock) -> bool {
        let surrounds = |(holder, old): (ClientId, Lock)| {
            (holder, old.owner) == (client, new.owner) && old.first < new.first && new.last < old.last
        };
        self.count(client) < MAX_LOCKS_PER_CLIENT
            || new.kind == LockKind::Unlock && !self.on(inode).any(surrounds)
    }

    /// Applies only the part of `new` that gives something up. Returns whether there is such a part.
    pub fn weaken(&mut self, inode: Inode, client: ClientId, new: Lock) -> bool {
        let stronger = |(holder, old): &(ClientId, Lock)| {
            (*holder, old.owner) == (client, new.owner) && old.kind > new.kind && old.overlaps(&new)
        };
        let affected: Vec<_> = self.on(inode).filter(stronger).collect();
        for (_, old) in &affected {
            self.set(
                inode,
                client,
                Lock { first: old.first.max(new.first), last: old.last.min(new.last), ..new },
            );
        }
        !affected.is_empty()
    }

    /// Drops all locks on `inode`.
    pub(crate) fn clear(&mut self, inode: Inode) {
        for (holder, _) in self.by_inode.remove(&inode).unwrap_or_default() {
            self.counts.entry(holder).and_modify(|count| *count -= 1);
        }
    }

    pub fn forget(&mut self, client: ClientId) {
        self.counts.remove(&client);
        self.by_inode.retain(|_, locks| {
            locks.retain(|(holder, _)| *holder != client);
            !locks.is_empty()
        });
    }

    pub fn count(&self, client: ClientId) -> usize {
        self.counts.get(&client).copied().unwrap_or(0)
    }

    pub fn on(&self, inode: Inode) -> impl Iterator<Item = (ClientId, Lock)> {
        self.by_inode.get(&inode).into_iter().flatten().copied()
    }

    pub fn all(&self) -> impl Iterator<Item = (Inode, Lock)> {
        self.by_inode.iter().flat_map(|(&inode, locks)| locks.iter().map(move |&(_, lock)| (inode, lock)))
    }
}

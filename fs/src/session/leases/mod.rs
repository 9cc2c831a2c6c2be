//! The leases and pins that this mount holds, who uses them, and which are on their way back.
//!
//! A recalled lease goes back once no operation is using it and its changes have committed. New
//! operations treat it as lost already, so they queue at the leader behind whoever wants it.
//!
//! This part is pure: it is handed events and the time, and returns what to do.

mod minimum_hold;
mod releases;
mod requests;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Duration;

use casfs_protocol::session::lease::{LeaseMode, TRUSTED};
use casfs_protocol::session::{Released, ToLeader};
use casfs_protocol::{Inode, Moment};

pub(super) use self::minimum_hold::{CALL_PAUSE, JUST_NOW, LARGE_WRITE_BYTES, MAX_HOLD};
use self::minimum_hold::{Handovers, Turn, WriteStreams};
use self::releases::SentReleases;
pub(super) use self::requests::Requests;

/// One unbroken time of holding a lease. Cached blocks are filed under it, so they expire with the lease.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(super) struct LeaseGeneration(u64);

struct Lease {
    /// Shared or exclusive.
    mode: LeaseMode,
    generation: LeaseGeneration,
    /// The operations under way that need the lease to stay, and those of them that need it exclusive.
    users: u32,
    exclusive_users: u32,
    last_used: Moment,
    turn: Turn,
}

/// The leases that one operation is using. They stay until this is handed to [`Leases::stop_using`].
#[derive(Debug, Default)]
#[must_use]
pub(super) struct InUse {
    modes: BTreeMap<Inode, LeaseMode>,
    /// The inodes that the operation asked for, and that do not exist.
    gone: Vec<Inode>,
}

impl InUse {
    pub(super) fn covers(&self, inode: Inode, mode: LeaseMode) -> bool {
        self.modes.get(&inode).is_some_and(|&covered| covered >= mode)
    }

    pub(super) fn is_gone(&self, inode: Inode) -> bool {
        self.gone.contains(&inode)
    }
}

#[derive(Default)]
pub(super) struct Leases {
    valid_until: Moment,
    held: HashMap<Inode, Lease>,
    last_generation: LeaseGeneration,
    /// The leases on their way back, each with the most that may be kept.
    recalled: BTreeMap<Inode, LeaseMode>,
    /// The inodes that are pinned without a lease.
    pins: BTreeSet<Inode>,
    /// The pins that were granted since the last check, which nobody may need any more.
    new_pins: Vec<Inode>,
    /// Leased inodes without links. The cluster can remove them only once they are given back.
    unlinked: BTreeSet<Inode>,
    releases: SentReleases,
    streams: WriteStreams,
    handovers: Handovers,
}

impl Leases {
    /// The leader has answered a renewal that was sent at `asked`.
    pub(super) fn on_renewed(&mut self, asked: Moment, releases_seen: u64, now: Moment) {
        self.valid_until = self.valid_until.max(asked.min(now) + TRUSTED);
        self.releases.forget_up_to(releases_seen);
    }

    /// How much longer all leases can be trusted without a renewal.
    pub(super) fn valid_for(&self, now: Moment) -> Duration {
        self.valid_until.since(now)
    }

    pub(super) fn are_valid(&self, now: Moment) -> bool {
        now < self.valid_until
    }

    pub(super) fn count(&self) -> usize {
        self.held.len()
    }

    pub(super) fn inodes(&self) -> impl Iterator<Item = Inode> {
        self.held.keys().copied()
    }

    /// The mode of the lease on `inode`. A pin counts as nothing.
    pub(super) fn mode(&self, inode: Inode) -> LeaseMode {
        self.held.get(&inode).map_or(LeaseMode::Nothing, |lease| lease.mode)
    }

    pub(super) fn generation(&self, inode: Inode) -> Option<LeaseGeneration> {
        self.held.get(&inode).map(|lease| lease.generation)
    }

    pub(super) fn last_used(&self, inode: Inode) -> Moment {
        self.held.get(&inode).map_or_else(Moment::default, |lease| lease.last_used)
    }

    pub(super) fn is_recalled(&self, inode: Inode) -> bool {
        self.recalled.contains_key(&inode)
    }

    /// Whether a grant still counts for `inode`. A release that the leader had not seen when it sent the
    /// grant has undone it.
    pub(super) fn grant_stands(&self, inode: Inode, releases_seen: u64) -> bool {
        !self.releases.has_crossed(inode, releases_seen)
    }

    /// An operation has waited this long for the lease of `inode`, which is about to be taken.
    pub(super) fn note_wait(&mut self, inode: Inode, waited: Duration, now: Moment) {
        self.handovers.on_wait(inode, waited, now);
    }

    /// Takes a lease that was granted, or that comes with creating the inode.
    pub(super) fn take(&mut self, inode: Inode, mode: LeaseMode, now: Moment) {
        self.pins.remove(&inode);
        let turn = || self.handovers.next_turn(inode, mode, now);
        let lease = self.held.entry(inode).or_insert_with(|| {
            self.last_generation.0 += 1;
            Lease {
                mode,
                generation: self.last_generation,
                users: 0,
                exclusive_users: 0,
                last_used: now,
                turn: turn(),
            }
        });
        lease.last_used = now;
        if mode > lease.mode {
            (lease.mode, lease.turn) = (mode, turn());
        }
    }

    /// Takes a pin that was granted. A lease includes one already.
    pub(super) fn take_pin(&mut self, inode: Inode) {
        if !self.held.contains_key(&inode) {
            self.pins.insert(inode);
            self.new_pins.push(inode);
        }
    }

    /// Records whether a leased inode has any links. Returns whether it is news that it has none.
    pub(super) fn note_links(&mut self, inode: Inode, links: u32) -> bool {
        debug_assert!(self.held.contains_key(&inode));
        if links > 0 {
            self.unlinked.remove(&inode);
        }
        links == 0 && self.unlinked.insert(inode)
    }

    /// Whether an operation may rely on the lease in `mode` now. A recalled lease serves only an operation
    /// that is using it already, which `is_in_use` tells.
    pub(super) fn try_use(
        &mut self,
        inode: Inode,
        mode: LeaseMode,
        is_in_use: impl FnOnce() -> bool,
        now: Moment,
    ) -> bool {
        let is_leaving = self.recalled.get(&inode).is_some_and(|&keep| keep < mode);
        match self.held.get_mut(&inode) {
            Some(lease) if lease.mode >= mode && (!is_leaving || is_in_use()) => {
                lease.last_used = now;
                lease.turn.on_use();
                true
            }
            _ => false,
        }
    }

    /// Keeps those of the leases in `modes` that are held from going back.
    pub(super) fn start_using(&mut self, mut modes: BTreeMap<Inode, LeaseMode>, gone: Vec<Inode>) -> InUse {
        modes.retain(|inode, mode| {
            let Some(lease) = self.held.get_mut(inode) else { return false };
            lease.users += 1;
            lease.turn.on_busy(lease.last_used);
            lease.exclusive_users += u32::from(*mode == LeaseMode::Exclusive);
            true
        });
        InUse { modes, gone }
    }

    /// Returns whether a recall may have been waiting for this.
    pub(super) fn stop_using(&mut self, leases: InUse, now: Moment) -> bool {
        for (inode, mode) in &leases.modes {
            debug_assert!(self.mode(*inode) >= *mode, "a lease went back while it was in use");
            if let Some(lease) = self.held.get_mut(inode) {
                (lease.users, lease.last_used) = (lease.users - 1, now);
                if lease.users == 0 {
                    lease.turn.on_idle(now);
                }
                lease.exclusive_users -= u32::from(*mode == LeaseMode::Exclusive);
            }
        }
        leases.modes.keys().any(|&inode| self.is_recalled(inode))
    }

    pub(super) fn begin_large_write(&mut self, inode: Inode) {
        self.streams.begin(inode);
    }

    pub(super) fn end_large_write(&mut self, inode: Inode, now: Moment) {
        self.streams.end(inode, now);
    }

    /// Whether the leader's recall has to wait out the minimum hold time, given that a `pause` in the calls ends that.
    /// Only another writer waits for a stream of writes, and only for one that has the lease already.
    pub(super) fn delays_recall(&self, inode: Inode, keep: LeaseMode, pause: Duration, now: Moment) -> bool {
        self.held.get(&inode).filter(|lease| lease.mode > keep && !self.is_recalled(inode)).is_some_and(
            |lease| {
                let is_streaming = lease.mode == LeaseMode::Exclusive && self.streams.is_active(inode, now);
                let is_busy = lease.users > 0 || now.since(lease.last_used) < pause.max(lease.turn.pause());
                is_streaming && keep < LeaseMode::Shared || is_busy && !lease.turn.is_over(now)
            },
        )
    }

    /// Whether the recall of a shared lease has to wait for its upgrade, if one has been asked for. The release would cross
    /// the grant and undo it, and in a crowd the next grant is far off.
    pub(super) fn is_kept_for_upgrade(&self, inode: Inode, keep: LeaseMode, now: Moment) -> bool {
        let is_shared = |lease: &&Lease| lease.mode == LeaseMode::Shared && lease.mode > keep;
        self.held.get(&inode).filter(is_shared).is_some_and(|lease| !lease.turn.is_past_any_end(now))
            && !self.is_recalled(inode)
            && self.handovers.crowd_wait(inode, now).is_some()
    }

    /// An operation that relies on the lease of `inode` has changed something.
    pub(super) fn note_change(&mut self, inode: Inode, now: Moment) {
        if let Some(lease) = self.held.get_mut(&inode).filter(|lease| lease.mode == LeaseMode::Exclusive) {
            lease.turn.on_change(now);
        }
    }

    /// The lease is about to go to another mount.
    pub(super) fn end_turn(&mut self, inode: Inode, now: Moment) {
        if let Some(lease) = self.held.get(&inode).filter(|_| !self.is_recalled(inode)) {
            self.handovers.begin(inode, &lease.turn, lease.last_used, now);
        }
    }

    pub(super) fn note_handed_over(&mut self, inode: Inode, now: Moment) {
        self.handovers.finish(inode, now);
    }

    /// A mount that was interrupted in changing an inode looks at it only in order to change it again. With the shared
    /// lease first, that would take two handovers.
    pub(super) fn mode_to_ask_for(&mut self, inode: Inode, needed: LeaseMode, now: Moment) -> LeaseMode {
        self.handovers.on_request(inode);
        let goes_on = needed == LeaseMode::Shared && self.handovers.interrupted_changes(inode, now);
        if goes_on { LeaseMode::Exclusive } else { needed }
    }

    /// Whether the lease has just been taken from a program that was changing the inode, and is waiting to go on.
    pub(super) fn has_interrupted_changes(&self, inode: Inode, now: Moment) -> bool {
        self.handovers.interrupted_changes(inode, now)
    }

    /// Whether some of these leases are held, and none is on its way back.
    pub(super) fn is_within_turn(&self, modes: &BTreeMap<Inode, LeaseMode>) -> bool {
        modes.iter().any(|(&inode, &mode)| self.mode(inode) >= mode)
            && !modes.keys().any(|&inode| self.is_recalled(inode))
    }

    /// Starts to give a lease back, down to `keep`.
    pub(super) fn recall(&mut self, inode: Inode, keep: LeaseMode) {
        if self.mode(inode) > keep && self.held.contains_key(&inode) {
            let limit = self.recalled.entry(inode).or_insert(keep);
            *limit = keep.min(*limit);
        }
    }

    pub(super) fn has_recalls(&self) -> bool {
        !self.recalled.is_empty()
    }

    /// Gives up the recalled leases that are free to go, and returns each with what is kept of it.
    /// `is_flushed` is asked about every recalled lease, with the most that may be kept, and `is_kernel_clear`
    /// about those that no operation is using.
    pub(super) fn give_up_recalled(
        &mut self,
        mut is_flushed: impl FnMut(Inode, LeaseMode) -> bool,
        mut is_kernel_clear: impl FnMut(Inode, LeaseMode) -> bool,
        needs_pin: impl Fn(Inode) -> bool,
    ) -> Vec<(Inode, LeaseMode)> {
        let mut given_up = Vec::new();
        self.recalled.retain(|&inode, &mut limit| {
            debug_assert!(self.held.contains_key(&inode), "only a held lease can be recalled");
            let Some(lease) = self.held.get_mut(&inode) else { return false };
            let stays_shared = limit >= LeaseMode::Shared;
            // Readers go on under a lease that stays shared, so waiting for them might never end.
            let users = if stays_shared { lease.exclusive_users } else { lease.users };
            let is_free = users == 0 && is_kernel_clear(inode, limit);
            if !is_flushed(inode, limit) || !is_free {
                return true;
            }
            let keep = if stays_shared {
                lease.mode = LeaseMode::Shared;
                LeaseMode::Shared
            } else {
                self.held.remove(&inode);
                self.unlinked.remove(&inode);
                if needs_pin(inode) && !inode.is_in_snapshot() { LeaseMode::Pin } else { LeaseMode::Nothing }
            };
            self.pins.extend((keep == LeaseMode::Pin).then_some(inode));
            given_up.push((inode, keep));
            false
        });
        given_up
    }

    /// To be called regularly. Recalls the leases of unlinked inodes that need no pin, and gives up and
    /// returns the pins that are not needed. `forgotten` are the inodes that have ceased to need one since the last call.
    pub(super) fn give_up_unused(
        &mut self,
        forgotten: Vec<Inode>,
        needs_pin: impl Fn(Inode) -> bool,
        now: Moment,
    ) -> Vec<Inode> {
        self.streams.prune(now);
        self.handovers.prune(now);
        let unlinked: Vec<_> = self.unlinked.iter().copied().filter(|&inode| !needs_pin(inode)).collect();
        unlinked.into_iter().for_each(|inode| self.recall(inode, LeaseMode::Pin));
        let candidates = forgotten.into_iter().chain(std::mem::take(&mut self.new_pins));
        candidates.filter(|&inode| !needs_pin(inode) && self.pins.remove(&inode)).collect()
    }

    /// The messages that tell the leader what has been given up. They must be sent, and in this order.
    pub(super) fn announce(&mut self, released: &[Released]) -> Vec<ToLeader> {
        debug_assert!(released.iter().all(|one| self.mode(one.inode) <= one.keep));
        self.releases.record(released)
    }

    /// Forgets the recalls and releases of a stream that is over. The leader repeats what it still wants.
    pub(super) fn forget_stream(&mut self) {
        self.recalled.clear();
        self.releases = SentReleases::default();
    }

    /// All leases and pins, to be reclaimed on a new stream.
    pub(super) fn claims(&self) -> Vec<(Inode, LeaseMode)> {
        let live = self.held.iter().filter(|(inode, _)| !inode.is_in_snapshot());
        let leases = live.map(|(&inode, lease)| (inode, lease.mode));
        leases.chain(self.pins.iter().map(|&inode| (inode, LeaseMode::Pin))).collect()
    }
}

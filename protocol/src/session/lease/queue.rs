//! The order in which waiting requests are served: that of their arrival, with one exception.
//!
//! The kernel looks a name up before it changes it, so one call of a program may need the shared lease and then the
//! exclusive one. In a crowd it would wait twice for everybody's turn. So the second request takes the place that the first
//! had. It leaves no place to a third, and so nobody starves.

use std::collections::{BTreeMap, VecDeque};

use super::{LeaseMode, LeaseRequest};
use crate::{ClientId, Inode, RequestId};

/// A place is kept for this many ticks at most.
const KEPT_TICKS: u8 = 2;

/// Whether a request queues for the leases that its client holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Turn {
    Next,
    Present,
}

/// Counts requests as they arrive.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Place(u64);

#[derive(Debug)]
pub(super) struct Waiter {
    pub(super) client: ClientId,
    pub(super) id: RequestId,
    pub(super) request: LeaseRequest,
    pub(super) turn: Turn,
    place: Place,
    is_follow_up: bool,
    has_waited: bool,
}

#[derive(Debug)]
struct KeptPlace {
    place: Place,
    ticks_left: u8,
}

#[derive(Debug, Default)]
pub(super) struct Queue {
    /// In order of their places.
    waiters: VecDeque<Waiter>,
    last_place: Place,
    /// For each shared lease that has just been granted after a wait.
    kept: BTreeMap<(ClientId, Inode), KeptPlace>,
}

fn wanted_in(mode: LeaseMode, request: &LeaseRequest) -> impl Iterator<Item = Inode> {
    request.inodes.iter().filter(move |(_, wanted)| **wanted == mode).map(|(&inode, _)| inode)
}

impl Queue {
    pub(super) fn add(&mut self, client: ClientId, id: RequestId, request: LeaseRequest, turn: Turn) {
        self.last_place.0 += 1;
        let kept = wanted_in(LeaseMode::Exclusive, &request)
            .filter_map(|inode| Some(self.kept.remove(&(client, inode))?.place))
            .min();
        let (place, is_follow_up) = (kept.unwrap_or(self.last_place), kept.is_some());
        let at = self.waiters.partition_point(|waiter| waiter.place <= place);
        self.waiters.insert(at, Waiter { client, id, request, turn, place, is_follow_up, has_waited: false });
    }

    /// Each waiter is to be passed to [`Self::put_back`] or to [`Self::on_granted`], in this order.
    pub(super) fn take_all(&mut self) -> VecDeque<Waiter> {
        std::mem::take(&mut self.waiters)
    }

    pub(super) fn put_back(&mut self, waiter: Waiter) {
        debug_assert!(self.waiters.back().is_none_or(|last| last.place <= waiter.place));
        self.waiters.push_back(Waiter { has_waited: true, ..waiter });
    }

    pub(super) fn on_granted(&mut self, waiter: &Waiter) {
        if waiter.has_waited && !waiter.is_follow_up {
            let keep =
                |inode| ((waiter.client, inode), KeptPlace { place: waiter.place, ticks_left: KEPT_TICKS });
            self.kept.extend(wanted_in(LeaseMode::Shared, &waiter.request).map(keep));
        }
    }

    pub(super) fn tick(&mut self) {
        self.kept.retain(|_, kept| {
            kept.ticks_left -= 1;
            kept.ticks_left > 0
        });
    }

    pub(super) fn count_of(&self, client: ClientId) -> usize {
        self.waiters.iter().filter(|waiter| waiter.client == client).count()
    }

    pub(super) fn cancel(&mut self, client: ClientId) {
        self.waiters.retain(|waiter| waiter.client != client);
    }
}

//! The minimum hold time: a mount that is busy with a lease keeps it for a while after a recall. Each handover costs
//! a flush and several rounds, which two such mounts would otherwise pay for every call. And a program that reads to
//! the end of a file would never get there while another mount appends to it.

use std::collections::HashMap;
use std::time::Duration;

use casfs_protocol::{Inode, Moment};

/// Smaller writes are no part of a stream.
pub(in crate::session) const LARGE_WRITE_BYTES: usize = 256 << 10;
/// A stream has ended when no large write has followed within this time.
pub(super) const STREAM_PAUSE: Duration = Duration::from_millis(20);
/// A recall waits this long at most for a stream.
pub(in crate::session) const MAX_HOLD: Duration = Duration::from_millis(200);
/// For other calls, it waits until the lease has been held for some times the cost of its last handover, within these
/// bounds, and as long again as its slowest call took.
const SHORTEST_TURN: Duration = Duration::from_millis(10);
const LONGEST_TURN: Duration = Duration::from_millis(50);
const HANDOVERS_PER_TURN: u32 = 8;
/// A recall waits only if a call has just used the lease. Where programs take turns, it takes longer than this to come.
pub(in crate::session) const JUST_NOW: Duration = Duration::from_micros(150);
/// From then on it waits until the lease has been unused for this long.
pub(in crate::session) const CALL_PAUSE: Duration = Duration::from_millis(1);

/// A lease that has been used this often in its turn serves a loop, which a busy machine may hold up for longer.
const USES_OF_A_LOOP: u32 = 64;
const LOOP_PAUSE: Duration = Duration::from_millis(3);
/// A handover is remembered for as long as it may take the lease to come round.
const MEMORY: Duration = Duration::from_secs(1);

/// The time since a lease was granted in its present mode.
pub(super) struct Turn {
    began: Moment,
    /// Since when operations have been using the lease without a break.
    busy_since: Option<Moment>,
    slowest: Duration,
    shortest: Duration,
    pause: Duration,
    uses: u32,
    last_change: Option<Moment>,
}

impl Turn {
    /// `interruption` is what the last handover cost, if calls were waiting for the lease even before it had gone.
    pub(super) fn new(now: Moment, interruption: Option<Duration>) -> Self {
        let shortest =
            SHORTEST_TURN.max(HANDOVERS_PER_TURN * interruption.unwrap_or_default().min(LONGEST_TURN));
        let pause = interruption.map_or(Duration::ZERO, |cost| cost.clamp(LOOP_PAUSE, SHORTEST_TURN));
        Self {
            began: now,
            busy_since: None,
            slowest: Duration::ZERO,
            shortest,
            pause,
            uses: 0,
            last_change: None,
        }
    }

    pub(super) fn on_use(&mut self) {
        self.uses = self.uses.saturating_add(1);
    }

    pub(super) fn on_change(&mut self, now: Moment) {
        self.last_change = Some(now);
    }

    /// No shorter pause in the calls ends the turn.
    pub(super) fn pause(&self) -> Duration {
        if self.uses >= USES_OF_A_LOOP { self.pause.max(LOOP_PAUSE) } else { self.pause }
    }

    pub(super) fn on_busy(&mut self, now: Moment) {
        self.busy_since.get_or_insert(now);
    }

    pub(super) fn on_idle(&mut self, now: Moment) {
        (self.slowest, self.busy_since) = (self.slowest_so_far(now), None);
    }

    fn slowest_so_far(&self, now: Moment) -> Duration {
        self.slowest.max(self.busy_since.map_or(Duration::ZERO, |since| now.since(since)))
    }

    pub(super) fn is_over(&self, now: Moment) -> bool {
        now.since(self.began) >= LONGEST_TURN.min(self.shortest + self.slowest_so_far(now))
    }
}

struct Handover {
    began: Moment,
    /// How long the lease took to go back, once it has.
    cost: Option<Duration>,
    was_changing: bool,
    /// Whether a call has asked for the lease again while it was on its way back.
    has_interrupted: bool,
}

/// The leases that have lately been taken from this mount while it was using them.
#[derive(Default)]
pub(super) struct Handovers(HashMap<Inode, Handover>);

impl Handovers {
    pub(super) fn begin(&mut self, inode: Inode, turn: &Turn, last_used: Moment, now: Moment) {
        let is_recent = |at| now.since(at) < LONGEST_TURN;
        if is_recent(last_used) {
            let was_changing = turn.last_change.is_some_and(is_recent);
            self.0.insert(inode, Handover { began: now, cost: None, was_changing, has_interrupted: false });
        } else {
            self.0.remove(&inode);
        }
    }

    pub(super) fn finish(&mut self, inode: Inode, now: Moment) {
        self.0.entry(inode).and_modify(|handover| _ = handover.cost.get_or_insert(now.since(handover.began)));
    }

    pub(super) fn on_request(&mut self, inode: Inode) {
        self.0.entry(inode).and_modify(|handover| handover.has_interrupted |= handover.cost.is_none());
    }

    /// What the last handover cost, if it interrupted a program.
    pub(super) fn interruption(&self, inode: Inode) -> Option<Duration> {
        self.0.get(&inode).filter(|handover| handover.has_interrupted)?.cost
    }

    pub(super) fn interrupted_changes(&self, inode: Inode, now: Moment) -> bool {
        self.0.get(&inode).is_some_and(|handover| {
            handover.has_interrupted && handover.was_changing && now.since(handover.began) < MEMORY
        })
    }

    pub(super) fn prune(&mut self, now: Moment) {
        self.0.retain(|_, handover| now.since(handover.began) < MEMORY);
    }
}

#[derive(Default)]
struct Stream {
    writes_under_way: u32,
    last_ended: Moment,
}

impl Stream {
    fn is_active(&self, now: Moment) -> bool {
        self.writes_under_way > 0 || now.since(self.last_ended) < STREAM_PAUSE
    }
}

/// The files that have had large writes lately.
#[derive(Default)]
pub(super) struct WriteStreams(HashMap<Inode, Stream>);

impl WriteStreams {
    pub(super) fn begin(&mut self, inode: Inode) {
        self.0.entry(inode).or_default().writes_under_way += 1;
    }

    pub(super) fn end(&mut self, inode: Inode, now: Moment) {
        if let Some(stream) = self.0.get_mut(&inode) {
            stream.writes_under_way -= 1;
            stream.last_ended = now;
        }
    }

    pub(super) fn is_active(&self, inode: Inode, now: Moment) -> bool {
        self.0.get(&inode).is_some_and(|stream| stream.is_active(now))
    }

    pub(super) fn prune(&mut self, now: Moment) {
        self.0.retain(|_, stream| stream.is_active(now));
    }
}

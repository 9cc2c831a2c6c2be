//! The minimum hold time: a mount that is busy with a lease keeps it for a while after a recall. Each handover costs
//! a flush and several rounds, which two such mounts would otherwise pay for every call. And a program that reads to
//! the end of a file would never get there while another mount appends to it.

use std::collections::HashMap;
use std::time::Duration;

use casfs_protocol::session::lease::LeaseMode;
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
/// Who has waited this long has waited for the turns of several mounts, and would again if its own ended early.
const WAIT_IN_A_CROWD: Duration = LONGEST_TURN.saturating_mul(2);
/// After a longer wait than this, the turn is shorter in proportion. So waits grow only with the root of a crowd's size.
const LONG_WAIT: Duration = Duration::from_millis(500);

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
    /// How long the lease was waited for, if that was in a crowd.
    crowd_wait: Option<Duration>,
    /// A turn that is shorter than a handover would cost rate and hardly shorten anybody's wait.
    shortest_in_a_crowd: Duration,
}

impl Turn {
    /// `interruption` is what the last handover cost, if calls were waiting for the lease even before it had gone.
    fn new(now: Moment, interruption: Option<Duration>, crowd_wait: Option<Duration>) -> Self {
        let interruption = interruption.max(crowd_wait.and(Some(SHORTEST_TURN)));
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
            crowd_wait,
            shortest_in_a_crowd: interruption.unwrap_or_default().clamp(SHORTEST_TURN, LONGEST_TURN),
        }
    }

    pub(super) fn on_use(&mut self) {
        self.uses = self.uses.saturating_add(1);
    }

    pub(super) fn on_change(&mut self, now: Moment) {
        self.last_change = Some(now);
    }

    /// A call that has waited in a crowd is to get as far as its change, even if its thread is held up on the way.
    fn awaits_first_change(&self) -> bool {
        self.crowd_wait.is_some() && self.last_change.is_none()
    }

    /// No shorter pause in the calls ends the turn.
    pub(super) fn pause(&self) -> Duration {
        match self.uses {
            _ if self.awaits_first_change() => LONGEST_TURN,
            USES_OF_A_LOOP.. => self.pause.max(LOOP_PAUSE),
            _ => self.pause,
        }
    }

    fn longest(&self) -> Duration {
        match self.crowd_wait.filter(|&wait| wait > LONG_WAIT && !self.awaits_first_change()) {
            Some(wait) => {
                self.shortest_in_a_crowd.max(LONGEST_TURN.mul_f64(LONG_WAIT.div_duration_f64(wait)))
            }
            None => LONGEST_TURN,
        }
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
        now.since(self.began) >= self.longest().min(self.shortest + self.slowest_so_far(now))
    }

    /// Whether the turn would be over by now even if it were one of the longest.
    pub(super) fn is_past_any_end(&self, now: Moment) -> bool {
        now.since(self.began) >= LONGEST_TURN
    }
}

struct Handover {
    began: Moment,
    /// How long the lease took to go back, once it has.
    cost: Option<Duration>,
    was_changing: bool,
    /// Whether a call has asked for the lease again while it was on its way back. In a crowd, one is taken to have.
    has_interrupted: bool,
}

#[derive(Default)]
pub(super) struct Handovers {
    /// The leases that have lately been taken from this mount while it was using them.
    recent: HashMap<Inode, Handover>,
    /// The leases for which it has lately waited in a crowd: how long, and until when.
    crowds: HashMap<Inode, (Duration, Moment)>,
}

impl Handovers {
    pub(super) fn begin(&mut self, inode: Inode, turn: &Turn, last_used: Moment, now: Moment) {
        let is_recent = |at| now.since(at) < LONGEST_TURN;
        let was_changing = turn.last_change.is_some_and(is_recent);
        // A lease that goes back in two steps has interrupted its program in the first.
        let is_second_step = |first: &Handover| first.began > turn.began && first.has_interrupted;
        if !is_recent(last_used) {
            self.recent.remove(&inode);
        } else if !(was_changing && self.recent.get(&inode).is_some_and(is_second_step)) {
            let has_interrupted = was_changing && turn.crowd_wait.is_some();
            self.recent.insert(inode, Handover { began: now, cost: None, was_changing, has_interrupted });
        }
    }

    pub(super) fn finish(&mut self, inode: Inode, now: Moment) {
        self.recent
            .entry(inode)
            .and_modify(|handover| _ = handover.cost.get_or_insert(now.since(handover.began)));
    }

    pub(super) fn on_request(&mut self, inode: Inode) {
        self.recent.entry(inode).and_modify(|handover| handover.has_interrupted |= handover.cost.is_none());
    }

    pub(super) fn on_wait(&mut self, inode: Inode, waited: Duration, now: Moment) {
        if waited >= WAIT_IN_A_CROWD {
            self.crowds.insert(inode, (waited, now));
        }
    }

    pub(super) fn crowd_wait(&self, inode: Inode, now: Moment) -> Option<Duration> {
        self.crowds.get(&inode).filter(|(_, until)| now.since(*until) < MEMORY).map(|(waited, _)| *waited)
    }

    /// The turn that begins with a grant in `mode`. The long wait may have been for the shared lease, just before.
    pub(super) fn next_turn(&self, inode: Inode, mode: LeaseMode, now: Moment) -> Turn {
        let interrupted = self.recent.get(&inode).filter(|handover| handover.has_interrupted);
        let crowd_wait = self.crowd_wait(inode, now).filter(|_| mode == LeaseMode::Exclusive);
        Turn::new(now, interrupted.and_then(|handover| handover.cost), crowd_wait)
    }

    pub(super) fn interrupted_changes(&self, inode: Inode, now: Moment) -> bool {
        self.recent.get(&inode).is_some_and(|handover| {
            handover.has_interrupted && handover.was_changing && now.since(handover.began) < MEMORY
        })
    }

    pub(super) fn prune(&mut self, now: Moment) {
        self.recent.retain(|_, handover| now.since(handover.began) < MEMORY);
        self.crowds.retain(|_, (_, until)| now.since(*until) < MEMORY);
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

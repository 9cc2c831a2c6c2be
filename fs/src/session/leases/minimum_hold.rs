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
/// For other calls, it waits until the lease has been held this long, and as long again as its slowest call took.
const SHORTEST_TURN: Duration = Duration::from_millis(10);
const LONGEST_TURN: Duration = Duration::from_millis(50);
/// A recall waits only if a call has just used the lease. Where programs take turns, it takes longer than this to come.
pub(in crate::session) const JUST_NOW: Duration = Duration::from_micros(150);
/// From then on it waits until the lease has been unused for this long.
pub(in crate::session) const CALL_PAUSE: Duration = Duration::from_millis(1);

/// The time since a lease was granted in its present mode.
pub(super) struct Turn {
    began: Moment,
    /// Since when operations have been using the lease without a break.
    busy_since: Option<Moment>,
    slowest: Duration,
}

impl Turn {
    pub(super) fn new(now: Moment) -> Self {
        Self { began: now, busy_since: None, slowest: Duration::ZERO }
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
        now.since(self.began) >= LONGEST_TURN.min(SHORTEST_TURN + self.slowest_so_far(now))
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

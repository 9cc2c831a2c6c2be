//! Keeps the mount within its share of the free space, so that no write is accepted that cannot land.
//!
//! The leader's figure is some seconds old, so all that was written since counts against it.

use std::collections::VecDeque;
use std::time::Duration;

use casfs_protocol::Moment;
use casfs_protocol::session::Space;

/// What has reached the nodes shows in the leader's reports after this long.
pub(super) const REPORT_LAG: Duration = Duration::from_secs(3);

/// Whether a write fits.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::session) enum Room {
    Enough,
    /// That is not known until the earlier writes have landed, and show in a report.
    Unsure,
    Full,
}

#[derive(Default)]
pub(super) struct Allowance {
    reported: Space,
    /// The bytes that have reached the nodes since the last report.
    landed_bytes: u64,
    /// For each recent report, its time and the bytes that reached the nodes since the one before.
    recent: VecDeque<(Moment, u64)>,
}

impl Allowance {
    pub(super) fn reported(&self) -> Space {
        self.reported
    }

    pub(super) fn on_written(&mut self, bytes: u64) {
        self.landed_bytes += bytes;
    }

    pub(super) fn on_reported(&mut self, reported: Space, now: Moment) {
        self.reported = reported;
        self.recent.retain(|&(at, _)| now.since(at) < REPORT_LAG);
        if self.landed_bytes > 0 {
            self.recent.push_back((now, std::mem::take(&mut self.landed_bytes)));
        }
    }

    pub(super) fn room_for(&self, bytes: u64, dirty_bytes: u64) -> Room {
        let unreported =
            dirty_bytes + self.landed_bytes + self.recent.iter().map(|(_, bytes)| bytes).sum::<u64>();
        match self.reported.share_bytes.checked_sub(bytes) {
            None => Room::Full,
            Some(rest) if rest < unreported => Room::Unsure,
            Some(_) => Room::Enough,
        }
    }
}

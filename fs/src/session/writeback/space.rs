//! Keeps the mount within its share of the free space, so that no write is accepted that cannot land.
//!
//! The leader's figure is some seconds old, so all that was written since counts against it.

use std::collections::VecDeque;
use std::time::Duration;

use casfs_protocol::Moment;
use casfs_protocol::namespace::{Change, Edit, Op};
use casfs_protocol::session::Space;

/// What has reached the nodes shows in the leader's reports after this long.
pub(super) const REPORT_LAG: Duration = Duration::from_secs(3);

/// Space is counted in bytes of file data, of which a node has a k-th. A change takes about three times its size
/// on every voter: in Raft's log, and in the old and the new pages of the namespace.
const ROOM_PER_CHANGE_BYTE: u64 = 16;
/// With less free space than this, new names, attributes and extents are refused. They take far less than is counted for
/// them, so the last bytes would go out a few names for each report, for a very long time.
const MIN_FREE_BYTES_FOR_NAMES: u64 = 2 << 20;

/// What an extent weighs in its two rows.
const EXTENT_BYTES: u64 = 64;

/// The room that a change to the namespace needs. Removing, renaming, truncating and setting times or modes
/// need none, so that a full volume can be cleaned up.
pub(in crate::session) fn room_for_change(change: &Change, edits: &[Edit]) -> u64 {
    let count = |is_counted: fn(&&Edit) -> bool| edits.iter().filter(is_counted).count() as u64;
    let bytes = match change.op {
        Op::Write { .. } | Op::Replace { .. } | Op::Punch { .. } => {
            let removed = count(|edit| matches!(edit, Edit::RemoveExtent(..)));
            count(|edit| matches!(edit, Edit::PutExtent(..))).saturating_sub(removed) * EXTENT_BYTES
        }
        _ if change.op.adds_a_name() => change.weight_bytes() as u64,
        _ => 0,
    };
    bytes * ROOM_PER_CHANGE_BYTE
}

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

    /// Whether the namespace may grow at all.
    pub(super) fn takes_names(&self) -> bool {
        self.reported.free_bytes >= MIN_FREE_BYTES_FOR_NAMES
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

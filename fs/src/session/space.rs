//! Keeps the mount within its share of the free space, so that no write is accepted that cannot land.
//!
//! The leader's figure is some seconds old, so all that was written since counts against it.

use std::collections::VecDeque;
use std::time::Duration;

use casfs_protocol::Moment;
use casfs_protocol::session::Space;

use super::{Goal, Stop, Txn};
use crate::Error;

/// What has reached the nodes shows in the leader's reports after this long.
const REPORT_LAG: Duration = Duration::from_secs(3);

#[derive(Default)]
pub(super) struct Allowance {
    pub(super) reported: Space,
    /// The bytes that have reached the nodes since the last report, and before each recent one.
    pub(super) landed_bytes: u64,
    recent: VecDeque<(Moment, u64)>,
}

impl Allowance {
    pub(super) fn renew(&mut self, reported: Space, now: Moment) {
        self.reported = reported;
        self.recent.retain(|&(at, _)| now.since(at) < REPORT_LAG);
        if self.landed_bytes > 0 {
            self.recent.push_back((now, std::mem::take(&mut self.landed_bytes)));
        }
    }
}

impl Txn<'_> {
    pub(crate) fn space(&self) -> Space {
        self.state.allowance.reported
    }

    /// Stops the attempt until `bytes` more are sure to fit, and fails it if they do not.
    pub(crate) fn reserve(&self, bytes: u64) -> Result<(), Stop> {
        let Allowance { reported, landed_bytes, recent } = &self.state.allowance;
        let unreported =
            self.state.dirty.bytes() + landed_bytes + recent.iter().map(|(_, bytes)| bytes).sum::<u64>();
        match reported.share_bytes.checked_sub(bytes) {
            None => Err(Error::Full.into()),
            Some(rest) if rest < unreported => Err(Stop::Wait(Goal::all_of(self.state.journal.last()))),
            Some(_) => Ok(()),
        }
    }
}

//! Keeps a stream of writes from holding up those who sync other files.
//!
//! The journal commits in order, so a sync waits for all data that was written before it. While somebody does that,
//! other files may have only as much unsent data as the nodes take in one round trip and a few milliseconds.

use std::time::Duration;

use casfs_protocol::{Inode, Moment};

/// Less unsent data than this holds nobody up.
pub(super) const WORTH_PACING_BYTES: u64 = 512 << 10;
const SMALLEST_LIMIT_BYTES: u64 = 1 << 20;
/// How long the data ahead of a sync may take, beyond a round trip.
const QUEUE_TIME: Duration = Duration::from_millis(3);
/// Whoever has synced is expected to do so again within this time.
const MEMORY: Duration = Duration::from_secs(2);
/// Streams that wait for each other gain nothing, so a waiter counts only behind this many times its own data.
const MIN_EXCESS: u64 = 4;
const RATE_PERIOD: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(super) struct Pace {
    /// The last inode that had to wait behind others, and when.
    waiter: Option<(Inode, Moment)>,
    round_trip: Option<Duration>,
    bytes_per_second: f64,
    /// When the present period began, and the bytes that have landed in it.
    period: (Moment, u64),
}

impl Pace {
    pub(super) fn on_wait(&mut self, inode: Inode, (own_bytes, other_bytes): (u64, u64), now: Moment) {
        if other_bytes >= WORTH_PACING_BYTES.max(MIN_EXCESS * own_bytes) {
            self.waiter = Some((inode, now));
        }
    }

    pub(super) fn on_landed(&mut self, bytes: u64, latency: Duration, now: Moment) {
        self.round_trip = Some(self.round_trip.map_or(latency, |fastest| fastest.min(latency)));
        self.period.1 += bytes;
        let elapsed = now.since(self.period.0);
        if elapsed >= RATE_PERIOD {
            self.bytes_per_second = self.period.1 as f64 / elapsed.as_secs_f64();
            self.period = (now, 0);
        }
    }

    /// How much may be unsent when `inode` is written, if that is being limited.
    pub(super) fn limit_bytes(&self, inode: Inode, now: Moment) -> Option<u64> {
        self.waiter.filter(|&(waiter, at)| waiter != inode && now.since(at) < MEMORY)?;
        let time = self.round_trip.unwrap_or_default() + QUEUE_TIME;
        Some(SMALLEST_LIMIT_BYTES.max((self.bytes_per_second * time.as_secs_f64()) as u64))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_small_sync_limits_other_files_to_a_round_trip_of_data_for_a_while() {
        let (mut pace, [saved, stream]) = (Pace::default(), [7, 8].map(Inode));
        let now = Moment(Duration::from_secs(1));
        pace.on_landed(1_000_000_000, Duration::from_millis(17), now);
        pace.on_wait(saved, (16 << 20, 16 << 20), now);
        assert_eq!(pace.limit_bytes(stream, now), None, "two streams do not limit each other");
        pace.on_wait(saved, (4096, 16 << 20), now);
        assert_eq!([saved, stream].map(|inode| pace.limit_bytes(inode, now)), [None, Some(20_000_000)]);
        assert_eq!(pace.limit_bytes(stream, now + MEMORY), None);
    }
}

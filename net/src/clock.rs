//! The two clocks that casfs reads.

use std::time::Duration;

use casfs_protocol::Moment;
use casfs_protocol::namespace::Timestamp;
use rustix::time::{ClockId, clock_gettime};

pub trait Clock: Send + Sync + 'static {
    /// Steady, and running through suspend, so that a machine which wakes knows that its leases are over.
    fn now(&self) -> Moment;

    /// The time of day, for timestamps only.
    fn wall(&self) -> Timestamp;
}

impl dyn Clock + '_ {
    /// Sleeps for about `period`, until a multiple of it. Periodic duties that use this wake their process together.
    pub async fn next_beat(&self, period: Duration) {
        let (now, period) = (self.now().0.as_nanos(), period.as_nanos());
        let beat = (now + period / 2).next_multiple_of(period);
        tokio::time::sleep(Duration::from_nanos((beat - now) as u64)).await;
    }
}

#[derive(Debug, Clone, Copy)]
pub struct SystemClock;

impl Clock for SystemClock {
    fn now(&self) -> Moment {
        let time = clock_gettime(ClockId::Boottime);
        Moment(Duration::new(time.tv_sec as u64, time.tv_nsec as u32))
    }

    fn wall(&self) -> Timestamp {
        let time = clock_gettime(ClockId::Realtime);
        Timestamp { seconds: time.tv_sec, nanos: time.tv_nsec as u32 }
    }
}

//! One simulated machine: a runtime of its own, whose clock moves only when it is stepped.

use std::sync::Arc;
use std::time::Duration;

use casfs_net::Clock;
use casfs_protocol::Moment;
use casfs_protocol::namespace::Timestamp;
use tokio::runtime::{Builder, Runtime};
use tokio::time::Instant;

/// Dropping it kills the process.
pub(crate) struct Host {
    pub(crate) runtime: Runtime,
    pub(crate) clock: Arc<dyn Clock>,
    pub(crate) paused: bool,
    /// How fast its clock runs, against true time.
    rate: f64,
    /// Simulated time that its clock has yet to advance by, as after a pause.
    owed: Duration,
}

struct HostClock(Instant);

impl Clock for HostClock {
    fn now(&self) -> Moment {
        Moment(Duration::from_secs(1000) + Instant::now().saturating_duration_since(self.0))
    }

    fn wall(&self) -> Timestamp {
        let now = self.now().0;
        Timestamp { seconds: now.as_secs() as i64, nanos: now.subsec_nanos() }
    }
}

impl Host {
    pub(crate) fn new(rate: f64) -> Self {
        let runtime = Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
        let clock = Arc::new(HostClock(runtime.block_on(async { Instant::now() })));
        Self { runtime, clock, paused: false, rate, owed: Duration::ZERO }
    }

    pub(crate) fn step(&mut self, span: Duration) {
        self.owed += span.mul_f64(self.rate);
        if !self.paused {
            // Timers count in whole milliseconds.
            let due = Duration::from_millis(self.owed.as_millis() as u64);
            self.owed -= due;
            self.runtime.block_on(async {
                // After a pause the clock jumps, and only then does anything run.
                if due > 2 * span { tokio::time::advance(due).await } else { tokio::time::sleep(due).await }
            });
        }
    }
}

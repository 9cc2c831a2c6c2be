//! Counts what a mount does, for `casfs stats` and for its metrics.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use serde::{Deserialize, Serialize};
use tokio::time::Instant;

/// Counters since the mount began, but for the last two. Other versions of casfs read these names.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Stats {
    pub reads: Calls,
    pub writes: Calls,
    pub syncs: Calls,
    /// Those of them whose work another thread's sync had done.
    pub shared_syncs: u64,
    /// Those on names and attributes.
    pub others: Calls,
    pub read_bytes: u64,
    pub written_bytes: u64,
    /// Blocks that a read found here, and that it had to wait for.
    pub cache_hits: u64,
    pub cache_misses: u64,
    pub expulsions: u64,
    pub unsent_bytes: u64,
    /// Whether its leases hold.
    pub is_connected: bool,
    /// Whether it has stopped for good, as when its key has been revoked.
    #[serde(default)]
    pub is_closed: bool,
}

#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Calls {
    pub count: u64,
    pub nanos: u64,
}

#[derive(Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    pub(crate) fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Relaxed);
    }

    fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

#[derive(Default)]
pub(crate) struct Timer {
    count: Counter,
    nanos: Counter,
}

/// Counts one call when it is dropped.
pub(crate) struct Timing<'a>(&'a Timer, Instant);

impl Timer {
    pub(crate) fn start(&self) -> Timing<'_> {
        Timing(self, Instant::now())
    }

    fn get(&self) -> Calls {
        Calls { count: self.count.get(), nanos: self.nanos.get() }
    }
}

impl Drop for Timing<'_> {
    fn drop(&mut self) {
        self.0.count.add(1);
        self.0.nanos.add(self.1.elapsed().as_nanos() as u64);
    }
}

#[derive(Default)]
pub(crate) struct Meters {
    pub(crate) reads: Timer,
    pub(crate) writes: Timer,
    pub(crate) syncs: Timer,
    pub(crate) shared_syncs: Counter,
    pub(crate) others: Timer,
    pub(crate) read_bytes: Counter,
    pub(crate) written_bytes: Counter,
    pub(crate) cache_hits: Counter,
    pub(crate) cache_misses: Counter,
    pub(crate) expulsions: Counter,
}

impl Meters {
    pub(crate) fn stats(&self, unsent_bytes: u64, is_connected: bool, is_closed: bool) -> Stats {
        Stats {
            reads: self.reads.get(),
            writes: self.writes.get(),
            syncs: self.syncs.get(),
            shared_syncs: self.shared_syncs.get(),
            others: self.others.get(),
            read_bytes: self.read_bytes.get(),
            written_bytes: self.written_bytes.get(),
            cache_hits: self.cache_hits.get(),
            cache_misses: self.cache_misses.get(),
            expulsions: self.expulsions.get(),
            unsent_bytes,
            is_connected,
            is_closed,
        }
    }
}

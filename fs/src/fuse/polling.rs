//! Watches for the next request for a moment, before the thread goes to sleep.
//!
//! Most calls are answered from the cache, and a program that makes one soon makes another. Putting a thread to sleep
//! and waking it again costs more than such a call does.

use std::cell::Cell;
use std::os::fd::BorrowedFd;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

const WINDOW: Duration = Duration::from_micros(60);
/// Each wait in vain doubles the number of replies after which the thread does not wait, up to this.
const MOST_SKIPS: u32 = 64;

#[derive(Clone, Copy, Default)]
struct Backoff {
    skips_left: u32,
    last_skips: u32,
}

thread_local!(static BACKOFF: Cell<Backoff> = Cell::default());

/// To be called by a thread that reads requests, after it has answered one.
pub(super) fn await_request(device: BorrowedFd) {
    let Backoff { skips_left, last_skips } = BACKOFF.get();
    if skips_left > 0 {
        return BACKOFF.set(Backoff { skips_left: skips_left - 1, last_skips });
    }
    let began = Instant::now();
    while poll(&mut [PollFd::new(&device, PollFlags::IN)], Some(&Timespec::default())) == Ok(0) {
        if began.elapsed() > WINDOW {
            return BACKOFF
                .set(Backoff { skips_left: last_skips, last_skips: MOST_SKIPS.min(2 * last_skips + 1) });
        }
        // The caller may have been woken on this very processor.
        std::thread::yield_now();
    }
    BACKOFF.set(Backoff::default());
}

//! Decides how far to read ahead within a file.

use std::ops::Range;

const MIN_WINDOW_BYTES: u64 = 256 << 10;
const MAX_WINDOW_BYTES: u64 = 16 << 20;
/// Read-ahead goes out in requests of this size at most.
pub(crate) const READ_AHEAD_STEP_BYTES: u64 = 2 << 20;

/// Follows one handle's reads. The window grows for as long as each starts where the last ended.
#[derive(Debug, Default)]
pub(crate) struct ReadAhead {
    next: u64,
    run_bytes: u64,
    requested_to: u64,
}

impl ReadAhead {
    /// Returns whether the read is sequential, and the bytes to request ahead of it.
    pub(crate) fn observe(&mut self, read: &Range<u64>, cache_bytes: u64) -> (bool, Range<u64>) {
        if std::mem::replace(&mut self.next, read.end) != read.start {
            (self.run_bytes, self.requested_to) = (0, 0);
            return (false, 0..0);
        }
        self.run_bytes += read.end - read.start;
        let window = (2 * self.run_bytes).clamp(MIN_WINDOW_BYTES, MAX_WINDOW_BYTES).min(cache_bytes / 8);
        let (from, to) = (self.requested_to.max(read.end), read.end.saturating_add(window));
        if to.saturating_sub(from) < READ_AHEAD_STEP_BYTES.min(window / 2) {
            return (true, 0..0);
        }
        self.requested_to = to;
        (true, from..to)
    }
}

//! Recognises a program that goes through a directory in order, from the leases that it misses.

use casfs_protocol::namespace::{Cookie, Entry, Kind};
use casfs_protocol::session::lease::LeaseMode;

use crate::session::metadata::Directory;

/// How many entries are asked for ahead. The window grows for as long as the scan goes on.
const FIRST_WINDOW: usize = 32;
const MAX_WINDOW: usize = 1024;
/// A scan may skip this many entries.
const MAX_SKIPPED: usize = 8;

#[derive(Default)]
pub(super) struct Scan {
    mode: LeaseMode,
    last_miss: Cookie,
    /// Leases have been requested for the entries before this.
    requested_to: Cookie,
    window: usize,
}

impl Scan {
    /// Returns the entries from `missed` on whose leases are worth asking for now. If a scan `is_expected`, the first
    /// miss is taken for one.
    pub(super) fn advance(
        &mut self,
        entries: &Directory,
        missed: Cookie,
        mode: LeaseMode,
        is_expected: bool,
    ) -> Vec<Entry> {
        if self.mode == mode && (self.last_miss..self.requested_to).contains(&missed) {
            return Vec::new();
        }
        let goes_on = self.mode == mode && self.last_miss < missed;
        let from = if goes_on { self.requested_to } else { Cookie::FIRST.min(missed) };
        let window = match entries.known(from..missed).nth(MAX_SKIPPED) {
            None if goes_on => (4 * self.window).clamp(FIRST_WINDOW, MAX_WINDOW),
            None if is_expected => FIRST_WINDOW,
            _ => 0,
        };
        let mut next: Vec<_> = entries.known(missed..Cookie::END).take(1 + window).collect();
        if let Some(last) = next.last() {
            *self = Self { mode, last_miss: missed, requested_to: last.cookie.next(), window };
        }
        next.retain(|entry| mode == LeaseMode::Shared || entry.kind != Kind::Directory);
        next
    }
}

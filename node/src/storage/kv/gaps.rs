//! Ranges of keys that are known to have no rows.
//!
//! Until the next checkpoint, a scan has to step over each row that was removed. After a large removal that takes
//! long, so the first scan notes the range, and later ones jump over it.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};
use std::ops::Range;

/// When there are more, all are forgotten, and found again by the scans that need them.
const MAX_GAPS: usize = 1024;

/// Each gap's end, and its start. No two overlap.
#[derive(Default)]
pub(super) struct Gaps(BTreeMap<Vec<u8>, Vec<u8>>);

/// The least key above `key`.
pub(super) fn after(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}

impl Gaps {
    fn first_ending_after(&self, key: &[u8]) -> Option<Range<&Vec<u8>>> {
        self.0.range::<[u8], _>((Excluded(key), Unbounded)).next().map(|(end, start)| start..end)
    }

    /// The end of the gap that `key` is in.
    pub(super) fn end_of(&self, key: &[u8]) -> Option<Vec<u8>> {
        self.first_ending_after(key).filter(|gap| gap.start.as_slice() <= key).map(|gap| gap.end.clone())
    }

    pub(super) fn add(&mut self, mut new: Range<Vec<u8>>) {
        while let Some(old) = self.first_ending_after(&new.start).filter(|old| *old.start <= new.end) {
            let old = old.start.clone()..old.end.clone();
            self.0.remove(&old.end);
            new = new.start.min(old.start)..new.end.max(old.end);
        }
        self.insert(new);
    }

    /// Splits the gap that `key` is in, since it now has a row.
    pub(super) fn fill(&mut self, key: &[u8]) {
        if let Some((end, start)) = self.end_of(key).and_then(|end| self.0.remove_entry(&end)) {
            self.insert(start..key.to_vec());
            self.insert(after(key)..end);
        }
    }

    fn insert(&mut self, gap: Range<Vec<u8>>) {
        if self.0.len() >= MAX_GAPS {
            self.0.clear();
        }
        if !gap.is_empty() {
            self.0.insert(gap.end, gap.start);
        }
    }
}

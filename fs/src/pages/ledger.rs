//! Which pages of one file the kernel may have, and which of them are on their way out. This part is pure.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use rangemap::RangeSet;

/// Beyond this, the ranges of a file are merged into one, which also covers pages that the kernel lacks.
const MAX_RANGES: usize = 1024;

/// Why pages are being dropped, which decides what becomes of those that turn out to be dirty.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Reason {
    /// They are written back.
    Recalled,
    /// A write has gone past them to these bytes. They are written back, but for those bytes.
    Overwritten(Range<u64>),
    /// Their lease is lost, and so are they.
    Lost,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Serial(pub(super) u64);

struct Eviction {
    reason: Reason,
    ranges: RangeSet<u64>,
}

/// What to do with the bytes that the kernel writes back.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct WriteBack {
    pub(crate) kept: Vec<Range<u64>>,
    pub(crate) loses_data: bool,
}

/// All ranges are in bytes.
#[derive(Default)]
pub(super) struct Ledger {
    /// May be in the kernel, and may stay there.
    present: RangeSet<u64>,
    /// The reads that wait for a lease. The kernel keeps their pages locked and empty meanwhile.
    waiting: Vec<Range<u64>>,
    evictions: BTreeMap<Serial, Eviction>,
    /// The write-backs that have arrived and are not made yet, numbered along with the evictions.
    pub(super) write_backs: BTreeSet<Serial>,
}

fn remove(set: &mut RangeSet<u64>, range: &Range<u64>) {
    if !range.is_empty() {
        set.remove(range.clone());
    }
}

impl Ledger {
    pub(super) fn is_empty(&self) -> bool {
        self.present.is_empty()
            && self.evictions.is_empty()
            && self.waiting.is_empty()
            && self.write_backs.is_empty()
    }

    /// Lost pages belong to no lease, so they count neither here nor in [`Self::is_evicting`].
    pub(super) fn has_pages(&self) -> bool {
        !self.present.is_empty() || self.is_evicting()
    }

    pub(super) fn is_evicting(&self) -> bool {
        self.evictions.values().any(|eviction| eviction.reason != Reason::Lost)
    }

    pub(super) fn has_evictions(&self) -> bool {
        !self.evictions.is_empty()
    }

    pub(super) fn has_lost_pages(&self) -> bool {
        self.evictions.values().any(|eviction| eviction.reason == Reason::Lost)
    }

    pub(super) fn has_overwritten_pages(&self) -> bool {
        self.evictions.values().any(|eviction| matches!(eviction.reason, Reason::Overwritten(_)))
    }

    /// The kernel asks for pages, which shows that it has no earlier copy of them.
    pub(super) fn begin_read(&mut self, range: Range<u64>) {
        remove(&mut self.present, &range);
        self.evictions.values_mut().for_each(|eviction| remove(&mut eviction.ranges, &range));
        self.waiting.push(range);
    }

    /// The read no longer waits: it has its lease, or has failed.
    pub(super) fn end_wait(&mut self, range: &Range<u64>) {
        let at = self.waiting.iter().position(|waiting| waiting == range);
        at.into_iter().for_each(|at| _ = self.waiting.swap_remove(at));
    }

    /// A read is about to get its bytes, which then include every write so far.
    pub(super) fn begin_load(&mut self, range: Range<u64>) {
        let overwritten =
            self.evictions.values_mut().filter(|eviction| matches!(eviction.reason, Reason::Overwritten(_)));
        overwritten.for_each(|eviction| remove(&mut eviction.ranges, &range));
        self.add(range);
    }

    pub(super) fn add(&mut self, range: Range<u64>) {
        if !range.is_empty() {
            self.present.insert(range);
        }
        if self.present.len() > MAX_RANGES
            && let Some((first, last)) = self.present.first().zip(self.present.last())
        {
            self.present.insert(first.start..last.end);
        }
    }

    /// Starts to drop the pages in `range`, with those of this lease that another eviction has not finished with. Returns whether
    /// there are any.
    pub(super) fn evict(&mut self, id: Serial, range: &Range<u64>, reason: Reason) -> bool {
        let sets = self
            .evictions
            .values()
            .filter(|other| other.reason != Reason::Lost)
            .map(|other| &other.ranges)
            .chain([&self.present]);
        let within = |other: &Range<u64>| other.start.max(range.start)..other.end.min(range.end);
        let overlaps = sets.flat_map(|set| set.overlapping(range).map(within));
        let mut ranges: RangeSet<u64> = overlaps.filter(|overlap| !overlap.is_empty()).collect();
        remove(&mut self.present, range);
        self.waiting.iter().for_each(|waiting| remove(&mut ranges, waiting));
        !ranges.is_empty() && self.evictions.insert(id, Eviction { reason, ranges }).is_none()
    }

    /// What an eviction has yet to drop.
    pub(super) fn remaining(&self, id: Serial) -> Vec<Range<u64>> {
        self.evictions.get(&id).into_iter().flat_map(|eviction| eviction.ranges.iter().cloned()).collect()
    }

    pub(super) fn end_eviction(&mut self, id: Serial) {
        self.evictions.remove(&id);
    }

    pub(super) fn judge_write_back(&self, range: Range<u64>) -> WriteBack {
        let mut kept = RangeSet::from_iter([range.clone()].into_iter().filter(|range| !range.is_empty()));
        let mut loses_data = false;
        for Eviction { reason, ranges } in self.evictions.values() {
            for stale in ranges.overlapping(&range) {
                loses_data |= *reason == Reason::Lost;
                match reason {
                    Reason::Recalled => {}
                    Reason::Overwritten(bytes) => {
                        remove(&mut kept, &(bytes.start.max(stale.start)..bytes.end.min(stale.end)))
                    }
                    Reason::Lost => remove(&mut kept, stale),
                }
            }
        }
        WriteBack { kept: kept.into_iter().collect(), loses_data }
    }
}

#[cfg(test)]
#[allow(clippy::single_range_in_vec_init, reason = "these are lists of ranges")]
mod tests {
    use super::*;

    const ALL: &Range<u64> = &(0..u64::MAX);
    const ID: Serial = Serial(1);

    fn with(range: Range<u64>) -> Ledger {
        let mut ledger = Ledger::default();
        ledger.add(range);
        ledger
    }

    #[test]
    fn an_eviction_goes_around_the_reads_that_wait() {
        let mut ledger = with(0..100);
        ledger.begin_read(10..20);
        assert!(ledger.evict(ID, ALL, Reason::Recalled));
        ledger.begin_read(50..100);
        assert_eq!(ledger.remaining(ID), [0..10, 20..50]);
        ledger.end_eviction(ID);
        assert!(!ledger.has_pages() && !ledger.is_empty());
    }

    #[test]
    fn merged_ranges_stay_bounded_and_still_spare_a_waiting_read() {
        let mut ledger = Ledger::default();
        ledger.begin_read(1..2);
        (0..5000).for_each(|page| ledger.add(2 * page..2 * page + 1));
        ledger.evict(ID, ALL, Reason::Recalled);
        let remaining = ledger.remaining(ID);
        assert!(remaining.len() <= MAX_RANGES + 1 && remaining[0] == (0..1) && remaining[1].start == 2);
    }

    #[test]
    fn a_page_that_was_dirtied_under_a_lost_lease_is_discarded_but_its_successor_is_not() {
        let mut ledger = with(0..30);
        ledger.evict(ID, ALL, Reason::Lost);
        ledger.begin_read(10..20);
        assert_eq!(ledger.judge_write_back(0..30), WriteBack { kept: vec![10..20], loses_data: true });
        assert_eq!(ledger.judge_write_back(10..20), WriteBack { kept: vec![10..20], loses_data: false });
    }

    #[test]
    fn a_stale_page_does_not_undo_the_write_that_went_past_it() {
        let mut ledger = with(0..20);
        assert!(ledger.evict(ID, &(0..10), Reason::Overwritten(3..5)));
        assert_eq!(ledger.judge_write_back(0..10), WriteBack { kept: vec![0..3, 5..10], loses_data: false });
        ledger.end_eviction(ID);
        assert!(!ledger.evict(ID, &(0..10), Reason::Overwritten(3..5)), "the page has gone already");
        assert!(ledger.has_pages());
    }

    #[test]
    fn a_page_that_is_loaded_after_a_write_keeps_all_its_stores() {
        let mut ledger = with(0..10);
        ledger.evict(ID, &(0..10), Reason::Overwritten(3..5));
        ledger.begin_load(0..10);
        assert_eq!((ledger.judge_write_back(0..10).kept, ledger.remaining(ID)), (vec![0..10], vec![]));
        ledger.end_eviction(ID);
        assert!(ledger.has_pages());
    }

    #[test]
    fn a_second_eviction_waits_for_the_pages_of_the_first() {
        let mut ledger = with(0..20);
        ledger.evict(ID, ALL, Reason::Recalled);
        assert!(ledger.evict(Serial(2), &(10..30), Reason::Lost));
        assert_eq!(ledger.remaining(Serial(2)), [10..20]);
    }
}

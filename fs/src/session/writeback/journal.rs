//! The changes that this mount has made and the cluster has not yet committed, in order.

use std::collections::VecDeque;

use casfs_protocol::namespace::Change;
use casfs_protocol::session::{Batch, BatchNumber, MAX_BATCH_BYTES};
use rangemap::RangeSet;

/// New changes wait while this much is queued.
const MAX_QUEUED_BYTES: usize = 4 * MAX_BATCH_BYTES;
/// Changes that have to commit together weigh no more than this, so that they fit behind a full batch.
const MAX_JOINED_BYTES: usize = MAX_BATCH_BYTES / 4;

/// Numbers a session's changes, from 1.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Seq(u64);

impl Seq {
    /// `barrier` is the first change whose data is not yet durable.
    pub(super) fn is_before(self, barrier: Option<Self>) -> bool {
        barrier.is_none_or(|barrier| self < barrier)
    }
}

/// What a caller waits for: the data of all changes up to one, and the commit of all up to another.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Goal {
    pub(super) data: Seq,
    pub(super) commit: Seq,
}

impl Goal {
    pub(in crate::session) fn all_of(seq: Seq) -> Self {
        Self { data: seq, commit: seq }
    }
}

/// How a change stands to the one before it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::session) enum Order {
    After,
    /// The two share a number, and so travel in one batch and wait for each other's data.
    Along,
}

#[derive(Default)]
pub(super) struct Journal {
    /// `None` stands for a write that changes only data, and is committed once that is durable.
    queued: VecDeque<(Seq, Option<Change>)>,
    queued_bytes: usize,
    /// The queued changes that commit only together with the next, and so end no batch.
    joined: RangeSet<Seq>,
    /// The batch that the leader has not answered yet, with the last change in it.
    in_flight: Option<(Batch, Seq)>,
    last_batch: BatchNumber,
    last: Seq,
    /// The last change that is not an overwrite.
    last_structural: Seq,
    committed: Seq,
}

impl Journal {
    pub(super) fn last(&self) -> Seq {
        self.last
    }

    pub(super) fn committed(&self) -> Seq {
        self.committed
    }

    pub(super) fn is_full(&self) -> bool {
        self.queued_bytes >= MAX_QUEUED_BYTES
    }

    pub(super) fn has_full_batch(&self) -> bool {
        self.queued_bytes >= MAX_BATCH_BYTES
    }

    pub(super) fn push(&mut self, change: Change, order: Order) -> Seq {
        if order == Order::Along {
            debug_assert_eq!(self.queued.back().map(|(seq, _)| *seq), Some(self.last), "it has been sent");
            self.last.0 -= 1;
        }
        self.last_structural = self.queue(Some(change));
        self.last
    }

    /// An overwrite exposes nothing, so its timestamps, if it has any, need not wait for its data.
    /// Returns what `fdatasync` waits for: that data, and the earlier changes that made the file reachable.
    pub(super) fn push_overwrite(&mut self, timestamps: Option<Change>) -> Goal {
        if timestamps.is_some() {
            self.queue(timestamps);
        }
        Goal { data: self.queue(None), commit: self.last_structural }
    }

    fn queue(&mut self, change: Option<Change>) -> Seq {
        self.last.0 += 1;
        self.queued_bytes += weight_bytes(&change);
        self.queued.push_back((self.last, change));
        self.last
    }

    /// Has the queued changes from `first` to `last` commit all at once, unless that would be too many. Returns whether it has.
    ///
    /// Joins that overlap become one. That stops growing once `barrier` has passed its start, or it could hold the journal
    /// back for long.
    pub(super) fn join(&mut self, (first, last): (Seq, Seq), barrier: Option<Seq>) -> bool {
        debug_assert!(first < last && self.queued.front().is_some_and(|(oldest, _)| *oldest <= first));
        let (start, end) = (self.first_joined_with(first), self.last_joined_with(last));
        let from_start = self.queued.range(self.queued.partition_point(|(seq, _)| *seq < start)..);
        let weights = from_start.take_while(|(seq, _)| *seq <= end).map(|(_, change)| weight_bytes(change));
        let fits = !start.is_before(barrier) && weights.sum::<usize>() <= MAX_JOINED_BYTES;
        if fits {
            self.joined.insert(first..last);
        }
        fits
    }

    fn first_joined_with(&self, seq: Seq) -> Seq {
        self.joined.get(&Seq(seq.0.saturating_sub(1))).map_or(seq, |joined| joined.start)
    }

    /// The last of the changes that commit together with `seq`.
    pub(super) fn last_joined_with(&self, seq: Seq) -> Seq {
        self.joined.get(&seq).map_or(seq, |joined| joined.end)
    }

    pub(super) fn in_flight(&self) -> Option<&Batch> {
        self.in_flight.as_ref().map(|(batch, _)| batch)
    }

    /// Whether `barrier` keeps a change up to `goal` from being sent.
    pub(super) fn holds_back(&self, goal: Seq, barrier: Option<Seq>) -> bool {
        let barrier = barrier.map(|barrier| self.first_joined_with(barrier));
        let behind = self.queued.range(self.queued.partition_point(|(seq, _)| seq.is_before(barrier))..);
        behind.take_while(|(seq, _)| *seq <= goal).any(|(_, change)| change.is_some())
    }

    /// Forms the next batch from the changes before `barrier`, unless one is in flight.
    pub(super) fn next_batch(&mut self, barrier: Option<Seq>) -> Option<&Batch> {
        if self.in_flight.is_some() {
            return None;
        }
        let barrier = barrier.map(|barrier| self.first_joined_with(barrier));
        let (mut changes, mut last, mut bytes) = (Vec::<Change>::new(), None, 0);
        while let Some((seq, change)) = self.queued.pop_front_if(|(seq, _)| {
            let belongs_to = |last| last == *seq || self.joined.contains(&last);
            seq.is_before(barrier) && (bytes < MAX_BATCH_BYTES || last.is_some_and(belongs_to))
        }) {
            bytes += weight_bytes(&change);
            last = Some(seq);
            if let Some(change) = change
                && !changes.last_mut().is_some_and(|previous| previous.absorb(&change))
            {
                changes.push(change);
            }
        }
        let last = last?;
        debug_assert!(!self.joined.contains(&last), "a batch ends among changes that commit together");
        self.joined.remove(Seq::default()..last);
        self.in_flight = Some((Batch { number: self.last_batch.next(), changes }, last));
        self.last_batch = self.last_batch.next();
        self.queued_bytes -= bytes;
        self.in_flight()
    }

    /// Commits the leading entries that have nothing to tell the leader, as far as `barrier` allows.
    pub(super) fn commit_data_only_writes(&mut self, barrier: Option<Seq>) {
        while self.in_flight.is_none()
            && let Some((seq, change)) =
                self.queued.pop_front_if(|(seq, change)| change.is_none() && seq.is_before(barrier))
        {
            self.queued_bytes -= weight_bytes(&change);
            self.committed = seq;
        }
    }

    pub(super) fn on_committed(&mut self, number: BatchNumber) {
        if let Some((_, last)) = self.in_flight.take_if(|(batch, _)| batch.number == number) {
            self.committed = last;
        }
    }
}

fn weight_bytes(change: &Option<Change>) -> usize {
    change.as_ref().map_or(size_of::<Option<Change>>(), Change::weight_bytes)
}

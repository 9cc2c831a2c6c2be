//! Whether anything maps a block. Deletion, repair, the sweep and `check` all go by the answer.
//!
//! A block is filled once, in one file, and that file's extent is in the table by object. Every other extent that has the
//! block is counted in a share: a cloned extent, or a version that a snapshot keeps. A block with neither is dead, and
//! stays so, since only mapped blocks can be cloned.

use std::collections::BTreeMap;
use std::ops::Range;

use casfs_protocol::ObjectId;
use casfs_protocol::namespace::Extent;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{MAPPED, Namespace, Rows, SHARE};
use crate::NodeError;
use crate::flaws::Flaw;
use crate::storage::kv::key;

/// So many extents have these blocks of an object. Shares do not overlap, and those that touch have different counts.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Share {
    pub(super) blocks: Range<u64>,
    pub(super) count: i64,
}

/// A number for each block, kept as its steps from one block to the next.
#[derive(Default)]
pub(super) struct Counts(BTreeMap<(ObjectId, u64), i64>);

impl Counts {
    pub(super) fn add(&mut self, object: ObjectId, blocks: &Range<u64>, count: i64) {
        *self.0.entry((object, blocks.start)).or_default() += count;
        *self.0.entry((object, blocks.end)).or_default() -= count;
    }

    /// The runs in which the number is not zero.
    pub(super) fn runs(self) -> impl Iterator<Item = (ObjectId, Share)> {
        let (mut start, mut count) = (0, 0);
        self.0.into_iter().filter(|(_, step)| *step != 0).filter_map(move |((object, index), step)| {
            let ended = Share { blocks: start..index, count };
            (start, count) = (index, count + step);
            (ended.count != 0).then_some((object, ended))
        })
    }
}

/// What one change does. Splitting an extent removes it and adds most of it again, so the rows get only the sum.
#[derive(Default)]
pub(super) struct ShareChanges {
    counts: Counts,
    discarded: Vec<Extent>,
}

impl ShareChanges {
    pub(super) fn add(&mut self, extent: &Extent) {
        self.counts.add(extent.object, &extent.indices(), 1);
    }

    pub(super) fn remove(&mut self, extent: &Extent) {
        self.counts.add(extent.object, &extent.indices(), -1);
    }

    /// Its blocks are to be deleted, unless something else maps them.
    pub(super) fn discard(&mut self, extent: Extent) {
        self.discarded.push(extent);
    }
}

fn object_key(kind: u8, object: ObjectId, end: u64) -> Vec<u8> {
    key(kind, &[object.creator.0.into(), object.counter, end])
}

impl Namespace {
    /// The rows of an object that have a block in `blocks`. `start` gives a row's first.
    fn overlapping<T: DeserializeOwned>(
        &self,
        (kind, object): (u8, ObjectId),
        blocks: Range<u64>,
        start: fn(&T) -> u64,
    ) -> Result<impl Rows<T> + use<'_, T>, NodeError> {
        let [from, to] = [blocks.start.saturating_add(1), u64::MAX].map(|end| object_key(kind, object, end));
        Ok(self
            .kv
            .scan(&from, &to)?
            .take_while(move |row| !row.as_ref().is_ok_and(|row| start(row) >= blocks.end)))
    }

    pub(super) fn shares(
        &self,
        object: ObjectId,
        blocks: Range<u64>,
    ) -> Result<impl Rows<Share> + '_, NodeError> {
        self.overlapping((SHARE, object), blocks, |share: &Share| share.blocks.start)
    }

    /// The extents in which these blocks were filled, as far as files still have them.
    fn owners(&self, object: ObjectId, blocks: Range<u64>) -> Result<impl Rows<Extent> + '_, NodeError> {
        self.overlapping((MAPPED, object), blocks, |extent: &Extent| extent.start)
    }

    /// Splits off as much of the start of `extent` as can be released within `budget` rows, and takes those from it.
    /// Blocks that others have since split into many extents would otherwise hold up the voters.
    pub(super) fn affordable(
        &self,
        extent: Extent,
        budget: &mut usize,
    ) -> Result<(Extent, Option<Extent>), NodeError> {
        let (indices, most) = (extent.indices(), (*budget).max(1));
        let mut ends = Vec::new();
        if self.totals.shared_blocks > 0 && extent.count() > 1 {
            for share in self.shares(extent.object, indices.clone())?.take(most + 1) {
                ends.push(share?.blocks.end);
            }
            for owner in self.owners(extent.object, indices.clone())?.take(most + 1) {
                ends.push(owner?.end);
            }
        }
        ends.sort();
        *budget = budget.saturating_sub(ends.len().max(1));
        Ok(match ends.get(most).filter(|&&end| end < indices.end) {
            Some(end) => {
                let cut = extent.start + (end - indices.start);
                (extent.within(&(0..cut)), Some(extent.within(&(cut..u64::MAX))))
            }
            None => (extent, None),
        })
    }

    /// For assertions.
    pub(super) fn is_nobodys_own(&self, extent: &Extent) -> bool {
        !self
            .owners(extent.object, extent.indices())
            .is_ok_and(|mut owners| matches!(owners.next(), Some(Ok(_))))
    }

    pub(super) fn is_shared(&self, extent: &Extent) -> Result<bool, NodeError> {
        Ok(self.totals.shared_blocks > 0
            && self.shares(extent.object, extent.indices())?.next().transpose()?.is_some())
    }

    /// The indices of the extent's blocks that nothing maps.
    pub(super) fn unmapped(&self, extent: &Extent) -> Result<Vec<Range<u64>>, NodeError> {
        let mut shared = Vec::new();
        if self.totals.shared_blocks > 0 && !Flaw::FreesWhatIsShared.is_planted() {
            shared = self
                .shares(extent.object, extent.indices())?
                .map(|share| Ok(share?.blocks))
                .collect::<Result<_, NodeError>>()?;
        }
        self.unowned_outside(extent.object, extent.indices(), shared)
    }

    /// The parts of `blocks` that no file owns, and that are not `taken`.
    pub(super) fn unowned_outside(
        &self,
        object: ObjectId,
        blocks: Range<u64>,
        mut taken: Vec<Range<u64>>,
    ) -> Result<Vec<Range<u64>>, NodeError> {
        for owner in self.owners(object, blocks.clone())? {
            taken.push(owner?.indices());
        }
        taken.sort_by_key(|range| range.start);
        taken.push(blocks.end..blocks.end);
        let mut next = blocks.start;
        let gap_before = |range: Range<u64>| {
            let gap = next..range.start;
            next = next.max(range.end);
            gap
        };
        Ok(taken.into_iter().map(gap_before).filter(|gap| !gap.is_empty()).collect())
    }

    pub(super) fn apply_share_changes(&mut self) -> Result<(), NodeError> {
        let ShareChanges { counts, discarded } = std::mem::take(&mut self.share_changes);
        let had_shares = self.totals.shared_blocks > 0;
        counts.runs().try_for_each(|(object, change)| self.change_shares(object, &change))?;
        for extent in discarded {
            let is_alone = !had_shares && self.totals.shared_blocks == 0;
            let dead = if is_alone { vec![extent.indices()] } else { self.unmapped(&extent)? };
            dead.into_iter().for_each(|blocks| self.add_garbage(Extent::own(blocks, extent.object)));
        }
        Ok(())
    }

    fn change_shares(&mut self, object: ObjectId, change: &Share) -> Result<(), NodeError> {
        let around = change.blocks.start.saturating_sub(1)..change.blocks.end.saturating_add(1);
        let old: Vec<_> = self.shares(object, around)?.collect::<Result<_, _>>()?;
        let mut counts = Counts::default();
        old.iter().chain([change]).for_each(|share| counts.add(object, &share.blocks, share.count));
        for Share { blocks, .. } in old {
            self.kv.remove(object_key(SHARE, object, blocks.end));
            self.totals.shared_blocks = self.totals.shared_blocks.wrapping_sub(blocks.end - blocks.start);
        }
        for (_, share) in counts.runs() {
            debug_assert!(share.count > 0, "an extent was removed twice");
            self.put_new(object_key(SHARE, object, share.blocks.end), &share);
            self.totals.shared_blocks =
                self.totals.shared_blocks.wrapping_add(share.blocks.end - share.blocks.start);
        }
        Ok(())
    }
}

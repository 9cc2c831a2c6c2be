//! Extent maps: which object holds which blocks of a file. What a map leaves out is a hole.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::{BlockId, ObjectId};

/// How many extents one Raft entry drops, where that is done in steps. At level 2 this decides what reaping does.
pub const MAX_DROPPED_EXTENTS: usize = 1024;

/// Blocks `start..end` of a file are the blocks of `object` with the same indices.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extent {
    pub start: u64,
    pub end: u64,
    pub object: ObjectId,
}

impl Extent {
    pub fn blocks(&self) -> impl Iterator<Item = BlockId> + use<> {
        let object = self.object;
        (self.start..self.end).map(move |index| BlockId { object, index })
    }

    pub fn has(&self, block: BlockId) -> bool {
        self.object == block.object && (self.start..self.end).contains(&block.index)
    }

    pub fn count(&self) -> u64 {
        self.end.saturating_sub(self.start)
    }

    /// Whether `next` carries on where this one ends.
    pub(super) fn joins(&self, next: &Self) -> bool {
        self.object == next.object && self.end == next.start
    }

    /// The part within `blocks`, which may be empty.
    pub fn within(&self, blocks: &Range<u64>) -> Self {
        Self { start: self.start.max(blocks.start), end: self.end.min(blocks.end), ..*self }
    }
}

/// Extents that do not overlap, keyed by their ends, so that one forward scan finds an overlap.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct ExtentMap(BTreeMap<u64, Extent>);

impl ExtentMap {
    pub fn insert(&mut self, extent: Extent) {
        self.0.insert(extent.end, extent);
    }

    pub fn remove(&mut self, extent: &Extent) {
        self.0.remove(&extent.end);
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    /// The whole extents that have a block in `blocks`, in order.
    pub fn overlapping(&self, blocks: Range<u64>) -> impl Iterator<Item = Extent> + '_ {
        let later = self.0.range(blocks.start.saturating_add(1)..).map(|(_, extent)| *extent);
        later.take_while(move |extent| extent.start < blocks.end && !blocks.is_empty())
    }

    /// The register of a file's block, unless it is a hole.
    pub fn block(&self, index: u64) -> Option<BlockId> {
        let extent = self.overlapping(index..index.saturating_add(1)).next()?;
        Some(BlockId { object: extent.object, index })
    }

    /// The unmapped ranges within `blocks`, in order.
    pub fn holes(&self, blocks: Range<u64>) -> impl Iterator<Item = Range<u64>> + '_ {
        let mut next = blocks.start;
        let mapped = self.overlapping(blocks.clone()).map(|extent| (extent.start, extent.end));
        mapped
            .chain([(blocks.end, blocks.end)])
            .map(move |(start, end)| std::mem::replace(&mut next, end)..start)
            .filter(|hole| !hole.is_empty())
    }
}

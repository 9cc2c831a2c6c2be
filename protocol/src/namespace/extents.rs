//! Extent maps: which object holds which blocks of a file. What a map leaves out is a hole.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::de::{SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::fields::next;
use crate::{BlockId, ObjectId};

/// How many extents one Raft entry drops, where that is done in steps. At level 2 this decides what reaping does.
pub const MAX_DROPPED_EXTENTS: usize = 1024;

/// How a file has come by its blocks. Only its own are overwritten in place.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Origin {
    /// They were filled in this file, so they have the same indices in the object.
    Own,
    /// The same, but a snapshot or a clone may have them too. The leader works that out for each grant. It is never stored.
    Frozen,
    /// They were filled elsewhere. `first` is the index of the first in the object.
    Cloned { first: u64 },
}

/// Blocks `start..end` of a file are consecutive blocks of `object`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Extent {
    pub start: u64,
    pub end: u64,
    pub object: ObjectId,
    pub origin: Origin,
}

impl Extent {
    pub fn own(Range { start, end }: Range<u64>, object: ObjectId) -> Self {
        Self { start, end, object, origin: Origin::Own }
    }

    /// The indices that its blocks have in the object.
    pub fn indices(&self) -> Range<u64> {
        match self.origin {
            Origin::Own | Origin::Frozen => self.start..self.end,
            Origin::Cloned { first } => first..first.saturating_add(self.count()),
        }
    }

    pub fn blocks(&self) -> impl Iterator<Item = BlockId> + use<> {
        let object = self.object;
        self.indices().map(move |index| BlockId { object, index })
    }

    pub fn count(&self) -> u64 {
        self.end.saturating_sub(self.start)
    }

    pub fn is_frozen(&self) -> bool {
        self.origin != Origin::Own
    }

    /// The same blocks, once a snapshot or a clone may have them too.
    #[must_use]
    pub fn frozen(self) -> Self {
        if self.is_frozen() { self } else { Self { origin: Origin::Frozen, ..self } }
    }

    /// The same blocks, from block `start` of another file on.
    #[must_use]
    pub fn cloned_to(self, start: u64) -> Self {
        let origin = Origin::Cloned { first: self.indices().start };
        Self { start, end: start.saturating_add(self.count()), origin, ..self }
    }

    /// Whether `next` carries on where this one ends.
    pub(super) fn joins(&self, next: &Self) -> bool {
        self.object == next.object && self.end == next.start && !self.is_frozen() && !next.is_frozen()
    }

    /// The part within `blocks`, which may be empty.
    #[must_use]
    pub fn within(&self, blocks: &Range<u64>) -> Self {
        let (start, end) = (self.start.max(blocks.start), self.end.min(blocks.end));
        let origin = match self.origin {
            Origin::Cloned { first } => Origin::Cloned { first: first.saturating_add(start - self.start) },
            unshifted => unshifted,
        };
        Self { start, end, origin, ..*self }
    }
}

/// Level 1 encodes the start, the end and the object. Any other origin than `Own` has this in the place of the start,
/// which no extent can have, and then adds the start and the origin.
const EXTENDED: u64 = u64::MAX;
const EXTENDED_FIELDS: usize = 5;

impl Serialize for Extent {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Self { start, end, object, origin } = self;
        if *origin == Origin::Own && *start != EXTENDED {
            (start, end, object).serialize(serializer)
        } else {
            (EXTENDED, end, object, start, origin).serialize(serializer)
        }
    }
}

impl<'de> Deserialize<'de> for Extent {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_tuple(EXTENDED_FIELDS, Fields)
    }
}

struct Fields;

impl<'de> Visitor<'de> for Fields {
    type Value = Extent;

    fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("an extent")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut fields: A) -> Result<Extent, A::Error> {
        let own = Extent::own(next(&mut fields)?..next(&mut fields)?, next(&mut fields)?);
        if own.start == EXTENDED {
            Ok(Extent { start: next(&mut fields)?, origin: next(&mut fields)?, ..own })
        } else {
            Ok(own)
        }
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

    pub fn contains(&self, extent: &Extent) -> bool {
        self.0.get(&extent.end) == Some(extent)
    }

    /// The part of an extent that maps one block, unless that is a hole.
    pub fn at(&self, index: u64) -> Option<Extent> {
        let block = index..index.saturating_add(1);
        Some(self.overlapping(block.clone()).next()?.within(&block))
    }

    /// The register of a file's block, unless it is a hole.
    pub fn block(&self, index: u64) -> Option<BlockId> {
        self.at(index)?.blocks().next()
    }

    /// Makes holes of `blocks`, and returns what was there.
    pub(super) fn punch(&mut self, blocks: &Range<u64>) -> Vec<Extent> {
        let hit: Vec<_> = self.overlapping(blocks.clone()).collect();
        for extent in &hit {
            self.remove(extent);
            let rest = [extent.within(&(0..blocks.start)), extent.within(&(blocks.end..u64::MAX))];
            rest.into_iter().filter(|rest| rest.count() > 0).for_each(|rest| self.insert(rest));
        }
        hit.iter().map(|extent| extent.within(blocks)).collect()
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

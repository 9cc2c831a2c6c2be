//! A register's state without its bytes, for other nodes to compare theirs with.

use serde::{Deserialize, Serialize};

use super::{Slot, SlotSet, Tag};

/// One version of a register, without its bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct VersionDigest {
    pub tag: Tag,
    pub finalized: bool,
    /// Which element is here, if any.
    pub element: Option<Slot>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Digest {
    /// The highest finalized version, and then the highest of those above it, in rising order.
    pub versions: Vec<VersionDigest>,
    /// Whether there are versions below the highest finalized one.
    pub has_older: bool,
    /// In an LDR directory: the replicas that have the value.
    pub holders: SlotSet,
}

impl Digest {
    pub fn finalized(&self) -> Tag {
        self.versions.first().filter(|version| version.finalized).map_or(Tag::INITIAL, |version| version.tag)
    }

    pub fn highest(&self) -> Tag {
        self.versions.last().map_or(Tag::INITIAL, |version| version.tag)
    }

    pub fn element(&self, tag: Tag) -> Option<Slot> {
        self.versions.iter().find(|version| version.tag == tag)?.element
    }
}

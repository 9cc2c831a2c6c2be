//! How nodes compare what they hold, and what one of them concludes about a block.
//!
//! They compare sums: first for each group, then for each bucket of a group that differs, and only
//! then do they list blocks. So the work follows what was missed, and not what is stored.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::map::hash;
use crate::register::{Digest, Element, Register, Request, Slot, SlotSet, Tag, VersionDigest};
use crate::{Algorithm, BlockId, Bucket, Coding, Epoch, Fence, GroupId, Layout, NodeId};

/// The most blocks in one listing, and in one question about blocks.
pub const MAX_LISTED_BLOCKS: usize = 2048;
pub const MAX_INQUIRED_GROUPS: usize = 64;

/// Sums over a set of registers. They wrap, so a register can be taken out again.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summary {
    pub registers: u64,
    /// The sum of the hashes of the highest finalized tags. All shards of a group come to agree on it.
    pub finalized: u64,
    /// The sum of the hashes of the digests. It matches only on a copy of the same shard.
    pub exact: u64,
    /// How many lack the element of their highest finalized tag.
    pub lacking_element: u64,
    /// How many have versions below it.
    pub with_older: u64,
    /// How many have versions above it.
    pub with_pre_writes: u64,
}

impl Summary {
    pub fn of<D>(block: BlockId, register: &Register<Element<D>>) -> Self {
        if register.is_initial() {
            return Self::default();
        }
        // Without the coding, so that a group and its draft can be compared.
        let name = hash([block.object.creator.0.into(), block.object.counter, Coding::strip(block).index]);
        let with = |tag: Tag, detail| hash([name, tag.epoch.0, tag.counter, tag.writer.0.into(), detail]);
        let current = register.highest_finalized();
        let exact = register.version_digests().map(|version| {
            let slot = version.element.map_or(0, |slot| 1 + u64::from(slot.0));
            with(version.tag, slot << 1 | u64::from(version.finalized))
        });
        Self {
            registers: 1,
            finalized: if current == Tag::INITIAL { 0 } else { with(current, 0) },
            exact: hash(exact),
            lacking_element: (current != Tag::INITIAL && register.element(current).is_none()).into(),
            with_older: register.has_older_than(current).into(),
            with_pre_writes: (register.highest() > current).into(),
        }
    }

    /// Takes `old` out of the sums, and puts `new` in.
    pub fn replace(&mut self, old: &Self, new: &Self) {
        let swap = |sum: &mut u64, old: u64, new: u64| *sum = sum.wrapping_sub(old).wrapping_add(new);
        swap(&mut self.registers, old.registers, new.registers);
        swap(&mut self.finalized, old.finalized, new.finalized);
        swap(&mut self.exact, old.exact, new.exact);
        swap(&mut self.lacking_element, old.lacking_element, new.lacking_element);
        swap(&mut self.with_older, old.with_older, new.with_older);
        swap(&mut self.with_pre_writes, old.with_pre_writes, new.with_pre_writes);
    }
}

/// A question about what a node holds. Empty groups, buckets and registers are left out of the answer.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Inquiry {
    Groups,
    Buckets(Vec<GroupId>),
    /// The node first catches up with `epoch`, so no mount that was expelled by then can add to the answer.
    List {
        epoch: Epoch,
        bucket: Bucket,
        after: Option<BlockId>,
    },
    /// The node first reads the blocks' elements, and drops those that are damaged.
    Verify(Vec<BlockId>),
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Finding {
    Groups(BTreeMap<GroupId, Summary>),
    Buckets(BTreeMap<Bucket, Summary>),
    /// A listing that has [`MAX_LISTED_BLOCKS`] may be followed by more.
    Digests(BTreeMap<BlockId, Digest>),
}

/// What the namespace says of a block.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Verdict {
    Mapped,
    /// No file maps it, but its creator may still make one do so.
    Pending,
    /// No file maps it, and none ever will.
    Dead,
}

/// One register, as this node and others have it.
pub struct Comparison<'a> {
    layout: &'a Layout,
    /// The shard that this node has, or is taking over.
    pub slot: Slot,
    pub mine: &'a Digest,
    pub others: Vec<(NodeId, &'a Digest)>,
    /// A tag that is only pre-written but counts as finalized, or else t₀.
    rolled: Tag,
}

impl<'a> Comparison<'a> {
    /// A view in which only the tags that are labelled so count as finalized.
    pub fn new(layout: &'a Layout, slot: Slot, mine: &'a Digest, others: Vec<(NodeId, &'a Digest)>) -> Self {
        Self { layout, slot, mine, others, rolled: Tag::INITIAL }
    }

    /// The view of a shard that has its state: a tag counts as finalized if it would in a reader's query.
    #[must_use]
    pub fn for_healing(self) -> Self {
        let tag = self.mine.highest();
        let holders = self.all().filter(|digest| digest.highest() == tag).count();
        if self.layout.rolls_forward() && holders >= self.layout.quorum() {
            Self { rolled: tag, ..self }
        } else {
            self
        }
    }

    /// The view of a shard that has lost its state. `None` while too many others are `silent` to decide.
    ///
    /// Where queries roll forward, reporting a pre-written tag is a vote for it, so the shard may not just
    /// copy one. A tag that another shard lacks was never acknowledged, and is left out. One that all of
    /// them have may have been acknowledged, and counts as finalized.
    pub fn for_learning(self, silent: usize) -> Option<Self> {
        let mut theirs = self.others.iter().map(|(_, digest)| digest.highest());
        let common = theirs.next().filter(|&first| theirs.all(|tag| tag == first));
        let Some(tag) = common.filter(|&tag| self.layout.rolls_forward() && tag > self.current()) else {
            return Some(self);
        };
        let are_enough = silent < self.layout.witnesses() && self.sources(tag).len() >= self.layout.k();
        (silent == 0 || are_enough).then_some(Self { rolled: tag, ..self })
    }

    fn all(&self) -> impl Iterator<Item = &Digest> {
        self.others.iter().map(|(_, digest)| *digest).chain([self.mine])
    }

    /// The highest tag that is finalized anywhere, or is to be.
    pub fn current(&self) -> Tag {
        self.all().map(Digest::finalized).fold(self.rolled, Tag::max)
    }

    pub fn has_element(&self, tag: Tag) -> bool {
        self.mine.element(tag) == Some(self.slot)
    }

    pub fn lacks_element(&self) -> bool {
        self.current() != Tag::INITIAL
            && self.slot.index() < self.layout.elements()
            && !self.has_element(self.current())
    }

    pub fn is_behind(&self) -> bool {
        self.mine.finalized() < self.current() || self.lacks_element()
    }

    /// Whether the register may have been deleted while this node was away.
    pub fn is_unknown_to_some(&self) -> bool {
        !self.mine.versions.is_empty() && self.others.iter().any(|(_, digest)| digest.versions.is_empty())
    }

    /// Nodes that have different elements of `tag`, by slot.
    pub fn sources(&self, tag: Tag) -> Vec<NodeId> {
        let held = self.others.iter().filter_map(|(node, digest)| Some((digest.element(tag)?, *node)));
        held.collect::<BTreeMap<_, _>>().into_values().collect()
    }

    /// Drops the older versions, if a quorum has the current one. This makes up for lost gossip.
    pub fn trim(&self) -> Option<Request> {
        let tag = self.current();
        let holders = self.all().filter(|digest| digest.finalized() == tag && digest.element(tag).is_some());
        let is_due = self.layout.algorithm() == Algorithm::Casgc && self.mine.has_older;
        (is_due && holders.count() >= self.layout.quorum()).then_some(Request::Trim { tag })
    }

    /// Drops each pre-write that no quorum has and whose mount all shards have fenced off. Otherwise it
    /// would look like an acknowledged write once the shards that lack it are lost.
    pub fn abandon(&self, fence: &Fence) -> impl Iterator<Item = Request> {
        let all_answered = self.layout.rolls_forward() && self.all().count() == self.layout.n();
        let holders = move |tag| {
            self.all().filter(|digest| digest.versions.iter().any(|version| version.tag == tag)).count()
        };
        let is_dead = move |&tag: &Tag| {
            all_answered
                && tag > self.current()
                && !fence.admits(tag.writer)
                && holders(tag) < self.layout.quorum()
        };
        self.mine
            .versions
            .iter()
            .map(|version| version.tag)
            .filter(is_dead)
            .map(|tag| Request::Abandon { tag })
    }

    /// Drops the elements left from when this node had another shard of the group. Where queries roll
    /// forward, their pre-written tags go too, or one pre-write would be counted for two shards.
    pub fn discard_foreign(&self) -> impl Iterator<Item = Request> {
        let foreign =
            self.mine.versions.iter().filter(|version| version.element.is_some_and(|of| of != self.slot));
        foreign.map(|&VersionDigest { tag, finalized, .. }| {
            if self.layout.rolls_forward() && !finalized {
                Request::Abandon { tag }
            } else {
                Request::Discard { tag }
            }
        })
    }

    /// Stores a version as the others have it.
    pub fn restore(&self, tag: Tag, element: Option<Element>) -> Request {
        let finalizing = || self.all().filter(|digest| digest.finalized() == tag);
        let holders = finalizing().fold(SlotSet::default(), |all, digest| all.union(digest.holders));
        Request::Restore {
            tag,
            finalized: tag == self.rolled || finalizing().next().is_some(),
            holders,
            element,
        }
    }

    /// The nodes from which a learning shard has to rebuild its element before it stores `tag`. Empty
    /// unless it is the first to finalize the tag, which may have only k elements.
    pub fn sources_to_learn(&self, tag: Tag) -> Vec<NodeId> {
        let sources = self.sources(tag);
        if tag == self.rolled && !self.has_element(tag) && sources.len() >= self.layout.k() {
            sources
        } else {
            Vec::new()
        }
    }

    /// What a shard has to know before it may answer a query: the current tag, and the highest of any
    /// kind, so that a half-done write is still found and settled.
    /// Where queries roll forward, [`Self::for_learning`] has dealt with the latter.
    pub fn tags_to_learn(&self) -> BTreeSet<Tag> {
        let highest = self.all().map(Digest::highest).max();
        let highest = highest.filter(|&tag| !self.layout.rolls_forward() && tag > self.mine.highest());
        let current = Some(self.current()).filter(|&tag| tag > self.mine.finalized());
        highest.into_iter().chain(current).collect()
    }
}

/// The one version of a block that goes into the next coding, given what all N shards of its group have.
///
/// A pre-write goes along if it may have been acknowledged. Any other is dropped, and so never takes effect.
pub fn tag_to_recode(layout: &Layout, digests: &[&Digest]) -> Tag {
    let finalized = digests.iter().map(|digest| digest.finalized()).max().unwrap_or_default();
    let versions = || digests.iter().flat_map(|digest| &digest.versions);
    let may_be_complete = |&tag: &Tag| {
        let with_tag = versions().filter(|version| version.tag == tag).count();
        let is_decodable = digests.iter().filter_map(|digest| digest.element(tag)).count() >= layout.k();
        with_tag >= layout.quorum() || with_tag >= layout.enough_to_keep() && is_decodable
    };
    let pre_written =
        versions().map(|version| version.tag).filter(|&tag| layout.rolls_forward() && tag > finalized);
    pre_written.filter(may_be_complete).max().unwrap_or(finalized)
}

/// How a node's share compares with the others'.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RepairReport {
    /// Whether this comes from a whole comparison that began after it was asked for.
    pub is_fresh: bool,
    /// An estimate while a comparison is under way.
    pub missing_blocks: u64,
    /// The missing blocks that have too few elements to rebuild, although all nodes answered.
    pub lost_blocks: u64,
    /// The groups that the missing blocks are in.
    pub behind: BTreeSet<GroupId>,
    /// The nodes that did not answer.
    pub unheard: BTreeSet<NodeId>,
    /// Counted since the node started. It includes the blocks of shards that moved here.
    pub restored_blocks: u64,
}

/// The progress of the last scrub that was asked for since the node started.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScrubReport {
    /// Whether it is under way.
    pub is_urgent: bool,
    pub has_ended: bool,
    pub checked_blocks: u64,
    pub total_blocks: u64,
    pub damaged_elements: u64,
    pub swept_blocks: u64,
}

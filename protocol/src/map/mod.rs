//! The cluster map: which nodes there are, and which of them hold a block.
//!
//! Runs of blocks hash to placement groups, and each group has N shards on N different nodes. A shard
//! is one server of the paper's protocol, and outlives the nodes that fill it. Every request names a
//! revision of the map and is served in that revision only, so no operation counts one shard twice.

mod absence;
mod balance;
mod change;
mod encoding;
mod recoding;
mod reshape;
mod steps;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use self::absence::Patience;
pub use self::change::{ChangeError, MemberChange};
use self::recoding::Recoding;
pub use self::recoding::{Coding, Growth};
pub use self::reshape::{Readdressed, Reshape, ReshapeError};
pub use self::steps::Tally;
use crate::ids::Slot;
use crate::ids::number;
use crate::{BlockId, ClientId, Epoch, Layout, NodeId};

pub const MAX_NODES: usize = 1000;
pub const MAX_ZONE_BYTES: usize = 64;
const GROUPS: usize = 256;
const RUN_BYTES: u64 = 4 << 20;
/// The first runs of this many consecutive objects stay together, so that small files which were
/// written together share their messages and their pages of the index.
const NEIGHBOURS: u64 = 32;

number! {
    /// A version of the cluster map.
    Revision(u64)
}
number! {
    /// A placement group in one [`Coding`]. Each coding has the next run of numbers.
    GroupId(u16)
}
number! {
    /// Drawn at random when a node first writes to its data folder, so a wiped folder gets another.
    DiskId(u64)
}

impl Revision {
    /// What a node starts from: only the addresses in its settings. Nothing is served in it.
    pub const UNFORMED: Self = Self(0);
    /// Made by a first node that has heard from all the others. It lets Raft start.
    pub const FOUNDING: Self = Self(1);
}

/// A 256th of a group: the unit in which nodes compare what they hold.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Bucket {
    pub group: GroupId,
    pub part: u8,
}

impl GroupId {
    pub fn buckets(self) -> std::ops::RangeInclusive<Bucket> {
        Bucket { group: self, part: 0 }..=Bucket { group: self, part: u8::MAX }
    }
}

/// What a node says of itself.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Profile {
    pub disk_id: DiskId,
    /// Rises each time that the node finds it has lost data which it had acknowledged.
    pub loss_generation: u32,
    pub zone: Option<String>,
    pub capacity_bytes: u64,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    /// `HOST:PORT`.
    pub address: String,
    /// Absent until the node has first run.
    pub profile: Option<Profile>,
    pub voter: bool,
    /// The node is removed once it has neither a shard nor a vote.
    pub leaving: bool,
}

impl Member {
    fn at(address: String) -> Self {
        Self { address, profile: None, voter: false, leaving: false }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stage {
    Serving,
    /// Serving, while that node copies the bulk of it.
    Copying(NodeId),
    /// Closed for a moment, while that node copies the rest.
    Handing(NodeId),
    /// Its state was lost. It is closed until its node has learnt the tags from the other shards.
    Learning,
    // Level 2 begins here.
    /// Closed for a moment, with the rest of its group, while the last changes are stored under the next layout.
    Recoding,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shard {
    pub node: NodeId,
    pub stage: Stage,
    /// When the stage began.
    pub since: Revision,
}

impl Shard {
    pub fn is_open(&self) -> bool {
        matches!(self.stage, Stage::Serving | Stage::Copying(_))
    }

    /// Whether its node has all that the shard ever acknowledged.
    pub fn remembers(&self) -> bool {
        self.stage != Stage::Learning
    }

    pub fn successor(&self) -> Option<NodeId> {
        match self.stage {
            Stage::Copying(node) | Stage::Handing(node) => Some(node),
            Stage::Serving | Stage::Learning | Stage::Recoding => None,
        }
    }

    /// Whether the node has the shard, or is taking it over.
    pub fn involves(&self, node: NodeId) -> bool {
        self.node == node || self.successor() == Some(node)
    }

    /// The node that has work to do before the stage can end.
    fn worker(&self) -> Option<NodeId> {
        self.successor().or((!self.remembers()).then_some(self.node))
    }
}

/// The work of one stage of one shard.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct BackfillTask {
    pub group: GroupId,
    pub slot: Slot,
    pub since: Revision,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ClusterMap {
    /// While it is being changed, some groups have [the next one](Self::layout_of) already.
    pub layout: Layout,
    pub revision: Revision,
    pub members: BTreeMap<NodeId, Member>,
    /// The highest name given out so far. None is used twice.
    newest: NodeId,
    groups: Vec<Vec<Shard>>,
    later: Later,
}

/// What level 2 adds. At level 1 it keeps its default.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Later {
    /// That of the map's layout, and the highest given out so far.
    coding: Coding,
    last_coding: Coding,
    recoding: Option<Recoding>,
    readdressed: BTreeMap<NodeId, Readdressed>,
    /// The members that have stayed down, and whose shards the others have taken.
    absent: BTreeSet<NodeId>,
    patience: Patience,
}

impl ClusterMap {
    /// `None` if there are fewer nodes than the layout is wide, or too many.
    pub fn unformed(layout: Layout, addresses: &BTreeMap<NodeId, String>) -> Option<Self> {
        Self::unformed_with(GROUPS, layout, addresses)
    }

    /// With at least that many placement groups.
    pub fn unformed_with(
        groups: usize,
        layout: Layout,
        addresses: &BTreeMap<NodeId, String>,
    ) -> Option<Self> {
        let nodes: Vec<NodeId> = addresses.keys().copied().collect();
        let newest = *nodes.last().filter(|_| (layout.n()..=MAX_NODES).contains(&nodes.len()))?;
        let members = addresses.iter().map(|(&node, address)| (node, Member::at(address.clone()))).collect();
        let revision = Revision::UNFORMED;
        // Each group starts one node further on, so every node gets its share of data and of parity.
        let shard =
            |at: usize| Shard { node: nodes[at % nodes.len()], stage: Stage::Serving, since: revision };
        let group = |first: usize| (first..first + layout.n()).map(shard).collect();
        let groups = (0..groups.max(1).next_multiple_of(nodes.len())).map(group).collect();
        Some(Self { layout, revision, members, newest, groups, later: Later::default() })
    }

    /// The founding map. Its voters depend on the names alone, so that all founders choose the same.
    #[must_use]
    pub fn founded(mut self, mut profiles: BTreeMap<NodeId, Profile>) -> Self {
        let voters = self.layout.voters(self.members.len());
        for (place, (node, member)) in self.members.iter_mut().enumerate() {
            (member.profile, member.voter) = (profiles.remove(node), place < voters);
        }
        self.revision = Revision::FOUNDING;
        self.balance_at_once();
        self
    }

    /// Whether a map from a disk or the network is safe to use.
    pub fn is_sound(&self) -> bool {
        let sound = |(group, shards): (GroupId, &[Shard])| {
            let mut seen = BTreeSet::new();
            let mut nodes = shards.iter().flat_map(|shard| shard.successor().into_iter().chain([shard.node]));
            shards.len() == self.layout_of(group).n()
                && nodes.all(|node| self.members.contains_key(&node) && seen.insert(node))
        };
        (1..=usize::from(u16::MAX)).contains(&self.groups.len())
            && self.has_sound_codings()
            && self.groups().chain(self.drafts()).all(sound)
    }

    pub fn addresses(&self) -> BTreeMap<NodeId, String> {
        self.members.iter().map(|(&node, member)| (node, member.address.clone())).collect()
    }

    /// The members that are not leaving.
    pub fn staying(&self) -> impl Iterator<Item = (&NodeId, &Member)> {
        self.members.iter().filter(|(_, member)| !member.leaving)
    }

    pub fn voters(&self) -> impl Iterator<Item = NodeId> + '_ {
        self.members.iter().filter(|(_, member)| member.voter).map(|(&node, _)| node)
    }

    pub fn profile(&self, node: NodeId) -> Option<&Profile> {
        self.members.get(&node)?.profile.as_ref()
    }

    /// Whether the node was once a member, and is one no more.
    pub fn has_retired(&self, node: NodeId) -> bool {
        node <= self.newest && !self.members.contains_key(&node)
    }

    /// The name that the next new node gets.
    pub fn next_name(&self) -> NodeId {
        self.newest.next()
    }

    /// Each in the coding that mounts use.
    pub fn groups(&self) -> impl ExactSizeIterator<Item = (GroupId, &[Shard])> {
        self.groups
            .iter()
            .enumerate()
            .map(|(group, shards)| (self.group_at(group, self.coding_at(group)), &shards[..]))
    }

    /// By slot. Empty if there is no such group.
    pub fn shards(&self, group: GroupId) -> &[Shard] {
        let (place, coding) = self.locate(group);
        if coding == self.coding_at(place) { &self.groups[place] } else { self.draft_at(place, coding) }
    }

    /// `block` is as the nodes [store](Self::stored) it.
    pub fn shards_of(&self, block: BlockId) -> &[Shard] {
        self.shards(self.bucket_of(block).group)
    }

    /// The shard that `node` fills in a group.
    pub fn shard_of(&self, node: NodeId, group: GroupId) -> Option<(Slot, &Shard)> {
        (0..).map(Slot).zip(self.shards(group)).find(|(_, shard)| shard.node == node)
    }

    pub fn shard_count(&self) -> usize {
        self.groups.iter().map(Vec::len).sum()
    }

    /// Whether this map, from the network, may take the place of `current`.
    pub fn supersedes(&self, current: &Self) -> bool {
        self.revision > current.revision && self.descends_from(&current.layout) && self.is_sound()
    }

    /// Whether the map has the node's present disk id and data-loss generation.
    pub fn knows(&self, node: NodeId, says: &Profile) -> bool {
        self.profile(node).is_some_and(|known| known.has_same_data(says))
    }

    /// How many shards each node fills.
    pub fn loads(&self) -> BTreeMap<NodeId, usize> {
        let mut loads = BTreeMap::new();
        self.groups.iter().flatten().for_each(|shard| *loads.entry(shard.node).or_default() += 1);
        loads
    }

    /// All unfinished moves and learning, each with the node that has to do it.
    pub fn backfills(&self) -> impl Iterator<Item = (NodeId, BackfillTask)> + '_ {
        self.groups().flat_map(|(group, shards)| {
            let backfill = move |(slot, shard): (_, &Shard)| {
                Some((shard.worker()?, BackfillTask { group, slot: Slot(slot), since: shard.since }))
            };
            (0..).zip(shards).filter_map(backfill)
        })
    }

    /// The backfill task's shard, while its stage lasts.
    pub fn shard_for(&self, backfill: BackfillTask) -> Option<&Shard> {
        self.shards(backfill.group).get(backfill.slot.index()).filter(|shard| shard.since == backfill.since)
    }

    /// The number of consecutive blocks that share a group.
    pub fn run_blocks(&self) -> u64 {
        RUN_BYTES / self.layout.block_bytes()
    }

    /// `block` is as the nodes [store](Self::stored) it.
    pub fn bucket_of(&self, block: BlockId) -> Bucket {
        let (place, part) = self.place_of(block);
        Bucket { group: self.group_at(place, Coding::of(block)), part }
    }

    /// The block's place among the groups and its part of that group, which are the same in every coding.
    fn place_of(&self, block: BlockId) -> (usize, u8) {
        let BlockId { object, index } = Coding::strip(block);
        let run = index / self.run_blocks();
        let counter = if run == 0 { object.counter / NEIGHBOURS } else { object.counter };
        let hash = hash([object.creator.0.into(), counter, run]);
        ((hash % self.groups.len() as u64) as usize, (hash >> 56) as u8)
    }

    /// A copy to make the next revision of.
    fn successor(&self) -> Self {
        Self { revision: self.revision.next(), ..self.clone() }
    }

    /// `next`, unless it differs from this map only in its revision.
    fn if_changed(&self, mut next: Self) -> Option<Self> {
        next.later.readdressed.retain(|node, _| next.members.contains_key(node));
        next.later.absent.retain(|node| next.members.contains_key(node));
        (next.members != self.members || next.groups != self.groups || next.later != self.later)
            .then_some(next)
    }
}

/// Folds with SplitMix64. It decides where stored data lives, so it is part of the format.
pub(crate) fn hash(words: impl IntoIterator<Item = u64>) -> u64 {
    words.into_iter().fold(0, |hash: u64, word| {
        let word = (hash ^ word).wrapping_add(0x9e37_79b9_7f4a_7c15);
        let word = (word ^ (word >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let word = (word ^ (word >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        word ^ (word >> 31)
    })
}

/// Which clients may still act, as of one epoch.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fence {
    pub epoch: Epoch,
    /// The highest id given out so far.
    pub newest: ClientId,
    pub registered: BTreeSet<ClientId>,
    pub revoked: BTreeSet<crate::keyring::KeyId>,
}

impl Fence {
    /// A client newer than this fence is let in: it can only be expelled in a later epoch.
    pub fn admits(&self, client: ClientId) -> bool {
        client > self.newest || self.registered.contains(&client)
    }
}

/// What every node has to know of the replicated state. The fence is never older than the map.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct FencedMap {
    pub map: std::sync::Arc<ClusterMap>,
    pub fence: Fence,
}

//! The cluster map: which nodes there are, and which of them hold a block.
//!
//! Runs of blocks hash to placement groups, and each group has N slots on N different nodes.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::{BlockId, ClientId, Epoch, Layout, NodeId};

const GROUPS: usize = 256;
const RUN_BYTES: u64 = 4 << 20;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    /// `HOST:PORT`.
    pub address: String,
    pub voter: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClusterMap {
    pub layout: Layout,
    pub members: BTreeMap<NodeId, Member>,
    groups: Vec<Vec<NodeId>>,
}

impl ClusterMap {
    /// The map of a new cluster. `None` if there are fewer nodes than the layout is wide.
    pub fn new(layout: Layout, addresses: &BTreeMap<NodeId, String>) -> Option<Self> {
        let nodes: Vec<NodeId> = addresses.keys().copied().collect();
        if nodes.len() < layout.n() {
            return None;
        }
        let voters = layout.voters(nodes.len());
        let members = (addresses.iter().enumerate())
            .map(|(i, (&node, address))| (node, Member { address: address.clone(), voter: i < voters }));
        // Each group starts one node further on, so every node gets its share of data and of parity.
        let group = |g: usize| (0..layout.n()).map(|slot| nodes[(g + slot) % nodes.len()]).collect();
        let groups = (0..GROUPS.next_multiple_of(nodes.len())).map(group).collect();
        Some(Self { layout, members: members.collect(), groups })
    }

    /// Whether a map from a disk or the network is safe to use.
    pub fn is_sound(&self) -> bool {
        let sound = |group: &Vec<NodeId>| {
            let known: BTreeSet<_> = group.iter().filter(|node| self.members.contains_key(node)).collect();
            group.len() == self.layout.n() && known.len() == group.len()
        };
        !self.groups.is_empty() && self.groups.iter().all(sound)
    }

    pub fn voters(&self) -> impl Iterator<Item = NodeId> + '_ {
        self.members.iter().filter(|(_, member)| member.voter).map(|(&node, _)| node)
    }

    pub fn groups(&self) -> &[Vec<NodeId>] {
        &self.groups
    }

    /// The number of consecutive blocks that share a group.
    pub fn run_blocks(&self) -> u64 {
        RUN_BYTES / self.layout.block_bytes()
    }

    /// The servers of `block`, by slot.
    pub fn nodes_of(&self, block: BlockId) -> &[NodeId] {
        let words = [block.object.creator.0.into(), block.object.counter, block.index / self.run_blocks()];
        let hash = words.into_iter().fold(0, |hash, word| mix(hash ^ word));
        &self.groups[(hash % self.groups.len() as u64) as usize]
    }
}

/// SplitMix64. It decides where stored data lives, so it is part of the format.
fn mix(word: u64) -> u64 {
    let word = word.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let word = (word ^ (word >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let word = (word ^ (word >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    word ^ (word >> 31)
}

/// Which clients may still act, as of one epoch.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fence {
    pub epoch: Epoch,
    /// The highest id given out so far.
    pub newest: ClientId,
    pub registered: BTreeSet<ClientId>,
}

impl Fence {
    /// A client newer than this fence is let in: it can only be expelled in a later epoch.
    pub fn admits(&self, client: ClientId) -> bool {
        client > self.newest || self.registered.contains(&client)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{LayoutChoices, ObjectId};

    #[test]
    fn a_cluster_wider_than_its_layout_is_used_evenly() {
        let addresses = (1..=9).map(|i| (NodeId(i), format!("host{i}:1"))).collect();
        let map = ClusterMap::new(LayoutChoices::default().resolve(9).unwrap(), &addresses).unwrap();
        assert!(map.is_sound());
        let mut load = BTreeMap::<NodeId, u32>::new();
        for run in 0..9000 {
            let object = ObjectId { creator: ClientId(1), counter: run % 3 };
            let first = BlockId { object, index: run * map.run_blocks() };
            assert_eq!(map.nodes_of(first), map.nodes_of(BlockId { object, index: first.index + 63 }));
            map.nodes_of(first).iter().for_each(|&node| *load.entry(node).or_default() += 1);
        }
        assert!(load.len() == 9 && load.values().all(|runs| runs.abs_diff(6000) < 200), "{load:?}");
    }
}

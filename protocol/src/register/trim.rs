//! Decides when a server may drop all but the newest version of an idle block.
//!
//! It may once a quorum has gossiped that it holds that version, finalized and with its element:
//! every later query then finds that tag or a higher one, and k elements of it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::Tag;
use crate::{BlockId, ClusterMap, Coding, Moment, NodeId};

/// Long enough for the reads that began before the write to finish without a restart.
const IDLE: Duration = Duration::from_secs(3);
/// A block is forgotten after this long without a quorum.
const TIMEOUT: Duration = Duration::from_secs(60);
const MAX_BLOCKS: usize = 200_000;

#[derive(Debug)]
struct Holders {
    tag: Tag,
    holders: BTreeSet<NodeId>,
    since: Moment,
}

#[derive(Debug, Default)]
pub struct TrimTracker(BTreeMap<BlockId, Holders>);

impl TrimTracker {
    /// `holder` has `tag` on its disk, finalized and with its element.
    pub fn note(&mut self, block: BlockId, tag: Tag, holder: NodeId, now: Moment) {
        if self.0.len() >= MAX_BLOCKS && !self.0.contains_key(&block) {
            return;
        }
        let fresh = || Holders { tag, holders: BTreeSet::new(), since: now };
        let seen = self.0.entry(block).or_insert_with(fresh);
        if seen.tag < tag {
            *seen = fresh();
        }
        if seen.tag == tag {
            seen.holders.insert(holder);
        }
    }

    /// Takes out the blocks that may be trimmed now, each with the tag to keep.
    /// Only the nodes that hold a shard now count, since a shard that has moved was on two.
    pub fn take_due(&mut self, map: &ClusterMap, now: Moment) -> Vec<(BlockId, Tag)> {
        let mut due = Vec::new();
        self.0.retain(|&block, seen| {
            let idle = now.since(seen.since);
            let holding =
                || map.shards_of(block).iter().filter(|shard| seen.holders.contains(&shard.node)).count();
            let ready = idle >= IDLE
                && map.layout_in(Coding::of(block)).is_some_and(|layout| holding() >= layout.quorum());
            due.extend(ready.then_some((block, seen.tag)));
            !ready && idle < TIMEOUT
        });
        due
    }
}

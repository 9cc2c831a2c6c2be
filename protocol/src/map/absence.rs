//! Hands the shards of a node that stays down to the others. The node remains a member, and gets a share again when it returns.

use std::collections::BTreeSet;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::balance::Planner;
use super::{ClusterMap, Shard, Stage, Tally};
use crate::{Layout, NodeId};

/// How long a node may be down before that happens. `None` means for ever.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Patience(pub(super) Option<Duration>);

impl Default for Patience {
    fn default() -> Self {
        Self(Some(Duration::from_secs(30 * 60)))
    }
}

impl ClusterMap {
    pub fn heals_after(&self) -> Option<Duration> {
        self.later.patience.0
    }

    /// Whether the others have taken the node's shards.
    pub fn is_absent(&self, node: NodeId) -> bool {
        self.later.absent.contains(&node)
    }

    /// The next revision, in which others learn the node's shards. `None` unless all of them can be rebuilt and placed.
    pub fn healed_around(&self, node: NodeId, tally: &Tally) -> Option<Self> {
        let fit = self.fit(tally);
        if fit.contains(&node)
            || !self.can_do_without(node, Layout::needed_to_rebuild, |other| fit.contains(&other))
        {
            return None;
        }
        let mut next = self.successor();
        next.later.absent.insert(node);
        next.call_off_moves_around(node);
        let takers: BTreeSet<_> = fit.difference(&tally.crowded).copied().collect();
        let mut planner = Planner::new(&next);
        planner.close_all_but(&takers);
        for (place, shards) in next.groups.iter_mut().enumerate() {
            if let Some(slot) = shards.iter().position(|shard| shard.node == node) {
                shards[slot] = Shard {
                    node: planner.refill(place, slot)?.to,
                    stage: Stage::Learning,
                    since: next.revision,
                };
            }
        }
        self.if_changed(next)
    }
}

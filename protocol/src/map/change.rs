//! What an administrator may do to the membership, and what is refused.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::balance::Planner;
use super::{ClusterMap, MAX_NODES, Member, Shard, Stage};
use crate::{Layout, NodeId};

pub(super) const MAX_ADDRESS_BYTES: usize = 300;

/// Adds a node, removes one, or with both parts replaces one.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct MemberChange {
    /// The new node's name, which must be the next one, and its address.
    pub add: Option<(NodeId, String)>,
    pub remove: Option<NodeId>,
    /// The nodes that answer. One of these is drained; any other is given up, with all that it holds.
    pub up: BTreeSet<NodeId>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum ChangeError {
    #[error("{0} is not in the cluster; `casfs status` lists the nodes")]
    Unknown(NodeId),
    #[error("{0} has that address; each node needs its own")]
    AddressTaken(NodeId),
    #[error("{0} answers again, so it is not lost; run the command again for a new plan")]
    Answers(NodeId),
    #[error("too few of the other voters are up to do without {0}; start the nodes that are down")]
    NeededVoter(NodeId),
    #[error("that address is too long")]
    LongAddress,
    #[error("another change came in between; run the command again")]
    Overtaken,
    #[error("a cluster has at most {MAX_NODES} nodes at a time, and 65534 in its life")]
    TooMany,
    #[error(
        "each block needs {width} nodes, and only {left} would be left; use `casfs cluster replace`, or add a node first"
    )]
    TooFew { width: usize, left: usize },
    #[error(
        "{node} does not answer, and its data can be rebuilt only from {needed} other nodes that hold it and are up; start the nodes that are down, or if they are gone for good, add --accept-loss"
    )]
    Irreplaceable { node: NodeId, needed: usize },
}

impl ClusterMap {
    /// The next revision, with the change made. The same one, if it has been made already.
    pub fn changed(&self, change: &MemberChange) -> Result<Self, ChangeError> {
        self.changed_with(change, Layout::needed_to_rebuild)
    }

    /// Like [`Self::changed`], but a node is given up even if too few others are left to rebuild its data.
    pub fn changed_accepting_loss(&self, change: &MemberChange) -> Result<Self, ChangeError> {
        self.changed_with(change, |_| 0)
    }

    /// Each group of a node that is given up must keep `needed` other shards that are up.
    fn changed_with(
        &self,
        MemberChange { add, remove, up }: &MemberChange,
        needed: fn(&Layout) -> usize,
    ) -> Result<Self, ChangeError> {
        let is_added = |(node, address): &(NodeId, String)| {
            self.members.get(node).is_some_and(|member| member.address == *address)
        };
        if add.as_ref().map_or(remove.is_some_and(|node| self.has_retired(node)), is_added) {
            return Ok(self.clone());
        }
        let mut next = self.successor();
        if let Some(node) = *remove {
            next.members.get_mut(&node).ok_or(ChangeError::Unknown(node))?.leaving = true;
        }
        let lost = remove.filter(|node| !up.contains(node));
        if let Some((node, address)) = add {
            next.admit(*node, address, lost)?;
        }
        let (width, left) = (self.widest(), next.staying().count());
        if left < width {
            return Err(ChangeError::TooFew { width, left });
        }
        if let Some(node) = lost {
            if !self.can_do_without(node, needed, |other| up.contains(&other)) {
                let needed = self.layouts().map(|(_, layout)| needed(&layout)).max().unwrap_or(0);
                return Err(ChangeError::Irreplaceable { node, needed });
            }
            if 2 * self.voters().filter(|voter| up.contains(voter)).count() <= self.voters().count() {
                return Err(ChangeError::NeededVoter(node));
            }
            next.give_up(node, add.as_ref().map(|(heir, _)| *heir))?;
        }
        Ok(next)
    }

    /// The most nodes that a block needs, now or in the next layout.
    pub(super) fn widest(&self) -> usize {
        self.next_layout().map_or(0, |next| next.n()).max(self.layout.n())
    }

    fn admit(&mut self, node: NodeId, address: &str, lost: Option<NodeId>) -> Result<(), ChangeError> {
        let mut others = self.members.iter().filter(|&(&other, _)| Some(other) != lost);
        if let Some((&other, _)) = others.find(|(_, member)| member.address.eq_ignore_ascii_case(address)) {
            return Err(ChangeError::AddressTaken(other));
        } else if address.len() > MAX_ADDRESS_BYTES {
            return Err(ChangeError::LongAddress);
        } else if node != self.next_name() {
            return Err(ChangeError::Overtaken);
        } else if self.members.len() - usize::from(lost.is_some()) >= MAX_NODES || node.0 == u16::MAX {
            return Err(ChangeError::TooMany);
        }
        self.members.insert(node, Member::at(address.into()));
        self.newest = node;
        Ok(())
    }

    /// Whether each group where `node` has a shard with its state has `needed` other such shards that count.
    pub(super) fn can_do_without(
        &self,
        node: NodeId,
        needed: fn(&Layout) -> usize,
        counts: impl Fn(NodeId) -> bool,
    ) -> bool {
        let remembering = |shards: &[Shard], which: &dyn Fn(NodeId) -> bool| {
            shards.iter().filter(|shard| shard.remembers() && which(shard.node)).count()
        };
        self.groups().all(|(group, shards)| {
            remembering(shards, &|other| other == node) == 0
                || remembering(shards, &|other| other != node && counts(other))
                    >= needed(&self.layout_of(group))
        })
    }

    /// Calls off the moves and the recoding of every group that `node` is involved in.
    pub(super) fn call_off_moves_around(&mut self, node: NodeId) {
        self.call_off_recodings(|shard| shard.node == node);
        let groups = self.groups.iter_mut().filter(|shards| shards.iter().any(|shard| shard.involves(node)));
        for shard in groups.flatten().filter(|shard| shard.successor().is_some()) {
            (shard.stage, shard.since) = (Stage::Serving, self.revision);
        }
    }

    /// Hands the node's shards, empty, to `heir`, or else to the others.
    pub(super) fn give_up(&mut self, node: NodeId, heir: Option<NodeId>) -> Result<(), ChangeError> {
        self.call_off_moves_around(node);
        let mut planner = Planner::new(self);
        for (group, shards) in self.groups.iter_mut().enumerate() {
            let Some(slot) = shards.iter().position(|shard| shard.node == node) else { continue };
            let not_yet_run = || {
                let mut staying = self.members.iter().filter(|(_, member)| !member.leaving);
                staying
                    .find(|&(&other, _)| shards.iter().all(|shard| shard.node != other))
                    .map(|(&other, _)| other)
            };
            let heir = heir.or_else(|| Some(planner.refill(group, slot)?.to)).or_else(not_yet_run);
            let heir = heir.ok_or(ChangeError::TooFew { width: shards.len(), left: shards.len() - 1 })?;
            shards[slot] = Shard { node: heir, stage: Stage::Learning, since: self.revision };
        }
        self.members.remove(&node);
        Ok(())
    }
}

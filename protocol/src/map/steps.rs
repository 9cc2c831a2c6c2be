//! What the leader does to the map by itself, as the nodes report.

use std::collections::{BTreeMap, BTreeSet};

use super::balance::{Move, Planner};
use super::{BackfillTask, ClusterMap, MAX_ZONE_BYTES, Profile, Shard, Stage};
use crate::{Layout, NodeId};

const MOVES_AT_ONCE: usize = 32;
/// Some filesystems report a size that wanders. Less than this share is not worth moving data for.
const CAPACITY_SLACK: u64 = 20;

/// What the leader knows of the nodes.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Tally {
    /// Those that answer.
    pub up: BTreeMap<NodeId, Profile>,
    /// Those with no room for another shard.
    pub crowded: BTreeSet<NodeId>,
    pub done: BTreeSet<BackfillTask>,
    /// Handovers that have kept their shards closed for too long.
    pub overdue: BTreeSet<BackfillTask>,
    /// The voters, and those about to be. The map hears of a new one only afterwards.
    pub in_raft: BTreeSet<NodeId>,
}

impl ClusterMap {
    /// The next revision, if anything is due.
    pub fn advanced(&self, tally @ Tally { up, crowded, .. }: &Tally) -> Option<Self> {
        let mut next = self.successor();
        for (&node, profile) in up {
            next.hear(node, profile);
        }
        let fit = next.fit(tally);
        next.later.absent.retain(|node| !fit.contains(node));
        let takers = fit.difference(crowded).copied().filter(|node| !next.members[node].leaving).collect();
        next.end_stages(&fit, &takers, tally);
        next.advance_recoding(&fit, &takers, tally);
        next.start_moves(&fit, &takers);
        let Self { members, groups, .. } = &mut next;
        members.retain(|&node, member| {
            let votes = member.voter || tally.in_raft.contains(&node);
            !member.leaving || votes || groups.iter().flatten().any(|shard| shard.involves(node))
        });
        self.if_changed(next)
    }

    /// The members that answer, and have the data that the map expects.
    pub(super) fn fit(&self, tally: &Tally) -> BTreeSet<NodeId> {
        tally.up.iter().filter(|&(&node, says)| self.knows(node, says)).map(|(&node, _)| node).collect()
    }

    /// The next revision, if Raft's voters are not those that the map names.
    pub fn with_voters(&self, voters: &BTreeSet<NodeId>) -> Option<Self> {
        let mut next = self.successor();
        next.members.iter_mut().for_each(|(node, member)| member.voter = voters.contains(node));
        (next.members != self.members).then_some(next)
    }

    fn hear(&mut self, node: NodeId, says: &Profile) {
        let mut profile = says.clone();
        if profile.zone.as_ref().is_some_and(|zone| zone.len() > MAX_ZONE_BYTES) {
            return;
        }
        if let Some(known) = self.profile(node).cloned() {
            if profile.disk_id != known.disk_id || profile.loss_generation < known.loss_generation {
                return;
            }
            if profile.capacity_bytes.abs_diff(known.capacity_bytes) < known.capacity_bytes / CAPACITY_SLACK {
                profile.capacity_bytes = known.capacity_bytes;
            }
            if profile.loss_generation > known.loss_generation && !self.relearn(node) {
                return;
            }
        }
        self.members.entry(node).and_modify(|member| member.profile = Some(profile));
    }

    /// Closes the shards of a node that has lost data. Returns whether it can learn them from the others.
    fn relearn(&mut self, node: NodeId) -> bool {
        let possible = self.can_do_without(node, Layout::witnesses, |_| true);
        if possible {
            self.call_off_moves_around(node);
            for shard in self.groups.iter_mut().flatten().filter(|shard| shard.node == node) {
                (shard.stage, shard.since) = (Stage::Learning, self.revision);
            }
        }
        possible
    }

    fn end_stages(
        &mut self,
        fit: &BTreeSet<NodeId>,
        takers: &BTreeSet<NodeId>,
        Tally { done, overdue, .. }: &Tally,
    ) {
        for (_, backfill) in self.backfills().collect::<Vec<_>>() {
            let place = self.locate(backfill.group).0;
            let shards = &mut self.groups[place];
            // Closing a shard must not use up the last failure that the group can tolerate.
            let can_spare = is_whole(shards, fit);
            let (shard, is_done) = (&mut shards[backfill.slot.index()], done.contains(&backfill));
            (shard.node, shard.stage) = match shard.stage {
                Stage::Learning if is_done => (shard.node, Stage::Serving),
                Stage::Handing(to) if is_done => (to, Stage::Serving),
                // A move that cannot go on makes way for one that can.
                Stage::Copying(to) | Stage::Handing(to)
                    if !takers.contains(&to) || !fit.contains(&shard.node) =>
                {
                    (shard.node, Stage::Serving)
                }
                Stage::Copying(to) if is_done && can_spare => (shard.node, Stage::Handing(to)),
                Stage::Handing(to) if !can_spare || overdue.contains(&backfill) => {
                    (shard.node, Stage::Copying(to))
                }
                _ => continue,
            };
            shard.since = self.revision;
        }
    }

    fn start_moves(&mut self, fit: &BTreeSet<NodeId>, takers: &BTreeSet<NodeId>) {
        // Until a new node has run, its share is not known. A change of layout places every group anew.
        if self.next_layout().is_some() || self.staying().any(|(_, member)| member.profile.is_none()) {
            return;
        }
        let mut planner = Planner::new(self);
        planner.close_all_but(takers);
        let moving = self.groups.iter().flatten().filter(|shard| shard.successor().is_some()).count();
        for _ in moving..MOVES_AT_ONCE {
            let is_free = |group: usize| {
                let shards = &self.groups[group];
                is_whole(shards, fit) && shards.iter().all(|shard| shard.stage == Stage::Serving)
            };
            let Some(Move { group, slot, to }) = planner.next_move(is_free) else { return };
            let shard = &mut self.groups[group][slot];
            (shard.stage, shard.since) = (Stage::Copying(to), self.revision);
        }
    }
}

pub(super) fn is_whole(shards: &[Shard], fit: &BTreeSet<NodeId>) -> bool {
    shards.iter().all(|shard| shard.remembers() && fit.contains(&shard.node))
}

impl Profile {
    /// Whether both describe one data folder, with no data lost in between.
    pub fn has_same_data(&self, other: &Self) -> bool {
        (self.disk_id, self.loss_generation) == (other.disk_id, other.loss_generation)
    }
}

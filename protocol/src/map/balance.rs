//! Decides which shards move where, and who votes.
//!
//! A shard moves only if that empties a leaving node, spreads its group over more zones, or brings
//! the loads closer to the capacities. Each move lowers one of those costs and raises none that
//! is listed earlier, so the moves come to an end. A balanced cluster that gains a node moves only
//! what that node gets.

use std::collections::{BTreeMap, BTreeSet};

use super::{ClusterMap, Shard, Stage, hash};
use crate::NodeId;

/// A node as the planner sees it.
#[derive(Clone, Copy)]
struct NodeLoad {
    node: NodeId,
    /// Nodes that name no zone are each in one of their own.
    zone: usize,
    capacity: f64,
    /// It takes no more shards.
    closed: bool,
    leaving: bool,
    load: f64,
}

impl NodeLoad {
    /// What one more shard adds to Σ load²/capacity, or with −1, what one less takes from it.
    fn margin(&self, step: f64) -> f64 {
        (2.0 * self.load + step) / self.capacity
    }
}

#[derive(Clone, Copy)]
pub(super) struct Move {
    pub(super) group: usize,
    pub(super) slot: usize,
    pub(super) to: NodeId,
}

/// The placement as it will be once the moves under way have ended.
pub(super) struct Planner {
    loads: Vec<NodeLoad>,
    /// Indices into `loads`.
    groups: Vec<Vec<usize>>,
}

impl Planner {
    pub(super) fn new(map: &ClusterMap) -> Self {
        Self::counting(map, |_| true)
    }

    /// The groups that do not count are taken to have no shards yet.
    pub(super) fn counting(map: &ClusterMap, counts: impl Fn(usize) -> bool) -> Self {
        let mut zones = BTreeMap::new();
        let entry = |(place, (&node, member)): (usize, (_, &super::Member))| {
            let profile = member.profile.as_ref();
            NodeLoad {
                node,
                zone: map.zone(node).map_or(place, |zone| *zones.entry(zone).or_insert(place)),
                capacity: profile.map_or(1, |profile| profile.capacity_bytes.max(1)) as f64,
                closed: member.leaving || profile.is_none() || map.is_absent(node),
                leaving: member.leaving,
                load: 0.0,
            }
        };
        let mut loads: Vec<_> = map.members.iter().enumerate().map(entry).collect();
        let mut place = |shard: &Shard| {
            let node = shard.successor().unwrap_or(shard.node);
            let place = loads.partition_point(|entry| entry.node < node);
            loads[place].load += 1.0;
            place
        };
        let placed = |(group, shards): (_, &Vec<Shard>)| {
            shards.iter().filter(|_| counts(group)).map(&mut place).collect()
        };
        let groups = map.groups.iter().enumerate().map(placed).collect();
        Self { loads, groups }
    }

    pub(super) fn close_all_but(&mut self, takers: &BTreeSet<NodeId>) {
        self.loads.iter_mut().for_each(|entry| entry.closed |= !takers.contains(&entry.node));
    }

    /// The nodes that take shards, the emptiest first.
    fn takers(&self) -> Vec<usize> {
        let mut takers: Vec<_> = (0..self.loads.len()).filter(|&place| !self.loads[place].closed).collect();
        takers.sort_by(|&a, &b| self.loads[a].margin(1.0).total_cmp(&self.loads[b].margin(1.0)));
        takers
    }

    /// How many of the group's other shards are in the zone of `place`.
    fn crowding(&self, group: usize, slot: usize, place: usize) -> usize {
        let others = self.groups[group].iter().enumerate().filter(|&(other, _)| other != slot);
        others.filter(|&(_, &other)| self.loads[other].zone == self.loads[place].zone).count()
    }

    fn best_taker(&self, takers: &[usize], group: usize, slot: usize) -> Option<(usize, usize)> {
        let mut best = None;
        for &place in takers.iter().filter(|place| !self.groups[group].contains(place)) {
            let crowding = self.crowding(group, slot, place);
            if best.is_none_or(|(least, _)| crowding < least) {
                best = Some((crowding, place));
            }
            if crowding == 0 {
                break;
            }
        }
        best
    }

    fn assign(&mut self, group: usize, slot: usize, place: usize) -> Move {
        self.loads[std::mem::replace(&mut self.groups[group][slot], place)].load -= 1.0;
        self.loads[place].load += 1.0;
        Move { group, slot, to: self.loads[place].node }
    }

    /// Finds another node for one shard.
    pub(super) fn refill(&mut self, group: usize, slot: usize) -> Option<Move> {
        let (_, place) = self.best_taker(&self.takers(), group, slot)?;
        Some(self.assign(group, slot, place))
    }

    /// Finds nodes for a group that has no shards yet. Each group starts one slot further on, so a node gets data and parity alike.
    pub(super) fn place_anew(&mut self, group: usize, width: usize) -> Option<Vec<NodeId>> {
        let takers = self.takers();
        for slot in 0..width {
            let (_, place) = self.best_taker(&takers, group, slot)?;
            self.groups[group].push(place);
            self.loads[place].load += 1.0;
        }
        self.groups[group].rotate_left(group % width);
        Some(self.groups[group].iter().map(|&place| self.loads[place].node).collect())
    }

    /// The most useful move among the groups that are `free`, which it then counts as made.
    pub(super) fn next_move(&mut self, free: impl Fn(usize) -> bool) -> Option<Move> {
        let takers = self.takers();
        let mut best = None;
        for group in (0..self.groups.len()).filter(|&group| free(group)) {
            for (slot, &place) in self.groups[group].iter().enumerate() {
                let Some((crowding, taker)) = self.best_taker(&takers, group, slot) else { break };
                let (from, to) = (&self.loads[place], &self.loads[taker]);
                let spread = self.crowding(group, slot, place) as isize - crowding as isize;
                let gain = (from.leaving, spread, from.margin(-1.0) - to.margin(1.0));
                if gain <= (false, 0, 0.0) {
                    continue;
                }
                // Ties fall at random, so that a node gets data and parity alike.
                let rank = (gain, hash([group as u64, slot as u64, to.node.0.into()]));
                if best.is_none_or(|(highest, _)| rank > highest) {
                    best = Some((rank, (group, slot, taker)));
                }
            }
        }
        best.map(|(_, (group, slot, taker))| self.assign(group, slot, taker))
    }
}

impl ClusterMap {
    fn zone(&self, node: NodeId) -> Option<&str> {
        self.profile(node)?.zone.as_deref()
    }

    /// For a cluster that holds nothing yet.
    pub(super) fn balance_at_once(&mut self) {
        let mut planner = Planner::new(self);
        while let Some(Move { group, slot, to }) = planner.next_move(|_| true) {
            self.groups[group][slot] = Shard { node: to, stage: Stage::Serving, since: self.revision };
        }
    }

    /// How many shards have yet to move, those under way included.
    pub fn moves_left(&self) -> usize {
        let mut planner = Planner::new(self);
        self.groups.iter().flatten().filter(|shard| shard.successor().is_some()).count()
            + std::iter::from_fn(|| planner.next_move(|_| self.next_layout().is_none())).count()
    }

    /// Spread over the zones, and otherwise those who vote already. A voter that is leaving stays until
    /// a node that has run can take its place.
    pub fn wanted_voters(&self) -> BTreeSet<NodeId> {
        let has_run =
            self.staying().filter(|&(&node, member)| member.profile.is_some() && !self.is_absent(node));
        let mut candidates: BTreeSet<_> = has_run.map(|(&node, _)| node).collect();
        let count =
            self.layouts().map(|(_, layout)| layout.voters(self.staying().count())).max().unwrap_or(1);
        let mut chosen = BTreeSet::new();
        let stand_ins: Vec<_> = self.voters().filter(|voter| !candidates.contains(voter)).collect();
        candidates.extend(stand_ins.into_iter().take(count.saturating_sub(candidates.len())));
        for _ in 0..count {
            let rank = |&node: &NodeId| {
                let shares_zone =
                    |&&other: &&NodeId| self.zone(node).is_some() && self.zone(other) == self.zone(node);
                (chosen.iter().filter(shares_zone).count(), !self.members[&node].voter)
            };
            let best = candidates.iter().copied().min_by_key(rank);
            chosen.extend(best.and_then(|node| candidates.take(&node)));
        }
        chosen
    }
}

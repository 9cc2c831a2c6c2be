//! What the nodes' reports add up to.

use std::collections::{BTreeMap, BTreeSet};

use crate::wire::NodeStatus;
use crate::{ClusterMap, GroupId, NodeId, Revision, Shard};

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Problem {
    #[error("no node answers")]
    Silence,
    #[error("the cluster has not formed yet; it does once all of its nodes are up together")]
    Unformed,
    #[error("there is no leader, so mounts wait; a majority of the voters must be up")]
    NoLeader,
    #[error("{0} is down")]
    Down(NodeId),
    #[error("{0} has not joined yet; run `casfs node` on its folder")]
    NotJoined(NodeId),
    #[error(
        "{0} has lost records, and serves nothing until it has learnt from the others; \
         if too few are left for that, see `casfs node --help`"
    )]
    Untrusted(NodeId),
    #[error("{0} does not hear from the leader, or is still catching up with it")]
    Astray(NodeId),
    #[error("{0} gets no answer from {1}")]
    Unheard(NodeId, NodeId),
    #[error("{0} has a full disk, and takes no more data")]
    Full(NodeId),
    #[error("{node} has {groups} placement groups left to learn from the others")]
    Learning { node: NodeId, groups: usize },
    #[error("{node} lacks about {missing} elements, and has restored {restored}")]
    Repairing { node: NodeId, missing: u64, restored: u64 },
    #[error("{node} cannot rebuild {blocks} blocks; `casfs check` names the files")]
    Lost { node: NodeId, blocks: u64 },
    #[error("{0} is still comparing its elements with the others'")]
    Comparing(NodeId),
    #[error("data is being rebalanced: {left} of {shards} shares have yet to move")]
    Moving { left: usize, shards: usize },
    #[error("the layout is being changed: {left} of {groups} placement groups have yet to be coded anew")]
    Recoding { left: usize, groups: usize },
    #[error(
        "{0} has too little room for the new layout; remove files, add a node, or ask for the old layout"
    )]
    NoRoomToRecode(NodeId),
    #[error("{0} is leaving")]
    Leaving(NodeId),
    #[error("the voters are being changed")]
    Voters,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Health {
    /// Empty only when every element is in place.
    pub problems: Vec<Problem>,
    /// How many more nodes may be lost for good. Below zero, something cannot be read now. It errs on
    /// the low side: a node that lacks any element of a group counts as lacking all.
    pub can_lose: Option<i64>,
    /// How many more may stop before calls have to wait. Below zero, some wait now.
    pub can_stop: Option<i64>,
    pub moves_left: usize,
}

/// The reports of the nodes that answer.
pub type Statuses = BTreeMap<NodeId, NodeStatus>;

pub fn newest_map(statuses: &Statuses) -> Option<&ClusterMap> {
    statuses.values().map(|status| &*status.map).filter(|map| map.is_sound()).max_by_key(|map| map.revision)
}

pub fn leader(statuses: &Statuses) -> Option<NodeId> {
    statuses.iter().find(|(_, status)| status.leading.is_some()).map(|(&node, _)| node)
}

impl Health {
    pub fn of(statuses: &Statuses) -> Self {
        let Some(map) = newest_map(statuses) else {
            return Self { problems: vec![Problem::Silence], ..Self::default() };
        };
        if map.revision == Revision::UNFORMED {
            let down = map.members.keys().filter(|node| !statuses.contains_key(node));
            let problems = [Problem::Unformed].into_iter().chain(down.map(|&node| Problem::Down(node)));
            return Self { problems: problems.collect(), ..Self::default() };
        }
        let mut problems = Vec::from_iter(leader(statuses).is_none().then_some(Problem::NoLeader));
        for &node in map.members.keys() {
            node_problems(node, map, statuses, &mut problems);
        }
        let moves_left = map.moves_left();
        if moves_left > 0 {
            problems.push(Problem::Moving { left: moves_left, shards: map.shard_count() });
        }
        if map.next_layout().is_some() {
            problems.push(Problem::Recoding { left: map.recodings_left(), groups: map.groups().len() });
            let growth = map.growth_while_recoding(&element_bytes(statuses));
            let lasting = |node| growth.get(&node).map_or(0, |growth| growth.lasting_bytes);
            problems.extend(short_of_room(statuses, lasting).map(|(node, _)| Problem::NoRoomToRecode(node)));
        }
        if map.wanted_voters() != map.voters().collect::<BTreeSet<_>>() {
            problems.push(Problem::Voters);
        }
        // A comparison ends by itself, so it is reported only if there is no other problem.
        if problems.iter().any(|problem| !matches!(problem, Problem::Comparing(_))) {
            problems.retain(|problem| !matches!(problem, Problem::Comparing(_)));
        }
        let (can_lose, can_stop) = margins(map, statuses);
        Self { problems, can_lose: Some(can_lose), can_stop: Some(can_stop), moves_left }
    }
}

/// Whether the nodes that answer have shown that they hold enough of every block, without `node`.
pub fn can_spare(statuses: &Statuses, node: NodeId) -> bool {
    can_spare_with(0, statuses, node)
}

/// The same, with `margin` more elements of each block, as far as the layout has them.
pub fn can_spare_with(margin: usize, statuses: &Statuses, node: NodeId) -> bool {
    let is_sure =
        |other: &NodeId| *other != node && statuses.get(other).is_some_and(|status| status.repair.is_fresh);
    newest_map(statuses).is_some_and(|map| {
        map.groups()
            .filter(|(_, shards)| shards.iter().any(|shard| shard.node == node && shard.remembers()))
            .all(|(group, shards)| {
                let layout = map.layout_of(group);
                let holders = shards[..layout.elements()]
                    .iter()
                    .filter(|shard| shard.remembers() && is_sure(&shard.node));
                holders.filter(|shard| !statuses[&shard.node].repair.behind.contains(&group)).count()
                    >= layout.k() + margin.min((layout.elements() - layout.k()).saturating_sub(1))
            })
    })
}

/// A node whose filesystem cannot take what it and its neighbours there would gain, and how many bytes are lacking.
pub fn short_of_room(statuses: &Statuses, gain: impl Fn(NodeId) -> u64) -> Option<(NodeId, u64)> {
    let mut gains = BTreeMap::<u64, u64>::new();
    statuses.iter().find_map(|(&node, NodeStatus { disk, .. })| {
        let total = gains.entry(disk.filesystem).or_default();
        *total = total.saturating_add(gain(node));
        let room = disk.free_bytes.saturating_sub(disk.reserve_bytes());
        (*total > room).then(|| (node, *total - room))
    })
}

pub fn element_bytes(statuses: &Statuses) -> BTreeMap<NodeId, u64> {
    statuses.iter().map(|(&node, status)| (node, status.disk.element_bytes)).collect()
}

pub fn is_trusted(node: NodeId, map: &ClusterMap, statuses: &Statuses) -> bool {
    statuses.get(&node).is_some_and(|status| map.knows(node, &status.profile))
}

fn node_problems(node: NodeId, map: &ClusterMap, statuses: &Statuses, problems: &mut Vec<Problem>) {
    let (member, leader) = (&map.members[&node], leader(statuses));
    let status = match statuses.get(&node) {
        _ if member.profile.is_none() => return problems.push(Problem::NotJoined(node)),
        None => return problems.push(Problem::Down(node)),
        Some(_) if !is_trusted(node, map, statuses) => return problems.push(Problem::Untrusted(node)),
        Some(status) => status,
    };
    let repair = &status.repair;
    let is_learning = |shard: &Shard| shard.node == node && !shard.remembers();
    let groups = map.groups().filter(|(_, shards)| shards.iter().any(is_learning)).count();
    let missing = repair.missing_blocks.saturating_sub(repair.lost_blocks);
    let checks = [
        (
            leader.is_some() && member.voter && status.follows != leader || map.is_absent(node),
            Problem::Astray(node),
        ),
        (status.disk.is_full(), Problem::Full(node)),
        (member.leaving, Problem::Leaving(node)),
        (groups > 0, Problem::Learning { node, groups }),
        (missing > 0, Problem::Repairing { node, missing, restored: repair.restored_blocks }),
        (repair.lost_blocks > 0, Problem::Lost { node, blocks: repair.lost_blocks }),
        (!repair.is_fresh || status.map.revision != map.revision, Problem::Comparing(node)),
    ];
    problems.extend(checks.into_iter().filter_map(|(applies, problem)| applies.then_some(problem)));
    let unheard = repair.unheard.iter().filter(|&&other| is_trusted(other, map, statuses));
    problems.extend(unheard.map(|&other| Problem::Unheard(node, other)));
}

fn margins(map: &ClusterMap, statuses: &Statuses) -> (i64, i64) {
    let answers = |shard: &&Shard| shard.remembers() && is_trusted(shard.node, map, statuses);
    let is_whole = |group: GroupId, shard: &Shard| {
        statuses.get(&shard.node).is_some_and(|status| !status.repair.behind.contains(&group))
    };
    let spare = |have: usize, need: usize| have as i64 - need as i64;
    // A voter that has lost its state follows nobody until it has caught up.
    let leader = leader(statuses);
    let votes =
        |node: &NodeId| statuses.get(node).is_some_and(|status| leader.is_none() || status.follows.is_some());
    let names = spare(map.voters().filter(votes).count(), map.voters().count() / 2 + 1);
    map.groups().fold((names, names), |(can_lose, can_stop), (group, shards)| {
        let (layout, up) = (map.layout_of(group), shards.iter().filter(answers).count());
        let holders = &shards[..layout.elements()];
        let whole = holders.iter().filter(answers).filter(|shard| is_whole(group, shard)).count();
        (
            can_lose.min(spare(whole, layout.k())).min(spare(up, layout.witnesses())),
            can_stop
                .min(spare(up, layout.quorum()))
                .min(spare(holders.iter().filter(answers).count(), layout.f() + 1)),
        )
    })
}

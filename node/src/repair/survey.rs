//! Finds the buckets that are worth listing, from the nodes' sums.

use std::collections::{BTreeMap, BTreeSet};

use casfs_net::{NetError, Responses};
use casfs_protocol::repair::{Finding, Inquiry, MAX_INQUIRED_GROUPS, Summary};
use casfs_protocol::{Algorithm, Bucket, ClusterMap, GroupId, NodeId};

use super::Repair;
use super::peers::MEMORY_TIMEOUT;

/// One comparison of sums.
pub(super) struct Survey<'a> {
    pub(super) repair: &'a Repair,
    pub(super) map: &'a ClusterMap,
    /// Those who do not answer are added, and not asked again.
    pub(super) unheard: &'a mut BTreeSet<NodeId>,
}

impl Survey<'_> {
    /// The buckets that differ from another node's or lack elements, each with an estimate of how many
    /// blocks this node is behind by.
    pub(super) async fn run(mut self) -> BTreeMap<Bucket, u64> {
        let mut suspects = BTreeMap::new();
        for groups in self.suspect_groups().await.chunks(MAX_INQUIRED_GROUPS) {
            let nodes = self.partners(groups.iter().copied());
            let Responses { answers: theirs, failures } =
                self.repair.buckets_of(self.map, &nodes, groups).await;
            self.unheard.extend(failures.keys());
            let mine = self.repair.store.buckets(groups);
            let buckets: BTreeSet<_> = theirs.values().chain([&mine]).flat_map(BTreeMap::keys).collect();
            let estimate = |bucket: &Bucket| Some((*bucket, self.lag(bucket.group, bucket, &mine, &theirs)?));
            suspects.extend(buckets.into_iter().filter_map(estimate));
        }
        suspects
    }

    async fn suspect_groups(&mut self) -> Vec<GroupId> {
        let is_mine = |group: &GroupId| {
            self.map.shard_of(self.repair.me, *group).is_some_and(|(_, shard)| shard.remembers())
        };
        let groups: Vec<_> = self.map.groups().map(|(group, _)| group).filter(is_mine).collect();
        let nodes = self.partners(groups.iter().copied());
        let was_silent = self.repair.progress.borrow().unheard.clone();
        let timeout = |node| if was_silent.contains(&node) { MEMORY_TIMEOUT / 4 } else { MEMORY_TIMEOUT };
        let ask =
            async |node| match self.repair.inquire(self.map, node, Inquiry::Groups, timeout(node)).await? {
                Finding::Groups(groups) => Ok(groups),
                _ => Err(NetError::Unexpected),
            };
        let Responses { answers: theirs, failures } = Responses::gather(&nodes, ask).await;
        self.unheard.extend(failures.keys());
        let mine = self.repair.store.groups();
        let in_use: BTreeSet<_> = theirs.values().chain([&mine]).flat_map(BTreeMap::keys).collect();
        groups
            .into_iter()
            .filter(|group| in_use.contains(group) && self.lag(*group, group, &mine, &theirs).is_some())
            .collect()
    }

    /// The other nodes of `groups`, without those that have already failed to answer.
    fn partners(&self, groups: impl Iterator<Item = GroupId>) -> Vec<NodeId> {
        let mut nodes = BTreeSet::new();
        nodes.extend(groups.flat_map(|group| self.repair.partners(self.map, group)));
        nodes.difference(self.unheard).copied().collect()
    }

    /// Estimates how many blocks under `key` this node lacks. `None` if the sums show nothing to repair.
    fn lag<K: Ord>(
        &self,
        group: GroupId,
        key: &K,
        mine: &BTreeMap<K, Summary>,
        theirs: &BTreeMap<NodeId, BTreeMap<K, Summary>>,
    ) -> Option<u64> {
        let sum = |sums: &BTreeMap<K, Summary>| sums.get(key).copied().unwrap_or_default();
        let (mine, (slot, _)) = (sum(mine), self.map.shard_of(self.repair.me, group)?);
        let others: Vec<_> =
            self.repair.partners(self.map, group).filter_map(|node| theirs.get(&node)).map(sum).collect();
        let lacking =
            if slot.index() < self.map.layout_of(group).elements() { mine.lacking_element } else { 0 };
        let differing = others.iter().filter(|other| other.finalized != mine.finalized).count();
        let is_odd_one_out = 2 * differing > others.len();
        let absent =
            others.iter().map(|other| other.registers.saturating_sub(mine.registers)).max().unwrap_or(0);
        // A mount may have left a pre-write, to be rolled forward or abandoned.
        let has_pre_writes = self.map.layout_of(group).rolls_forward() && mine.with_pre_writes > 0;
        (lacking > 0 || differing > 0 || has_pre_writes)
            .then(|| if is_odd_one_out { lacking.saturating_add(absent).max(1) } else { lacking })
    }
}

impl Repair {
    /// The buckets with older versions that may be due for trimming.
    pub(super) fn buckets_to_trim(&self) -> BTreeMap<Bucket, Summary> {
        let trims = self.store.map().layout.algorithm() == Algorithm::Casgc;
        let groups = self
            .store
            .groups()
            .into_iter()
            .filter(|(_, sum)| trims && sum.with_older > 0)
            .map(|(group, _)| group);
        let mut buckets = self.store.buckets(&groups.collect::<Vec<_>>());
        buckets.retain(|_, sum| sum.with_older > 0);
        buckets
    }
}

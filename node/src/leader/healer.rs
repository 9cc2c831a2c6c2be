//! Has the other nodes rebuild the data of one that stays down.

use std::time::Duration;

use casfs_net::admin::Survey;
use casfs_protocol::level::Level;
use casfs_protocol::{ClusterMap, NodeId, health};

use super::Leader;

const PERIOD: Duration = Duration::from_secs(5);

impl Leader {
    /// A new leader does not know for how long a node has been down, and counts from the start of its term.
    pub(super) async fn heal_around_absent_nodes(&self) {
        let began = self.now();
        loop {
            self.next_beat(PERIOD).await;
            let map = self.map();
            let Some(patience) = map.heals_after().filter(|_| self.level() >= Level::TWO) else { continue };
            for &node in
                map.members.keys().filter(|&&node| map.profile(node).is_some() && !map.is_absent(node))
            {
                let last_heard = self.heartbeats.lock().last_heard(node).unwrap_or(began);
                if self.now().since(last_heard) >= patience.max(PERIOD)
                    && self.heal_around(node).await.is_some()
                {
                    tracing::warn!(%node, "that node stays down, so the others are rebuilding its data");
                }
            }
        }
    }

    /// A node that returns drops what it had. So it takes room on the others, and one element more than a rebuild needs.
    async fn heal_around(&self, node: NodeId) -> Option<()> {
        let healed = |map: &ClusterMap| map.healed_around(node, &self.heartbeats.lock().tally(self.now()));
        healed(&self.map())?;
        let statuses = Survey::take(&self.context.membership.transport).await.statuses;
        (!statuses.contains_key(&node) && health::can_spare_with(1, &statuses, node)).then_some(())?;
        let surveyed = health::newest_map(&statuses)?.revision;
        let if_it_fits = |map: &ClusterMap| {
            let next = healed(map).filter(|_| map.revision == surveyed)?;
            let k = map.layouts().map(|(_, layout)| layout.k()).min()?;
            let (shard_bytes, before, after) = (
                map.data_bytes(&health::element_bytes(&statuses)) / (map.groups().len() * k) as u64,
                map.loads(),
                next.loads(),
            );
            let gain = |other| {
                after.get(&other).unwrap_or(&0).saturating_sub(*before.get(&other).unwrap_or(&0)) as u64
            };
            health::short_of_room(&statuses, |other| gain(other).saturating_mul(shard_bytes))
                .is_none()
                .then_some(next)
        };
        self.remap(|map| if_it_fits(map).ok_or(())).await.ok().map(drop)
    }
}

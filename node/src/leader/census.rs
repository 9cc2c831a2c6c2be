//! The leader's view of the nodes: which are up, and how much room the volume has.

use std::collections::BTreeMap;
use std::time::Duration;

use casfs_protocol::session::Space;
use casfs_protocol::wire::{Answer, Call, DiskUsage};
use casfs_protocol::{ClusterMap, Moment, NodeId};

use super::Leader;

const PERIOD: Duration = Duration::from_secs(1);
/// A node that has not reported for this long counts as down.
const FRESH: Duration = Duration::from_secs(5);
/// Kept free on each filesystem: for the writes in flight, and so that a full volume can still delete.
const RESERVE_BYTES: u64 = 512 << 20;

pub(super) struct Census(BTreeMap<NodeId, (DiskUsage, Moment)>);

impl Census {
    pub(super) fn new(me: NodeId, own_disk: DiskUsage, now: Moment) -> Self {
        Self([(me, (own_disk, now))].into())
    }

    /// Whether every placement group has a quorum of nodes up.
    pub(super) fn has_quorums(&self, map: &ClusterMap, now: Moment) -> bool {
        let is_up = |node: &&NodeId| self.0.get(node).is_some_and(|(_, seen)| now.since(*seen) < FRESH);
        map.groups().iter().all(|group| group.iter().filter(is_up).count() >= map.layout.quorum())
    }

    /// The used and the free bytes of file data. Data spreads evenly, so the fullest node decides.
    fn room(&self, map: &ClusterMap, now: Moment) -> (u64, u64) {
        let disks = || self.0.values().map(|(disk, _)| disk);
        let share = |disk: &DiskUsage| {
            let sharers = disks().filter(|other| other.filesystem == disk.filesystem).count();
            disk.free_bytes.saturating_sub(RESERVE_BYTES) / sharers as u64
        };
        let up = self.0.values().filter(|(_, seen)| now.since(*seen) < FRESH).map(|(disk, _)| share(disk));
        let free = up.min().or_else(|| disks().map(share).min()).unwrap_or(0);
        let used = disks().map(|disk| u128::from(disk.stored_bytes)).sum::<u128>() / self.0.len() as u128;
        let as_file_data = |per_node: u128| {
            let bytes =
                per_node * (map.members.len() * map.layout.k()) as u128 / map.layout.elements() as u128;
            bytes.try_into().unwrap_or(u64::MAX)
        };
        (as_file_data(used), as_file_data(free.into()))
    }
}

impl Leader {
    pub(super) fn space(&self) -> Space {
        let (used, free_bytes) = self.census.lock().room(&self.office.map, self.office.clock.now());
        let inodes = self.office.consensus.machine.read().header.inodes;
        Space { total_bytes: used.saturating_add(free_bytes), free_bytes, inodes }
    }

    pub(super) async fn take_census(&self) {
        let poll = async |node: NodeId| {
            loop {
                if let Ok(Answer::Usage(disk)) = self.office.transport.call(node, Call::Usage).await {
                    self.census.lock().0.insert(node, (disk, self.office.clock.now()));
                }
                tokio::time::sleep(PERIOD).await;
            }
        };
        futures::future::join_all(self.office.map.members.keys().copied().map(poll)).await;
    }
}

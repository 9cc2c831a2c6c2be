//! The leader's view of the nodes: which are up, what they have done, and how much room the volume has.

use std::collections::BTreeMap;
use std::time::Duration;

use casfs_protocol::session::Space;
use casfs_protocol::wire::{Answer, Call, DiskUsage, NodeReport};
use casfs_protocol::{ClusterMap, Moment, NodeId, Tally};

use super::Leader;

const PERIOD: Duration = Duration::from_secs(1);
/// For a node with chores: seats may be closed until it reports.
const EAGER_PERIOD: Duration = Duration::from_millis(50);
/// A node that has not reported for this long counts as down.
pub(super) const FRESH: Duration = Duration::from_secs(3);
/// A mount's share of the free space is no less than this, so that the last of it is soon used.
const MIN_SHARE_BYTES: u64 = 16 << 20;

#[derive(Default)]
pub(super) struct Census {
    reports: BTreeMap<NodeId, (NodeReport, Moment)>,
    /// The used and the free bytes of file data.
    room: (u64, u64),
}

impl Census {
    fn up(&self, now: Moment) -> impl Iterator<Item = (NodeId, &NodeReport)> {
        let fresh = self.reports.iter().filter(move |(_, (_, seen))| now.since(*seen) < FRESH);
        fresh.map(|(&node, (report, _))| (node, report))
    }

    pub(super) fn tally(&self, now: Moment) -> Tally {
        let mut tally = Tally::default();
        for (node, NodeReport { profile, disk, done, .. }) in self.up(now) {
            tally.up.insert(node, profile.clone());
            tally.crowded.extend((disk.free_bytes < disk.reserve_bytes()).then_some(node));
            tally.done.extend(done);
        }
        tally
    }

    /// Whether every placement group has a quorum of open seats on nodes that are up.
    pub(super) fn has_quorums(&self, map: &ClusterMap, now: Moment) -> bool {
        let up: Vec<_> = self.up(now).map(|(node, _)| node).collect();
        let serving = |seats: &[casfs_protocol::Seat]| {
            seats.iter().filter(|seat| seat.is_open() && up.binary_search(&seat.node).is_ok()).count()
        };
        map.groups().all(|(_, seats)| serving(seats) >= map.layout.quorum())
    }

    /// Data spreads by seats, so the filesystem with the least room for each of its seats decides.
    pub(super) fn work_out_room(
        &mut self,
        map: &ClusterMap,
        loads: &BTreeMap<NodeId, usize>,
        own: DiskUsage,
        now: Moment,
    ) {
        let mut filesystems = BTreeMap::<u64, (u64, usize)>::new();
        let (mut stored, mut seats) = (0, 0);
        for (node, NodeReport { disk, .. }) in self.up(now) {
            let Some(load) = loads.get(&node) else { continue };
            let (free, sharing) = filesystems.entry(disk.filesystem).or_insert((u64::MAX, 0));
            (*free, *sharing) =
                (disk.free_bytes.saturating_sub(disk.reserve_bytes()).min(*free), *sharing + load);
            (stored, seats) = (stored + u128::from(disk.stored_bytes), seats + load);
        }
        let all_seats = map.seat_count();
        let as_file_data = |bytes: u128, seats: usize| {
            let bytes =
                bytes * (all_seats * map.layout.k()) as u128 / (seats.max(1) * map.layout.elements()) as u128;
            bytes.try_into().unwrap_or(u64::MAX)
        };
        let free = filesystems.into_values().map(|(free, seats)| as_file_data(free.into(), seats)).min();
        // Before any report, the leader's own disk stands in.
        let own_free = || as_file_data(own.free_bytes.saturating_sub(own.reserve_bytes()).into(), all_seats);
        self.room = (as_file_data(stored, seats), free.unwrap_or_else(own_free));
    }
}

impl Leader {
    pub(crate) fn space(&self) -> Space {
        let (used, free_bytes) = self.census.lock().room;
        let header = &self.office.consensus.machine.read().header;
        let share_bytes =
            (free_bytes / header.clients.len().max(1) as u64).max(MIN_SHARE_BYTES).min(free_bytes);
        Space { total_bytes: used.saturating_add(free_bytes), free_bytes, share_bytes, inodes: header.inodes }
    }

    pub(super) fn work_out_room(&self) {
        let (map, standing) = (self.map(), &self.office.standing);
        if let Some(own) = self.office.alarm.check(standing.store.usage()) {
            self.census.lock().work_out_room(&map, &map.loads(), own, standing.clock.now());
        }
    }

    pub(super) async fn take_census(&self, node: NodeId) {
        let (standing, mut maps) = (&self.office.standing, self.map.subscribe());
        let mut known = None;
        loop {
            maps.mark_unchanged();
            let Some(charter) = self.office.consensus.machine.read().charter() else { return };
            let (map, current) = (charter.map.clone(), (charter.fence.epoch, charter.map.revision));
            let call = Call::Census((known != Some(current)).then_some(charter));
            let mut period = PERIOD;
            if let Ok(Answer::Census(report)) = standing.transport.call_within(FRESH, node, call).await {
                known = Some((report.epoch, report.revision));
                if map.chores().any(|(worker, chore)| worker == node && !report.done.contains(&chore)) {
                    period = EAGER_PERIOD;
                }
                let earlier = self.census.lock().reports.insert(node, (report.clone(), standing.clock.now()));
                if earlier.is_none_or(|(earlier, _)| earlier.done != report.done) {
                    self.news.notify_one();
                }
            }
            let _ = tokio::time::timeout(period, maps.changed()).await;
        }
    }
}

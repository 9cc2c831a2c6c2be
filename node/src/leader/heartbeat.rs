//! The leader's heartbeats to the nodes, and what their answers say: which are up, what they have done, and how much room the volume has.

use std::collections::BTreeMap;
use std::time::Duration;

use casfs_protocol::level::{Level, NodeLevels};
use casfs_protocol::session::Space;
use casfs_protocol::wire::{Answer, Call, DiskUsage, NodeReport};
use casfs_protocol::{ClientId, ClusterMap, Growth, Layout, Moment, NodeId, Tally};

use super::Leader;

const PERIOD: Duration = Duration::from_secs(1);
/// A node with backfill tasks is asked more often, since shards may be closed until it reports.
const EAGER_PERIOD: Duration = Duration::from_millis(50);
/// A node that has not reported for this long counts as down.
pub(super) const FRESH: Duration = Duration::from_secs(3);
/// A mount's share of the free space is no less than this, so that the last of it is soon used.
const MIN_SHARE_BYTES: u64 = 16 << 20;
/// Until the others' shares have shrunk, and what they have written shows in the reports, a new mount gets only this part.
const NEWCOMER_DIVISOR: u64 = 16;
const NEWCOMER_TIME: Duration = Duration::from_secs(3);

#[derive(Default)]
pub(super) struct Heartbeats {
    reports: BTreeMap<NodeId, (NodeReport, Moment)>,
    /// The used and the free bytes of file data.
    room: (u64, u64),
}

/// The sums over the nodes that share their free space.
struct Filesystem {
    free_bytes: u64,
    promised_bytes: u64,
    shards: usize,
}

impl Heartbeats {
    fn up(&self, now: Moment) -> impl Iterator<Item = (NodeId, &NodeReport)> {
        let fresh = self.reports.iter().filter(move |(_, (_, seen))| now.since(*seen) < FRESH);
        fresh.map(|(&node, (report, _))| (node, report))
    }

    pub(super) fn last_heard(&self, node: NodeId) -> Option<Moment> {
        self.reports.get(&node).map(|(_, seen)| *seen)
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

    /// Whether the disks of a majority of the voters are so.
    pub(super) fn are_most_voters(
        &self,
        is_so: impl Fn(&DiskUsage) -> bool,
        map: &ClusterMap,
        now: Moment,
    ) -> bool {
        let is_voter = |node| map.members.get(&node).is_some_and(|member| member.voter);
        let those = self.up(now).filter(|(node, report)| is_voter(*node) && is_so(&report.disk));
        2 * those.count() > map.voters().count()
    }

    /// Whether every placement group has a quorum of open shards on nodes that are up.
    pub(super) fn has_quorums(&self, map: &ClusterMap, now: Moment) -> bool {
        let up: Vec<_> = self.up(now).map(|(node, _)| node).collect();
        let serving = |shards: &[casfs_protocol::Shard]| {
            shards.iter().filter(|shard| shard.is_open() && up.binary_search(&shard.node).is_ok()).count()
        };
        map.groups().all(|(group, shards)| serving(shards) >= map.layout_of(group).quorum())
    }

    fn element_bytes(&self, now: Moment) -> BTreeMap<NodeId, u64> {
        self.up(now).map(|(node, report)| (node, report.disk.element_bytes)).collect()
    }

    /// Data spreads by shards, so the filesystem with the least room for each of its shards decides.
    /// The `growth` of a change of layout is not free, or new data could keep the change from ever ending.
    fn update_space(
        &mut self,
        map: &ClusterMap,
        loads: &BTreeMap<NodeId, usize>,
        growth: &BTreeMap<NodeId, Growth>,
        own: DiskUsage,
        now: Moment,
    ) {
        let mut filesystems = BTreeMap::<u64, Filesystem>::new();
        let (mut stored, mut shards) = (0, 0);
        for (node, NodeReport { disk, .. }) in self.up(now) {
            let Some(load) = loads.get(&node) else { continue };
            let shared = filesystems.entry(disk.filesystem).or_insert(Filesystem {
                free_bytes: u64::MAX,
                promised_bytes: 0,
                shards: 0,
            });
            shared.free_bytes = shared.free_bytes.min(disk.free_bytes.saturating_sub(disk.reserve_bytes()));
            shared.promised_bytes =
                shared.promised_bytes.saturating_add(growth.get(&node).map_or(0, |growth| growth.peak_bytes));
            shared.shards += load;
            (stored, shards) = (stored + u128::from(disk.stored_bytes), shards + load);
        }
        // While the layout changes, the one with the larger elements counts.
        let layout = map.layouts().map(|(_, layout)| layout).min_by_key(Layout::k).unwrap_or(map.layout);
        let all_shards = map.groups().len() * layout.n();
        let as_file_data = |bytes: u128, shards: usize| {
            let bytes =
                bytes * (all_shards * layout.k()) as u128 / (shards.max(1) * layout.elements()) as u128;
            bytes.try_into().unwrap_or(u64::MAX)
        };
        let free = filesystems
            .into_values()
            .map(|Filesystem { free_bytes, promised_bytes, shards }| {
                as_file_data(map.room_for_new_data(free_bytes.saturating_sub(promised_bytes)).into(), shards)
            })
            .min();
        // Before any report, the leader's own disk stands in.
        let own_free = || as_file_data(own.free_bytes.saturating_sub(own.reserve_bytes()).into(), all_shards);
        self.room = (as_file_data(stored, shards), free.unwrap_or_else(own_free));
    }
}

impl Leader {
    pub(crate) fn space(&self) -> Space {
        let (used, free_bytes) = self.heartbeats.lock().room;
        let header = &self.context.consensus.machine.read().header;
        let share_bytes =
            (free_bytes / header.clients.len().max(1) as u64).max(MIN_SHARE_BYTES).min(free_bytes);
        Space { total_bytes: used.saturating_add(free_bytes), free_bytes, share_bytes, inodes: header.inodes }
    }

    pub(super) fn space_for(&self, client: ClientId) -> Space {
        let space = self.space();
        let is_new = self.server.lock().roster.is_newer_than(client, NEWCOMER_TIME, self.now());
        let is_limited = is_new && self.namespace().header.clients.len() > 1;
        let most =
            if is_limited { MIN_SHARE_BYTES.max(space.free_bytes / NEWCOMER_DIVISOR) } else { u64::MAX };
        Space { share_bytes: space.share_bytes.min(most), ..space }
    }

    pub(super) fn update_space(&self) {
        let (map, membership) = (self.map(), &self.context.membership);
        if let Some(own) = self.context.alarm.check(membership.store.usage()) {
            let now = membership.clock.now();
            // This places every group anew, so it runs without the lock.
            let element_bytes = self.heartbeats.lock().element_bytes(now);
            let (loads, growth) = (map.loads(), map.growth_while_recoding(&element_bytes));
            self.heartbeats.lock().update_space(&map, &loads, &growth, own, now);
        }
    }

    pub(super) async fn send_heartbeats(&self, node: NodeId) {
        let (membership, mut maps) = (&self.context.membership, self.map.subscribe());
        let (mut known, mut known_level) = (None, Level::ONE);
        loop {
            // A node counts as up only once it knows the level, so none joins with a folder that is not marked.
            // A leader that is making way sends nothing, or the nodes would go on taking it for the leader.
            let level = self.level();
            if self.context.consensus.is_muted()
                || known_level < level && self.set_levels_on(node, NodeLevels::at(level)).await.is_err()
            {
                tokio::time::sleep(PERIOD).await;
                continue;
            }
            known_level = Level::ONE;
            maps.mark_unchanged();
            let Some(fenced_map) = self.context.consensus.machine.read().fenced_map() else { return };
            let (map, current) = (fenced_map.map.clone(), (fenced_map.fence.epoch, fenced_map.map.revision));
            let call = Call::Heartbeat((known != Some(current)).then_some(fenced_map));
            let mut period = PERIOD;
            if let Ok(Answer::Heartbeat(report)) = membership.transport.call_within(FRESH, node, call).await {
                (known, known_level) = (Some((report.epoch, report.revision)), level);
                if map
                    .backfills()
                    .chain(map.recodings())
                    .any(|(worker, backfill)| worker == node && !report.done.contains(&backfill))
                {
                    period = EAGER_PERIOD;
                }
                let earlier =
                    self.heartbeats.lock().reports.insert(node, (report.clone(), membership.clock.now()));
                if earlier.is_none_or(|(earlier, _)| earlier.done != report.done) {
                    self.new_report.notify_one();
                }
            }
            tokio::select! { () = self.next_beat(period) => {}, _ = maps.changed() => {} }
        }
    }
}

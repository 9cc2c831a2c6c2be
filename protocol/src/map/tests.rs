//! Placement, and what each change of membership moves.

use std::collections::{BTreeMap, BTreeSet};

use super::*;
use crate::{LayoutChoices, ObjectId};

type Profiles = BTreeMap<NodeId, Profile>;

fn profile(capacity_bytes: u64, zone: Option<u16>) -> Profile {
    Profile { capacity_bytes, zone: zone.map(|zone| zone.to_string()), ..Profile::default() }
}

fn found(count: u16, describe: impl Fn(u16) -> Profile) -> (ClusterMap, Profiles) {
    let addresses = (1..=count).map(|i| (NodeId(i), format!("host{i}:1"))).collect();
    let profiles: Profiles = (1..=count).map(|i| (NodeId(i), describe(i))).collect();
    let map = ClusterMap::unformed(LayoutChoices::default().resolve(count.into()).unwrap(), &addresses);
    (map.unwrap().founded(profiles.clone()), profiles)
}

fn change(
    map: &ClusterMap,
    add: bool,
    remove: Option<u16>,
    up: &Profiles,
) -> Result<ClusterMap, ChangeError> {
    let add = add.then(|| (map.next_name(), format!("host{}:1", map.next_name().0)));
    map.changed(&MemberChange { add, remove: remove.map(NodeId), up: up.keys().copied().collect() })
}

fn tally(up: &Profiles) -> Tally {
    Tally { up: up.clone(), ..Tally::default() }
}

/// Lets every backfill task be done. Returns how many shards were handed over.
fn settle(map: &mut ClusterMap, up: &Profiles) -> usize {
    let mut handovers = 0;
    loop {
        assert!(map.is_sound());
        let closed =
            |shards: &[Shard]| shards.iter().filter(|shard| matches!(shard.stage, Stage::Handing(_))).count();
        assert!(map.groups().all(|(_, shards)| closed(shards) <= 1));
        let handing = map.groups().map(|(_, shards)| closed(shards)).sum::<usize>();
        let tally = Tally { done: map.backfills().map(|(_, backfill)| backfill).collect(), ..tally(up) };
        match map
            .advanced(&tally)
            .inspect(|_| handovers += handing)
            .or_else(|| map.with_voters(&map.wanted_voters()))
        {
            Some(next) => *map = next,
            None => return handovers,
        }
    }
}

#[test]
fn a_cluster_wider_than_its_layout_is_used_evenly() {
    let (map, _) = found(9, |_| profile(100, None));
    let mut load = BTreeMap::<NodeId, u32>::new();
    for run in 0..9000 {
        let object = ObjectId { creator: ClientId(1), counter: run % 3 };
        let first = BlockId { object, index: run * map.run_blocks() };
        assert_eq!(map.bucket_of(first), map.bucket_of(BlockId { object, index: first.index + 63 }));
        map.shards_of(first).iter().for_each(|shard| *load.entry(shard.node).or_default() += 1);
    }
    assert!(load.len() == 9 && load.values().all(|runs| runs.abs_diff(6000) < 200), "{load:?}");
}

#[test]
fn a_new_node_gets_its_share_and_nothing_else_moves() {
    let (mut map, mut up) = found(6, |_| profile(100, None));
    for count in 7..=12 {
        map = change(&map, true, None, &up).unwrap();
        assert_eq!(settle(&mut map, &up), 0, "it has not run yet");
        up.insert(NodeId(count), profile(100, None));
        let (moved, share) = (settle(&mut map, &up), map.groups().len() * 6 / usize::from(count));
        assert!(
            moved == map.loads()[&NodeId(count)]
                && map.loads().values().all(|load| load.abs_diff(share) <= 1)
        );
        let slots = map.groups().filter_map(|(group, _)| Some(map.shard_of(NodeId(count), group)?.0));
        assert_eq!(slots.collect::<BTreeSet<_>>().len(), 6, "data and parity alike");
    }
}

#[test]
fn shards_follow_capacity_and_spread_over_zones() {
    let (map, _) = found(12, |i| profile(if i <= 4 { 200 } else { 100 }, None));
    assert!(map.loads()[&NodeId(1)].abs_diff(2 * map.loads()[&NodeId(12)]) <= 3, "{:?}", map.loads());

    let (mut map, up) = found(9, |i| profile(100, Some((i - 1) / 3)));
    let in_zone =
        |nodes: &mut dyn Iterator<Item = NodeId>, zone| nodes.filter(|node| (node.0 - 1) / 3 == zone).count();
    assert_eq!(settle(&mut map, &up), 0);
    for zone in 0..3 {
        assert!(
            map.groups().all(|(_, shards)| in_zone(&mut shards.iter().map(|shard| shard.node), zone) == 2)
        );
        assert!((1..=2).contains(&in_zone(&mut map.voters(), zone)));
    }
}

#[test]
fn a_node_that_answers_is_drained_and_one_that_does_not_is_rebuilt() {
    let (mut map, mut up) = found(8, |_| profile(100, None));
    let load = map.loads()[&NodeId(2)];
    map = change(&map, false, Some(2), &up).unwrap();
    assert!(map.backfills().count() == 0 && map.moves_left() >= load);
    assert!(settle(&mut map, &up) < load * 11 / 10 && map.has_retired(NodeId(2)));

    up.remove(&NodeId(3));
    let load = map.loads()[&NodeId(3)];
    map = change(&map, false, Some(3), &up).unwrap();
    assert!(map.backfills().count() == load && map.has_retired(NodeId(3)));
    settle(&mut map, &up);
    assert!(map.voters().count() == 5 && map.loads().values().all(|&load| load == map.groups().len()));
    assert_eq!(change(&map, false, Some(3), &up), Ok(map.clone()), "a retry changes nothing");
}

#[test]
fn a_change_that_would_break_the_layout_is_refused() {
    let (map, mut up) = found(6, |_| profile(100, None));
    assert_eq!(change(&map, false, Some(1), &up), Err(ChangeError::TooFew { width: 6, left: 5 }));
    assert_eq!(change(&map, true, Some(9), &up), Err(ChangeError::Unknown(NodeId(9))));
    let at_host1 = |up: &Profiles| {
        let add = Some((NodeId(7), "HOST1:1".into()));
        map.changed(&MemberChange { add, remove: Some(NodeId(1)), up: up.keys().copied().collect() })
    };
    assert_eq!(at_host1(&up), Err(ChangeError::AddressTaken(NodeId(1))));
    up.retain(|node, _| node.0 > 2);
    let twice = change(&at_host1(&up).unwrap(), true, Some(2), &up).unwrap();
    up.remove(&NodeId(3));
    up.extend([7, 8].map(|node| (NodeId(node), profile(100, None))));
    assert_eq!(
        change(&twice, true, Some(3), &up),
        Err(ChangeError::Irreplaceable { node: NodeId(3), needed: 4 })
    );
}

#[test]
fn a_node_with_another_disk_id_is_not_heard_and_one_that_lost_data_learns_again() {
    let (map, mut up) = found(6, |_| profile(100, None));
    up.insert(NodeId(1), Profile { disk_id: DiskId(5), loss_generation: 1, ..profile(900, None) });
    assert_eq!(map.advanced(&tally(&up)), None);
    up.insert(NodeId(1), Profile { loss_generation: 1, ..profile(100, None) });
    let next = map.advanced(&tally(&up)).unwrap();
    assert_eq!(next.backfills().filter(|(node, _)| *node == NodeId(1)).count(), map.groups().len());
}

#[test]
fn a_move_that_cannot_end_opens_its_shard_again_and_makes_way() {
    let (map, mut up) = found(6, |_| profile(100, None));
    let map = change(&change(&map, true, None, &up).unwrap(), true, None, &up).unwrap();
    up.extend([7, 8].map(|node| (NodeId(node), profile(100, None))));
    let backfills = |map: &ClusterMap| map.backfills().map(|(_, backfill)| backfill).collect();
    let closed = |map: &ClusterMap| {
        map.groups().flat_map(|(_, shards)| shards).filter(|shard| !shard.is_open()).count()
    };
    let copying = map.advanced(&tally(&up)).unwrap();
    let handing = copying.advanced(&Tally { done: backfills(&copying), ..tally(&up) }).unwrap();
    assert_eq!((closed(&handing), handing.advanced(&tally(&up))), (32, None));
    assert_eq!(closed(&handing.advanced(&Tally { overdue: backfills(&handing), ..tally(&up) }).unwrap()), 0);

    let full = Tally { crowded: [NodeId(7)].into(), ..tally(&up) };
    up.remove(&NodeId(7));
    for tally in [full, tally(&up)] {
        let next = handing.advanced(&tally).unwrap();
        assert_eq!(next.backfills().map(|(node, _)| node).collect::<Vec<_>>(), [NodeId(8); 32]);
    }
}

#[test]
fn a_voter_that_is_being_replaced_votes_until_its_successor_has_run() {
    let (map, mut up) = found(3, |_| profile(100, None));
    let map = change(&map, true, Some(1), &up).unwrap();
    assert_eq!(map.wanted_voters(), [1, 2, 3].map(NodeId).into());
    up.insert(NodeId(4), profile(100, None));
    assert_eq!(map.advanced(&tally(&up)).unwrap().wanted_voters(), [2, 3, 4].map(NodeId).into());
}

#[test]
fn a_node_stays_a_member_while_raft_counts_on_it() {
    let (map, mut up) = found(3, |_| profile(100, None));
    let map = change(&map, true, None, &up).unwrap();
    up.insert(NodeId(4), profile(100, None));
    let map = change(&map, false, Some(4), &up).unwrap();
    let retires = |tally| map.advanced(&tally).is_some_and(|next| next.has_retired(NodeId(4)));
    assert!(retires(tally(&up)) && !retires(Tally { in_raft: [NodeId(4)].into(), ..tally(&up) }));
}

#[test]
fn a_change_of_layout_needs_its_room_even_before_the_new_nodes_have_run() {
    let (map, up) = found(1, |_| profile(100, None));
    let map = change(&change(&map, true, None, &up).unwrap(), true, None, &up).unwrap();
    let copies = LayoutChoices::default().resolve(3).unwrap();
    let planned = map.reshaped(&Reshape::Layout(copies)).unwrap();
    let stored = 1 << 30;
    let growth = planned.growth_while_recoding(&[(NodeId(1), stored), (NodeId(2), 0)].into());
    assert!(growth[&NodeId(1)].peak_bytes > 0);
    assert_eq!(growth[&NodeId(2)].lasting_bytes, stored / copies.k() as u64);
}

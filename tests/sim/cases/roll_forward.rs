//! An overwrite is synced once all nodes have its pre-write. Here its finalize never arrives.

use std::time::Duration;

use bytes::Bytes;
use casfs_fs::{Durability, VolumeOptions, WriteAt};
use casfs_protocol::NodeId;
use casfs_protocol::register::{Reply, Request};
use casfs_protocol::wire::{Answer, Call};

use crate::harness::disk::Files;
use crate::harness::mount::{create, open, read};
use crate::harness::network::Address;
use crate::harness::tamper::rewritten;
use crate::harness::world::World;

fn drop_finalizes(bytes: Bytes) -> Bytes {
    rewritten(bytes, |call| {
        let Call::Registers { requests, .. } = call else { return false };
        requests.retain(|(_, request)| !matches!(request, Request::Finalize { .. }));
        true
    })
}

/// A mount overwrites "old" with "new", and its pre-write reaches all nodes but `missed`. If none is
/// missed, its sync returns. Then the mount dies and all nodes lose power.
fn after_the_crash(missed: &[u16]) -> World {
    (0..20).find_map(|_| try_to_crash(missed)).expect("the sync never returned before the finalize")
}

/// `None` where one disk happened to be so slow that the mount went on to finalize.
fn try_to_crash(missed: &[u16]) -> Option<World> {
    let mut world = World::started(6);
    let writer = world.mount();
    let handle =
        world.on(&writer, async |fs| (create(&fs, "f", "old".into()).await.1, fs.sync_all().await).0);
    world.await_health();
    let mut switch = world.network.0.lock();
    switch.tamper = [Some(drop_finalizes), None];
    switch.blocked.extend(missed.iter().map(|&node| (writer.address, Address::Node(NodeId(node)))));
    drop(switch);
    let synced = world.begin(&writer, async move |fs| {
        fs.write(handle, WriteAt::Offset(0), "new".into(), false)
            .await
            .and(fs.sync(handle, Durability::Data).await)
    });
    world.pass(Duration::from_millis(if missed.is_empty() { 200 } else { 2000 }));
    assert!(missed.is_empty() || !synced.is_finished());
    (synced.is_finished() || !missed.is_empty()).then_some(())?;
    world.crash(writer.address);
    world.network.0.lock().tamper = [None; 2];
    world.node_ids().into_iter().for_each(|node| world.crash_node(node, true));
    Some(world)
}

#[test]
fn an_unfinalized_write_is_read_with_a_node_down_by_any_kind_of_mount() {
    for read_only in [false, true] {
        let mut world = after_the_crash(&[]);
        // Repair gets no verdict from the leader, so the reader is the first to find the unfinalized write.
        world.network.0.lock().tamper[0] = Some(|bytes| {
            rewritten(bytes, |call| matches!(call, Call::Judge(_)).then(|| *call = Call::Leader).is_some())
        });
        (1..6).for_each(|node| world.start_node(NodeId(node)));
        let reader = world.mount_with(VolumeOptions { read_only, ..Default::default() });
        assert_eq!(read(&mut world, &reader), "new");
        assert_eq!(world.settled.next() > 0, read_only);
    }
}

/// After the crash, node6 has lost the write without knowing, and node5 has not returned yet.
fn with_one_loss_and_one_late_node() -> World {
    let mut world = after_the_crash(&[]);
    world.disks[&NodeId(6)].tear_last_commit(Files::ElementLog);
    world.disks.values().for_each(|disk| disk.lose_marks());
    [1, 2, 3, 4, 6].into_iter().for_each(|node| world.start_node(NodeId(node)));
    world
}

#[test]
fn without_looking_for_its_elements_settling_undoes_a_synced_write() {
    let mut world = with_one_loss_and_one_late_node();
    // The first write has the counter 1, and the overwrite 2.
    world.network.0.lock().tamper[1] = Some(|bytes| {
        rewritten(bytes, |answer| {
            let Answer::Replies(replies) = answer else { return false };
            let is_new = |reply: &&mut Reply| matches!(reply, Reply::Element { tag, .. } if tag.counter == 2);
            replies.iter_mut().filter(is_new).map(|reply| *reply = Reply::Missing).count() > 0
        })
    });
    let reader = world.mount();
    assert_eq!(read(&mut world, &reader), "old");
}

#[test]
fn an_unfinalized_write_wins_where_one_node_has_lost_it_unawares_and_another_is_late() {
    for read_only in [false, true] {
        let mut world = with_one_loss_and_one_late_node();
        let reader = world.mount_with(VolumeOptions { read_only, ..Default::default() });
        assert_eq!(read(&mut world, &reader), "new");
        world.start_nodes();
        assert_eq!(world.assert_heals()[&NodeId(6)].profile.loss_generation, 0, "the node has noticed");
        let reader = world.mount();
        assert_eq!(read(&mut world, &reader), "new");
    }
}

#[test]
fn an_unfinalized_write_survives_two_more_losses_once_the_cluster_is_healthy() {
    let mut world = after_the_crash(&[]);
    world.start_nodes();
    world.await_health();
    [1, 2].into_iter().for_each(|node| world.crash_node(NodeId(node), true));
    let reader = world.mount();
    assert_eq!(read(&mut world, &reader), "new");
}

#[test]
fn an_unfinalized_write_outlasts_one_lost_disk_after_another_and_a_half_done_one_never_spreads() {
    for (missed, expected) in [(&[][..], "new"), (&[3, 4, 5, 6], "old")] {
        let mut world = after_the_crash(missed);
        for lost in (3..=6).map(NodeId) {
            world.wipe(lost);
            world.start_nodes();
            world.change(true, Some(lost), &[lost]);
            world.assert_heals();
        }
        let reader = world.mount();
        assert_eq!(read(&mut world, &reader), expected);
    }
}

#[test]
fn a_node_that_is_down_or_frozen_costs_a_round_and_no_more() {
    let mut world = World::started(6);
    world.steady_disks();
    let (mount, leader) = (world.mount(), world.leader().0);
    world.on(&mount, async |fs| (create(&fs, "f", "old".into()).await, fs.sync_all().await.unwrap()));
    let time_syncs = |world: &mut World| {
        let began = world.elapsed;
        world.on(&mount, async |fs| {
            let handle = open(&fs, "f").await;
            for _ in 0..200 {
                fs.write(handle, WriteAt::Offset(0), "new".into(), false).await.unwrap();
                fs.sync(handle, Durability::Data).await.unwrap();
            }
        });
        world.elapsed - began
    };
    let healthy = time_syncs(&mut world);
    let frozen = Address::Node(if leader == NodeId(6) { NodeId(5) } else { NodeId(6) });
    world.hosts.get_mut(&frozen).unwrap().paused = true;
    let degraded = time_syncs(&mut world);
    assert!(
        (healthy * 6 / 5..healthy * 5 / 2).contains(&degraded),
        "{healthy:?} and {degraded:?} of simulated time"
    );
}

#[test]
fn repair_finalizes_what_a_quorum_has_and_drops_what_none_can_finish() {
    for (missed, expected) in [(&[6][..], "new"), (&[5, 6], "old")] {
        let mut world = after_the_crash(missed);
        world.start_nodes();
        // The new leader expels the dead mount.
        world.pass(Duration::from_secs(45));
        world.assert_heals();
        assert_eq!(world.element_bytes_by_node(), [1; 6]);
        [1, 2].into_iter().for_each(|node| world.crash_node(NodeId(node), true));
        let reader = world.mount();
        assert_eq!(read(&mut world, &reader), expected);
    }
}

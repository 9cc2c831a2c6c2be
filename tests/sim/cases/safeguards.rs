//! Fencing and settling each keep an expelled mount's write from surfacing after others have read
//! the block. Each test also removes its safeguard, by rewriting messages, and sees the write surface.

use std::time::Duration;

use bytes::Bytes;
use casfs_fs::{Durability, VolumeOptions, WriteAt};
use casfs_protocol::register::Reply;
use casfs_protocol::wire::{Answer, Call};
use casfs_protocol::{Epoch, NodeId};

use crate::harness::mount::{Mount, create, read};
use crate::harness::network::{Address, Tamper};
use crate::harness::tamper::rewritten;
use crate::harness::world::World;

/// Removes fencing: requests carry epoch 0, so no node learns of an expulsion from them.
fn forget_the_epoch(bytes: Bytes) -> Bytes {
    rewritten(bytes, |call| {
        let Call::Registers { epoch, .. } = call else { return false };
        *epoch = Epoch(0);
        true
    })
}

/// Removes settling: replies hide unfinalized tags, so no mount finds a half-done write.
fn hide_pre_writes(bytes: Bytes) -> Bytes {
    rewritten(bytes, |answer| {
        let Answer::Replies(replies) = answer else { return false };
        for reply in replies {
            if let Reply::Tags { finalized, highest } = reply {
                *highest = *finalized;
            }
        }
        true
    })
}

/// Six nodes, and a mount that has just begun to overwrite "old" with "new".
fn overwriting(tamper: [Option<Tamper>; 2]) -> (World, Mount, NodeId) {
    let mut world = World::started(6);
    world.network.0.lock().tamper = tamper;
    let (writer, leader) = (world.mount(), world.leader().0);
    let (_, handle) =
        world.on(&writer, async |fs| (create(&fs, "f", b"old".into()).await, fs.sync_all().await.unwrap()).0);
    world.begin(&writer, async move |fs| {
        fs.write(handle, WriteAt::Offset(0), "new".into(), false)
            .await
            .and(fs.sync(handle, Durability::All).await)
    });
    (world, writer, leader)
}

#[test]
fn fencing_stops_a_write_that_arrives_after_its_mount_was_expelled() {
    let second_read = |tamper| {
        let (mut world, writer, leader) = overwriting([tamper, None]);
        world.isolate(writer.address, (true, false));
        let first = world.mount();
        assert_eq!((read(&mut world, &first), world.leader().1.epoch), ("old".into(), Epoch(1)));
        // The writer reaches a quorum again, but not the leader, which would tell it that it is expelled.
        world.network.0.lock().blocked.retain(|&(_, to)| to == Address::Node(leader));
        world.pass(Duration::from_secs(10));
        let second = world.mount();
        read(&mut world, &second)
    };
    // Each world has delays of its own, and in a few the write does not surface even without fencing.
    assert!((0..5).all(|_| second_read(None) == "old"));
    assert!((0..10).any(|_| second_read(Some(forget_the_epoch)) == "new"));
}

#[test]
fn settling_buries_a_write_that_was_finalized_on_one_node() {
    let changes_between_reads = |tamper, steps, read_only| {
        let (mut world, writer, leader) = overwriting([None, tamper]);
        // Without this node, the others are no quorum that would roll the write forward.
        let spared = if leader == NodeId(5) { NodeId(4) } else { NodeId(5) };
        world.network.0.lock().blocked.insert((writer.address, Address::Node(spared)));
        (0..steps).for_each(|_| world.step());
        // From here on only node6 hears the writer, and nobody hears node6.
        let lone = Address::Node(NodeId(6));
        let others = (1..=5).map(|node| Address::Node(NodeId(node)));
        world.network.0.lock().blocked.extend(others.flat_map(|node| [(writer.address, node), (lone, node)]));
        world.pass(Duration::from_secs(8));
        world.crash(writer.address);
        let early = world.mount_with(VolumeOptions { read_only, ..Default::default() });
        world.isolate(lone, (true, false));
        let before = read(&mut world, &early);
        // Every quorum now has node6 in it.
        world.crash_node(if leader == NodeId(1) { NodeId(2) } else { NodeId(1) }, false);
        world.reconnect();
        let late = world.mount();
        read(&mut world, &late) != before
    };
    // Each world has disk delays of its own, so one pass may miss the step in which the finalize leaves.
    let tries = || (1..8).cycle().take(70);
    for read_only in [false, true] {
        assert!(tries().all(|steps| !changes_between_reads(None, steps, read_only)));
        assert!(tries().any(|steps| changes_between_reads(Some(hide_pre_writes), steps, read_only)));
    }
}

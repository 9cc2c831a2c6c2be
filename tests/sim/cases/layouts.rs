//! Changing the layout, and healing around a node that stays down.

use std::time::Duration;

use casfs_fs::Error;
use casfs_protocol::{Inode, Layout, LayoutChoices, NodeId, Reshape};

use crate::harness::disk::Files;
use crate::harness::mount::{content, create, empty, read, resolve};
use crate::harness::world::World;

fn reshape(world: &mut World, change: Reshape) {
    world.manage(async move |mut leader| leader.reshape(change).await.unwrap());
}

fn of_width(world: &World, width: u16) -> Layout {
    let choices = LayoutChoices { width: Some(width), k: None, tolerate: None, ..world.layout.into() };
    choices.resolve(width.into()).unwrap()
}

fn ask_for(world: &mut World, width: u16) {
    reshape(world, Reshape::Layout(of_width(world, width)));
}

/// A filled cluster that waits for a node for one minute.
fn impatient(nodes: u16, width: u16) -> World {
    let mut world = World::started(nodes);
    ask_for(&mut world, width);
    world.await_health();
    fill(&mut world);
    reshape(&mut world, Reshape::HealAfter(Some(Duration::from_secs(60))));
    world
}

/// Files that spread over all groups, and a snapshot of them.
fn fill(world: &mut World) {
    let mount = world.mount();
    world.on(&mount, async |fs| {
        for number in 0..400_usize {
            fs.release(create(&fs, &number.to_string(), vec![number as u8; 5000]).await.1).await.unwrap();
        }
        fs.shut_down().await.unwrap();
    });
    world.snapshot("s");
}

fn verify(world: &mut World) {
    let mount = world.mount();
    world.on(&mount, async |fs| {
        for number in 0..400_usize {
            let file = resolve(&fs, &format!(".snapshot/s/{number}")).await.unwrap();
            assert_eq!(content(&fs, file).await.unwrap(), vec![number as u8; 5000]);
        }
        fs.shut_down().await.unwrap();
    });
}

#[test]
fn a_change_survives_a_blackout_can_be_turned_around_and_leaves_no_old_elements() {
    let mut world = World::started(6);
    fill(&mut world);
    ask_for(&mut world, 3);
    while world.map().recodings_left() > 6 {
        world.step();
    }
    assert!(world.map().recodings_left() > 0, "it has ended before the fault");
    world.node_ids().into_iter().for_each(|node| world.crash_node(node, true));
    world.start_nodes();
    ask_for(&mut world, 6);
    for (width, bytes_per_file) in [(6, 7500), (3, 15_000), (4, 10_000)] {
        ask_for(&mut world, width);
        world.assert_heals();
        world.pass(Duration::from_secs(10));
        assert_eq!(world.element_bytes_by_node().iter().sum::<u64>(), 400 * bytes_per_file);
        verify(&mut world);
    }
}

#[test]
fn the_others_rebuild_a_node_that_stays_down_and_use_it_again_when_it_returns() {
    let mut world = impatient(4, 3);
    world.crash_node(NodeId(1), false);
    world.pass(Duration::from_secs(45));
    assert!(world.map().loads().contains_key(&NodeId(1)));
    world.pass(Duration::from_secs(60));
    assert!(!world.map().loads().contains_key(&NodeId(1)) && !world.map().members[&NodeId(1)].voter);
    let all = Reshape::Layout(of_width(&world, 4));
    let refusal = world.manage(async move |mut leader| leader.reshape(all).await.unwrap_err().to_string());
    assert!(refusal.contains("would have 3"), "{refusal}");
    world.crash_node(NodeId(2), false);
    verify(&mut world);
    world.start_nodes();
    world.assert_heals();
    assert!(world.map().loads()[&NodeId(1)] > 0);
}

/// A node that returns drops what it had, and so its data must not be the last margin.
#[test]
fn nobody_is_healed_around_while_the_others_could_lose_no_more_or_have_no_room() {
    let mut world = impatient(8, 6);
    let has_shards = |world: &mut World| {
        world.pass(Duration::from_secs(100));
        world.map().loads().contains_key(&NodeId(1))
    };
    let set_room = |world: &World, bytes| {
        world.disks.values().for_each(|disk| disk.0.lock().reported_free_bytes = bytes)
    };
    [1, 2].into_iter().for_each(|node| world.crash_node(NodeId(node), false));
    assert!(has_shards(&mut world));
    set_room(&world, Some(1 << 20));
    world.start_node(NodeId(2));
    assert!(has_shards(&mut world));
    set_room(&world, None);
    assert!(!has_shards(&mut world));
    verify(&mut world);
}

#[test]
fn deletions_do_not_wait_for_a_node_that_was_healed_around_and_it_keeps_nothing_of_them() {
    let mut world = impatient(4, 3);
    world.crash_node(NodeId(1), false);
    world.pass(Duration::from_secs(100));
    world.manage(async |mut leader| leader.delete_snapshot(casfs_protocol::SnapshotId(1)).await.unwrap());
    let mount = world.mount();
    world.on(&mount, async |fs| (empty(&fs, Inode::ROOT).await, fs.shut_down().await.unwrap()).0);
    world.pass(Duration::from_secs(30));
    assert_eq!(world.audit(), [('i', 1)].into());
    world.start_nodes();
    world.assert_heals();
    world.await_emptiness();
}

/// The change is turned around after each number of steps, so that some drafts are called off with the write in them.
#[test]
fn a_half_done_write_has_one_fate_across_a_change() {
    let mut fates = Vec::new();
    for (reached, turn_after) in
        (1..=6).flat_map(|reached| [None, Some(40), Some(150)].map(|steps| (reached, steps)))
    {
        let mut world = World::started(6);
        let is_synced = world.die_in_an_overwrite(reached);
        ask_for(&mut world, 4);
        if let Some(steps) = turn_after {
            (0..steps).for_each(|_| world.step());
            ask_for(&mut world, 6);
        }
        world.await_health();
        let reader = world.mount();
        let first = read(&mut world, &reader);
        assert!(first == "new" || first == "old" && !is_synced, "{first:?} after {reached}");
        ask_for(&mut world, 5);
        for down in 1..=6 {
            world.await_health();
            world.crash_node(NodeId(down), false);
            let reader = world.mount();
            assert_eq!(read(&mut world, &reader), first);
            world.start_nodes();
        }
        fates.push(first);
    }
    assert!(fates.contains(&"old".into()) && fates.contains(&"new".into()), "{fates:?}");
}

#[test]
fn a_change_mends_damage_that_it_meets_and_leaves_an_unreadable_block_unreadable() {
    let mut world = World::started(6);
    let mount = world.mount();
    world.on(&mount, async |fs| {
        for (text, byte) in [("lost", b'L'), ("mended", b'M')] {
            create(&fs, text, vec![byte; 4096]).await;
        }
        fs.shut_down().await.unwrap();
    });
    world.await_health();
    world.harmed.extend(world.node_ids());
    // Four of a block's six elements are parts of the data itself.
    for (byte, count) in [(b'L', 3), (b'M', 2)] {
        let rotten =
            world.disks.values().filter(|disk| disk.rot_all_of(Files::ElementLog, &[byte; 1024], 500));
        assert_eq!(rotten.take(count).count(), count);
    }
    ask_for(&mut world, 3);
    world.pass(Duration::from_secs(60));
    assert_eq!((world.map().next_layout(), world.map().layout.n()), (None, 3));
    let mount = world.mount();
    let [lost, mended] = ["lost", "mended"]
        .map(|path| world.on(&mount, async move |fs| content(&fs, resolve(&fs, path).await?).await));
    assert_eq!((lost, mended), (Err(Error::Damaged), Ok(vec![b'M'; 4096].into())));
}

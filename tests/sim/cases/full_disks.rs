//! Disks that fill with names and extents, and one that is full while another node is down.

use std::time::Duration;

use casfs_fs::{Allocation, Durability, Error, WriteAt};
use casfs_protocol::namespace::Content;
use casfs_protocol::{Inode, NodeId};

use crate::harness::disk::Fullness;
use crate::harness::mount::{create, fill_with_names, name, new, truncate};
use crate::harness::world::World;

const SECOND: Duration = Duration::from_secs(1);

fn on_small_disks(mut world: World) -> World {
    for (node, disk) in &world.disks {
        let mut platter = disk.0.lock();
        (platter.capacity_bytes, platter.filesystem) = (Some(16 << 20), node.0.into());
    }
    world.start_nodes();
    world.store(0..5);
    world
}

#[test]
fn names_fill_a_volume_without_stopping_a_node_and_their_room_comes_back() {
    let mut world = on_small_disks(World::with_small_blocks(3));
    let mount = world.mount();
    let mut counts = Vec::new();
    for _ in 0..2 {
        let (count, refusal) = world.on(&mount, async |fs| fill_with_names(&fs).await);
        assert_eq!(refusal, Error::Full);
        world.assert_reads(0..5);
        world.on(&mount, async move |fs| {
            // In no order, so that each checkpoint changes pages all over the table.
            for link in (0..97).flat_map(|first| (first..count).step_by(97)) {
                fs.remove(Inode::ROOT, &name(format!("link{link}")), false).await.unwrap();
            }
            fs.sync_all().await.unwrap();
        });
        world.pass(30 * SECOND);
        counts.push(count);
    }
    assert!(counts[0] > 500 && counts[1] > counts[0] / 2, "{counts:?}");
    assert!(world.stopped.is_empty(), "{:?}", world.stopped);
}

#[test]
fn the_room_of_removed_names_comes_back_before_the_volume_is_full() {
    let mut world = on_small_disks(World::with_small_blocks(3));
    world.disks.values().for_each(|disk| disk.0.lock().capacity_bytes = Some(48 << 20));
    let mount = world.mount();
    let used = |world: &World| world.disks[&NodeId(1)].0.lock().used_bytes();
    world.on(&mount, async |fs| {
        for link in 0..3000 {
            let content = Content::Symlink { target: vec![b'x'; 4000].into() };
            fs.forget(
                fs.create(Inode::ROOT, &name(format!("link{link}")), new(content)).await.unwrap().inode,
                1,
            );
        }
    });
    world.pass(5 * SECOND);
    assert!(used(&world) > 12 << 20);
    world.on(&mount, async |fs| {
        for link in 0..3000 {
            fs.remove(Inode::ROOT, &name(format!("link{link}")), false).await.unwrap();
        }
    });
    world.pass(30 * SECOND);
    assert!(used(&world) < 6 << 20, "{}", used(&world));
}

#[test]
fn an_old_mount_cannot_stop_the_voters_with_names() {
    let mut world = World::with_small_blocks(3);
    world.begin_at_level_one();
    world.start_nodes();
    world.store(0..5);
    world.new_mounts_are_old = true;
    let mount = world.mount();
    // The simulated old program counts names like the new one, so it must not hear that the room is gone.
    world.on(&mount, async |fs| (create(&fs, "first", Vec::new()).await, fs.sync_all().await.unwrap()));
    world.hosts.get_mut(&mount.address).unwrap().paused = true;
    world.disks.values().for_each(|disk| disk.0.lock().fullness = Fullness::Nearly);
    world.pass(2 * SECOND);
    let synced = world.begin(&mount, async |fs| (create(&fs, "f", Vec::new()).await, fs.sync_all().await).1);
    world.reconnect();
    assert_eq!(world.finish(synced), Err(Error::Expelled));
    world.on(&mount, async |fs| {
        fs.remove(Inode::ROOT, &name(0), false).await.and(fs.sync_all().await).unwrap()
    });
}

#[test]
fn holes_that_split_extents_need_room_and_truncating_does_not() {
    let mut world = World::started(3);
    let mount = world.mount();
    let file =
        world.on(&mount, async |fs| (create(&fs, "f", vec![1; 9 * 4096]).await, fs.sync_all().await).0);
    world.disks.values().for_each(|disk| disk.0.lock().fullness = Fullness::Nearly);
    world.pass(3 * SECOND);
    world.on(&mount, async move |fs| {
        let hole = |block: u64| Allocation { offset: block * 4096, len: 4096, zero: true, extend: false };
        assert_eq!(fs.allocate(file.1, hole(3)).await, Err(Error::Full));
        fs.allocate(file.1, hole(0)).await.unwrap();
        truncate(&fs, file, 8192).await.and(fs.sync_all().await).unwrap();
    });
}

#[test]
fn one_full_node_and_one_that_is_down_give_enospc_and_no_wait() {
    let mut world = World::started(6);
    let mount = world.mount();
    let handle = world.on(&mount, async |fs| (create(&fs, "f", Vec::new()).await.1, fs.sync_all().await).0);
    let leader = world.leader().0;
    world.crash_node(NodeId(leader.0 % 5 + 1), false);
    world.disks[&NodeId(6)].0.lock().fullness = Fullness::Nearly;
    let synced = world.on(&mount, async move |fs| {
        fs.write(handle, WriteAt::End, "data".into(), false).await.unwrap();
        fs.sync(handle, Durability::All).await
    });
    assert_eq!(synced, Err(Error::LostForRoom));
    assert_eq!(world.on(&mount, async |fs| fill_with_names(&fs).await), (0, Error::Full));
    world.on(&mount, async |fs| fs.remove(Inode::ROOT, &name("f"), false).await.unwrap());
}

#[test]
fn a_new_mount_is_not_offered_the_room_that_another_has_just_been_given() {
    let mut world = World::started(3);
    world.disks.values().for_each(|disk| disk.0.lock().reported_free_bytes = Some(2 << 30));
    world.pass(std::time::Duration::from_secs(3));
    let space = |world: &mut World| {
        let mount = world.mount();
        world.on(&mount, async |fs| fs.space().await.unwrap())
    };
    let (first, second) = (space(&mut world), space(&mut world));
    assert_eq!(first.share_bytes, first.free_bytes);
    assert!(second.share_bytes <= first.free_bytes / 16, "{second:?}");
}

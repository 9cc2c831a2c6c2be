//! The mount's optimisations. Each must save round trips, and change nothing that a program can see.

use std::sync::Arc;
use std::time::Duration;

use casfs_fs::{Durability, Volume, VolumeOptions, WriteAt};
use casfs_protocol::Inode;
use casfs_protocol::health::Statuses;
use casfs_protocol::namespace::{Content, Cookie, RenameMode, XattrMode};
use parking_lot::Mutex;

use crate::harness::mount::{Mount, create, mkdir, name, new, open};
use crate::harness::network::Address;
use crate::harness::world::World;

const FILES: u32 = 300;
/// A step of the simulator, in which a message goes one way at most.
const HOP: Duration = Duration::from_millis(10);

/// A directory of small files, written by one mount and listed by another.
fn listed_directory(xattr_bytes: usize) -> (World, [Mount; 2], Inode) {
    let mut world = World::started(3);
    let [writer, reader] = [(); 2].map(|()| world.mount_with(VolumeOptions::default()));
    let dir = world.on(&writer, async move |fs| {
        let dir = mkdir(&fs, Inode::ROOT, "dir").await;
        for file in 0..FILES {
            let (found, handle) =
                fs.create_open(dir, Some(&name(file)), new(Content::EMPTY_FILE)).await.unwrap();
            fs.write(handle, WriteAt::End, file.to_string().into(), false)
                .await
                .and(fs.release(handle).await)
                .unwrap();
            fs.set_xattr(
                found.inode,
                "user.x".into(),
                Some(vec![0; xattr_bytes].into()),
                XattrMode::Any,
                |_| true,
            )
            .await
            .unwrap();
        }
        fs.sync_all().await.map(|()| dir).unwrap()
    });
    world.on(&reader, async move |fs| fs.list(fs.open(dir).await.unwrap(), Cookie(0), 1).await.unwrap());
    (world, [writer, reader], dir)
}

async fn read_all(fs: Volume, dir: Inode) {
    for file in 0..FILES {
        let handle = fs.open(fs.lookup(dir, &name(file)).await.unwrap().inode).await.unwrap();
        assert_eq!(fs.read(handle, 0, 99).await.unwrap(), file.to_string());
        fs.release(handle).await.unwrap();
    }
}

#[test]
fn reading_and_removing_a_directory_take_far_fewer_rounds_than_it_has_files() {
    let (mut world, [writer, reader], dir) = listed_directory(1);
    let began = world.elapsed;
    world.on(&reader, move |fs| read_all(fs, dir));
    world.on(&writer, async move |fs| {
        for file in 0..FILES {
            fs.remove(dir, &name(file), false).await.unwrap();
        }
    });
    assert!(world.elapsed - began < HOP * FILES / 2, "{:?} of simulated time", world.elapsed - began);
}

#[test]
fn a_speculative_request_neither_waits_for_a_frozen_mount_nor_has_it_expelled() {
    let (mut world, [writer, reader], dir) = listed_directory(1);
    let frozen = world.mount();
    let touch = move |fs: Volume, file: u32| async move {
        fs.set_attr(fs.lookup(dir, &name(file)).await.unwrap().inode, None, |_| Default::default())
            .await
            .unwrap()
    };
    world.on(&frozen, move |fs| touch(fs, 20));
    world.hosts.get_mut(&frozen.address).unwrap().paused = true;
    let began = world.elapsed;
    world.on(&reader, async move |fs| fs.lookup(dir, &name(0)).await.unwrap());
    world.on(&writer, move |fs| touch(fs, 25));
    assert!(world.elapsed - began < Duration::from_secs(1));
    world.pass(Duration::from_secs(12));
    assert_eq!(world.leader().1.epoch.0, 0);
}

#[test]
fn leases_that_are_asked_for_ahead_never_outgrow_a_message() {
    let (mut world, [_, reader], dir) = listed_directory(65_000);
    world.on(&reader, move |fs| read_all(fs, dir));
}

#[test]
fn a_file_that_was_prefetched_is_not_read_stale() {
    let (mut world, [writer, reader], dir) = listed_directory(1);
    let read = move |fs: Volume, file: u32| async move {
        let handle = fs.open(fs.lookup(dir, &name(file)).await.unwrap().inode).await.unwrap();
        (fs.read(handle, 0, 99).await.unwrap(), fs.stats().cache_misses)
    };
    let misses = (0..20).map(|file| world.on(&reader, move |fs| read(fs, file)).1).last().unwrap();
    assert!(misses < 20, "nothing was prefetched");
    for file in 20..40 {
        world.on(&writer, async move |fs| {
            let handle = fs.open(fs.lookup(dir, &name(file)).await.unwrap().inode).await.unwrap();
            fs.write(handle, WriteAt::Offset(0), "new".into(), false).await.unwrap();
        });
        assert_eq!(world.on(&reader, move |fs| read(fs, file)).0, "new");
    }
}

#[test]
fn timestamps_that_were_seen_change_with_the_next_write_and_others_need_no_commit() {
    let mut world = World::started(6);
    let mount = world.mount();
    let (inode, handle) =
        world.on(&mount, async |fs| (create(&fs, "f", "0".into()).await, fs.sync_all().await).0);
    let write = async move |fs: &Volume, text: &'static str| {
        fs.write(handle, WriteAt::Offset(0), text.into(), false).await.unwrap()
    };
    let times = world.on(&mount, async move |fs| {
        let mut times = Vec::new();
        for seen in [true, true, false] {
            write(&fs, "1").await;
            tokio::time::sleep(Duration::from_millis(1)).await;
            if !seen {
                write(&fs, "2").await;
            }
            times.push(fs.attr(inode).await.unwrap().0.mtime.nanos / 1_000_000);
        }
        fs.sync(handle, Durability::All).await.map(|()| times).unwrap()
    });
    assert_eq!([1, 2].map(|at| (times[at] + 1000 - times[0]) % 1000), [1, 2]);
    world.crash(mount.address);
    world.node_ids().into_iter().for_each(|node| world.crash_node(node, true));
    world.start_nodes();
    let other = world.mount();
    assert_eq!(world.on(&other, async |fs| fs.read(open(&fs, "f").await, 0, 9).await.unwrap()), "2");
}

#[test]
fn an_overwrite_without_a_commit_is_synced_only_once_it_is_durable() {
    let mut world = World::started(6);
    let (mount, leader) = (world.mount(), world.leader().0);
    let handle =
        world.on(&mount, async |fs| (create(&fs, "f", vec![0; 8192]).await.1, fs.sync_all().await).0);
    let others = world.node_ids().into_iter().filter(|&node| node != leader).map(Address::Node);
    world.network.0.lock().blocked.extend(others.map(|node| (mount.address, node)));
    let synced = world.begin(&mount, async move |fs| {
        for at in [0, 4096] {
            fs.write(handle, WriteAt::Offset(at), vec![1; 4096].into(), false).await.unwrap();
        }
        fs.sync(handle, Durability::All).await
    });
    world.pass(Duration::from_secs(3));
    assert!(!synced.is_finished());
    world.reconnect();
    assert_eq!(world.finish(synced), Ok(()));
}

#[test]
fn the_name_of_a_file_is_cached_only_in_a_quiet_directory_and_is_then_waited_out() {
    let mut world = World::started(3);
    let (a, b) = (world.mount(), world.mount());
    let name_ttl = |world: &mut World| {
        world.on(&b, async |fs| fs.lookup(Inode::ROOT, &name("f")).await.unwrap().ttls.name)
    };
    world.on(&a, async |fs| create(&fs, "f", Vec::new()).await);
    assert!(name_ttl(&mut world).is_zero());
    world.pass(Duration::from_secs(3));
    let (ttl, began) = (name_ttl(&mut world), world.elapsed);
    world.on(&a, async |fs| {
        fs.rename((Inode::ROOT, &name("f")), (Inode::ROOT, &name("g")), RenameMode::Replace).await.unwrap()
    });
    assert!(!ttl.is_zero() && world.elapsed - began > 2 * ttl);
}

#[test]
fn a_data_sync_waits_for_no_timestamps_but_for_all_else() {
    let mut world = World::started(6);
    let (mount, leader) = (world.mount(), world.leader().0);
    let handle = world.on(&mount, async |fs| (create(&fs, "f", "old".into()).await.1, fs.sync_all().await).0);
    world.pass(Duration::from_secs(1));
    let mut finishes = |text: &'static str, durability| {
        // The other five are a quorum for the data.
        world.network.0.lock().blocked.insert((mount.address, Address::Node(leader)));
        let synced = world.begin(&mount, async move |fs| {
            fs.write(handle, WriteAt::Offset(0), text.into(), false)
                .await
                .and(fs.sync(handle, durability).await)
        });
        world.pass(Duration::from_secs(1));
        let has_finished = synced.is_finished();
        world.reconnect();
        assert_eq!(world.finish(synced), Ok(()));
        world.pass(Duration::from_secs(2));
        has_finished
    };
    assert!(finishes("new", Durability::Data));
    assert!(!finishes("NEW", Durability::All) && !finishes("longer", Durability::Data));
}

#[test]
fn a_first_write_that_reached_too_few_nodes_harms_nothing() {
    let mut world = World::started(6);
    let (mount, leader) = (world.mount(), world.leader().0);
    let handle = world.on(&mount, async |fs| (create(&fs, "f", Vec::new()).await.1, fs.sync_all().await).0);
    let cut_off = world.node_ids().into_iter().filter(|&node| node != leader).take(3).map(Address::Node);
    world.network.0.lock().blocked.extend(cut_off.map(|node| (mount.address, node)));
    world.on(&mount, async move |fs| fs.write(handle, WriteAt::End, "half".into(), false).await.unwrap());
    world.pass(Duration::from_secs(1));
    world.crash(mount.address);
    let holders =
        |statuses: Statuses| statuses.values().filter(|status| status.disk.element_bytes > 0).count();
    assert_eq!(holders(world.assert_heals()), 3);
    let other = world.mount();
    assert_eq!(world.on(&other, async |fs| fs.read(open(&fs, "f").await, 0, 9).await.unwrap()), "");
    world.pass(Duration::from_secs(30));
    assert_eq!(holders(world.assert_heals()), 0);
}

#[test]
fn mounts_that_stream_into_one_file_hold_the_lease_for_long_and_both_progress() {
    let mut world = World::started(1);
    let mounts = [(); 2].map(|()| world.mount());
    world.on(&mounts[0], async |fs| create(&fs, "f", Vec::new()).await);
    let order = Arc::new(Mutex::new(Vec::new()));
    let writers = [0, 1].map(|half: u64| {
        let order = order.clone();
        world.begin(&mounts[half as usize], async move |fs| {
            let handle = open(&fs, "f").await;
            for _ in 0..300 {
                fs.write(handle, WriteAt::Offset(half << 18), vec![1; 1 << 18].into(), false).await.unwrap();
                order.lock().push(half);
                tokio::time::sleep(HOP / 2).await;
            }
        })
    });
    writers.into_iter().for_each(|writer| world.finish(writer));
    let times_held = order.lock().chunk_by(|a, b| a == b).count();
    assert!((4..30).contains(&times_held), "the lease was held {times_held} times");
}

#[test]
fn a_hole_is_no_cache_hit() {
    let mut world = World::started(1);
    let mount = world.mount();
    let hits = world.on(&mount, async |fs| {
        let (_, handle) = create(&fs, "f", "data".into()).await;
        fs.write(handle, WriteAt::Offset(10 << 12), "data".into(), false).await.unwrap();
        fs.read(handle, 0, 11 << 12).await.map(|_| fs.stats().cache_hits).unwrap()
    });
    assert_eq!(hits, 2);
}

#[test]
fn idle_mounts_keep_their_leases_without_adding_to_the_voters_messages() {
    let raft_frames_beside = |mounts: usize| {
        let mut world = World::started(3);
        let _mounts: Vec<_> = (0..mounts).map(|_| world.mount()).collect();
        world.pass(Duration::from_secs(2));
        world.network.0.lock().raft_frames = 0;
        world.pass(Duration::from_secs(15));
        assert_eq!(world.leader().1.clients as usize, mounts);
        world.network.0.lock().raft_frames
    };
    let (alone, beside) = (raft_frames_beside(0), raft_frames_beside(4));
    assert!(beside < alone + alone / 10, "{beside} frames, and {alone} without mounts");
}

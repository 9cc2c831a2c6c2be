//! A write to a part of a block returns before the rest has been read. Nothing but its speed may show that.

use std::time::Duration;

use casfs_fs::{Durability, Error, Handle, Volume, VolumeOptions, WriteAt};
use casfs_protocol::namespace::RenameMode;
use casfs_protocol::session::lock::LockOwner;
use casfs_protocol::{Inode, NodeId};
use futures::FutureExt;

use crate::harness::disk::Files;
use crate::harness::mount::{Mount, content, create, name, open, resolve, truncate};
use crate::harness::network::Address;
use crate::harness::world::World;

const BLOCK: u64 = 4096;
const ROOT: Inode = Inode::ROOT;

/// Each block is full of its own index.
fn numbered(blocks: u8) -> Vec<u8> {
    (0..blocks).flat_map(|index| [index; BLOCK as usize]).collect()
}

fn with_marks(mut data: Vec<u8>, offsets: impl IntoIterator<Item = u64>) -> Vec<u8> {
    offsets.into_iter().for_each(|offset| data[offset as usize] = u8::MAX);
    data
}

async fn mark(fs: &Volume, handle: Handle, offset: u64) -> Result<(), Error> {
    fs.write(handle, WriteAt::Offset(offset), vec![u8::MAX].into(), false).await
}

/// Fails unless the write returns without a wait, which leaves its block incomplete.
fn mark_at_once(fs: &Volume, handle: Handle, offset: u64) {
    assert_eq!(mark(fs, handle, offset).now_or_never(), Some(Ok(())));
}

fn world_with_file(blocks: u8) -> World {
    let mut world = World::started(6);
    let creator = world.mount();
    world.on(&creator, async move |fs| {
        (create(&fs, "f", numbered(blocks)).await, fs.shut_down().await).1.unwrap()
    });
    world.await_health();
    world
}

/// A mount that has marked the first byte of `f`, and has no other block of it.
fn writer(world: &mut World) -> (Mount, Handle) {
    let mount = world.mount_with(VolumeOptions::default());
    let handle = world.on(&mount, async |fs| {
        let handle = open(&fs, "f").await;
        mark(&fs, handle, 0).await.and(fs.sync(handle, Durability::All).await).map(|()| handle).unwrap()
    });
    (mount, handle)
}

fn seen_elsewhere(world: &mut World, path: &'static str) -> Result<Vec<u8>, Error> {
    let other = world.mount();
    world.on(&other, async move |fs| content(&fs, resolve(&fs, path).await?).await.map(Vec::from))
}

#[test]
fn scattered_small_writes_share_their_rounds() {
    let mut world = world_with_file(200);
    world.steady_disks();
    let (mount, handle) = writer(&mut world);
    let offset = |step: u64| step * step * step % 197 * BLOCK + 5;
    let [one, many] = [1..2, 2..100].map(|steps| {
        let began = world.elapsed;
        world.on(&mount, async move |fs| {
            for step in steps {
                mark(&fs, handle, offset(step)).await.unwrap();
            }
            fs.sync(handle, Durability::Data).await.unwrap();
        });
        world.elapsed - began
    });
    assert!(many < 5 * one, "{many:?} against {one:?} of simulated time");
    assert!(
        seen_elsewhere(&mut world, "f") == Ok(with_marks(numbered(200), (1..100).map(offset).chain([0])))
    );
}

#[test]
fn whatever_follows_such_a_write_sees_it() {
    let mut world = world_with_file(20);
    let [read, written, cloned, cut, left] = [2, 9, 5, 17, 12].map(|index| index * BLOCK + 7);
    let (leaving, handle) = writer(&mut world);
    world.on(&leaving, async move |fs| {
        mark_at_once(&fs, handle, left);
        fs.shut_down().await.unwrap();
    });
    let (mount, handle) = writer(&mut world);
    world.on(&mount, async move |fs| {
        let (inode, clone) = (resolve(&fs, "f").await.unwrap(), create(&fs, "clone", Vec::new()).await.1);
        mark_at_once(&fs, handle, read);
        assert_eq!(fs.read(handle, read - 1, 3).await.unwrap()[..], [2, u8::MAX, 2]);

        mark_at_once(&fs, handle, written);
        mark(&fs, handle, written + 1).await.unwrap();

        mark_at_once(&fs, handle, cut);
        truncate(&fs, (inode, handle), cut + 2).await.unwrap();

        mark_at_once(&fs, handle, cloned);
        assert_eq!(fs.copy((handle, 5 * BLOCK), (clone, 0), BLOCK).await, Ok(BLOCK as u32));
        assert_eq!(fs.read(clone, 6, 3).await.unwrap()[..], [5, u8::MAX, 5]);
    });
    let expected = with_marks(numbered(20), [0, read, written, written + 1, cloned, cut, left]);
    assert!(seen_elsewhere(&mut world, "f").unwrap() == expected[..cut as usize + 2]);
}

#[test]
fn no_later_change_commits_before_such_a_write() {
    let mut world = world_with_file(4);
    let (mount, handle) = writer(&mut world);
    let rename = async |fs: &Volume, from, to| {
        fs.rename((ROOT, &name(from)), (ROOT, &name(to)), RenameMode::Replace).await.unwrap()
    };
    world.on(&mount, async move |fs| (rename(&fs, "f", "draft").await, fs.sync_all().await).1.unwrap());
    let leader = world.leader().0;
    let followers = world.node_ids().into_iter().filter(|&node| node != leader);
    world.network.0.lock().blocked.extend(followers.map(|node| (mount.address, Address::Node(node))));
    world.on(&mount, async move |fs| {
        mark_at_once(&fs, handle, 2 * BLOCK);
        rename(&fs, "draft", "done").await
    });
    let synced = world.begin(&mount, async move |fs| fs.sync(handle, Durability::Data).await);
    world.pass(Duration::from_secs(2));
    assert!(!synced.is_finished());
    world.crash(mount.address);
    assert!(seen_elsewhere(&mut world, "draft") == Ok(with_marks(numbered(4), [0])));
}

#[test]
fn such_a_write_settles_what_a_dead_mount_has_left() {
    for reached in 1..6 {
        let mut world = world_with_file(3);
        let (dying, handle) = writer(&mut world);
        let unreached = world.node_ids().into_iter().skip(reached);
        // With its tag known, the write needs no query.
        world.on(&dying, async move |fs| fs.read(handle, 2 * BLOCK, 1).await.unwrap());
        let before = world.statuses()[&NodeId(1)].traffic.element_bytes_in;
        world.network.0.lock().blocked.extend(unreached.map(|node| (dying.address, Address::Node(node))));
        world.begin(&dying, async move |fs| {
            fs.write(handle, WriteAt::Offset(2 * BLOCK), vec![7; BLOCK as usize].into(), false).await
        });
        world.pass(Duration::from_millis(200));
        world.crash(dying.address);
        assert!(world.statuses()[&NodeId(1)].traffic.element_bytes_in > before, "nothing was left half-done");

        let (mount, handle) = writer(&mut world);
        world.on(&mount, async move |fs| {
            mark_at_once(&fs, handle, 2 * BLOCK);
            fs.sync(handle, Durability::Data).await.unwrap();
        });
        let seen = seen_elsewhere(&mut world, "f").unwrap().split_off(2 * BLOCK as usize);
        let is_whole = |byte| seen == with_marks(vec![byte; BLOCK as usize], [0]);
        assert!(is_whole(2) || is_whole(7), "after {reached} nodes were reached");
    }
}

/// Returns the nodes whose element of that block is intact.
fn rot(world: &mut World, index: u8, elements: usize) -> Vec<NodeId> {
    world.harmed.extend(world.node_ids());
    let mut nodes = world.node_ids();
    for node in nodes.drain(..elements) {
        // All elements of a block of equal bytes are alike.
        assert!(world.disks[&node].rot_all_of(Files::ElementLog, &[index; 1024], 500));
    }
    nodes
}

#[test]
fn a_damaged_block_holds_up_other_files_only_briefly_when_a_node_goes_down() {
    let mut world = world_with_file(12);
    let (mount, handle) = writer(&mut world);
    let leader = world.leader().0;
    let down = rot(&mut world, 9, 2).into_iter().find(|&node| node != leader).unwrap();
    world.crash_node(down, false);
    let began = world.elapsed;
    world.on(&mount, async move |fs| {
        mark_at_once(&fs, handle, 9 * BLOCK);
        let (_, other) = create(&fs, "other", b"whole".into()).await;
        assert_eq!(fs.sync(other, Durability::All).await, Ok(()));
        assert_eq!(fs.sync(handle, Durability::Data).await, Err(Error::Damaged));
    });
    assert!(world.elapsed - began < Duration::from_secs(20));

    // Now that the node is known to be down, a write waits for it.
    let again = world.begin(&mount, async |fs| {
        let handle = open(&fs, "f").await;
        mark(&fs, handle, 0).await?;
        mark(&fs, handle, 9 * BLOCK).await
    });
    world.pass(Duration::from_secs(20));
    assert!(!again.is_finished());
    world.start_node(down);
    assert_eq!(world.finish(again), Ok(()));
}

#[test]
fn such_a_write_outlasts_an_outage() {
    let mut world = world_with_file(12);
    let (mount, handle) = writer(&mut world);
    let down = rot(&mut world, 9, 1).split_off(3);
    down.iter().for_each(|&node| world.crash_node(node, false));
    let synced = world.begin(&mount, async move |fs| {
        mark_at_once(&fs, handle, 9 * BLOCK);
        fs.sync(handle, Durability::Data).await
    });
    world.pass(Duration::from_secs(40));
    assert!(!synced.is_finished());
    down.iter().for_each(|&node| world.start_node(node));
    assert_eq!(world.finish(synced), Ok(()));
    assert!(seen_elsewhere(&mut world, "f") == Ok(with_marks(numbered(12), [0, 9 * BLOCK])));
}

#[test]
fn a_write_to_an_unreadable_block_is_reported_and_costs_no_other_change() {
    let mut world = world_with_file(12);
    rot(&mut world, 9, 3);
    for is_synced in [true, false] {
        let (mount, handle) = writer(&mut world);
        world.on(&mount, async move |fs| {
            let fresh = open(&fs, "f").await;
            for _ in 0..2 {
                assert_eq!(mark(&fs, fresh, 9 * BLOCK).await, Err(Error::Damaged), "none has succeeded yet");
            }
            mark_at_once(&fs, handle, 3 * BLOCK);
            mark_at_once(&fs, handle, 9 * BLOCK);
            let told = if is_synced {
                fs.sync(handle, Durability::Data).await
            } else {
                fs.flush(handle, LockOwner(1)).await
            };
            assert_eq!((told, mark(&fs, handle, 1).await), (Err(Error::Damaged), Err(Error::Damaged)));
            create(&fs, if is_synced { "synced" } else { "closed" }, b"whole".into()).await;
            assert_eq!(fs.shut_down().await, Err(Error::Damaged));
        });
    }
    assert_eq!(["synced", "closed"].map(|path| seen_elsewhere(&mut world, path).unwrap()), [b"whole"; 2]);
    let other = world.mount();
    let start =
        world.on(&other, async |fs| fs.read(open(&fs, "f").await, 0, 9 * BLOCK as u32).await.unwrap());
    assert!(start == with_marks(numbered(9), [0, 3 * BLOCK]));
}

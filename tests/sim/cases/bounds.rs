//! Work that takes long still ends, and holds up nobody else: snapshots, handovers and large extent maps.

use std::time::Duration;

use casfs_fs::{Allocation, Seek, Volume, VolumeOptions, WriteAt};
use casfs_protocol::namespace::{MAX_DROPPED_EXTENTS, SetAttr, XattrMode};
use casfs_protocol::{Inode, NodeId};

use crate::harness::mount::{Mount, create, name, open, truncate};
use crate::harness::network::Address;
use crate::harness::world::World;

const BLOCK: u64 = 4096;
const SECOND: Duration = Duration::from_secs(1);

#[test]
fn a_voter_catches_up_although_its_snapshot_takes_longer_than_the_log_is_kept() {
    let mut world = World::started(3);
    let (mount, leader) = (world.mount(), world.leader().0);
    let slow = NodeId(leader.0 % 3 + 1);
    world.crash_node(slow, false);
    // So little room makes a voter checkpoint after each MiB of changes.
    world.disks[&leader].0.lock().reported_free_bytes = Some(16 << 20);
    world.disks[&leader].0.lock().capacity_bytes = Some(40 << 20);
    let rewrite = async |fs: Volume, rounds: usize| {
        let mut files = Vec::new();
        for file in 0..20 {
            files.push(create(&fs, &format!("{rounds}-{file}"), Vec::new()).await.0);
        }
        for round in 0..rounds {
            let value = Some(vec![round as u8; 60_000].into());
            fs.set_xattr(files[round % 20], "user.a".into(), value, XattrMode::Any, |_| true).await.unwrap();
            for _ in 0..30 {
                fs.set_attr(files[0], None, |_| SetAttr::default()).await.and(fs.sync_all().await).unwrap();
            }
        }
    };
    world.on(&mount, move |fs| rewrite(fs, 40));
    let busy = world.begin(&mount, move |fs| rewrite(fs, usize::MAX));
    world.network.0.lock().bandwidths.insert(Address::Node(slow), 150e3);
    world.start_nodes();
    let deadline = world.elapsed + 200 * SECOND;
    while world.applied(slow) + 20 < world.applied(leader) || world.applied(slow) == 0 {
        assert!(world.elapsed < deadline, "it is at {} of {}", world.applied(slow), world.applied(leader));
        world.pass(SECOND);
    }
    assert!(!busy.is_finished());
}

#[test]
fn a_busy_group_moves_although_its_handover_takes_longer_than_at_first_allowed() {
    let mut world = World::started(3);
    let mount = world.mount();
    let handle = world.on(&mount, async |fs| {
        (create(&fs, "f", vec![0; 60 * BLOCK as usize]).await.1, fs.sync_all().await).0
    });
    let busy = world.begin(&mount, async move |fs| {
        for round in 1_u32.. {
            fs.write(handle, WriteAt::Offset(0), vec![round as u8; 60 * BLOCK as usize].into(), false)
                .await
                .unwrap();
            fs.sync_all().await.unwrap();
            tokio::time::sleep(4 * SECOND).await;
        }
    });
    // All of the file has to be copied in each handover, and that takes twelve seconds.
    let (leader, heir) = (world.leader().0, NodeId(4));
    world.network.0.lock().bandwidths.insert(Address::Node(heir), 20e3);
    let leaving = NodeId(leader.0 % 3 + 1);
    world.change(true, Some(leaving), &[]);
    let deadline = world.elapsed + 400 * SECOND;
    while world.map().loads().contains_key(&leaving) {
        assert!(world.elapsed < deadline, "{:?}", world.health());
        world.pass(5 * SECOND);
    }
    assert!(!busy.is_finished());
}

/// A file `f` in which every other block is a hole, from a mount that then leaves.
fn with_extents(count: u64) -> World {
    let mut world = World::started(1);
    let mount = world.mount();
    world.on(&mount, async move |fs| {
        let (_, handle) = create(&fs, "f", Vec::new()).await;
        for extent in 0..count {
            fs.write(handle, WriteAt::Offset(2 * extent * BLOCK), vec![extent as u8].into(), false)
                .await
                .unwrap();
        }
        fs.shut_down().await.unwrap();
    });
    world
}

#[test]
fn a_mount_fetches_only_the_extents_that_it_needs() {
    let mut world = with_extents(10_000);
    let mount = world.mount_with(VolumeOptions::default());
    let before = world.network.0.lock().delivered_bytes;
    world.on(&mount, async |fs| {
        let handle = open(&fs, "f").await;
        assert_eq!(fs.read(handle, 2 * 5001 * BLOCK, 2).await.unwrap(), [5001_u32 as u8, 0][..]);
        fs.write(handle, WriteAt::Offset((2 * 5001 + 1) * BLOCK), "x".into(), false).await.unwrap();
        assert_eq!(fs.seek(handle, 2 * 5001 * BLOCK, Seek::Hole).await, Ok((2 * 5002 + 1) * BLOCK));
        fs.write(handle, WriteAt::End, "y".into(), false).await.unwrap();
    });
    let bytes = world.network.0.lock().delivered_bytes - before;
    assert!(bytes < 40_000, "{bytes} bytes, where the whole map has 80,000");
    world.on(&mount, async |fs| {
        let handle = open(&fs, "f").await;
        for extent in (0..10_000).rev().step_by(333) {
            assert_eq!(fs.read(handle, 2 * extent * BLOCK, 1).await.unwrap(), [extent as u8][..]);
            assert_eq!(
                fs.seek(handle, (2 * extent).saturating_sub(1) * BLOCK, Seek::Data).await,
                Ok(2 * extent * BLOCK)
            );
        }
        assert_eq!(fs.read(handle, (2 * 5001 + 1) * BLOCK, 1).await.unwrap(), "x");
    });
}

#[test]
fn many_extents_are_dropped_in_several_entries_whether_truncated_punched_or_removed() {
    for how in ["truncate", "punch", "remove"] {
        let count = 9 * MAX_DROPPED_EXTENTS as u64 + 10;
        let mut world = with_extents(count);
        let (mount, node) = (world.mount(), NodeId(1));
        let task = world.begin(&mount, async move |fs| {
            let inode = fs.lookup(Inode::ROOT, &name("f")).await.unwrap().inode;
            let handle = fs.open(inode).await.unwrap();
            let hole = Allocation { offset: 5 * BLOCK, len: 1 << 40, zero: true, extend: false };
            match how {
                "truncate" => truncate(&fs, (inode, handle), 5 * BLOCK).await.unwrap(),
                "punch" => fs.allocate(handle, hole).await.unwrap(),
                _ => fs.remove(Inode::ROOT, &name("f"), false).await.unwrap(),
            }
            assert_eq!(fs.read(handle, 4 * BLOCK, 1).await.unwrap(), [2][..]);
            fs.shut_down().await.unwrap();
        });
        let before = world.applied(node);
        world.finish(task);
        world.pass(SECOND);
        // Ten entries drop the extents, and one more ends the session.
        assert!(world.applied(node) >= before + 11, "{how}");
        world.pass(5 * SECOND);
        assert_eq!(world.element_bytes_by_node(), [if how == "remove" { 0 } else { 3 }], "{how}");
    }
}

const CLONED_BLOCKS: u64 = 12 * MAX_DROPPED_EXTENTS as u64;

/// The clone has one extent, but each piece of it has to be looked up among those of its source.
fn clone_a_file_and_cut_it_up(world: &mut World, mount: &Mount) {
    let blocks = CLONED_BLOCKS;
    world.on(mount, async move |fs| {
        let (_, source) = create(&fs, "f", vec![1; (blocks * BLOCK) as usize]).await;
        let (clone, target) = create(&fs, "clone", Vec::new()).await;
        assert_eq!(fs.copy((source, 0), (target, 0), 1 << 30).await, Ok((blocks * BLOCK) as u32));
        fs.release(target).await.unwrap();
        fs.forget(clone, u64::MAX);
        for block in (0..blocks).step_by(2) {
            fs.write(source, WriteAt::Offset(block * BLOCK), vec![2; BLOCK as usize].into(), false)
                .await
                .unwrap();
        }
        fs.sync_all().await.unwrap();
    });
    world.pass(5 * SECOND);
}

/// Returns how many Raft entries follow within a second.
fn remove_the_clone(world: &mut World, mount: &Mount) -> u64 {
    let before = world.applied(NodeId(1));
    world.on(mount, async |fs| fs.remove(Inode::ROOT, &name("clone"), false).await.unwrap());
    world.pass(SECOND);
    world.applied(NodeId(1)) - before
}

#[test]
fn a_clone_whose_source_has_since_been_cut_up_is_dropped_in_several_entries() {
    let mut world = World::started(1);
    let mount = world.mount();
    clone_a_file_and_cut_it_up(&mut world, &mount);
    assert!(remove_the_clone(&mut world, &mount) >= 7);
    world.pass(30 * SECOND);
    assert_eq!(world.element_bytes_by_node(), [CLONED_BLOCKS * BLOCK]);
    assert!(!world.audit().contains_key(&'s'));
}

/// A first step would have to count all the rest of it twice, which is the long work that steps are there to avoid.
#[test]
fn a_snapshot_takes_such_a_clone_over_whole_and_frees_it_when_it_is_deleted() {
    let mut world = World::started(1);
    let mount = world.mount();
    clone_a_file_and_cut_it_up(&mut world, &mount);
    let snapshot = world.snapshot("s");
    assert!(remove_the_clone(&mut world, &mount) < 7);
    world.pass(30 * SECOND);
    assert_eq!(world.element_bytes_by_node(), [CLONED_BLOCKS * BLOCK * 3 / 2]);
    world.manage(async move |mut leader| leader.delete_snapshot(snapshot).await).unwrap();
    world.pass(60 * SECOND);
    assert_eq!(world.element_bytes_by_node(), [CLONED_BLOCKS * BLOCK]);
    assert!(!world.audit().contains_key(&'s'));
}

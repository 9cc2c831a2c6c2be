//! A truncate leaves the bytes beyond the new end in the last block. They must stay until the truncate
//! has committed, and must never be seen afterwards.

use std::time::Duration;

use casfs_fs::{Allocation, Handle, WriteAt};
use casfs_protocol::Inode;

use crate::harness::mount::{Mount, create, open, read, truncate};
use crate::harness::network::Address;
use crate::harness::world::World;

/// Six nodes, and a mount that has synced "abcdefgh" to `f`.
fn with_a_file() -> (World, Mount, (Inode, Handle)) {
    let mut world = World::started(6);
    let writer = world.mount();
    let file = world
        .on(&writer, async |fs| (create(&fs, "f", "abcdefgh".into()).await, fs.sync_all().await.unwrap()).0);
    (world, writer, file)
}

/// The mount overwrites the first byte, truncates to `size` if given, and appends. It reaches a quorum
/// for data but not the leader, and then dies. Returns the world and a new mount.
fn after_an_uncommitted_append(size: Option<u64>) -> (World, Mount) {
    let (mut world, writer, file) = with_a_file();
    let leader = Address::Node(world.leader().0);
    world.network.0.lock().blocked.insert((writer.address, leader));
    world.network.0.lock().without_sessions.insert(writer.address);
    world.on(&writer, async move |fs| {
        fs.write(file.1, WriteAt::Offset(0), "A".into(), false).await.unwrap();
        if let Some(size) = size {
            truncate(&fs, file, size).await.unwrap();
        }
    });
    world.begin(&writer, async move |fs| fs.write(file.1, WriteAt::End, "X".into(), false).await.unwrap());
    world.pass(Duration::from_secs(3));
    world.crash(writer.address);
    let other = world.mount();
    (world, other)
}

#[test]
fn a_truncate_that_never_commits_leaves_the_last_block_whole() {
    let (mut world, reader) = after_an_uncommitted_append(Some(3));
    // The capital shows that the mount could write blocks, and the length that it could not commit.
    assert_eq!(read(&mut world, &reader), "Abcdefgh");
}

#[test]
fn an_append_that_never_commits_is_not_exposed_by_a_later_extension() {
    let (mut world, other) = after_an_uncommitted_append(None);
    world.on(&other, async |fs| {
        let handle = open(&fs, "f").await;
        fs.write(handle, WriteAt::Offset(3 << 12), "far".into(), false).await.unwrap();
    });
    assert_eq!(read(&mut world, &other), "Abcdefgh\0");
}

#[test]
fn truncated_bytes_do_not_come_back_however_the_file_is_extended() {
    for way in ["truncate", "allocate", "write"] {
        let (mut world, writer, file) = with_a_file();
        world.on(&writer, async move |fs| {
            truncate(&fs, file, 3).await.unwrap();
            let allocation = Allocation { offset: 0, len: 9, zero: false, extend: true };
            let extended = match way {
                "truncate" => truncate(&fs, file, 9).await,
                "allocate" => fs.allocate(file.1, allocation).await,
                _ => fs.write(file.1, WriteAt::Offset(3 << 12), "far".into(), false).await,
            };
            extended.and(fs.shut_down().await).unwrap();
        });
        let reader = world.mount();
        assert_eq!(read(&mut world, &reader), "abc\0\0\0\0\0\0", "extended by {way}");
    }
}

#[test]
fn a_mount_that_dies_among_writes_and_truncates_leaves_the_file_as_it_was_after_one_of_them() {
    let states: Vec<_> = (0..=30)
        .flat_map(|round| [3, 4].map(|len| "abc"[..len.min(3)].to_owned() + &round.to_string()[..len - 3]))
        .collect();
    let mut found = std::collections::BTreeSet::new();
    for millis in (0..400).step_by(15) {
        let (mut world, writer, file) = with_a_file();
        world.steady_disks();
        world.begin(&writer, async move |fs| {
            for round in 0..=30 {
                truncate(&fs, file, 3).await.unwrap();
                fs.write(file.1, WriteAt::End, round.to_string()[..1].to_owned().into(), false)
                    .await
                    .unwrap();
                tokio::time::sleep(Duration::from_millis(7)).await;
            }
        });
        world.pass(Duration::from_millis(millis));
        world.crash(writer.address);
        let reader = world.mount();
        let left = read(&mut world, &reader);
        assert!(
            left == "abcdefgh" || states.iter().any(|state| left == *state),
            "{left:?} after {millis} ms"
        );
        found.insert(left);
    }
    assert!(found.len() > 2, "the crashes came at too few different steps: {found:?}");
}

#[test]
fn a_write_does_not_wait_for_the_truncate_before_it() {
    let (mut world, writer, file) = with_a_file();
    world.network.0.lock().without_sessions.insert(writer.address);
    let leader = Address::Node(world.leader().0);
    world.network.0.lock().blocked.insert((writer.address, leader));
    let rounds = world.begin(&writer, async move |fs| {
        for size in (1..8).rev() {
            truncate(&fs, file, size).await.unwrap();
            fs.write(file.1, WriteAt::Offset(size + 1), "X".into(), false).await.unwrap();
        }
    });
    world.pass(Duration::from_secs(1));
    assert!(rounds.is_finished());
    world.network.0.lock().without_sessions.clear();
    world.reconnect();
    let reader = world.mount();
    assert_eq!(read(&mut world, &reader), "a\0X");
}

#[test]
fn writes_and_truncates_in_turn_do_not_send_a_block_each() {
    const PAIRS: u64 = 400;
    let (mut world, writer, file) = with_a_file();
    let received = |world: &mut World| {
        world.assert_heals().values().map(|status| status.traffic.element_bytes_in).sum::<u64>()
    };
    let before = received(&mut world);
    world.on(&writer, async move |fs| {
        for size in 3000..3000 + PAIRS {
            fs.write(file.1, WriteAt::Offset(size - 1), "XYZ".into(), false).await.unwrap();
            truncate(&fs, file, size).await.unwrap();
        }
        fs.sync_all().await.unwrap();
    });
    let sent = received(&mut world) - before;
    assert!(sent < 3000 * PAIRS / 20, "{sent} bytes of elements");
    let reader = world.mount();
    let tail = world.on(&reader, async |fs| fs.read(open(&fs, "f").await, 2999, 4096).await.unwrap());
    assert_eq!(tail, "X".repeat(PAIRS as usize));
}

//! Snapshots and clones, call by call.

use std::time::Duration;

use bytes::Bytes;
use casfs_fs::{Durability, Error, Volume, VolumeOptions, WriteAt};
use casfs_net::admin::Failure;
use casfs_protocol::manage::{How, ManageError};
use casfs_protocol::namespace::{Content, Cookie, Refusal, RenameMode};
use casfs_protocol::snapshot::Schedule;
use casfs_protocol::{Inode, NodeId, SnapshotId};
use tokio::time::Instant;

use crate::harness::mount::{Mount, content, create, empty, mkdir, name, new, open, resolve, truncate};
use crate::harness::world::World;

const ROOT: Inode = Inode::ROOT;
const BLOCK: usize = 4096;

fn read(world: &mut World, mount: &Mount, path: &'static str) -> Result<Bytes, Error> {
    world.on(mount, async move |fs| content(&fs, resolve(&fs, path).await?).await)
}

fn delete(world: &mut World, snapshot: SnapshotId) -> Result<(), Failure> {
    world.manage(async move |mut leader| leader.delete_snapshot(snapshot).await)
}

fn weigh(world: &mut World, snapshot: SnapshotId) -> u64 {
    world.manage(async move |mut leader| leader.weigh(snapshot).await.unwrap())
}

async fn put(fs: &Volume, text: &str, at: usize, data: Vec<u8>) {
    let handle = open(fs, text).await;
    fs.write(handle, WriteAt::Offset(at as u64), data.into(), false).await.unwrap();
    fs.release(handle).await.unwrap();
}

/// Removes everything, and checks that nothing is left.
fn clear(mut world: World, mounts: &[&Mount]) {
    mounts.iter().for_each(|mount| world.on(mount, async |fs| fs.shut_down().await.unwrap()));
    let last = world.mount();
    world.on(&last, async |fs| (empty(&fs, ROOT).await, fs.shut_down().await.unwrap()).0);
    world.await_emptiness();
}

#[test]
fn a_file_that_a_later_snapshot_finds_unlinked_and_open_stays_whole_in_the_earlier_one() {
    let mut world = World::started(3);
    let (a, b) = (world.mount(), world.mount());
    let (inode, handle) = world.on(&a, async |fs| create(&fs, "f", vec![1; 2 * BLOCK]).await);
    let first = world.snapshot("first");
    world.on(&a, async |fs| fs.remove(ROOT, &name("f"), false).await.unwrap());
    let second = world.snapshot("second");
    world.on(&a, async move |fs| {
        fs.write(handle, WriteAt::Offset(0), vec![2; 10].into(), true).await.unwrap();
        fs.sync(handle, Durability::All).await.unwrap();
        fs.release(handle).await.unwrap();
        fs.forget(inode, u64::MAX);
    });
    world.pass(Duration::from_secs(10));
    assert_eq!(read(&mut world, &b, ".snapshot/first/f").unwrap(), vec![1; 2 * BLOCK]);
    assert_eq!([first, second].map(|id| weigh(&mut world, id)), [2 * BLOCK as u64, 0]);
    [first, second].into_iter().for_each(|id| delete(&mut world, id).unwrap());
    clear(world, &[&a, &b]);
}

/// The voters take such work in steps, and grants in pages that end early.
#[test]
fn a_snapshot_is_read_and_deleted_among_many_rows_that_are_not_its_own() {
    const BLOCKS: usize = 10_000;
    let mut world = World::started(3);
    let (a, b) = (world.mount(), world.mount());
    let (dir, file) = world.on(&a, async |fs| {
        let (dir, file) = (mkdir(&fs, ROOT, "d").await, create(&fs, "f", vec![1; BLOCKS * BLOCK]).await);
        for number in 0..=BLOCKS {
            fs.forget(fs.create(dir, &name(number), new(Content::Fifo)).await.unwrap().inode, 1);
        }
        (dir, file)
    });
    let first = world.snapshot("first");
    world.on(&a, async move |fs| {
        for number in 0..BLOCKS {
            fs.remove(dir, &name(number), false).await.unwrap();
        }
    });
    let second = world.snapshot("second");
    world.on(&a, async move |fs| {
        for block in (0..BLOCKS).step_by(2) {
            fs.write(file.1, WriteAt::Offset((block * BLOCK) as u64), vec![2; BLOCK].into(), false)
                .await
                .unwrap();
        }
        fs.sync_all().await.unwrap();
    });
    let (listed, end) = world.on(&b, async |fs| {
        let dir = fs.open(resolve(&fs, ".snapshot/second/d").await.unwrap()).await.unwrap();
        let file = fs.open(resolve(&fs, ".snapshot/second/f").await.unwrap()).await.unwrap();
        let end = fs.read(file, ((BLOCKS - 9000) * BLOCK) as u64, 4 * BLOCK as u32).await.unwrap();
        (fs.list(dir, Cookie::FIRST, 100).await.unwrap(), end)
    });
    assert_eq!(end, vec![1; 4 * BLOCK]);
    assert_eq!(Vec::from_iter(listed.into_iter().map(|entry| entry.name)), [b"10000"]);
    [second, first].into_iter().for_each(|id| delete(&mut world, id).unwrap());
    world.pass(Duration::from_secs(20));
    assert_eq!(
        read(&mut world, &b, "f").unwrap()[..4 * BLOCK],
        [2, 1, 2, 1].map(|byte| vec![byte; BLOCK]).concat()
    );
    clear(world, &[&a, &b]);
}

#[test]
fn a_snapshot_has_unsynced_calls_and_keeps_them_through_every_kind_of_change() {
    let mut world = World::started(6);
    let (a, b, old) = (world.mount(), world.mount(), vec![1; 3 * BLOCK + 100]);
    let file = world.on(&a, async |fs| create(&fs, "f", vec![1; 3 * BLOCK + 100]).await);
    let first = world.snapshot("first");
    world.on(&a, async move |fs| {
        put(&fs, "f", 10, vec![2; BLOCK]).await;
        truncate(&fs, file, 2 * BLOCK as u64 + 5).await.unwrap();
        truncate(&fs, file, 3 * BLOCK as u64).await.unwrap();
    });
    let second = world.snapshot("second");
    let changed = [vec![1; 10], vec![2; BLOCK], vec![1; BLOCK - 5], vec![0; BLOCK - 5]].concat();
    assert_eq!(read(&mut world, &b, "f").unwrap(), changed);
    world.on(&a, async move |fs| {
        fs.remove(ROOT, &name("f"), false).await.unwrap();
        fs.release(file.1).await.unwrap();
        fs.forget(file.0, u64::MAX);
    });
    world.pass(Duration::from_secs(10));
    assert_eq!(read(&mut world, &b, ".snapshot/first/f").unwrap(), old);
    assert_eq!(
        [first, second].map(|id| weigh(&mut world, id)),
        [old.len(), changed.len()].map(|len| len as u64)
    );

    let refused = world.on(&b, async |fs| {
        let dir = resolve(&fs, ".snapshot/first").await.unwrap();
        let handle = fs.open(resolve(&fs, ".snapshot/first/f").await.unwrap()).await.unwrap();
        [
            fs.write(handle, WriteAt::End, "x".into(), false).await,
            fs.remove(dir, &name("f"), false).await,
            fs.create_open(dir, None, new(Content::EMPTY_FILE)).await.map(drop),
            fs.rename((dir, &name("f")), (ROOT, &name("g")), RenameMode::Replace).await,
        ]
    });
    assert_eq!(refused, [Err(Error::ReadOnly); 4]);

    let handle =
        world.on(&b, async |fs| fs.open(resolve(&fs, ".snapshot/first/f").await.unwrap()).await.unwrap());
    delete(&mut world, first).unwrap();
    assert_eq!(world.on(&b, async move |fs| fs.read(handle, 0, 1).await), Err(Refusal::Gone.into()));
    assert_eq!(read(&mut world, &b, ".snapshot/first/f"), Err(Refusal::NotFound.into()));
    world.pass(Duration::from_secs(10));
    assert_eq!(read(&mut world, &a, ".snapshot/second/f").unwrap(), changed);
    assert!(world.check().snapshot_blocks > 0);
    delete(&mut world, second).unwrap();
    clear(world, &[&a, &b]);
}

#[test]
fn a_clone_stores_nothing_and_outlives_its_source_and_its_snapshot() {
    let mut world = World::started(6);
    let (a, b) = (world.mount(), world.mount());
    let data: Vec<u8> = (0..40 * BLOCK + 7).map(|at| (at / 1000) as u8).collect();
    let written = data.clone();
    world.on(&a, async |fs| (create(&fs, "f", written).await, fs.sync_all().await.unwrap()).1);
    let (snapshot, stored) = (world.snapshot("s"), world.element_bytes_by_node());
    world.on(&b, async |fs| {
        for (source, target) in [("f", "live"), (".snapshot/s/f", "restored")] {
            let (from, (_, to)) = (
                fs.open(resolve(&fs, source).await.unwrap()).await.unwrap(),
                create(&fs, target, Vec::new()).await,
            );
            assert_eq!(
                fs.copy((from, BLOCK as u64), (to, 3 * BLOCK as u64), 1 << 30).await,
                Ok(39 * BLOCK as u32 + 7)
            );
        }
        fs.sync_all().await.unwrap();
    });
    assert_eq!(world.element_bytes_by_node(), stored);
    delete(&mut world, snapshot).unwrap();
    world.pass(Duration::from_secs(3));
    world.on(&a, async |fs| {
        (put(&fs, "f", 0, vec![9; 20 * BLOCK]).await, put(&fs, "live", 5 * BLOCK, vec![8; 10]).await).0
    });
    world.on(&a, async |fs| fs.shut_down().await.unwrap());
    world.on(&b, async |fs| fs.remove(ROOT, &name("f"), false).await.unwrap());
    world.pass(Duration::from_secs(10));
    let mut expected = [&[0; 3 * BLOCK], &data[BLOCK..]].concat();
    assert_eq!(read(&mut world, &b, "restored").unwrap(), expected);
    expected[5 * BLOCK..][..10].fill(8);
    assert_eq!(read(&mut world, &b, "live").unwrap(), expected);
    world.assert_heals();
    clear(world, &[&b]);
}

#[test]
fn a_source_is_not_overwritten_in_place_while_its_clone_has_yet_to_commit() {
    for is_leased_shared in [false, true] {
        let mut world = World::started(3);
        let (a, b) = (world.mount(), world.mount());
        world.on(&a, async |fs| create(&fs, "f", vec![1; BLOCK]).await);
        if is_leased_shared {
            read(&mut world, &b, "f").unwrap();
        }
        world.on(&a, async |fs| {
            let (from, (_, to)) = (open(&fs, "f").await, create(&fs, "clone", Vec::new()).await);
            fs.copy((from, 0), (to, 0), 1 << 20).await.unwrap();
            put(&fs, "f", 0, vec![2; BLOCK]).await;
        });
        assert_eq!(
            [read(&mut world, &b, "clone"), read(&mut world, &b, "f")],
            [1, 2].map(|byte| Ok(vec![byte; BLOCK].into()))
        );
    }
}

#[test]
fn a_half_done_write_on_a_frozen_block_has_one_fate_in_the_snapshot_and_in_the_file() {
    let mut settled_for_readers = 0;
    for reached in 1..=5 {
        let mut world = World::started(6);
        world.die_in_an_overwrite(reached);
        world.snapshot("s");
        let readers = [true, false, false]
            .map(|read_only| world.mount_with(VolumeOptions { read_only, ..Default::default() }));
        let first = read(&mut world, &readers[reached as usize % 2], ".snapshot/s/f").unwrap();
        for down in 1..=6 {
            world.crash_node(NodeId(down), false);
            let reader = world.mount();
            assert_eq!(
                [read(&mut world, &reader, "f"), read(&mut world, &reader, ".snapshot/s/f")],
                [Ok(first.clone()), Ok(first.clone())]
            );
            world.start_nodes();
            world.await_health();
        }
        settled_for_readers += world.settled.next();
    }
    assert!(settled_for_readers > 0, "no write was left half-done");
}

#[test]
fn nobody_waits_for_a_mount_that_holds_up_a_snapshot() {
    let mut world = World::started(3);
    let (stuck, busy) = (world.mount(), world.mount());
    let (_, handle) = world.on(&busy, async |fs| create(&fs, "busy", vec![0]).await);
    world.on(&stuck, async |fs| (create(&fs, "stuck", vec![1]).await, fs.sync_all().await).1.unwrap());
    world.isolate(stuck.address, (true, true));
    let longest = world.begin(&busy, async move |fs| {
        let (start, mut longest) = (Instant::now(), Duration::ZERO);
        while start.elapsed() < Duration::from_secs(14) {
            let began = Instant::now();
            fs.write(handle, WriteAt::Offset(0), "x".into(), false).await.unwrap();
            longest = longest.max(began.elapsed());
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
        longest
    });
    let began = world.elapsed;
    world.snapshot("s");
    assert!(world.elapsed - began > Duration::from_secs(9), "the mount has not held it up");
    let longest = world.finish(longest);
    assert!(longest < Duration::from_millis(500), "{longest:?}");
    assert_eq!(read(&mut world, &busy, ".snapshot/s/stuck").unwrap(), [1][..]);
}

#[test]
fn a_diff_names_what_has_changed_in_a_tree_from_before_the_first_snapshot() {
    let mut world = World::started(3);
    let mount = world.mount();
    world.on(&mount, async |fs| {
        let dir = mkdir(&fs, ROOT, "d").await;
        for file in (0..5000).map(|number| number.to_string()) {
            fs.create(dir, &name(file), new(Content::EMPTY_FILE)).await.unwrap();
        }
    });
    let old = world.snapshot("old");
    world.on(&mount, async |fs| {
        let dir = resolve(&fs, "d").await.unwrap();
        let handle = fs.open(resolve(&fs, "d/4999").await.unwrap()).await.unwrap();
        fs.write(handle, WriteAt::End, "x".into(), false).await.unwrap();
        fs.remove(dir, &name(1), false).await.unwrap();
    });
    let between = world.snapshot("between");
    world.on(&mount, async |fs| {
        let (dir, added) = (resolve(&fs, "d").await.unwrap(), mkdir(&fs, ROOT, "e").await);
        fs.rename((dir, &name(2)), (added, &name("two")), RenameMode::Replace).await.unwrap();
        fs.rename((ROOT, &name("d")), (ROOT, &name("c")), RenameMode::Replace).await.unwrap();
        for file in (0..600).map(|number| format!("n{number}")) {
            fs.create(added, &name(file), new(Content::EMPTY_FILE)).await.unwrap();
        }
    });
    let new = world.snapshot("new");
    world.on(&mount, async |fs| empty(&fs, ROOT).await);
    delete(&mut world, between).unwrap();
    let differences = world.manage(async move |mut leader| leader.diff(old, new).await.unwrap());
    let (added, mut others): (Vec<_>, Vec<_>) = differences
        .into_iter()
        .map(|one| (one.path, one.how))
        .partition(|(path, _)| path.starts_with(b"/e/n"));
    others.sort_by_key(|(path, _)| path.clone());
    let renamed = |from: &'static str| How::Renamed { from: from.into() };
    let expected = [
        ("/", How::Modified),
        ("/c", renamed("/d")),
        ("/c", How::Modified),
        ("/c/4999", How::Modified),
        ("/d/1", How::Removed),
        ("/e", How::Added),
        ("/e/two", renamed("/d/2")),
    ];
    assert_eq!(others, expected.map(|(path, how)| (Bytes::from(path), how)));
    assert!(added.len() == 600 && added.iter().all(|(_, how)| *how == How::Added));
}

#[test]
fn the_schedule_expires_a_mounted_snapshot_only_once_it_is_unmounted() {
    let mut world = World::started(1);
    let names = |world: &mut World| {
        let snapshots = world.manage(async |mut leader| leader.snapshots().await.unwrap().0);
        Vec::from_iter(snapshots.live.into_values().map(|snapshot| snapshot.name.to_string()))
    };
    world.pass(Duration::from_secs(5));
    assert_eq!(names(&mut world), [""; 0]);
    world.manage(async |mut leader| {
        leader.set_schedule(Schedule { hourly: 1, ..Default::default() }).await.unwrap()
    });
    world.pass(Duration::from_secs(5));
    let (backup, first) = (world.mount(), "hourly-1970-01-01T00");
    world.on(&backup, async move |fs| fs.keep_snapshot(&first.to_owned().try_into().unwrap()).await.unwrap());
    assert!(matches!(delete(&mut world, SnapshotId(1)), Err(Failure::Refused(ManageError::Mounted(_)))));
    world.pass(Duration::from_secs(2700));
    assert_eq!(names(&mut world), [first, "hourly-1970-01-01T01"]);
    world.on(&backup, async |fs| fs.shut_down().await.unwrap());
    world.pass(Duration::from_secs(5));
    assert_eq!(names(&mut world), ["hourly-1970-01-01T01"]);
}

//! Mounts and calls that get in each other's way must still get their work done in few rounds.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use casfs_fs::{Durability, Volume, VolumeOptions, WriteAt};
use casfs_protocol::Inode;
use casfs_protocol::namespace::Content;
use futures::future::join_all;
use tokio::time::Instant;

use crate::harness::mount::{create, name, new, open};
use crate::harness::world::World;

const BLOCK: u64 = 4096;
/// A round takes about a step of the simulator.
const ROUND: Duration = Duration::from_millis(10);

#[test]
fn a_mount_that_regains_a_lease_fetches_only_the_blocks_that_have_changed() {
    let mut world = World::started(3);
    let [writer, reader] = [(); 2].map(|()| world.mount_with(VolumeOptions::default()));
    let handle = world.on(&writer, async |fs| create(&fs, "f", vec![0; 64 * BLOCK as usize]).await.1);
    let mut sent = Vec::new();
    for round in 1..=3 {
        world.on(&writer, async move |fs| {
            fs.write(handle, WriteAt::Offset(u64::from(round) * BLOCK), vec![round].into(), false)
                .await
                .unwrap()
        });
        let data = world.on(&reader, async |fs| fs.read(open(&fs, "f").await, 0, 1 << 20).await.unwrap());
        let changed: Vec<_> = data.iter().copied().filter(|&byte| byte != 0).collect();
        assert_eq!(changed, Vec::from_iter(1..=round));
        let statuses = world.assert_heals();
        sent.push(statuses.values().map(|status| status.traffic.element_bytes_out).sum::<u64>());
    }
    assert!(sent[0] >= 64 * BLOCK && sent[2] - sent[1] < 8 * BLOCK, "{sent:?}");
}

#[test]
fn writes_to_different_blocks_of_a_file_load_them_side_by_side() {
    let mut world = World::started(3);
    world.steady_disks();
    let [first, second] = [(); 2].map(|()| world.mount_with(VolumeOptions::default()));
    world.on(&first, async |fs| create(&fs, "f", vec![0; 64 * BLOCK as usize]).await);
    let handle = world.on(&second, async |fs| open(&fs, "f").await);
    let mut time_for = |blocks: std::ops::Range<u64>| {
        let began = world.elapsed;
        world.on(&second, async move |fs| {
            let writes =
                blocks.map(|index| fs.write(handle, WriteAt::Offset(index * BLOCK + 1), "x".into(), false));
            assert!(join_all(writes).await.iter().all(Result::is_ok));
            fs.sync(handle, Durability::All).await.unwrap();
        });
        world.elapsed - began
    };
    let [_, one, many] = [0..1, 1..2, 2..34].map(&mut time_for);
    assert!(many < 3 * one, "{many:?} against {one:?} of simulated time");
    let data = world.on(&first, async |fs| fs.read(open(&fs, "f").await, 0, 1 << 20).await.unwrap());
    assert_eq!(data.iter().filter(|&&byte| byte == b'x').count(), 34);
}

#[test]
fn mounts_that_create_in_one_directory_all_progress() {
    async fn create_files(fs: Volume, rank: usize) {
        for number in 0..40 {
            let name = name(format!("{rank}.{number}"));
            assert!(fs.lookup(Inode::ROOT, &name).await.is_err());
            fs.create(Inode::ROOT, &name, new(Content::EMPTY_FILE)).await.unwrap();
        }
    }
    let mut world = World::started(3);
    let mounts = [(); 4].map(|()| world.mount());
    let tasks: Vec<_> = mounts
        .iter()
        .enumerate()
        .map(|(rank, mount)| world.begin(mount, move |fs| create_files(fs, rank)))
        .collect();
    world.pass(Duration::from_secs(60));
    assert!(tasks.iter().all(|task| task.is_finished()));
    tasks.into_iter().for_each(|task| world.finish(task));
    let root = world.on(&mounts[0], async |fs| fs.attr(Inode::ROOT).await.unwrap().0);
    assert!(matches!(root.content, Content::Directory { entries: 160, .. }));
}

#[test]
fn a_newcomer_to_a_crowded_directory_waits_for_the_others_turns_only_once() {
    let mut world = World::started(3);
    let [newcomer, crowd @ ..] = [(); 8].map(|()| world.mount());
    let is_done = Arc::new(AtomicBool::new(false));
    let keep_creating = |(rank, mount)| {
        let is_done = is_done.clone();
        world.begin(mount, async move |fs| {
            for number in (0..).take_while(|_| !is_done.load(Relaxed)) {
                fs.create(Inode::ROOT, &name(format!("{rank}.{number}")), new(Content::EMPTY_FILE))
                    .await
                    .unwrap();
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
        })
    };
    let tasks: Vec<_> = crowd.iter().enumerate().map(keep_creating).collect();
    world.pass(Duration::from_secs(2));
    let [looking, creating] = world.on(&newcomer, async |fs| {
        let began = Instant::now();
        assert!(fs.lookup(Inode::ROOT, &name("new")).await.is_err());
        let looking = began.elapsed();
        fs.create(Inode::ROOT, &name("new"), new(Content::EMPTY_FILE)).await.unwrap();
        [looking, began.elapsed() - looking]
    });
    is_done.store(true, Relaxed);
    tasks.into_iter().for_each(|task| world.finish(task));
    assert!(looking > 20 * ROUND && creating < looking / 3, "{looking:?}, and then {creating:?}");
}

#[test]
fn mounts_that_read_and_write_a_file_of_many_extents_never_wait_for_each_other_for_good() {
    const EXTENTS: u64 = 2500;
    let mut world = World::started(1);
    let mounts = [(); 2].map(|()| world.mount());
    world.on(&mounts[0], async |fs| {
        let handle = create(&fs, "f", Vec::new()).await.1;
        for index in 0..EXTENTS {
            fs.write(handle, WriteAt::Offset(2 * index * BLOCK), "x".into(), false).await.unwrap();
        }
    });
    let mut tasks = Vec::new();
    for (mount, rank) in
        mounts.iter().zip(0..).flat_map(|(mount, at)| [0, 1, 2].map(|task| (mount, 3 * at + task)))
    {
        tasks.push(world.begin(mount, async move |fs| {
            let handle = open(&fs, "f").await;
            for round in 0..40_u64 {
                let offset = 2 * BLOCK * ((round * 1103 + rank * 401) % EXTENTS);
                if (round + rank).is_multiple_of(5) {
                    fs.write(handle, WriteAt::Offset(offset), "x".into(), false).await.unwrap();
                } else {
                    assert_eq!(fs.read(handle, offset, 1).await.unwrap(), "x");
                }
                tokio::time::sleep(Duration::from_millis(round * rank % 7 * 10)).await;
            }
        }));
    }
    tasks.into_iter().for_each(|task| world.finish(task));
    assert_eq!(world.leader().1.epoch.0, 0, "a mount has been expelled");
}

#[test]
fn a_writer_that_goes_through_parts_of_blocks_in_even_steps_does_not_wait_for_each() {
    const WRITES: u64 = 600;
    for (stride, len) in [(BLOCK / 2, BLOCK / 2), (3 * BLOCK - 100, 700)] {
        let mut world = World::started(3);
        let [first, second] = [(); 2].map(|()| world.mount_with(VolumeOptions::default()));
        let mut expected = vec![1; ((WRITES + 1) * stride) as usize];
        let old = expected.clone();
        world.on(&first, async |fs| (create(&fs, "f", old).await, fs.sync_all().await.unwrap()));
        let began = world.elapsed;
        world.on(&second, async move |fs| {
            let handle = open(&fs, "f").await;
            for step in 0..WRITES {
                let data = vec![2; len as usize].into();
                fs.write(handle, WriteAt::Offset(step * stride), data, false).await.unwrap();
            }
        });
        assert!(
            world.elapsed - began < ROUND * WRITES as u32 / 4,
            "{:?} of simulated time",
            world.elapsed - began
        );
        (0..WRITES).for_each(|step| expected[(step * stride) as usize..][..len as usize].fill(2));
        assert!(
            world.on(&first, async |fs| fs.read(open(&fs, "f").await, 0, 1 << 23).await.unwrap()) == expected
        );
    }
}

#[test]
fn a_synced_write_takes_no_more_rounds_because_another_mount_has_read_the_file() {
    let mut world = World::started(6);
    let (writer, reader) = (world.mount(), world.mount());
    let handle = world.on(&writer, async |fs| {
        (create(&fs, "f", vec![0; 4096 * BLOCK as usize]).await.1, fs.sync_all().await).0
    });
    // The simulated disks are sometimes slow, and a write that begins within a step may seem quick.
    let usual_time = move |fs: Volume, steps: std::ops::Range<u64>| async move {
        let mut times = Vec::new();
        for index in steps.map(|step| step * step) {
            let began = tokio::time::Instant::now();
            fs.write(handle, WriteAt::Offset(index * BLOCK + 1), "x".into(), false).await.unwrap();
            fs.sync(handle, Durability::Data).await.unwrap();
            times.push(began.elapsed());
        }
        times.sort();
        times[times.len() / 4]
    };
    let alone = world.on(&writer, move |fs| usual_time(fs, 0..32));
    world.on(&reader, async |fs| fs.read(open(&fs, "f").await, 0, 1).await.unwrap());
    let afterwards = world.on(&writer, move |fs| usual_time(fs, 32..64));
    assert!(afterwards < alone + ROUND / 2, "{afterwards:?} against {alone:?} of simulated time");
}

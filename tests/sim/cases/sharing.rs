//! Mounts and calls that get in each other's way must still get their work done in few rounds.

use std::time::Duration;

use casfs_fs::{Durability, Volume, VolumeOptions, WriteAt};
use casfs_protocol::Inode;
use casfs_protocol::namespace::Content;
use futures::future::join_all;

use crate::harness::mount::{create, name, new, open};
use crate::harness::world::World;

const BLOCK: u64 = 4096;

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

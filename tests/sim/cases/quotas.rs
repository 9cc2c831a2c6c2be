//! Quotas across mounts.

use std::time::Duration;

use casfs_fs::{Error, Volume, WriteAt};
use casfs_protocol::Inode;
use casfs_protocol::namespace::{Content, RenameMode};
use casfs_protocol::quota::{Limits, Usage};

use crate::harness::mount::{empty, mkdir, name, new, open, resolve};
use crate::harness::world::World;

const ROOT: Inode = Inode::ROOT;
const CHUNK: u64 = 8 << 10;

fn set(world: &mut World, dir: Inode, bytes: Option<u64>, files: Option<u64>) {
    world.manage(async move |mut leader| leader.set_quota(dir, Limits { bytes, files }).await.unwrap());
}

fn uses(world: &mut World) -> Vec<(String, Usage)> {
    let quotas = world.manage(async |mut leader| leader.quotas().await.unwrap());
    quotas
        .into_iter()
        .map(|(path, quota)| (String::from_utf8(path.into()).unwrap(), quota.linked()))
        .collect()
}

/// Writes until that is refused. Returns the bytes.
async fn fill(fs: &Volume, dir: Inode, text: &str) -> u64 {
    let (found, handle) = fs.create_open(dir, Some(&name(text)), new(Content::EMPTY_FILE)).await.unwrap();
    let mut bytes = 0;
    let refusal = loop {
        match fs.write(handle, WriteAt::End, vec![1; CHUNK as usize].into(), false).await {
            Ok(()) => bytes += CHUNK,
            Err(error) => break error,
        }
    };
    assert_eq!(refusal, Error::OverQuota);
    fs.release(handle).await.unwrap();
    fs.forget(found.inode, 1);
    fs.sync_all().await.map(|()| bytes).unwrap()
}

#[test]
fn a_file_with_links_on_both_sides_of_an_edge_counts_for_as_long_as_one_is_inside() {
    let mut world = World::started(3);
    let a = world.mount();
    let [inside, outside] = world.on(&a, async |fs| {
        let dirs = [mkdir(&fs, ROOT, "in").await, mkdir(&fs, ROOT, "out").await];
        let file = fs.create(dirs[0], &name("f"), new(Content::EMPTY_FILE)).await.unwrap().inode;
        fs.link(file, dirs[1], &name("f")).await.unwrap();
        fs.sync_all().await.map(|()| dirs).unwrap()
    });
    set(&mut world, inside, None, Some(10));
    world.on(&a, async move |fs| {
        fs.rename((outside, &name("f")), (outside, &name("g")), RenameMode::Replace).await.unwrap();
        fs.sync_all().await.unwrap();
    });
    assert_eq!(uses(&mut world)[0].1.files, 1);
    world.on(&a, async move |fs| {
        fs.remove(inside, &name("f"), false).await.unwrap();
        fs.sync_all().await.unwrap();
    });
    assert_eq!(uses(&mut world)[0].1.files, 0);
}

#[test]
fn mounts_that_write_at_once_fill_nested_quotas_exactly_even_through_a_failover() {
    let mut world = World::started(3);
    let mounts = [(); 4].map(|()| world.mount());
    let (outer, inner) = world.on(&mounts[0], async |fs| {
        let outer = mkdir(&fs, ROOT, "outer").await;
        (outer, (mkdir(&fs, outer, "inner").await, fs.sync_all().await.unwrap()).0)
    });
    set(&mut world, outer, Some(1000 * CHUNK), None);
    set(&mut world, inner, Some(100 * CHUNK), None);
    let (dirs, leader) = ([outer, outer, inner, inner], world.leader().0);
    let tasks = [0, 1, 2, 3]
        .map(|at| world.begin(&mounts[at], async move |fs| fill(&fs, dirs[at], &at.to_string()).await));
    world.pass(Duration::from_millis(400));
    assert!(!tasks[0].is_finished());
    world.crash_node(leader, false);
    let written = tasks.map(|task| world.finish(task));
    let (in_all, in_inner) = (written.iter().sum::<u64>(), written[2] + written[3]);
    assert!(in_all == 1000 * CHUNK && in_inner <= 100 * CHUNK, "{written:?}");
    let expected = [("/outer", in_all, 5), ("/outer/inner", in_inner, 2)];
    assert_eq!(uses(&mut world), expected.map(|(path, bytes, files)| (path.into(), Usage { bytes, files })));

    // What one mount removes is free for another at once.
    world.on(&mounts[0], async move |fs| fs.remove(outer, &name(0), false).await.unwrap());
    assert_eq!(world.on(&mounts[1], async move |fs| fill(&fs, outer, "again").await), written[0]);
    let capacity = world.on(&mounts[2], async move |fs| fs.capacity_at(inner).await.unwrap());
    assert_eq!((capacity.total_bytes, capacity.available_bytes), (100 * CHUNK, 0));
}

#[test]
fn files_and_clones_count_and_snapshots_do_not_and_nothing_crosses_the_edge() {
    let mut world = World::started(3);
    let mount = world.mount();
    let dir = world.on(&mount, async |fs| (mkdir(&fs, ROOT, "d").await, fs.sync_all().await.unwrap()).0);
    set(&mut world, dir, Some(10 * CHUNK), Some(3));
    assert_eq!(world.on(&mount, async move |fs| fill(&fs, dir, "old").await), 10 * CHUNK);
    world.snapshot("s");
    world.on(&mount, async move |fs| {
        fs.remove(dir, &name("old"), false).await.unwrap();
        let source = fs.open(resolve(&fs, "d/.snapshot/s/old").await.unwrap()).await.unwrap();
        let mut results = Vec::new();
        for number in 0..4 {
            let clone = async {
                let (_, handle) = fs.create_open(dir, Some(&name(number)), new(Content::EMPTY_FILE)).await?;
                fs.copy((source, 0), (handle, 0), 4 * CHUNK).await
            };
            results.push(clone.await);
        }
        assert_eq!(
            results,
            [Ok(4 * CHUNK as u32), Ok(4 * CHUNK as u32), Err(Error::OverQuota), Err(Error::OverQuota)]
        );
        let moved = fs.rename((dir, &name(0)), (ROOT, &name("out")), RenameMode::Replace).await;
        let linked = fs.link(resolve(&fs, "d/0").await.unwrap(), ROOT, &name("out")).await.map(drop);
        assert_eq!([moved, linked], [Err(Error::CrossesQuota); 2]);
        fs.rename((ROOT, &name("d")), (ROOT, &name("e")), RenameMode::Replace).await.unwrap();
        fs.sync_all().await.unwrap();
    });
    assert_eq!(uses(&mut world), [("/e".into(), Usage { bytes: 8 * CHUNK, files: 3 })]);
    set(&mut world, dir, None, None);
    world.on(&mount, async move |fs| {
        fs.rename((dir, &name(0)), (ROOT, &name("out")), RenameMode::Replace).await.unwrap();
        fs.write(open(&fs, "out").await, WriteAt::End, vec![0; 20 * CHUNK as usize].into(), false)
            .await
            .unwrap();
    });
}

#[test]
fn a_tree_is_counted_right_while_its_files_move_and_is_let_go_of_again() {
    const FILES: usize = 6000;
    let mut world = World::started(3);
    let mount = world.mount();
    let (top, [early, late]) = world.on(&mount, async |fs| {
        let top = mkdir(&fs, ROOT, "top").await;
        let dirs = [mkdir(&fs, top, "early").await, mkdir(&fs, top, "late").await];
        for number in 0..FILES {
            fs.create(dirs[number % 2], &name(number), new(Content::EMPTY_FILE)).await.unwrap();
        }
        fs.sync_all().await.map(|()| (top, dirs)).unwrap()
    });
    let moving = world.begin(&mount, async move |fs| {
        for number in (1..FILES).rev().step_by(2) {
            let moved = fs.rename((late, &name(number)), (early, &name(number)), RenameMode::Replace).await;
            assert_eq!(moved, Ok(()));
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        fs.sync_all().await.unwrap();
    });
    set(&mut world, top, None, Some(10));
    assert!(!moving.is_finished());
    world.finish(moving);
    assert_eq!(uses(&mut world), [("/top".into(), Usage { bytes: 0, files: FILES as u64 + 2 })]);
    set(&mut world, top, None, None);
    world.pass(Duration::from_secs(10));
    assert!(!world.audit().contains_key(&'q'));
    world.on(&mount, async |fs| (empty(&fs, ROOT).await, fs.shut_down().await.unwrap()).0);
    world.await_emptiness();
}

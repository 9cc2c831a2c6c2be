//! A failover under many mounts, and a file of many extents. They check the results, and print the times.
//!
//! By default both are small. `docs/testing.md` has the sizes that make benchmarks of them.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use casfs_fs::{Volume, VolumeOptions};
use casfs_net::{Dialer, SystemClock};
use casfs_protocol::namespace::{Content, Cookie, Name, NewInode};
use casfs_protocol::{Inode, NodeId};
use futures::future::join_all;

use crate::harness::keys::keys;
use crate::harness::{Cluster, eventually, setting};

async fn create(volume: &Volume, dir: Inode, name: &str, content: Content) -> Inode {
    let new = NewInode { content, mode: 0o755, umask: 0, uid: 0, gid: 0 };
    let inode = volume.create(dir, &Name::new(name.as_bytes()).unwrap(), new).await.unwrap().inode;
    volume.forget(inode, 1);
    inode
}

/// Takes a lease on each entry of `dir`, and returns how many there are.
async fn lease_all(volume: &Volume, dir: Inode) -> u64 {
    let (handle, mut from, mut count) = (volume.open(dir).await.unwrap(), Cookie::FIRST, 0);
    loop {
        let page = volume.list(handle, from, 1024).await.unwrap();
        let Some(last) = page.last() else { return count };
        (from, count) = (last.next, count + page.len() as u64);
        for entry in page {
            volume.attr(entry.inode).await.unwrap();
        }
    }
}

#[test]
fn many_mounts_with_many_leases_all_work_again_after_a_failover() {
    let (mounts, leases) = (setting("CASFS_MOUNTS", 10), setting("CASFS_LEASES", 2000));
    let mut cluster = Cluster::start();
    let (keys, addresses) = (
        keys(&cluster, "c/client.toml"),
        (1..=6).map(|i| (NodeId(i), format!("127.0.0.1:700{i}"))).collect(),
    );
    let connect = async || {
        let transport = Arc::new(Dialer::new(&keys, &addresses).unwrap());
        Volume::connect(transport, Arc::new(SystemClock), VolumeOptions::default()).await.unwrap()
    };
    let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().build().unwrap();
    let volumes = runtime.block_on(async {
        let (writer, mut volumes) = (connect().await, Vec::new());
        let shared = create(&writer, Inode::ROOT, "shared", Content::empty_directory(Inode::ROOT)).await;
        for file in 0..leases {
            create(&writer, shared, &file.to_string(), Content::EMPTY_FILE).await;
        }
        writer.shut_down().await.unwrap();
        for mount in 0..mounts {
            let volume = connect().await;
            let own =
                create(&volume, Inode::ROOT, &mount.to_string(), Content::empty_directory(Inode::ROOT)).await;
            assert_eq!(lease_all(&volume, shared).await, leases);
            volumes.push((volume, own));
        }
        volumes
    });
    // Each needs a grant, which no leader gives before all mounts have reclaimed, and a commit.
    let all_work = |name: &str| {
        let began = Instant::now();
        runtime.block_on(join_all(volumes.iter().map(async |(volume, own)| {
            create(volume, *own, name, Content::EMPTY_FILE).await;
            volume.sync_all().await.unwrap();
            let absent = Name::new(name.as_bytes()).unwrap();
            assert!(volume.lookup(Inode::ROOT, &absent).await.is_err());
        })));
        began.elapsed()
    };
    println!("all leases are taken");
    let (calm, leader) = (all_work("before"), cluster.leader());
    cluster.kill(&[&leader]);
    let failover = all_work("after");
    println!(
        "{mounts} mounts with {leases} leases each: all work within {calm:.2?}, and {failover:.2?} after a failover"
    );
    assert_eq!(cluster.epoch(), 0, "a mount was expelled");
}

#[test]
fn a_file_of_many_extents_changes_hands_and_is_truncated_or_removed_beside_other_work() {
    let extents = setting("CASFS_EXTENTS", 10_000);
    let mut cluster = Cluster::with_layout(6, "--block-size 4KiB");
    let [a, b] = ["a", "b"].map(|name| cluster.mount(name));
    fs::create_dir(b.join("other")).unwrap();
    for how in ["truncated", "removed"] {
        let file = File::create(a.join("f")).unwrap();
        (0..extents).for_each(|extent| file.write_all_at(&[7], extent * 8192).unwrap());
        file.sync_all().unwrap();
        let (theirs, began) =
            (File::options().read(true).write(true).open(b.join("f")).unwrap(), Instant::now());
        for turn in 0..20 {
            let (at, mut read) = (turn * (extents / 20) * 8192, [0; 2]);
            file.write_all_at(&[turn as u8], at + 1).unwrap();
            theirs.read_exact_at(&mut read, at).unwrap();
            assert_eq!(read, [7, turn as u8]);
            theirs.write_all_at(&[8], at).unwrap();
        }
        let (handover, done) = (began.elapsed() / 40, AtomicBool::new(false));
        let longest_stall = || {
            let (other, mut longest) = (File::create(b.join("other/g")).unwrap(), Duration::ZERO);
            while !done.load(Relaxed) {
                let began = Instant::now();
                std::io::Write::write_all(&mut &other, b"x").and_then(|()| other.sync_all()).unwrap();
                longest = longest.max(began.elapsed());
                std::thread::sleep(Duration::from_millis(10));
            }
            longest
        };
        let (call, stall) = std::thread::scope(|scope| {
            let (beside, began) = (scope.spawn(longest_stall), Instant::now());
            if how == "truncated" {
                file.set_len(0).and_then(|()| file.sync_all())
            } else {
                fs::remove_file(a.join("f"))
            }
            .unwrap();
            let call = began.elapsed();
            drop((file, theirs));
            eventually("its blocks are gone", || {
                std::thread::sleep(Duration::from_secs(2));
                let stored = cluster.status()["nodes"][0]["element_bytes"].as_u64().unwrap();
                stored < 2000
            });
            done.store(true, Relaxed);
            (call, beside.join().unwrap())
        });
        println!(
            "{extents} extents: a handover takes {handover:.2?}; {how} in {call:.2?}, stalling others for {stall:.2?}"
        );
    }
}

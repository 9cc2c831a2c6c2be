//! Processes that are killed or frozen.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::IntoRawFd;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;

use rustix::process::Signal;

use crate::harness::{Cluster, MIB, errno, eventually, noise};

#[test]
fn a_copy_outlives_the_death_of_any_one_node() {
    let mut cluster = Cluster::start();
    let (a, b) = (cluster.mount("a"), cluster.mount("b"));
    let mut victims = cluster.nodes.clone();
    let leader = cluster.leader();
    victims.sort_by_key(|node| *node != leader);
    for (seed, victim) in (0..).zip(victims) {
        let data = noise(seed, 48 * MIB);
        let mut file = File::create(a.join(&victim)).unwrap();
        // Much of the first half is still on its way when the node dies.
        file.write_all(&data[..24 * MIB]).unwrap();
        cluster.kill(&[&victim]);
        file.write_all(&data[24 * MIB..]).unwrap();
        file.sync_all().unwrap();
        assert!(fs::read(b.join(&victim)).unwrap() == data, "without {victim}");
        cluster.start_nodes(&[&victim]);
        cluster.await_health();
    }
    assert_eq!(cluster.epoch(), 0, "no mount was expelled");
}

#[test]
fn what_was_synced_outlives_the_death_of_everything() {
    let mut cluster = Cluster::start();
    let content = |i: usize| noise(i as u64, i % 7 * 150_001 + i % 3);
    let synced = AtomicUsize::new(0);
    for round in 1..=2 {
        // From the second round on, this mounts over the dead mount.
        let (a, first) = (cluster.mount("a"), synced.load(SeqCst));
        thread::scope(|scope| {
            let writer = scope.spawn(|| -> std::io::Result<()> {
                let mut unsynced = File::create(a.join(format!("stream{round}")))?;
                for i in first.. {
                    let mut file = File::create(a.join("draft"))?;
                    file.write_all(&content(i))?;
                    file.sync_all()?;
                    fs::rename(a.join("draft"), a.join(i.to_string()))?;
                    File::open(&a)?.sync_all()?;
                    synced.store(i + 1, SeqCst);
                    unsynced.write_all(&[round; 100_000])?;
                }
                Ok(())
            });
            eventually("some files are synced", || synced.load(SeqCst) >= first + 40);
            cluster.kill(&[cluster.nodes.clone(), vec!["a".into()]].concat());
            let stopped_by = errno(writer.join().unwrap());
            assert!([libc::ENOTCONN, libc::ECONNABORTED].contains(&stopped_by), "errno {stopped_by}");
        });
        cluster.start_nodes(&cluster.nodes.clone());
    }
    let a = cluster.mount("a");
    for i in 0..synced.load(SeqCst) {
        assert!(fs::read(a.join(i.to_string())).unwrap() == content(i), "file {i}");
    }
    for round in 1..=2 {
        let stream = fs::read(a.join(format!("stream{round}"))).unwrap();
        assert!(
            stream.len() >= 39 * 100_000 && stream.iter().all(|&byte| byte == round),
            "bytes that nobody wrote"
        );
    }
}

#[test]
fn a_voter_that_missed_much_catches_up_from_a_snapshot() {
    let mut cluster = Cluster::with_layout(3, "");
    let (a, leader) = (cluster.mount("a"), cluster.leader());
    let [absent, other] = <[String; 2]>::try_from(
        cluster.nodes.iter().filter(|node| **node != leader).cloned().collect::<Vec<_>>(),
    )
    .unwrap();
    cluster.kill(&[&absent]);
    let note = |i: u64| noise(i, 20_000);
    for i in 0..1500 {
        let file = File::create(a.join(i.to_string())).unwrap();
        rustix::fs::fsetxattr(&file, "user.note", &note(i), rustix::fs::XattrFlags::empty()).unwrap();
        file.sync_all().unwrap();
    }
    // Raft keeps its log for as long as an attempt to send it is under way.
    let has_cut_its_log =
        |node: &String| !cluster.path(&format!("c/{node}/data/raft-0000000001.log")).exists();
    eventually("the others have cut their logs", || [&leader, &other].into_iter().all(has_cut_its_log));
    cluster.start_nodes(&[&absent]);
    eventually("it has a snapshot", || cluster.log(&absent).contains("caught up from a snapshot"));
    // Leave it as the only one that can be elected.
    let (first, last) = if cluster.leader() == other { (leader, other) } else { (other, leader) };
    cluster.kill(&[&first]);
    cluster.sh("touch a/last; sync a");
    cluster.kill(&[&last]);
    cluster.start_nodes(&[&first]);
    assert_eq!(cluster.leader(), absent);
    let b = cluster.mount("b");
    for i in 0..1500 {
        let mut value = vec![0; 20_000];
        rustix::fs::getxattr(b.join(i.to_string()), "user.note", &mut value[..]).unwrap();
        assert!(value == note(i), "file {i}");
    }
}

#[test]
fn a_frozen_mount_is_expelled_and_cannot_harm_the_others() {
    let mut cluster = Cluster::start();
    let (a, b, c) = (cluster.mount("a"), cluster.mount("b"), cluster.mount("c2"));
    fs::write(a.join("f"), vec![b'0'; 4 * MIB]).unwrap();
    fs::write(a.join("clean"), "untouched").unwrap();
    cluster.sh("sync a");
    let (stale, clean) =
        (File::options().write(true).open(a.join("f")).unwrap(), File::open(a.join("clean")).unwrap());

    // With two nodes frozen, these writes reach four: too few to finish.
    let leader = cluster.leader();
    let frozen: Vec<_> =
        cluster.nodes.iter().filter(|node| **node != leader).rev().take(2).cloned().collect();
    frozen.iter().for_each(|node| cluster.freeze(node));
    let sent_before = cluster.network_bytes();
    stale.write_all_at(&vec![b'a'; 4 * MIB], 0).unwrap();
    stale.write_all_at(b"and more", 4 * MIB as u64).unwrap();
    eventually("the pre-writes are out", || cluster.network_bytes() - sent_before > 4 * MIB as u64);
    cluster.freeze("a");
    frozen.iter().for_each(|node| cluster.signal(node, Signal::CONT));

    // How long this takes is checked on the simulator's clock.
    let file = File::options().write(true).open(b.join("f")).unwrap();

    file.write_all_at(&vec![b'b'; MIB + 100], MIB as u64).unwrap();
    file.sync_all().unwrap();
    let settled = fs::read(b.join("f")).unwrap();
    assert!(settled.len() == 4 * MIB && settled[MIB..2 * MIB + 100].iter().all(|&byte| byte == b'b'));

    cluster.signal("a", Signal::CONT);
    assert_eq!(errno(stale.sync_all()), libc::EIO);
    assert_eq!(errno(stale.write_all_at(b"late", MIB as u64)), libc::EIO);
    assert_eq!(std::io::read_to_string(&clean).unwrap(), "untouched");
    assert!(fs::read(a.join("f")).unwrap() == settled && fs::read(c.join("f")).unwrap() == settled);
    // SAFETY: the descriptor is owned here, and is not used again.
    assert_eq!(unsafe { libc::close(stale.into_raw_fd()) }, -1, "close reports the loss too");
    drop(clean);
    assert_eq!(cluster.epoch(), 1, "one mount was expelled");
    cluster.refused("$CASFS umount a", &["could not be saved"]);
    cluster.unmount("a");
}

#[test]
fn sigterm_flushes_and_unmounts() {
    let mut cluster = Cluster::start();
    let (a, data) = (cluster.mount("a"), noise(1, 24 * MIB + 1));
    let mut file = File::create(a.join("f")).unwrap();
    file.write_all(&data).unwrap();
    cluster.signal("a", Signal::TERM);
    assert!(cluster.wait("a").success());
    drop(file);
    assert_eq!(cluster.sh("ls -A a"), "");
    assert!(fs::read(cluster.mount("b").join("f")).unwrap() == data);
    assert_eq!(cluster.epoch(), 0, "it left by itself");
}

#[test]
fn sigterm_leaves_a_later_mount_on_the_same_path_alone() {
    let mut cluster = Cluster::with_layout(1, "");
    let file = File::create(cluster.mount("a").join("f")).unwrap();
    cluster.sh("sync a; umount -l a; $CASFS mount c/client.toml a");
    cluster.signal("a", Signal::TERM);
    assert!(cluster.wait("a").success());
    drop(file);
    assert_eq!(cluster.sh("ls a; $CASFS umount a"), "f\n");
}

//! Locks and open files through failures. The conformance scripts cover them without.

use std::fs::{self, File, TryLockError};
use std::os::unix::fs::FileExt;

use rustix::process::Signal;

use crate::harness::{Cluster, MIB, errno, eventually, noise, waits_on_a_mount};

#[test]
fn locks_waiters_and_pins_outlast_a_change_of_leader() {
    let mut cluster = Cluster::start();
    let (a, b, data) = (cluster.mount("a"), cluster.mount("b"), noise(1, MIB));
    fs::write(b.join("gone"), &data).unwrap();
    let (held, pinned) = (File::create(a.join("lock")).unwrap(), File::open(a.join("gone")).unwrap());
    fs::remove_file(b.join("gone")).unwrap();
    held.lock().unwrap();
    let mut waiter = cluster.command("flock").args(["b/lock", "true"]).spawn().unwrap();
    eventually("it waits", || waits_on_a_mount(&waiter));

    cluster.kill(&[cluster.leader()]);
    assert!(matches!(File::open(b.join("lock")).unwrap().try_lock(), Err(TryLockError::WouldBlock)));
    // Once a file removed later is gone, the new leader has also looked at the pinned one.
    let stored = || {
        let status = cluster.status();
        let bytes =
            status["nodes"].as_array().unwrap().iter().filter_map(|node| node["element_bytes"].as_u64());
        if bytes.clone().count() == 5 { bytes.sum() } else { u64::MAX }
    };
    fs::write(b.join("later"), noise(2, 4 * MIB)).unwrap();
    fs::remove_file(b.join("later")).unwrap();
    eventually("the later file is deleted", || stored() < 2 * MIB as u64);
    let mut got = vec![0; MIB];
    pinned.read_exact_at(&mut got, 0).unwrap();
    assert!(got == data && waiter.try_wait().unwrap().is_none());

    drop((held, pinned));
    assert!(waiter.wait().unwrap().success());
    eventually("the pinned file is deleted too", || stored() == 0);
    assert_eq!(cluster.epoch(), 0);
}

#[test]
fn the_locks_of_dead_and_frozen_mounts_are_freed() {
    let mut cluster = Cluster::start();
    let (dead, frozen, b) = (cluster.mount("dead"), cluster.mount("frozen"), cluster.mount("b"));
    let held = [dead.join("1"), frozen.join("2")].map(|path| File::create(path).unwrap());
    cluster.sh("sync dead frozen");
    let wanted = ["1", "2"].map(|name| File::open(b.join(name)).unwrap());
    held.iter().for_each(|file| file.lock().unwrap());
    assert!(wanted.iter().all(|file| matches!(file.try_lock(), Err(TryLockError::WouldBlock))));

    cluster.kill(&["dead"]);
    cluster.freeze("frozen");
    wanted[0].lock().unwrap();
    eventually("a mere try succeeds too", || wanted[1].try_lock().is_ok());
    cluster.signal("frozen", Signal::CONT);
    assert_eq!(errno(held[1].write_all_at(b"under a lock that is lost", 0)), libc::EIO);
    assert_eq!(fs::read(b.join("2")).unwrap(), b"");
    assert_eq!(cluster.epoch(), 2);
}

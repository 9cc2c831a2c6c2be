//! A mount with a delegation grants a file's locks without the leader, and they still exclude others.

use std::future::pending;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use casfs_fs::{Error, Handle, Volume};
use casfs_protocol::session::LockMode;
use casfs_protocol::session::lock::{Lock, LockKind, LockOwner};
use tokio::time::{Instant, sleep};

use crate::harness::mount::{Mount, create, lock, open};
use crate::harness::world::World;

async fn take(fs: &Volume, handle: Handle, wanted: Lock) -> bool {
    fs.lock(handle, wanted, LockMode::Try, pending()).await.unwrap().is_none()
}

/// Two mounts with one file open. The first holds the delegation, and has locked byte 0 under it.
fn delegated() -> (World, [(Mount, Handle); 2]) {
    let mut world = World::started(3);
    let (a, b) = (world.mount(), world.mount());
    let on_a = world.on(&a, async |fs| create(&fs, "f", vec![]).await.1);
    let on_b = world.on(&b, async |fs| open(&fs, "f").await);
    world.on(&a, async move |fs| {
        for _ in 0..100 {
            assert!(
                take(&fs, on_a, lock(LockKind::Write, 9, 9)).await
                    && take(&fs, on_a, lock(LockKind::Unlock, 9, 9)).await
            );
        }
        let began = Instant::now();
        assert!(take(&fs, on_a, lock(LockKind::Write, 0, 0)).await && began.elapsed().is_zero());
    });
    (world, [(a, on_a), (b, on_b)])
}

#[test]
fn a_lock_taken_under_a_delegation_excludes_others_whatever_ends_it() {
    let endings: [fn(&mut World); 3] = [
        |_| (),
        |world| world.pass(Duration::from_secs(2)),
        |world| {
            let leader = world.leader().0;
            world.crash_node(leader, false);
        },
    ];
    for end in endings {
        let (mut world, [_a, (b, on_b)]) = delegated();
        end(&mut world);
        let mut takes =
            |byte| world.on(&b, async move |fs| take(&fs, on_b, lock(LockKind::Read, byte, byte)).await);
        assert_eq!([takes(0), takes(9)], [false, true]);
    }
}

#[test]
fn owners_on_the_mount_with_the_delegation_exclude_each_other() {
    let (mut world, [(a, on_a), _]) = delegated();
    let rival = Lock { owner: LockOwner(2), ..lock(LockKind::Write, 0, 0) };
    let waiting = world.begin(&a, async move |fs| fs.lock(on_a, rival, LockMode::Wait, pending()).await);
    world.pass(Duration::from_millis(100));
    assert!(!waiting.is_finished());
    world.on(&a, async move |fs| take(&fs, on_a, lock(LockKind::Unlock, 0, 0)).await);
    assert_eq!(world.finish(waiting), Ok(None));
}

#[test]
fn an_expelled_mount_grants_nothing_under_its_delegation() {
    let (mut world, [(a, on_a), (b, on_b)]) = delegated();
    world.hosts.get_mut(&a.address).unwrap().paused = true;
    assert!(world.on(&b, async move |fs| take(&fs, on_b, lock(LockKind::Write, 0, 9)).await));
    let late = world.begin(&a, async move |fs| {
        fs.lock(on_a, lock(LockKind::Write, 9, 9), LockMode::Try, pending()).await
    });
    world.reconnect();
    assert_eq!(world.finish(late), Err(Error::Expelled));
}

#[test]
fn mounts_that_pass_a_delegation_over_breaking_links_never_hold_a_lock_together() {
    let (mut world, mounts) = delegated();
    world.network.0.lock().break_share = 0.005;
    let is_held = Arc::new(AtomicBool::new(false));
    let workers = mounts.map(|(mount, handle)| {
        let is_held = is_held.clone();
        world.begin(&mount, async move |fs| {
            let mut under_a_delegation = 0;
            for _ in 0..30 {
                for _ in 0..40 {
                    let began = Instant::now();
                    assert_eq!(
                        fs.lock(handle, lock(LockKind::Write, 5, 5), LockMode::Wait, pending()).await,
                        Ok(None)
                    );
                    under_a_delegation += u32::from(began.elapsed().is_zero());
                    assert!(!is_held.swap(true, Relaxed));
                    sleep(Duration::from_millis(5)).await;
                    is_held.store(false, Relaxed);
                    take(&fs, handle, lock(LockKind::Unlock, 0, 9)).await;
                }
                sleep(Duration::from_millis(rand::random_range(0..2000))).await;
            }
            under_a_delegation
        })
    });
    assert!(
        workers.map(|worker| world.finish(worker)).iter().all(|&under_a_delegation| under_a_delegation > 0)
    );
    assert!(world.network.0.lock().broken_streams > 0);
}

#[test]
fn a_delegation_does_not_lift_the_limit_on_ranges() {
    let (mut world, [(a, _), _b]) = delegated();
    let refused = world.on(&a, async move |fs| {
        for file in 0..1000 {
            let handle = create(&fs, &file.to_string(), vec![]).await.1;
            for byte in 0..1000 {
                let wanted = lock(LockKind::Write, 2 * byte, 2 * byte);
                if let Err(error) = fs.lock(handle, wanted, LockMode::Try, pending()).await {
                    return (1 + 1000 * file + byte, error);
                }
            }
        }
        panic!("there is no limit")
    });
    assert_eq!(refused, (50_000, Error::TooManyLocks));
}

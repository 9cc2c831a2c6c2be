//! Single executions with steered timing, most of which reproduce a fixed bug.

use std::future::pending;
use std::time::Duration;

use bytes::Bytes;
use casfs_fs::{Durability, Error, Volume, WriteAt};
use casfs_protocol::namespace::{Refusal, RenameMode, XattrMode};
use casfs_protocol::session::LockMode;
use casfs_protocol::session::lock::{LockKind, LockOwner};
use casfs_protocol::{Epoch, Inode};

use crate::harness::mount::{create, lock, mkdir, name, open};
use crate::harness::network::Address;
use crate::harness::world::World;

const ROOT: Inode = Inode::ROOT;

#[test]
fn overlapping_reads_do_not_keep_an_exclusive_lease_for_ever() {
    let mut world = World::started(3);
    let (a, b) = (world.mount(), world.mount());
    let (inode, handle) = world.on(&a, async |fs| create(&fs, "f", vec![1; 400 << 10]).await);
    world.on(&a, async |fs| fs.sync_all().await.unwrap());
    let readers = [0, 1, 2, 3].map(|_| {
        world.step();
        world.begin(
            &a,
            async move |fs| {
                while fs.read(handle, rand::random_range(0..100) << 12, 9000).await.is_ok() {}
            },
        )
    });
    world.network.0.lock().slow_share = 0.3;
    world.pass(Duration::from_secs(1));
    world.network.0.lock().slow_share = 0.0;
    let start = world.elapsed;
    assert_eq!(world.on(&b, async move |fs| fs.attr(inode).await.unwrap().0.size()), 400 << 10);
    assert!(
        world.elapsed - start < Duration::from_secs(1) && readers.iter().all(|reader| !reader.is_finished())
    );
}

#[test]
fn a_mount_that_answers_one_recall_after_another_is_not_stuck() {
    let mut world = World::started(3);
    let (a, b) = (world.mount(), world.mount());
    let inodes = world.on(&a, async |fs| {
        let mut inodes = Vec::new();
        for i in 0..100 {
            inodes.push(mkdir(&fs, ROOT, &i.to_string()).await);
        }
        fs.sync_all().await.unwrap();
        inodes
    });
    let start = world.elapsed;
    let taker = world.begin(&b, async |fs| {
        for inode in inodes {
            fs.attr(inode).await.unwrap();
        }
    });
    // Mount `a` runs for one step twice a second, so each of the leader's ticks finds a recall outstanding.
    while !taker.is_finished() {
        world.hosts.get_mut(&a.address).unwrap().paused =
            world.elapsed.as_millis() % 500 != start.as_millis() % 100;
        world.step();
    }
    assert_eq!(world.leader().1.epoch, Epoch(0));
    assert!(
        world.elapsed - start > Duration::from_secs(45),
        "the recalls should outlast what a stuck mount is given"
    );
}

#[test]
fn nobody_sees_a_directory_moved_while_a_kernel_may_use_its_old_name() {
    let mut world = World::started(3);
    let (a, b, c) = (world.mount(), world.mount(), world.mount());
    world.on(&a, async |fs| mkdir(&fs, ROOT, "old").await);
    let ttl = world.on(&b, async |fs| fs.lookup(ROOT, &name("old")).await.unwrap().ttls.name);
    let cached_at = world.elapsed;
    world.begin(&a, async |fs| {
        fs.rename((ROOT, &name("old")), (ROOT, &name("new")), RenameMode::Replace).await.unwrap()
    });
    while let Err(error) = world.on(&c, async |fs| fs.lookup(ROOT, &name("new")).await) {
        assert_eq!(error, Refusal::NotFound.into());
    }
    assert!(
        !ttl.is_zero() && world.elapsed - cached_at > 2 * ttl,
        "seen after {:?}",
        world.elapsed - cached_at
    );
}

#[test]
fn a_cycle_of_waits_for_locks_is_refused() {
    let mut world = World::started(3);
    let (a, b) = (world.mount(), world.mount());
    let take = async |fs: Volume, handle, byte| {
        fs.lock(handle, lock(LockKind::Write, byte, byte), LockMode::Wait, pending()).await
    };
    let (on_a, on_b) = (
        world.on(&a, async |fs| create(&fs, "f", vec![]).await.1),
        world.on(&b, async |fs| open(&fs, "f").await),
    );
    assert_eq!([world.on(&a, |fs| take(fs, on_a, 0)), world.on(&b, |fs| take(fs, on_b, 1))], [Ok(None); 2]);
    let waiting = world.begin(&a, |fs| take(fs, on_a, 1));
    world.pass(Duration::from_secs(1));
    assert_eq!(
        world.on(&b, |fs| take(fs, on_b, 0)).unwrap_err().to_string(),
        "waiting for the lock would deadlock"
    );
    world.on(&b, async move |fs| fs.release(on_b).await.unwrap());
    assert_eq!(world.finish(waiting), Ok(None));
}

#[test]
fn a_lock_that_a_failover_has_weakened_gives_an_error_to_its_holder() {
    let mut world = World::started(3);
    let (a, b) = (world.mount(), world.mount());
    let (on_a, on_b) = (
        world.on(&a, async |fs| create(&fs, "f", vec![]).await.1),
        world.on(&b, async |fs| open(&fs, "f").await),
    );
    let attempt = async |fs: Volume, handle, wanted| {
        fs.lock(handle, wanted, LockMode::Try, pending()).await.unwrap().is_none()
    };
    assert!(
        world.on(&a, |fs| attempt(fs, on_a, lock(LockKind::Write, 0, 10)))
            && world.on(&b, |fs| attempt(fs, on_b, lock(LockKind::Write, 15, 15)))
    );
    let widening = world.begin(&a, async move |fs| {
        let give_up = async { (tokio::time::sleep(Duration::from_secs(8)).await, Error::Interrupted).1 };
        fs.lock(on_a, lock(LockKind::Read, 0, 20), LockMode::Wait, give_up).await
    });
    world.pass(Duration::from_secs(1));
    let leader = world.leader().0;
    world.crash_node(leader, false);
    assert_eq!(world.finish(widening), Err(Error::Interrupted));
    let others_can_read = world.on(&b, |fs| attempt(fs, on_b, lock(LockKind::Read, 0, 10)));
    let written = world.on(&a, async move |fs| fs.write(on_a, WriteAt::End, "x".into(), false).await);
    assert_eq!(written, if others_can_read { Err(Error::Expelled) } else { Ok(()) });
}

#[test]
fn a_readers_close_does_not_swallow_the_report_of_lost_data() {
    let mut world = World::started(3);
    let (a, b) = (world.mount(), world.mount());
    let (_, handle) =
        world.on(&a, async |fs| (create(&fs, "f", vec![]).await, fs.sync_all().await.unwrap()).0);
    world.isolate(a.address, (true, true));
    world.on(&a, async move |fs| {
        fs.write(handle, WriteAt::End, "lost".into(), false).await.unwrap();
        fs.flush(handle, LockOwner(1)).await.and(fs.release(handle).await).unwrap();
    });
    world.expel(&a, &b);
    world.reconnect();
    world.on(&a, async |fs| {
        assert_eq!(fs.flush(open(&fs, "f").await, LockOwner(2)).await, Ok(()));
        assert_eq!(fs.sync(open(&fs, "f").await, Durability::All).await, Err(Error::Expelled));
    });
}

#[test]
fn a_draft_whose_data_was_lost_does_not_replace_the_good_file() {
    for stays_open in [false, true] {
        let mut world = World::started(3);
        let (a, b) = (world.mount(), world.mount());
        let (inode, handle) = world.on(&a, async |fs| {
            create(&fs, "good", "old".into()).await;
            (create(&fs, "draft", vec![]).await, fs.sync_all().await.unwrap()).0
        });
        world.isolate(a.address, (true, true));
        world.on(&a, async move |fs| {
            fs.write(handle, WriteAt::End, "lost".into(), false).await.unwrap();
            if !stays_open {
                fs.release(handle).await.unwrap();
            }
        });
        world.expel(&a, &b);
        world.reconnect();
        world.on(&a, async move |fs| {
            if stays_open {
                assert_eq!(fs.link(inode, ROOT, &name("published")).await.err(), Some(Error::Expelled));
            }
            let renamed = fs.rename((ROOT, &name("draft")), (ROOT, &name("good")), RenameMode::Replace).await;
            assert_eq!(
                (renamed, fs.read(open(&fs, "good").await, 0, 9).await),
                (Err(Error::Expelled), Ok("old".into()))
            );
        });
    }
}

#[test]
fn open_files_with_large_attributes_are_pinned_again_after_an_expulsion() {
    let mut world = World::started(3);
    let (a, b) = (world.mount(), world.mount());
    let handles = world.on(&a, async |fs| {
        let mut handles = Vec::new();
        for i in 0..140 {
            let (inode, handle) = create(&fs, &i.to_string(), vec![7]).await;
            fs.set_xattr(inode, "user.x".into(), Some(Bytes::from(vec![0; 65_000])), XattrMode::Any, |_| {
                true
            })
            .await
            .unwrap();
            handles.push(handle);
        }
        fs.sync_all().await.map(|()| handles).unwrap()
    });
    world.expel(&a, &b);
    world.reconnect();
    world.on(&a, async |fs| fs.attr(ROOT).await.unwrap());
    world.on(&b, async |fs| fs.remove(ROOT, &name(0), false).await.unwrap());
    world.pass(Duration::from_secs(10));
    assert_eq!(world.on(&a, async move |fs| fs.read(handles[0], 0, 9).await), Ok(vec![7].into()));
}

#[test]
fn a_move_under_too_many_ancestors_fails_and_harms_nothing() {
    let mut world = World::started(1);
    let (a, b) = (world.mount(), world.mount());
    let (top, bottom) = world.on(&a, async |fs| {
        let (top, _) = (mkdir(&fs, ROOT, "top").await, mkdir(&fs, ROOT, "moved").await);
        let mut bottom = top;
        for _ in 0..9000 {
            bottom = mkdir(&fs, bottom, "d").await;
        }
        (top, bottom)
    });
    world.on(&b, async move |fs| mkdir(&fs, top, "takes the lease").await);
    let moved = world.on(&a, async move |fs| {
        fs.rename((ROOT, &name("moved")), (bottom, &name("moved")), RenameMode::Replace).await
    });
    assert_eq!(moved, Err(Refusal::NameTooLong.into()));
    world.on(&a, async move |fs| fs.attr(top).await.unwrap());
}

#[test]
fn what_the_kernel_would_refuse_first_is_refused_without_it() {
    let mut world = World::started(1);
    let a = world.mount();
    world.on(&a, async |fs| {
        let parent = mkdir(&fs, ROOT, "parent").await;
        mkdir(&fs, parent, "only").await;
        assert_eq!(
            fs.rename((parent, &name("only")), (ROOT, &name("parent")), RenameMode::Replace).await,
            Err(Refusal::NotEmpty.into())
        );

        let (removed, _) = create(&fs, "f", vec![]).await;
        fs.remove(ROOT, &name("f"), false).await.unwrap();
        assert_eq!(fs.link(removed, ROOT, &name("again")).await.err(), Some(Refusal::NotFound.into()));
    });
}

#[test]
fn a_node_that_stalls_for_a_moment_still_gets_its_elements_before_the_mount_ends() {
    let mut world = World::started(6);
    let (a, slow) = (world.mount(), Address::Node(casfs_protocol::NodeId(6)));
    world.hosts.get_mut(&slow).unwrap().paused = true;
    let leaving = world
        .begin(&a, async |fs| (create(&fs, "f", vec![1; 24 << 20]).await, fs.shut_down().await.unwrap()));
    world.pass(Duration::from_secs(2));
    if leaving.is_finished() {
        world.crash(a.address);
    }
    world.reconnect();
    world.pass(Duration::from_secs(2));
    assert_eq!(world.element_bytes_by_node(), [6 << 20; 6]);
}

#[test]
fn a_leader_that_can_send_but_not_receive_is_soon_replaced() {
    let mut world = World::started(6);
    let (mount, leader) = (world.mount(), world.leader().0);
    world.on(&mount, async |fs| create(&fs, "before", Vec::new()).await);
    world.isolate(Address::Node(leader), (false, true));
    let began = world.elapsed;
    world.on(&mount, async |fs| (create(&fs, "during", Vec::new()).await, fs.sync_all().await.unwrap()));
    assert!(world.elapsed - began < Duration::from_secs(4), "{:?} of simulated time", world.elapsed - began);
}

#[test]
fn a_frozen_mount_delays_another_by_one_lease() {
    let mut world = World::started(3);
    let (frozen, other) = (world.mount(), world.mount());
    world.on(&frozen, async |fs| create(&fs, "f", "unsynced".into()).await);
    world.hosts.get_mut(&frozen.address).unwrap().paused = true;
    let began = world.elapsed;
    world.on(&other, async |fs| create(&fs, "g", Vec::new()).await);
    assert!(
        (world.elapsed - began).abs_diff(casfs_protocol::session::lease::LEASE) < Duration::from_millis(600)
    );
}

#[test]
fn a_file_takes_65000_links_and_no_more() {
    let mut world = World::started(1);
    let (a, b) = (world.mount(), world.mount());
    let inode = world.on(&a, async |fs| {
        let (inode, _) = create(&fs, "f", Vec::new()).await;
        for link in 1..65_000 {
            fs.link(inode, ROOT, &name(link)).await.unwrap();
        }
        inode
    });
    let refused = world.on(&b, async move |fs| fs.link(inode, ROOT, &name("more")).await.err());
    assert_eq!(refused, Some(Refusal::TooManyLinks.into()));
}

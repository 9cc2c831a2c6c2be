//! Repair, changes of membership and the return of space, one case at a time.

use std::time::Duration;

use bytes::Bytes;
use casfs_fs::{Durability, Error, WriteAt};
use casfs_net::admin::Fault;
use casfs_node::NodeError;
use casfs_protocol::health::{self, Problem, Statuses};
use casfs_protocol::namespace::Cookie;
use casfs_protocol::{Algorithm, Inode, LayoutChoices, NodeId};

use crate::harness::disk::{Files, Fullness};
use crate::harness::mount::{Mount, create, name, open};
use crate::harness::network::Address;
use crate::harness::world::World;

const BLOCK: usize = 4096;
const SECOND: Duration = Duration::from_secs(1);

pub(super) fn content(file: usize) -> Vec<u8> {
    (0..2 * BLOCK).map(|at| (at * 31 + file) as u8).collect()
}

impl World {
    /// Files of two blocks each, from a mount that then leaves.
    pub(super) fn store(&mut self, files: std::ops::Range<usize>) {
        let mount = self.mount();
        self.on(&mount, async |fs| {
            for file in files {
                fs.release(create(&fs, &file.to_string(), content(file)).await.1).await.unwrap();
            }
            fs.shut_down().await.unwrap();
        });
    }

    #[track_caller]
    pub(super) fn assert_reads(&mut self, files: std::ops::Range<usize>) {
        let mount = self.mount();
        self.on(&mount, async |fs| {
            for file in files {
                let handle = open(&fs, &file.to_string()).await;
                assert!(fs.read(handle, 0, 9999).await.unwrap() == content(file), "file {file}");
                fs.release(handle).await.unwrap();
            }
            fs.shut_down().await.unwrap();
        });
    }

    /// Checks that the root has these files and no others.
    #[track_caller]
    pub(super) fn assert_names(&mut self, files: std::ops::Range<usize>) {
        let mount = self.mount();
        let listed = self.on(&mount, async |fs| {
            let entries = fs.list(fs.open(Inode::ROOT).await.unwrap(), Cookie::FIRST, 999).await.unwrap();
            fs.shut_down().await.unwrap();
            Vec::from_iter(entries.into_iter().map(|entry| String::from_utf8(entry.name).unwrap()))
        });
        assert_eq!(listed, Vec::from_iter(files.map(|file| file.to_string())));
    }

    pub(super) fn element_bytes(&mut self) -> u64 {
        self.element_bytes_by_node().iter().sum()
    }

    pub(super) fn remove_files(&mut self, mount: &Mount, files: std::ops::Range<usize>) {
        self.on(mount, async |fs| {
            for file in files {
                fs.remove(Inode::ROOT, &name(file), false).await.unwrap();
            }
            fs.sync_all().await.unwrap();
        });
    }
}

fn restored(statuses: &Statuses) -> Vec<u64> {
    statuses.values().map(|status| status.repair.restored_blocks).collect()
}

#[test]
fn a_node_that_returns_restores_what_it_missed_and_no_more() {
    let mut world = World::started(6);
    world.store(0..200);
    world.crash_node(NodeId(6), true);
    world.store(200..210);
    let health = world.health();
    assert_eq!(
        (health.problems, health.can_lose, health.can_stop),
        (vec![Problem::Down(NodeId(6))], Some(1), Some(0))
    );
    world.start_nodes();
    assert_eq!(restored(&world.assert_heals()), [0, 0, 0, 0, 0, 20]);
    assert_eq!((world.health().can_lose, world.health().can_stop), (Some(2), Some(1)));
}

#[test]
fn status_is_not_healthy_while_a_node_that_answers_lacks_an_element() {
    let mut world = World::started(6);
    world.await_health();
    world.crash_node(NodeId(6), true);
    world.store(0..3);
    world.disks[&NodeId(6)].0.lock().fullness = Fullness::Nearly;
    world.start_nodes();
    world.pass(5 * SECOND);
    let health = world.health();
    assert!(
        health.problems.contains(&Problem::Repairing { node: NodeId(6), missing: 6, restored: 0 }),
        "{health:?}"
    );
    assert_eq!((health.can_lose, world.check().degraded_blocks), (Some(1), 6));
}

#[test]
fn every_algorithm_heals_moves_and_rebuilds() {
    for algorithm in Algorithm::ALL {
        let choices = LayoutChoices {
            algorithm: Some(algorithm),
            block_bytes: Some(BLOCK as u64),
            ..Default::default()
        };
        let mut world = World::new(choices.resolve(5).unwrap(), 5);
        world.start_nodes();
        world.await_health();
        world.crash_node(NodeId(1), true);
        world.store(0..100);
        world.start_nodes();
        world.assert_heals();
        world.change(true, Some(NodeId(2)), &[]);
        world.assert_heals();
        world.wipe(NodeId(3));
        world.change(true, Some(NodeId(3)), &[NodeId(3)]);
        assert_eq!(
            Vec::from_iter(world.assert_heals().into_keys().map(|node| node.0)),
            [1, 4, 5, 6, 7],
            "{algorithm:?}"
        );
        world.crash_node(NodeId(4), true);
        world.assert_reads(0..100);
    }
}

#[test]
fn with_two_of_six_gone_reads_go_on_and_both_are_rebuilt() {
    let mut world = World::started(6);
    world.store(0..40);
    world.await_health();
    let lost = [1, 2].map(NodeId);
    lost.into_iter().for_each(|node| world.wipe(node));
    world.assert_reads(0..40);
    let mount = world.mount();
    let write =
        world.begin(&mount, async |fs| (create(&fs, "40", content(40)).await, fs.shut_down().await).1);
    world.pass(20 * SECOND);
    let health = world.health();
    assert_eq!((write.is_finished(), health.can_lose, health.can_stop), (false, Some(0), Some(-1)));
    lost.into_iter().for_each(|node| world.change(true, Some(node), &lost));
    world.finish(write).unwrap();
    world.assert_heals();
    [3, 4].into_iter().for_each(|node| world.wipe(NodeId(node)));
    world.assert_reads(0..41);
}

#[test]
fn a_wiped_node_serves_nothing_even_where_it_cannot_learn_that_it_was_wiped() {
    let mut world = World::started(3);
    world.await_health();
    world.crash_node(NodeId(3), true);
    world.store(0..1);
    // If node2 answered, it and node3 would be a quorum that has never heard of the file.
    world.crash_node(NodeId(1), true);
    world.wipe(NodeId(2));
    world.start_node(NodeId(2));
    world.start_node(NodeId(3));
    world.network.0.lock().blocked.insert((Address::Node(NodeId(2)), Address::Node(NodeId(3))));
    world.pass(10 * SECOND);
    assert!(world.health().problems.contains(&Problem::Untrusted(NodeId(2))));
    world.reconnect();
    world.pass(10 * SECOND);
    assert!(
        matches!(world.stopped[..], [(NodeId(2), NodeError::Wiped(_))])
            && world.health().problems.contains(&Problem::NoLeader)
    );
    world.start_node(NodeId(1));
    world.assert_reads(0..1);
}

#[test]
fn a_node_whose_log_has_lost_records_learns_again_before_it_serves() {
    let mut world = World::started(6);
    world.await_health();
    (0..4).for_each(|batch| world.store(10 * batch..10 * batch + 10));
    world.crash_node(NodeId(2), false);
    assert!(world.disks[&NodeId(2)].rot(Files::ElementLog, 3000));
    world.start_nodes();
    world.await_health();
    world.scrub();
    assert_eq!(world.assert_heals()[&NodeId(2)].profile.loss_generation, 1);
}

#[test]
fn a_scrub_finds_rot_and_check_names_what_is_beyond_repair() {
    let mut world = World::started(6);
    world.store(0..20);
    world.pass(3 * SECOND);
    assert!(world.disks[&NodeId(1)].rot(Files::ElementLog, 100) && world.scrub() > 0);
    world.assert_heals();
    assert_eq!(world.scrub(), 0);

    world.pass(3 * SECOND);
    assert!((2..=4).all(|node| world.disks[&NodeId(node)].rot(Files::ElementLog, 50)));
    let check = world.check();
    assert!((1..20).contains(&check.faults.len()), "{check:?}");
    world.pass(10 * SECOND);
    let problems = world.health().problems;
    assert!(
        !problems.is_empty() && problems.iter().all(|problem| matches!(problem, Problem::Lost { .. })),
        "{problems:?}"
    );
    let mount = world.mount();
    for file in 0..20 {
        let read = world.on(&mount, async move |fs| {
            let handle = open(&fs, &file.to_string()).await;
            (fs.read(handle, 0, 9999).await, fs.release(handle).await).0
        });
        match check.faults.get(format!("/{file}").as_bytes()) {
            Some(Fault::Unreadable { .. }) => assert_eq!(read, Err(Error::Damaged)),
            _ => assert_eq!(read, Ok(Bytes::from(content(file)))),
        }
    }
    world.remove_files(&mount, 0..20);
    world.assert_heals();
}

#[test]
fn a_node_that_missed_a_deletion_does_not_bring_the_blocks_back() {
    let mut world = World::started(3);
    world.store(0..20);
    world.await_health();
    world.crash_node(NodeId(3), true);
    let mount = world.mount();
    world.remove_files(&mount, 0..20);
    world.pass(10 * SECOND);
    world.start_nodes();
    world.pass(10 * SECOND);
    assert_eq!((restored(&world.assert_heals()), world.element_bytes()), (vec![0; 3], 0));
}

#[test]
fn what_a_dead_mount_wrote_and_never_mapped_is_swept_and_what_a_live_one_wrote_is_not() {
    let mut world = World::started(6);
    let leader = Address::Node(world.leader().0);
    let [dead, live] = ["dead", "live"].map(|file| {
        let mount = world.mount();
        let handle =
            world.on(&mount, async move |fs| (create(&fs, file, Vec::new()).await.1, fs.sync_all().await).0);
        (mount, handle)
    });
    let [_, synced] = [&dead, &live].map(|(mount, handle)| {
        let handle = *handle;
        world.network.0.lock().blocked.insert((mount.address, leader));
        world.begin(mount, async move |fs| {
            fs.write(handle, WriteAt::End, content(0).into(), false)
                .await
                .and(fs.sync(handle, Durability::All).await)
        })
    });
    world.pass(SECOND);
    world.scrub();
    assert_eq!(world.element_bytes(), 2 * 2 * 5 * 1024);
    world.crash(dead.0.address);
    world.reconnect();
    world.finish(synced).unwrap();
    let other = world.mount();
    assert_eq!(world.on(&other, async |fs| fs.read(open(&fs, "dead").await, 0, 9).await), Ok(Bytes::new()));
    world.pass(10 * SECOND);
    assert_eq!(world.element_bytes(), 2 * 6 * 1024);
    assert!(
        world.on(&other, async |fs| fs.read(open(&fs, "live").await, 0, 9999).await.unwrap()) == content(0)
    );
}

#[test]
fn elements_that_arrive_after_their_deletion_go_once_the_mount_has_sealed_them() {
    let mut world = World::started(4);
    let (mount, late) = (world.mount(), Address::Node(NodeId(4)));
    world.await_health();
    world.network.0.lock().blocked.insert((mount.address, late));
    world.on(&mount, async |fs| {
        let (inode, handle) = create(&fs, "0", content(0)).await;
        fs.forget(inode, 1);
        fs.release(handle).await.and(fs.sync_all().await).unwrap()
    });
    world.remove_files(&mount, 0..1);
    world.pass(5 * SECOND);
    world.reconnect();
    world.pass(20 * SECOND);
    assert_eq!((world.element_bytes(), world.health().problems), (2 * 2048, vec![]), "they came late");
    world.pass(300 * SECOND);
    world.scrub();
    assert_eq!(world.element_bytes(), 0);
}

#[test]
fn old_versions_go_although_their_gossip_was_lost() {
    let mut world = World::started(6);
    world.store(0..1);
    let mount = world.mount();
    world.on(&mount, async |fs| {
        let handle = open(&fs, "0").await;
        fs.write(handle, WriteAt::Offset(0), content(1).into(), false)
            .await
            .and(fs.shut_down().await)
            .unwrap();
    });
    world.node_ids().into_iter().for_each(|node| world.crash_node(node, true));
    world.start_nodes();
    world.pass(5 * SECOND);
    assert_eq!(world.element_bytes(), 2 * 2 * 6 * 1024);
    world.pass(40 * SECOND);
    assert_eq!(world.element_bytes(), 2 * 6 * 1024);
}

#[test]
fn a_mount_whose_writes_find_the_disks_full_reports_it_and_can_still_remove_files() {
    let mut world = World::started(6);
    world.store(0..5);
    let mount = world.mount();
    let handle = world.on(&mount, async |fs| create(&fs, "f", Vec::new()).await.1);
    world.disks.values().for_each(|disk| disk.0.lock().fullness = Fullness::Nearly);
    let synced = world.on(&mount, async move |fs| {
        fs.write(handle, WriteAt::End, content(0).into(), false).await.unwrap();
        fs.sync(handle, Durability::All).await
    });
    assert_eq!(synced, Err(Error::LostForRoom));
    let refused = world.on(&mount, async |fs| {
        assert_eq!(fs.sync_all().await, Err(Error::LostForRoom));
        fs.write(open(&fs, "0").await, WriteAt::End, content(0).into(), false).await
    });
    assert_eq!(refused, Err(Error::Full));
    world.assert_reads(0..5);
    world.remove_files(&mount, 1..5);
    world.pass(5 * SECOND);
    assert_eq!(world.element_bytes(), 2 * 6 * 1024);
}

#[test]
fn a_mount_outlasts_the_replacement_of_every_node_that_it_knew() {
    let mut world = World::started(3);
    world.store(0..10);
    let mount = world.mount();
    for node in 1..=3 {
        world.change(true, Some(NodeId(node)), &[]);
        world.await_health();
    }
    world.pass(10 * SECOND);
    assert!(
        world.stopped.iter().all(|(_, why)| matches!(why, NodeError::Retired(_))) && world.stopped.len() == 3
    );
    assert!(world.on(&mount, async |fs| fs.read(open(&fs, "7").await, 0, 9999).await.unwrap()) == content(7));
    assert_eq!(world.leader().1.epoch.0, 0);
}

#[test]
fn a_node_is_not_spared_while_others_have_only_the_tags() {
    let mut world = World::started(6);
    world.store(0..5);
    world.await_health();
    let lost = [1, 2].map(NodeId);
    lost.into_iter().for_each(|node| world.wipe(node));
    world.pass(5 * SECOND);
    assert!(health::can_spare(&world.statuses(), NodeId(1)));
    for node in lost {
        let task = world.begin_change(true, Some(node), &lost);
        world.disks[&world.newest].0.lock().fullness = Fullness::Nearly;
        world.finish(task).unwrap();
    }
    world.pass(10 * SECOND);
    assert!(world.map().backfills().count() == 0 && !health::can_spare(&world.statuses(), NodeId(6)));
}

#[test]
fn a_node_that_answers_is_drained_and_not_given_up_whatever_the_administrator_saw() {
    let mut world = World::started(4);
    world.store(0..5);
    world.change(true, Some(NodeId(2)), &[NodeId(2)]);
    assert!(world.map().members[&NodeId(2)].leaving);
}

#[test]
fn an_abd_write_that_reached_one_node_and_rotted_there_takes_nothing_with_it() {
    let choices = LayoutChoices {
        algorithm: Some(Algorithm::Abd),
        block_bytes: Some(BLOCK as u64),
        ..Default::default()
    };
    let mut world = World::new(choices.resolve(3).unwrap(), 3);
    world.start_nodes();
    world.store(0..1);
    let (writer, lone) = (world.mount(), NodeId(3));
    let handle = world.on(&writer, async |fs| {
        let handle = open(&fs, "0").await;
        fs.write(handle, WriteAt::Offset(0), content(0).into(), false)
            .await
            .and(fs.sync(handle, Durability::All).await)
            .map(|()| handle)
            .unwrap()
    });
    for other in [1, 2].map(|node| Address::Node(NodeId(node))) {
        world.network.0.lock().blocked.extend([(writer.address, other), (Address::Node(lone), other)]);
    }
    world.begin(&writer, async move |fs| {
        fs.write(handle, WriteAt::Offset(0), content(1).into(), false)
            .await
            .and(fs.sync(handle, Durability::All).await)
    });
    world.pass(SECOND);
    world.crash(writer.address);
    // Wait until its streams to the other nodes have timed out.
    world.pass(7 * SECOND);
    assert!(world.disks[&lone].rot_all_of(Files::ElementLog, &content(1)[..BLOCK], 0));
    world.reconnect();
    world.pass(15 * SECOND);
    assert!(world.health().problems.iter().any(|problem| matches!(problem, Problem::Lost { .. })));
    world.assert_reads(0..1);
    world.assert_heals();
}

#[test]
fn a_lone_node_that_has_lost_records_serves_only_when_told_to() {
    let mut world = World::started(1);
    (0..4).for_each(|file| world.store(file..file + 1));
    world.crash_node(NodeId(1), false);
    assert!(world.disks[&NodeId(1)].rot(Files::ElementLog, 3000));
    world.start_nodes();
    world.pass(10 * SECOND);
    assert_eq!(world.health().problems, [Problem::Untrusted(NodeId(1))]);
    world.crash_node(NodeId(1), false);
    world.accept_loss = true;
    world.start_nodes();
    world.store(9..10);
    world.assert_reads(9..10);
}

#[test]
fn a_check_outlasts_its_leader() {
    let mut world = World::started(6);
    world.store(0..3);
    let leader = world.leader().0;
    world.crash_node(leader, false);
    let check = world.check_from(leader);
    assert!(check.paths == 3 && check.faults.is_empty(), "{check:?}");
}

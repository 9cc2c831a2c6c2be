//! Damage to any file of one node, an old copy of its folder, and a failed sync.

use std::time::Duration;

use casfs_fs::{Durability, WriteAt};
use casfs_node::NodeError;
use casfs_protocol::{Inode, NodeId};

use super::healing::content;
use crate::harness::disk::{Files, SimDisk};
use crate::harness::entropy::reseed;
use crate::harness::mount::{create, name, open};
use crate::harness::network::Address;
use crate::harness::world::World;

const SECOND: Duration = Duration::from_secs(1);

impl World {
    /// Has the voters checkpoint and purge, so that the files stored so far are in the namespace's table only.
    fn checkpoint(&mut self) {
        let mount = self.mount();
        // Short of room, a voter checkpoints early and keeps no entries behind.
        self.disks.values().for_each(|disk| disk.0.lock().reported_free_bytes = Some(16 << 20));
        self.pass(3 * SECOND);
        self.disks.values().for_each(|disk| disk.0.lock().reported_free_bytes = None);
        self.pass(2 * SECOND);
        self.on(&mount, async |fs| fs.shut_down().await.unwrap());
    }

    fn elect(&mut self, wanted: NodeId) {
        for _ in 0..100 {
            let leader = self.leader().0;
            if leader == wanted {
                return;
            }
            self.crash_node(leader, false);
            self.pass(2 * SECOND);
            self.start_nodes();
            self.await_health();
        }
        panic!("{wanted} is never elected");
    }

    fn harm(&mut self, node: NodeId, harm: impl FnOnce(&SimDisk) -> bool) {
        self.crash_node(node, false);
        self.harmed.insert(node);
        assert!(harm(&self.disks[&node]), "there was nothing to harm");
    }

    fn restarts_of(&self, node: NodeId) -> usize {
        self.stopped.iter().filter(|(stopped, _)| *stopped == node).count()
    }
}

/// Twenty files, of which the first ten are in the checkpoints.
fn with_files(nodes: u16) -> World {
    let mut world = World::started(nodes);
    world.store(0..10);
    world.checkpoint();
    world.store(10..20);
    world
}

/// The leader is stopped, and the key of the extent of file 3 rots in its namespace.
fn with_a_rotten_key() -> (World, NodeId) {
    let mut world = with_files(3);
    let mount = world.mount();
    let inode = world.on(&mount, async |fs| {
        (fs.lookup(Inode::ROOT, &name(3)).await.unwrap().inode, fs.shut_down().await).0
    });
    let key = [&b"x"[..], &inode.0.to_be_bytes(), &2_u64.to_be_bytes()].concat();
    let voter = world.leader().0;
    world.harm(voter, |disk| disk.rot_all_of(Files::Namespace, &key, 8));
    (world, voter)
}

#[test]
fn a_voter_with_a_rotten_key_leads_only_once_it_has_the_namespace_again() {
    let (mut world, voter) = with_a_rotten_key();
    world.start_nodes();
    world.await_health();
    world.elect(voter);
    world.assert_reads(0..20);
    world.assert_heals();
    world.compare_voters_at_one_entry();
    assert!(world.agreements >= 2);
}

#[test]
fn without_checksums_on_pages_a_rotten_key_reads_as_zeros() {
    let (mut world, voter) = with_a_rotten_key();
    world.disks[&voter].make_page_sums_agree("namespace.redb");
    world.start_nodes();
    world.await_health();
    world.elect(voter);
    let mount = world.mount();
    assert_eq!(world.on(&mount, async |fs| fs.read(open(&fs, "3").await, 0, 9).await.unwrap()), [0; 9][..]);
}

#[test]
fn a_node_rebuilds_any_file_that_is_cut_deleted_or_rotten_and_then_stands_in_for_another() {
    let harms: [fn(&SimDisk, Files) -> bool; 3] = [
        |disk, files| disk.cut_in_half(files),
        |disk, files| disk.delete(files),
        |disk, files| disk.rot(files, 50),
    ];
    for (files, (number, harm)) in
        Files::ALL.into_iter().flat_map(|files| harms.iter().enumerate().map(move |harm| (files, harm)))
    {
        println!("harm {number} to {files:?}");
        let (mut world, victim) = (with_files(3), NodeId(2));
        world.harm(victim, |disk| harm(disk, files));
        world.start_nodes();
        world.await_health();
        world.scrub();
        world.assert_heals();
        world.elect(victim);
        world.crash_node(NodeId(1), true);
        world.assert_reads(0..20);
        world.store(20..21);
    }
}

#[test]
fn the_scrub_finds_damage_that_nothing_has_read() {
    for files in [Files::ElementLog, Files::Index, Files::RaftLog, Files::Namespace] {
        let (mut world, victim) = (with_files(3), NodeId(2));
        world.disks[&victim].0.lock().cache_bytes = 64 << 20;
        world.harm(victim, |_| true);
        world.start_nodes();
        world.assert_heals();
        assert!(world.disks[&victim].rot(files, 50));
        let found = world.scrub();
        assert!(found > 0 || world.restarts_of(victim) > 0, "{files:?}");
        world.assert_heals();
        let restarts = world.restarts_of(victim);
        assert_eq!((world.scrub(), world.restarts_of(victim)), (0, restarts), "{files:?}");
        world.assert_reads(0..20);
    }
}

#[test]
fn a_flipped_bit_at_each_of_a_thousand_places_changes_nothing() {
    let mut world = with_files(3);
    world.await_health();
    let backups = Vec::from_iter(world.disks.values().map(|disk| disk.back_up()));
    let flip = |seed: u64| {
        reseed(seed);
        println!("seed {seed}");
        let mut world = World::with_small_blocks(3);
        world.disks.values().zip(&backups).for_each(|(disk, backup)| disk.restore(backup));
        let (victim, files) = (NodeId(1 + seed as u16 % 3), Files::ALL[seed as usize % 9 % 5]);
        world.harm(victim, |disk| disk.rot(files, 1));
        world.start_nodes();
        world.assert_reads(0..20);
        world.assert_names(0..20);
        world.scrub();
        world.assert_heals();
        world.compare_voters_at_one_entry();
        // This gives the victim's index and namespace a say in everything.
        world.crash_node(NodeId(victim.0 % 3 + 1), false);
        world.assert_reads(0..20);
        world.assert_names(0..20);
        world.compare_voters_at_one_entry();
        usize::from(world.restarts_of(victim) > 0)
    };
    let restarts: usize = std::thread::scope(|scope| {
        // Only a fresh thread's randomness follows from its seed alone.
        let alone = move |seed| scope.spawn(move || flip(seed)).join().unwrap();
        let halves = [0..500, 500..1000].map(|seeds| scope.spawn(move || seeds.map(alone).sum::<usize>()));
        halves.map(|half| half.join().unwrap()).iter().sum()
    });
    assert!(restarts > 100, "only {restarts} of the flips were noticed while the node ran");
}

#[test]
fn a_lone_node_stops_and_keeps_its_files() {
    for files in [Files::Index, Files::RaftLog, Files::Namespace] {
        let (mut world, node) = (with_files(1), NodeId(1));
        world.harm(node, |disk| disk.cut_in_half(files));
        let before = world.disks[&node].back_up();
        for starts in 1..=2 {
            world.start_nodes();
            world.pass(5 * SECOND);
            assert_eq!(world.stopped.len(), starts, "{files:?}");
        }
        let why = &world.stopped[1].1;
        assert!(matches!(why, NodeError::OnlyCopyOfData(_) | NodeError::OnlyCopyOfNames(_)), "{why}");
        let after = world.disks[&node].back_up();
        for kept in [files, Files::ElementLog, Files::RaftLog] {
            assert!(before.of(kept) == after.of(kept), "damage to {files:?} has changed {kept:?}");
        }
    }
}

#[test]
fn a_lone_node_that_is_told_to_goes_on_with_what_is_left_and_mixes_up_no_files() {
    for files in [Files::Index, Files::RaftLog] {
        let (mut world, node) = (World::started(1), NodeId(1));
        (0..20).for_each(|file| world.store(file..file + 1));
        world.harm(node, |disk| disk.cut_in_half(files));
        world.accept_loss = true;
        world.start_nodes();
        world.await_health();
        (20..40).for_each(|file| world.store(file..file + 1));
        world.crash_node(node, true);
        world.accept_loss = false;
        world.start_nodes();
        world.assert_reads(if files == Files::Index { 0..20 } else { 0..5 });
        world.assert_reads(20..40);
        world.assert_heals();
    }
}

#[test]
fn a_lone_node_that_is_told_to_go_on_erases_no_part_of_its_log() {
    for offset in [20, 600] {
        let (mut world, node) = (World::started(1), NodeId(1));
        (0..20).for_each(|file| world.store(file..file + 1));
        world.harm(node, |disk| disk.rot_all_of(Files::RaftLog, b"casfslog", offset));
        let damaged = world.disks[&node].back_up().of(Files::RaftLog)[0].to_vec();
        for accept_loss in [true, false] {
            world.accept_loss = accept_loss;
            world.start_nodes();
            world.pass(20 * SECOND);
            world.crash_node(node, false);
        }
        if offset == 20 {
            // That is in the header's salt, so every entry is still there.
            world.start_nodes();
            world.assert_reads(0..20);
        }
        assert!(world.disks[&node].back_up().has_a_file_with(&damaged), "damage at byte {offset}");
    }
}

#[test]
fn a_copy_from_before_a_voter_fetched_the_namespace_again_is_noticed() {
    let (mut world, victim) = (with_files(3), NodeId(2));
    let backup = world.disks[&victim].back_up();
    world.harm(victim, |disk| disk.delete(Files::Namespace));
    world.start_nodes();
    world.assert_heals();
    world.pass(2 * SECOND);
    world.harm(victim, |disk| (disk.restore(&backup), true).1);
    world.start_nodes();
    world.assert_heals();
    assert_eq!(world.restarts_of(victim), 1);
}

#[test]
fn damaged_voters_that_are_a_majority_wait_until_they_are_told_to_follow_the_rest() {
    let mut world = with_files(3);
    [1, 2].map(NodeId).into_iter().for_each(|node| world.harm(node, |disk| disk.delete(Files::RaftLog)));
    world.start_nodes();
    world.pass(20 * SECOND);
    assert!(world.statuses().values().all(|status| status.leading.is_none()));
    world.crash_node(NodeId(1), false);
    world.accept_loss = true;
    world.start_nodes();
    world.assert_heals();
    world.assert_reads(0..20);
}

#[test]
fn a_voter_that_has_forgotten_an_entry_does_not_help_to_elect_one_that_lacks_it() {
    let mut world = with_files(3);
    let leader = world.leader().0;
    let [behind, forgetful] = [leader.0 % 3 + 1, (leader.0 + 1) % 3 + 1].map(NodeId);
    world.crash_node(behind, false);
    world.store(20..21);
    world.crash_node(leader, false);
    world.harm(forgetful, |disk| disk.cut_in_half(Files::RaftLog));
    [behind, forgetful].into_iter().for_each(|node| world.start_node(node));
    world.pass(20 * SECOND);
    assert!(world.statuses().values().all(|status| status.leading.is_none()));
    world.start_nodes();
    world.assert_reads(0..21);
    world.assert_heals();
}

#[test]
fn a_node_that_starts_from_an_old_copy_serves_nothing_old_and_learns_again() {
    let mut world = with_files(3);
    let leader = world.leader().0;
    let [behind, victim] = [leader.0 % 3 + 1, (leader.0 + 1) % 3 + 1].map(NodeId);
    let backup = world.disks[&victim].back_up();
    // This node hears how far the victim has come, but gets none of the writes.
    let mount = world.mount();
    world
        .network
        .0
        .lock()
        .severed
        .extend([mount.address, Address::Node(leader)].map(|from| (from, Address::Node(behind))));
    world.deafen(victim, |dialler| dialler == Address::Node(behind));
    world.on(&mount, async |fs| {
        fs.write(open(&fs, "0").await, WriteAt::Offset(0), "new".into(), false).await.unwrap();
        create(&fs, "20", content(20)).await;
        fs.shut_down().await.unwrap();
    });
    world.pass(3 * SECOND);
    world.node_ids().into_iter().for_each(|node| world.crash_node(node, true));
    world.network.0.lock().severed.clear();
    world.reconnect();
    world.harm(victim, |disk| (disk.restore(&backup), true).1);
    [behind, victim].into_iter().for_each(|node| world.start_node(node));
    world.pass(20 * SECOND);
    assert!(world.statuses().values().all(|status| status.leading.is_none()));
    world.start_nodes();
    assert_eq!(world.assert_heals()[&victim].profile.loss_generation, 1);
    world.crash_node(leader, true);
    world.assert_reads(1..21);
    let mount = world.mount();
    assert_eq!(world.on(&mount, async |fs| fs.read(open(&fs, "0").await, 0, 3).await.unwrap()), "new");
}

#[test]
fn what_a_failed_sync_has_left_in_the_page_cache_is_not_built_upon() {
    for _ in 0..10 {
        let (mut world, node) = (World::started(1), NodeId(1));
        let mount = world.mount();
        let handle =
            world.on(&mount, async |fs| (create(&fs, "0", content(1)).await.1, fs.sync_all().await).0);
        world.pass(3 * SECOND);
        world.disks[&node].0.lock().fails_a_sync_of = Some("elements-0000000001.log");
        let synced = world.begin(&mount, async move |fs| {
            fs.write(handle, WriteAt::Offset(0), content(0).into(), false).await.unwrap();
            fs.sync(handle, Durability::All).await.and(fs.shut_down().await)
        });
        world.pass(SECOND);
        assert!(!synced.is_finished() && world.restarts_of(node) == 1);
        world.start_nodes();
        world.finish(synced).unwrap();
        world.crash_node(node, true);
        world.start_nodes();
        world.assert_reads(0..1);
    }
}

/// Elements that arrive after their deletion stay for minutes, and a busy volume always has some such difference.
#[test]
fn a_node_with_a_rebuilt_index_frees_space_again_once_nothing_is_missing_although_the_nodes_differ() {
    let (mut world, victim) = (with_files(4), NodeId(2));
    let mount = world.mount();
    let stored = world.element_bytes();
    world.network.0.lock().blocked.insert((mount.address, Address::Node(NodeId(4))));
    world.on(&mount, async |fs| {
        let (inode, handle) = create(&fs, "20", content(0)).await;
        fs.forget(inode, 1);
        fs.release(handle).await.and(fs.sync_all().await).unwrap()
    });
    world.remove_files(&mount, 20..21);
    world.pass(5 * SECOND);
    world.reconnect();
    world.pass(5 * SECOND);
    world.harm(victim, |disk| disk.cut_in_half(Files::Index));
    world.start_nodes();
    let is_rebuilding = |world: &World| world.disks[&victim].has_file("damaged-elements.redb");
    world.pass(SECOND / 10);
    assert!(is_rebuilding(&world), "the damage has gone unnoticed");
    world.pass(15 * SECOND);
    assert!(world.element_bytes() > stored, "no element has come late");
    assert!(!is_rebuilding(&world));
    world.assert_reads(0..20);
}

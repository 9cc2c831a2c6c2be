//! Raising the level: what refuses it, what may cut it short, and what it keeps out afterwards.

use std::time::Duration;

use casfs_fs::{Durability, VolumeOptions};
use casfs_protocol::level::{Level, Obstacle};
use casfs_protocol::{Inode, LayoutChoices, NodeId};

use crate::harness::mount::{Mount, create, read};
use crate::harness::world::World;

const DATA: &[u8] = b"kept";

fn unstarted() -> World {
    World::new(LayoutChoices { block_bytes: Some(4096), ..Default::default() }.resolve(4).unwrap(), 4)
}

/// Four new programs at level 1, with a synced file and the mount that wrote it.
fn at_level_one() -> (World, Mount) {
    let mut world = unstarted();
    world.begin_at_level_one();
    world.start_nodes();
    let mount = world.mount();
    world.on(&mount, async |fs| {
        fs.sync(create(&fs, "f", DATA.into()).await.1, Durability::All).await.unwrap()
    });
    (world, mount)
}

fn marked(world: &World) -> usize {
    world.node_ids().into_iter().filter(|&node| world.is_marked(node)).count()
}

#[test]
fn all_that_is_old_or_down_is_named_and_every_node_can_still_go_back() {
    let (mut world, _new_mount) = at_level_one();
    world.new_mounts_are_old = true;
    let old_mount = world.mount_with(VolumeOptions { label: "old".into(), ..Default::default() });
    assert_eq!(read(&mut world, &old_mount), DATA);
    let leader = world.leader().0;
    let old = (1..=3).map(NodeId).find(|&node| node != leader).unwrap();
    world.install(old, true);
    world.start_nodes();
    world.crash_node(NodeId(4), false);

    let obstacles = world.upgrade().unwrap_err();
    let [Obstacle::OldNode(node, _), Obstacle::SilentNode(NodeId(4)), Obstacle::OldMount(mount, version)] =
        &obstacles[..]
    else {
        panic!("{obstacles:?}");
    };
    assert_eq!((*node, mount.label.as_deref(), &**version), (old, Some("old"), "0.1.0"));

    // Starting the old program checks the folder.
    world.node_ids().into_iter().for_each(|node| world.install(node, true));
    world.start_nodes();
    world.await_health();
    assert_eq!((world.versions().level(), marked(&world)), (Some(Level::ONE), 0));
}

#[test]
fn an_old_mount_that_has_gone_silent_counts_until_it_is_expelled() {
    let (mut world, other) = at_level_one();
    world.new_mounts_are_old = true;
    let old_mount = world.mount();
    read(&mut world, &old_mount);
    world.isolate(old_mount.address, (true, true));
    world.pass(Duration::from_secs(30));
    assert!(matches!(world.upgrade().unwrap_err()[..], [Obstacle::OldMount(..)]));
    world.expel(&old_mount, &other);
    assert_eq!(world.upgrade(), Ok(Level::NEWEST));

    // It cannot register again.
    world.reconnect();
    let call = world.begin(&old_mount, async |fs| fs.attr(Inode::ROOT).await);
    world.pass(Duration::from_secs(20));
    assert!(!call.is_finished() && world.leader().1.clients == 1);
}

#[test]
fn a_mount_that_a_new_leader_has_not_heard_from_is_named_and_not_waited_out() {
    for seconds_since_failover in [0, 4, 8] {
        let (mut world, _mount) = at_level_one();
        world.new_mounts_are_old = true;
        let old_mount = world.mount();
        read(&mut world, &old_mount);
        world.isolate(old_mount.address, (true, true));
        let leader = world.leader().0;
        world.crash_node(leader, false);
        world.start_nodes();
        world.pass(Duration::from_secs(2 + seconds_since_failover));
        assert!(matches!(world.upgrade().unwrap_err()[..], [Obstacle::UnknownMount(_)]));
        assert_eq!(marked(&world), 0);
    }
}

#[test]
fn a_power_cut_at_any_write_of_an_upgrade_leaves_a_cluster_that_can_finish_it() {
    let mut cut_short = [0; 2];
    for (victims, writes) in (0..3).flat_map(|victims| (1..80).map(move |writes| (victims, writes))) {
        let (mut world, mount) = at_level_one();
        world.pass(Duration::from_secs(3));
        let (leader, nodes) = (world.leader().0, world.node_ids());
        // The leader, the others, or all.
        let is_victim = |node: &&NodeId| victims == 2 || (**node == leader) == (victims == 0);
        nodes.iter().filter(is_victim).for_each(|node| world.disks[node].0.lock().fuse = Some(writes));
        let (task, hosts) = (world.begin_upgrade(), world.hosts.len());
        while !task.is_finished() && world.hosts.len() == hosts {
            world.step();
        }
        task.abort();
        nodes.iter().for_each(|&node| world.crash_node(node, true));
        world.start_nodes();
        assert_eq!(read(&mut world, &mount), DATA);
        world.await_health();
        let versions = world.versions();
        cut_short[0] += u32::from(versions.is_half_upgraded());
        cut_short[1] += u32::from(versions.level() == Some(Level::NEWEST));

        assert_eq!(world.upgrade(), Ok(Level::NEWEST));
        world.assert_upgraded();
        assert_eq!(world.leader().1.epoch.0, 0, "the mount was expelled");
    }
    assert!(cut_short.iter().all(|&count| count > 0), "cuts before and after the entry: {cut_short:?}");
}

#[test]
fn an_old_mount_that_comes_during_an_upgrade_either_stops_it_before_any_mark_or_is_told_why() {
    let mut outcomes = [0; 2];
    for lead_steps in -30..30_i32 {
        let (mut world, _mount) = at_level_one();
        world.new_mounts_are_old = true;
        let pause = Duration::from_millis(10) * lead_steps.unsigned_abs();
        let start_mount = |world: &mut World| {
            let work = async |fs: casfs_fs::Volume| (fs.attr(Inode::ROOT).await.unwrap(), fs);
            world.spawn_mount(VolumeOptions::default(), work).1
        };
        let (upgrade, mounted) = if lead_steps < 0 {
            let mounted = start_mount(&mut world);
            world.pass(pause);
            (world.begin_upgrade(), mounted)
        } else {
            let upgrade = world.begin_upgrade();
            world.pass(pause);
            (upgrade, start_mount(&mut world))
        };
        let is_upgraded = world.finish(upgrade).is_ok();
        world.pass(Duration::from_secs(3));
        let seen = (mounted.is_finished(), world.refused_mounts.next(), marked(&world));
        assert_eq!(seen, if is_upgraded { (false, 1, 4) } else { (true, 0, 0) }, "{lead_steps}");
        outcomes[usize::from(is_upgraded)] += 1;
    }
    assert!(outcomes.iter().all(|&count| count > 0), "{outcomes:?}");
}

#[test]
fn a_node_that_steps_back_during_an_upgrade_stops_it_and_goes_on_serving() {
    let mut half_upgraded = 0;
    // The gap is one step wide, and where it lies differs from run to run.
    for (tries, steps) in (0..20).cycle().enumerate().take(400) {
        if tries >= 20 && half_upgraded > 0 {
            break;
        }
        let (mut world, mount) = at_level_one();
        let follower = NodeId(world.leader().0.0 % 4 + 1);
        let task = world.begin_upgrade();
        world.pass(Duration::from_millis(10) * steps);
        if world.is_marked(follower) {
            continue;
        }
        world.install(follower, true);
        world.start_nodes();
        assert!(world.finish(task).is_err());
        world.await_health();
        assert_eq!((read(&mut world, &mount), world.versions().level()), (DATA.into(), Some(Level::ONE)));
        half_upgraded += u32::from(world.versions().is_half_upgraded());
    }
    assert!(half_upgraded > 0, "it never stepped back between the check and its mark");
}

#[test]
fn a_node_that_is_added_during_an_upgrade_never_makes_it_fail_half_way() {
    for steps in 0..20 {
        let (mut world, _mount) = at_level_one();
        let upgrade = world.begin_upgrade();
        world.pass(Duration::from_millis(10) * steps);
        world.change(true, Some(NodeId(1)), &[]);
        let is_upgraded = world.finish(upgrade).is_ok();
        world.await_health();
        if is_upgraded { world.assert_upgraded() } else { assert_eq!(marked(&world), 0) }
    }
}

#[test]
fn an_old_node_that_was_removed_while_it_was_down_still_finds_that_out() {
    let (mut world, _mount) = at_level_one();
    world.install(NodeId(4), true);
    world.pass(Duration::from_secs(4));
    world.change(true, Some(NodeId(4)), &[NodeId(4)]);
    world.await_health();
    assert_eq!(world.upgrade(), Ok(Level::NEWEST));
    world.start_nodes();
    world.pass(Duration::from_secs(10));
    assert!(matches!(world.stopped[..], [(NodeId(4), casfs_node::NodeError::Retired(_))]));
}

#[test]
fn a_new_node_that_is_marked_too_early_leaves_the_level_alone() {
    let (mut world, _mount) = at_level_one();
    world.format_of_new_folders = Level::NEWEST;
    world.change(true, None, &[]);
    world.install(NodeId(1), true);
    world.start_nodes();
    world.await_health();
    assert_eq!(world.versions().level(), Some(Level::ONE));
}

#[test]
fn a_node_whose_settings_are_of_level_one_is_marked_before_it_joins() {
    let (mut world, _mount) = at_level_one();
    assert_eq!(world.upgrade(), Ok(Level::NEWEST));
    world.change(true, Some(NodeId(1)), &[]);
    world.await_health();
    world.assert_upgraded();
}

#[test]
fn old_settings_that_are_put_back_are_marked_again() {
    let (mut world, _mount) = at_level_one();
    assert_eq!(world.upgrade(), Ok(Level::NEWEST));
    world.crash_node(NodeId(2), true);
    world.network.0.lock().formats.insert(NodeId(2), Level::ONE);
    world.start_nodes();
    world.await_health();
    world.assert_upgraded();
}

#[test]
fn a_new_cluster_starts_at_the_newest_level_whenever_its_nodes_crash() {
    for writes in (1..120).step_by(3) {
        let mut world = unstarted();
        world.start_nodes();
        world.disks.values().for_each(|disk| disk.0.lock().fuse = Some(writes));
        world.pass(Duration::from_secs(3));
        world.node_ids().into_iter().for_each(|node| world.crash_node(node, true));
        world.start_nodes();
        world.await_health();
        world.assert_upgraded();
        // The leader has nothing to do, or it would name the node that is down.
        world.crash_node(NodeId(4), false);
        assert_eq!(world.upgrade(), Ok(Level::NEWEST));
    }
}

//! The faults that cost a node something it had stored, and the disks that names fill.

use std::time::Duration;

use casfs_fs::{Error, VolumeOptions};
use casfs_protocol::NodeId;
use rand::{random_bool, random_range};

use super::faults::pick;
use crate::harness::disk::{Backup, Files};
use crate::harness::mount::fill_with_names;
use crate::harness::network::Address;
use crate::harness::world::World;

/// Long enough for a node's witnesses to hear from it after a partition, and to sync what they have heard.
const WITNESS_TIME: Duration = Duration::from_secs(7);

/// Damages some of the victim's files, and returns how, unless there was nothing to damage. Old programs
/// know no way back from damage to anything but elements.
pub(super) fn damage(world: &mut World, victim: NodeId, has_old_nodes: bool) -> Option<&'static str> {
    let disk = world.disks.get(&victim)?.clone();
    world.harmed.insert(victim);
    let files = if has_old_nodes { Files::ElementLog } else { pick(&Files::ALL) };
    let is_log = matches!(files, Files::ElementLog | Files::RaftLog);
    // A restart meets the damage in a log's tail, and in pages that were cached.
    if random_bool(0.5) {
        world.crash_node(victim, random_bool(0.3));
    }
    match random_range(0..10) {
        0..3 if is_log => disk.rot_last_commit(files).then_some("rot in a last commit"),
        0..3 => {
            world.crash_node(victim, false);
            if random_bool(0.5) { disk.cut_in_half(files) } else { disk.delete(files) }
                .then_some("cut or deleted table")
        }
        _ => disk.rot(files, pick(&[1, 20, 200])).then_some(match files {
            Files::ElementLog => "rot in the element log",
            Files::Index => "rot in the index",
            Files::RaftLog => "rot in the Raft log",
            Files::Namespace => "rot in the namespace",
            Files::Checks => "rot in checksums and marks",
        }),
    }
}

/// Takes a node back to an old copy of its folder. All nodes must be running, on links that work.
pub(super) fn go_back(world: &mut World, victim: NodeId, backup: &Backup) {
    world.pass(WITNESS_TIME);
    // What a node does in its last moments, its witnesses may never hear of.
    let mounts = world.hosts.iter_mut().filter(|(address, _)| matches!(address, Address::Mount(1..)));
    mounts.for_each(|(_, host)| host.paused = true);
    world.pass(Duration::from_millis(1500));
    if world.disks.contains_key(&victim) {
        world.harmed.insert(victim);
        world.crash_node(victim, false);
        world.disks[&victim].restore(backup);
    }
    world.reconnect();
    world.start_nodes();
}

/// Shrinks all disks, and has a mount add names until it is refused. Returns whether it was.
pub(super) fn fill_disks_with_names(world: &mut World) -> bool {
    let stops = world.stopped.len();
    for (node, disk) in &world.disks {
        let mut platter = disk.0.lock();
        platter.reported_free_bytes = None;
        (platter.capacity_bytes, platter.filesystem) =
            (Some(platter.used_bytes() * 4 / 3 + (4 << 20)), node.0.into());
    }
    world.pass(Duration::from_secs(2));
    let (_, task) = world.spawn_mount(VolumeOptions::default(), async |volume| {
        (fill_with_names(&volume).await.1, volume.shut_down().await).0
    });
    let refusal = world.finish(task);
    let lacked_room = |(_, why): &&(_, casfs_node::NodeError)| why.remedy() == Some(casfs_node::Remedy::Room);
    assert_eq!(world.stopped[stops..].iter().filter(lacked_room).count(), 0, "names have stopped a node");
    world.disks.values().for_each(|disk| disk.0.lock().capacity_bytes = None);
    refusal == Error::Full
}

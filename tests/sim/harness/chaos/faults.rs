//! The faults that a seed chooses from.
//!
//! Any number of nodes may be down or cut off. But only one at a time, the victim, loses what it had
//! stored, since that is all that every layout promises to survive. A node that is healed around drops what it had
//! too, so a seed has either that or victims.

use std::collections::BTreeMap;
use std::time::Duration;

use casfs_net::admin::Leader;
use casfs_protocol::{ChangeError, LayoutChoices, NodeId, Reshape, health};
use futures::FutureExt;
use rand::seq::IndexedRandom;
use rand::{random_bool, random_range};
use tokio::task::JoinHandle;

use super::harm;
use crate::harness::admin::claimant;
use crate::harness::disk::{Backup, Fullness};
use crate::harness::network::Address;
use crate::harness::world::World;

const MOST_NODES: usize = 8;

pub(crate) fn pick<T: Copy>(choices: &[T]) -> T {
    *choices.choose(&mut rand::rng()).unwrap()
}

struct Change {
    task: JoinHandle<Result<(), ChangeError>>,
    name: &'static str,
    adds: Option<NodeId>,
    removes: Option<NodeId>,
}

#[derive(Default)]
pub(crate) struct Faults {
    pub(crate) counts: BTreeMap<&'static str, u32>,
    victim: Option<NodeId>,
    /// Whether the victim may have damage that nobody has found yet.
    has_rot: bool,
    pub(super) has_had_rot: bool,
    /// Whether no node runs the old program, or ever will again.
    pub(super) are_all_nodes_new: bool,
    /// An old copy of a node's folder, to start it from later.
    backup: Option<(NodeId, Backup)>,
    change: Option<Change>,
    /// Nodes that are being drained, or have been.
    leaving: Vec<NodeId>,
    /// The widest layout that has been asked for, and the calls that have asked.
    widest: usize,
    reshapes: Vec<JoinHandle<Option<&'static str>>>,
    /// Whether the cluster may have been told to heal around nodes that are down for a few seconds.
    is_impatient: bool,
}

impl Faults {
    pub(crate) fn count(&mut self, fault: &'static str) {
        tracing::debug!(target: "casfs_sim", fault, victim = ?self.victim, "injected");
        *self.counts.entry(fault).or_default() += 1;
    }

    /// Injects one random fault. If it is for a mount, it hits `mount`, which must be running.
    pub(crate) fn inject(&mut self, world: &mut World, mount: Address) {
        self.conclude_change(world, false);
        let node = pick(&world.node_ids());
        let anyone = if random_bool(0.5) { Address::Node(node) } else { mount };
        let transient = [
            "node crash",
            "power cut",
            "blackout",
            "pause",
            "isolation",
            "partition",
            "lossy links",
            "closed port",
            "narrow link",
        ];
        let fault = if random_bool(0.6) {
            pick(&transient)
        } else {
            pick(&[
                "damage",
                "damage",
                "damage",
                "backup",
                "failed sync",
                "full disk",
                "members",
                "members",
                "layout",
                "layout",
                "long outage",
                "long outage",
            ])
        };
        match fault {
            "node crash" => world.crash_node(node, false),
            "power cut" => world.disks[&node].0.lock().fuse = Some(random_range(1..12)),
            "blackout" => world.node_ids().into_iter().for_each(|node| world.crash_node(node, true)),
            "pause" => _ = world.hosts.entry(anyone).and_modify(|host| host.paused = true),
            "isolation" => world.isolate(anyone, pick(&[(true, true), (true, false), (false, true)])),
            "partition" => {
                let cut = world.node_ids().into_iter().filter(|_| random_bool(0.5)).map(Address::Node);
                let links = cut.map(|other| if random_bool(0.7) { (anyone, other) } else { (other, anyone) });
                world.network.0.lock().blocked.extend(links);
            }
            "closed port" => {
                let share = pick(&[0.3, 0.7, 1.0]);
                world.deafen(node, |_| random_bool(share));
            }
            "lossy links" => {
                let mut switch = world.network.0.lock();
                (switch.slow_share, switch.break_share) = (pick(&[0.02, 0.2]), pick(&[0.0, 0.01, 0.05]));
            }
            "full disk" => {
                let (share, fullness) = (pick(&[0.0, 0.3, 1.0]), pick(&[Fullness::Nearly, Fullness::Wholly]));
                let full = world.disks.iter().filter(|&(&other, _)| other == node || random_bool(share));
                full.for_each(|(_, disk)| disk.0.lock().fullness = fullness);
            }
            "narrow link" => _ = world.network.0.lock().bandwidths.insert(anyone, pick(&[2e4, 2e5, 2e6])),
            "failed sync" => {
                return world.disks[&node].0.lock().fails_a_sync_of =
                    Some(pick(&[".log", ".log", ".redb", ".sums"]));
            }
            "layout" => return self.reshape(world),
            "long outage" => return self.outlast_patience(world, node),
            "backup" | "damage" if self.is_impatient => return,
            "backup" => {
                // A node that has yet to join would come back as another.
                let victim = self.victim.unwrap_or(node);
                let disk =
                    world.disks.get(&victim).filter(|_| self.are_all_nodes_new && world.is_founder(victim));
                return self.backup = disk.map(|disk| (victim, disk.back_up()));
            }
            "damage" => {
                let victim = *self.victim.get_or_insert(node);
                let Some(harm) = harm::damage(world, victim, !self.are_all_nodes_new) else { return };
                (self.has_rot, self.has_had_rot) = (true, true);
                return self.count(harm);
            }
            _ => return self.change_members(world, node),
        }
        self.count(fault);
    }

    /// Asks for another layout, in which one node may be lost too. Asking for the first one turns a change around.
    fn reshape(&mut self, world: &mut World) {
        let staying = world.node_ids().into_iter().filter(|node| !self.leaving.contains(node)).count();
        if self.change.is_some() || !self.are_all_nodes_new {
            return;
        }
        let width = random_range(3..=staying as u16);
        let tolerate = if width >= 5 && random_bool(0.3) { 2 } else { 1 };
        let k = random_range(1..=width - 2 * tolerate);
        let choices =
            LayoutChoices { width: Some(width), k: Some(k), tolerate: Some(tolerate), ..world.layout.into() };
        let Ok(layout) = choices.resolve(staying) else { return };
        self.widest = self.widest.max(layout.n());
        let layout = if random_bool(0.25) { world.layout } else { layout };
        self.reshapes.push(world.as_admin(async move |transport| {
            let map = Leader::new(transport.clone(), claimant(&transport).await)
                .reshape(Reshape::Layout(layout))
                .await
                .ok()?;
            map.next_layout().map(|_| "layout changed")
        }));
    }

    /// Keeps `node` away for longer than the cluster waits for it. Other nodes that stay down meet the same fate.
    fn outlast_patience(&mut self, world: &mut World, node: NodeId) {
        let has_victim = self.victim.is_some() || self.backup.is_some();
        if has_victim || !self.are_all_nodes_new || world.node_ids().len() <= world.layout.n() {
            return;
        }
        self.is_impatient = true;
        self.reshapes.push(world.as_admin(async move |transport| {
            let mut leader = Leader::new(transport.clone(), claimant(&transport).await);
            let _ = leader.reshape(Reshape::HealAfter(Some(Duration::from_secs(5)))).await;
            None
        }));
        if random_bool(0.5) {
            world.crash_node(node, true)
        } else {
            world.isolate(Address::Node(node), (true, true))
        }
        for _ in 0..15 {
            world.pass(Duration::from_secs(1));
            if health::newest_map(&world.statuses()).is_some_and(|map| map.is_absent(node)) {
                return self.count("healed around");
            }
        }
    }

    pub(crate) fn conclude_reshapes(&mut self, world: &mut World) {
        for task in std::mem::take(&mut self.reshapes) {
            world.finish(task).into_iter().for_each(|change| self.count(change));
        }
    }

    fn change_members(&mut self, world: &mut World, node: NodeId) {
        if self.change.is_some() {
            return;
        }
        let staying = world.node_ids().into_iter().filter(|node| !self.leaving.contains(node)).count();
        let has_spare = staying > world.layout.n().max(self.widest);
        let name = pick(&["added", "drained", "given up"][..if self.is_impatient { 2 } else { 3 }]);
        let adds = name == "added" || !has_spare || random_bool(0.5);
        let target = if name == "given up" { self.victim.unwrap_or(node) } else { node };
        if adds && world.node_ids().len() >= MOST_NODES
            || !world.disks.contains_key(&target)
            || self.leaving.contains(&target)
        {
            return;
        }
        let lost = (name == "given up").then_some(target);
        if let Some(lost) = lost {
            (self.victim, self.backup) = (Some(lost), None);
            if random_bool(0.7) {
                world.wipe(lost);
                self.count("wiped");
            } else {
                // The node keeps serving mounts with its old map, until it learns that it was removed.
                let links =
                    world.node_ids().into_iter().map(|other| (Address::Node(lost), Address::Node(other)));
                world.network.0.lock().blocked.extend(links.flat_map(|(from, to)| [(from, to), (to, from)]));
            }
        }
        let removes = (name != "added").then_some(target);
        tracing::debug!(target: "casfs_sim", name, adds, ?removes, "changing the members");
        let task = world.begin_change(adds, removes, lost.as_slice());
        self.change = Some(Change { task, name, adds: adds.then_some(world.newest), removes });
    }

    pub(crate) fn conclude_change(&mut self, world: &mut World, waits: bool) {
        let Some(Change { task, name, adds, removes }) =
            self.change.take_if(|change| waits || change.task.is_finished())
        else {
            return;
        };
        match if waits { world.finish(task) } else { task.now_or_never().unwrap().unwrap() } {
            Ok(()) => self.count(name),
            Err(refusal) => panic!("{name} {adds:?} {removes:?}: {refusal}"),
        }
        self.leaving.extend(removes);
        self.has_rot &= name != "given up";
    }

    /// Ends all transient faults. Once the cluster is healthy too, another node may become the victim.
    pub(crate) fn heal(&mut self, world: &mut World) {
        world.reconnect();
        for mut platter in world.disks.values().map(|disk| disk.0.lock()) {
            (platter.fullness, platter.fails_a_sync_of) = (Fullness::Roomy, None);
            (0..std::mem::take(&mut platter.failed_syncs)).for_each(|_| self.count("failed sync"));
        }
        world.start_nodes();
        {
            let mut switch = world.network.0.lock();
            (switch.slow_share, switch.break_share) = (0.0, 0.0);
            switch.bandwidths.clear();
        }
        world.compare_voters();
        if let Some((node, backup)) = self.backup.take()
            && self.change.is_none()
            && *self.victim.get_or_insert(node) == node
        {
            world.calm_down();
            harm::go_back(world, node, &backup);
            (self.has_rot, self.has_had_rot) = (true, true);
            self.count("old copy");
        }
        self.conclude_change(world, false);
        if self.victim.is_some()
            && !self.has_rot
            && self.change.is_none()
            && world.health().problems.is_empty()
        {
            self.victim = None;
        }
    }
}

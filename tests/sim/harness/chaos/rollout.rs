//! A seeded run's way from level 1 to the newest, in the middle of its faults.

use std::time::Duration;

use casfs_protocol::health::Problem;
use casfs_protocol::level::{Level, Obstacle};
use futures::FutureExt;
use rand::random_bool;
use tokio::task::JoinHandle;

use super::faults::{Faults, pick};
use crate::harness::levels::Upgraded;
use crate::harness::network::Address;
use crate::harness::world::World;

pub(crate) enum Rollout {
    /// Nodes go back and forth between the two programs, and mounts run either.
    Mixed,
    /// The administrator has begun to replace the last old programs, and runs the upgrade again and again.
    Raising(JoinHandle<Upgraded>),
    Done,
}

fn replace_old_programs(world: &mut World) {
    for node in world.node_ids() {
        if world.runs_old(Address::Node(node)) {
            world.install(node, false);
            world.start_node(node);
        }
    }
}

impl Rollout {
    /// Picks the cluster's first level and its first programs.
    pub(crate) fn new(world: &mut World) -> Self {
        if random_bool(0.3) {
            return Self::Done;
        }
        world.begin_at_level_one();
        let old_share = pick(&[0.0, 0.5, 1.0]);
        world.node_ids().into_iter().for_each(|node| world.install(node, random_bool(old_share)));
        Self::Mixed
    }

    /// Takes one step, unless the level has risen.
    pub(crate) fn step(&mut self, world: &mut World, faults: &mut Faults) {
        if matches!(self, Self::Mixed) && random_bool(0.4) {
            return self.begin_raising(world);
        }
        // A node may step back even while the upgrade runs, as long as its folder lets it.
        let node = pick(&world.node_ids());
        let to_old = !world.runs_old(Address::Node(node));
        if !matches!(self, Self::Done) && !world.is_marked(node) {
            world.install(node, to_old);
            world.start_node(node);
            faults.count(if to_old { "node stepped back" } else { "node taken over" });
        }
    }

    /// Rot in a last commit looks like an old copy of the folder, and an old leader takes no such voter back.
    pub(crate) fn help_a_forgetful_voter(world: &mut World) {
        let leader = world.leader().0;
        if world.runs_old(Address::Node(leader))
            && world.statuses().values().any(|status| status.profile.loss_generation > 0)
        {
            world.pass(Duration::from_secs(10));
            if world.health().problems.iter().any(|problem| matches!(problem, Problem::Astray(_))) {
                replace_old_programs(world);
            }
        }
    }

    pub(crate) fn begin_raising(&mut self, world: &mut World) {
        replace_old_programs(world);
        *self = Self::Raising(world.begin_upgrade());
    }

    /// Looks at an upgrade that has ended, and starts another if it was refused. Returns what refused it.
    pub(crate) fn poll(
        &mut self,
        world: &mut World,
        faults: &mut Faults,
        event: &'static str,
    ) -> Vec<Obstacle> {
        let Self::Raising(task) = self else { return Vec::new() };
        match task.now_or_never().map(Result::unwrap) {
            None => Vec::new(),
            Some(Ok(level)) => {
                assert_eq!(level, Level::NEWEST);
                (*self, world.format_of_new_folders) = (Self::Done, level);
                // A node that had yet to join was no obstacle, and may have stepped back meanwhile.
                replace_old_programs(world);
                faults.count(event);
                Vec::new()
            }
            Some(Err(obstacles)) => {
                faults.count("upgrade refused");
                self.begin_raising(world);
                obstacles
            }
        }
    }
}

//! One seed picks a layout, a workload and faults. Safety is checked throughout, and once the faults
//! stop, everything has to finish.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use casfs_fs::VolumeOptions;
use casfs_node::{Flaw, Remedy};
use casfs_protocol::level::Obstacle;
use casfs_protocol::register::Shortcuts;
use casfs_protocol::wire::NodeStatus;
use casfs_protocol::{Algorithm, Inode, LayoutChoices};
use rand::{random_bool, random_range};
use tokio::task::JoinHandle;

use super::faults::{Faults, pick};
use super::history::History;
use super::rollout::Rollout;
use super::workload::{self, BLOCK_BYTES, Worker};
use super::{copies, harm};
use crate::harness::mount::empty;
use crate::harness::network::Address;
use crate::harness::world::{TIMEOUT, World};

const FAULTY_TIME: Duration = Duration::from_secs(12);

/// How long a crash may be put off, to come at a chosen moment.
const CRASH_WAIT: Duration = Duration::from_secs(2);

pub(crate) struct Run {
    world: World,
    history: History,
    /// For the workers on new mounts, and for those on old ones.
    stop: Arc<AtomicBool>,
    stop_old: Arc<AtomicBool>,
    workers: BTreeMap<Address, (u32, JoinHandle<()>)>,
    /// Workers on old mounts that have been told to unmount.
    retiring: BTreeMap<Address, (u32, JoinHandle<()>)>,
    started_workers: u32,
    rollout: Rollout,
    faults: Faults,
    /// Whether there are snapshots, clones and a quota, once the level allows.
    has_copies: bool,
}

impl Run {
    pub(crate) fn new(flaw: &str) -> Self {
        let (nodes, n, f) = pick(&[(3, 3, 1), (4, 4, 1), (5, 5, 2), (6, 6, 1), (6, 6, 1), (7, 5, 1)]);
        // CCOAS is left out: it may stall under these faults, as the paper says.
        let algorithm = pick(&[
            Algorithm::Casgc,
            Algorithm::Casgc,
            Algorithm::Casgc,
            Algorithm::Cas,
            Algorithm::Abd,
            Algorithm::Ldr,
        ]);
        let delta = (algorithm == Algorithm::Casgc).then(|| random_range(0..3));
        let block_bytes = Some(BLOCK_BYTES as u64);
        let choices = LayoutChoices {
            algorithm: Some(algorithm),
            width: Some(n),
            tolerate: Some(f),
            k: None,
            delta,
            block_bytes,
        };
        let mut world = World::new(choices.resolve(nodes.into()).unwrap(), nodes);
        world.drift = pick(&[0.0, 0.02]);
        let cache_bytes = pick(&[0, 1 << 20]);
        // Just above its reserve, a voter checkpoints, purges and repacks whenever it rests, and so sends snapshots.
        let free_bytes = pick(&[None, Some(600 << 20)]);
        for mut platter in world.disks.values().map(|disk| disk.0.lock()) {
            (platter.cache_bytes, platter.reported_free_bytes) = (cache_bytes, free_bytes);
        }
        match flaw {
            "" => {}
            "no-fsync" => {
                world.disks.values().for_each(|disk| disk.0.lock().ignores_syncs_of = Some("elements-"))
            }

            "careless-cut" => Flaw::CutWaitsForNobody.plant(),
            "careless-freeing" => Flaw::FreesWhatIsShared.plant(),
            other => panic!("unknown flaw {other}"),
        }
        let rollout = Rollout::new(&mut world);
        world.start_nodes();
        let (_, founding) = world.spawn_mount(VolumeOptions::default(), workload::create_files);
        world.finish(founding);
        Self {
            world,
            history: History::default(),
            stop: Arc::default(),
            workers: BTreeMap::new(),
            stop_old: Arc::default(),
            retiring: BTreeMap::new(),
            started_workers: 0,
            rollout,
            faults: Faults::default(),
            has_copies: random_bool(0.8),
        }
    }

    fn start_worker(&mut self) {
        self.started_workers += 1;
        let is_old = matches!(self.rollout, Rollout::Mixed) && random_bool(0.4);
        let stop = if is_old { &self.stop_old } else { &self.stop };
        let (id, history, stop) = (self.started_workers, self.history.clone(), stop.clone());
        self.world.new_mounts_are_old = is_old;
        let shortcuts = Shortcuts {
            skip_query: random_bool(0.8),
            skip_finalize: random_bool(0.8),
            fetch_least: random_bool(0.8),
            fill_at_once: random_bool(0.8),
            roll_forward: true,
        };
        let read_only = id % 3 == 0 && random_bool(0.5);
        let options = VolumeOptions {
            cache_bytes: pick(&[8 << 10, 1 << 20]),
            inode_cache_bytes: pick(&[1000, 1 << 20]),
            shortcuts,
            read_only,
            ..Default::default()
        };
        let makes_copies = self.has_copies;
        let (address, task) = self.world.spawn_mount(options, move |volume| {
            Worker::new(volume, id, history).work(stop, read_only, makes_copies)
        });
        self.workers.insert(address, (id, task));
        self.world.new_mounts_are_old = false;
        if is_old {
            self.faults.count("old mount");
        }
    }

    fn kill_worker(&mut self, mount: Address, id: u32) {
        self.world.crash(mount);
        self.history.end_write(id);
        self.history.shared_file.lock().note_failure(id);
    }

    /// Follows the upgrade. Once it has begun, old mounts make way for new ones.
    fn follow_rollout(&mut self, event: &'static str) -> Vec<Obstacle> {
        let obstacles = self.rollout.poll(&mut self.world, &mut self.faults, event);
        if !matches!(self.rollout, Rollout::Mixed) && !self.stop_old.swap(true, Relaxed) {
            self.retiring = self.workers.extract_if(.., |&mount, _| self.world.runs_old(mount)).collect();
            (0..self.retiring.len()).for_each(|_| self.start_worker());
        }
        obstacles
    }

    /// Raises the level, if the faults have kept it down so far.
    fn finish_rollout(&mut self) {
        let (deadline, mut refusals) = (self.world.elapsed + TIMEOUT, Vec::new());
        while matches!(self.rollout, Rollout::Raising(_)) {
            self.world.pass(Duration::from_millis(200));
            let obstacles = self.follow_rollout("level raised afterwards");
            refusals.extend(obstacles.clone());
            assert!(self.world.elapsed < deadline, "the level does not rise: {refusals:?}");
            // An old mount that has died is forgotten after ten minutes, or ten seconds after a failover.
            if obstacles.iter().any(|obstacle| matches!(obstacle, Obstacle::OldMount(..))) {
                let leader = self.world.leader().0;
                self.world.crash_node(leader, false);
                self.world.start_nodes();
                // Another failover would start that wait again, and live mounts wait with it.
                self.world.pass(Duration::from_secs(15));
            }
        }
        // Those that were not registered when the level rose wait for ever.
        for (mount, (id, task)) in std::mem::take(&mut self.retiring) {
            if task.is_finished() { self.world.finish(task) } else { self.kill_worker(mount, id) }
        }
    }

    fn inject(&mut self) {
        if random_bool(0.35) {
            self.rollout.step(&mut self.world, &mut self.faults);
        }
        self.follow_rollout("level raised amid faults");
        // While the upgrade runs, a node may still step back.
        self.faults.are_all_nodes_new = matches!(self.rollout, Rollout::Done);
        let mount = pick(&self.workers.keys().copied().collect::<Vec<_>>());
        if random_bool(0.8) {
            return self.faults.inject(&mut self.world, mount);
        }
        let (id, task) = self.workers.remove(&mount).unwrap();
        match random_range(0..3) {
            0 => {}
            // Right after a sync, its finalizes may still be unsent.
            1 => {
                if self.await_increase(|history| history.confirmed_of(id)) {
                    self.faults.count("crash after a sync");
                }
            }
            _ => self.cut_from_the_leader_in_a_burst(mount, id),
        }
        assert!(!task.is_finished(), "a mount has failed");
        self.kill_worker(mount, id);
        self.start_worker();
        self.faults.count("mount crash");
    }

    /// Steps until `count` rises, and returns whether it did so in time.
    fn await_increase(&mut self, count: impl Fn(&History) -> usize) -> bool {
        let (before, deadline) = (count(&self.history), self.world.elapsed + CRASH_WAIT);
        while count(&self.history) == before && self.world.elapsed < deadline {
            self.world.step();
        }
        count(&self.history) > before
    }

    /// Lets the mount write the blocks of its next changes to the shared file, but not commit them.
    fn cut_from_the_leader_in_a_burst(&mut self, mount: Address, id: u32) {
        let leader = self.world.statuses().into_iter().find(|(_, status)| status.leading.is_some());
        if let Some((leader, _)) = leader
            && self.await_increase(|history| history.shared_file.lock().changes_of(id))
        {
            self.world.network.0.lock().severed.insert((mount, Address::Node(leader)));
            self.world.pass(Duration::from_millis(random_range(0..400)));
            self.faults.count("crash before a commit");
        }
    }

    fn heal(&mut self) {
        self.faults.heal(&mut self.world);
    }

    fn delete_everything(&mut self) {
        // The next leader expels the mounts that have died, so their pins and their unmapped blocks go.
        let leader = self.world.leader().0;
        self.world.crash_node(leader, false);
        self.world.start_nodes();
        let task = self.world.as_admin(copies::clear_up);
        self.world.finish(task);
        let (_, task) = self.world.spawn_mount(VolumeOptions::default(), async |volume| {
            empty(&volume, Inode::ROOT).await;
            volume.shut_down().await.unwrap();
        });
        self.world.finish(task);
        self.world.await_health();
        self.world.await_emptiness();
        self.faults.count("emptied");
    }

    /// Returns what happened, for the totals.
    pub(crate) fn run(mut self) -> BTreeMap<&'static str, u32> {
        (0..3).for_each(|_| self.start_worker());
        let (history, stop) = (self.history.clone(), self.stop.clone());
        let administrator = self
            .has_copies
            .then(|| self.world.as_admin(|transport| copies::administer(transport, history, stop)));
        while self.world.elapsed < FAULTY_TIME {
            self.world.pass(Duration::from_millis(random_range(200..1500)));
            for _ in 0..random_range(1..5) {
                self.inject();
                self.world.pass(Duration::from_millis(random_range(0..300)));
            }
            // Sometimes for longer than a lease.
            self.world.pass(Duration::from_millis(pick(&[100, 100, 1000, 1000, 3000, 12_000])));
            self.heal();
        }
        self.world.calm_down();
        self.heal();
        if random_bool(0.03) && harm::fill_disks_with_names(&mut self.world) {
            self.faults.count("disks filled by names");
        }
        self.follow_rollout("level raised amid faults");
        [&self.stop, &self.stop_old].into_iter().for_each(|stop| stop.store(true, Relaxed));
        for (_, task) in std::mem::take(&mut self.workers).into_values() {
            self.world.finish(task);
        }
        administrator.into_iter().for_each(|task| self.world.finish(task));
        self.faults.conclude_change(&mut self.world, true);
        self.faults.conclude_reshapes(&mut self.world);
        self.finish_rollout();
        let history = self.history.clone();
        let (_, audit) = self
            .world
            .spawn_mount(VolumeOptions::default(), |volume| Worker::new(volume, 0, history).audit());
        self.world.finish(audit);
        self.history.check();
        let tally = self.history.shared_file.lock().check().unwrap_or_else(|complaint| panic!("{complaint}"));
        self.faults.counts.extend(tally.changes());

        Rollout::help_a_forgetful_voter(&mut self.world);
        self.world.await_health();
        let damaged = if self.faults.has_had_rot { self.world.scrub() } else { 0 };
        let statuses = self.world.assert_heals();
        if matches!(self.rollout, Rollout::Done) {
            self.world.assert_upgraded();
        } else {
            assert!(
                self.world.disks.values().all(|disk| disk.newest_row_version() == 1),
                "a node cannot go back"
            );
        }

        self.faults.counts.extend(self.history.copies.lock().counts.clone());
        if random_bool(0.2) {
            self.delete_everything();
        }

        let total = |part: fn(&NodeStatus) -> u64| statuses.values().map(part).sum::<u64>() as u32;
        let ([writes, reads], switch) = (self.history.counts(), self.world.network.0.lock());
        let stops =
            |remedy| self.world.stopped.iter().filter(|(_, why)| why.remedy() == Some(remedy)).count() as u32;
        self.faults.counts.extend([
            ("synced writes", writes as u32),
            ("reads", reads as u32),
            ("rollbacks of the shared file", tally.rollbacks),
            ("expulsions", total(|status| status.leading.as_ref().map_or(0, |leading| leading.epoch.0))),
            ("torn writes", self.world.torn),
            ("broken streams", switch.broken_streams),
            ("restored elements", total(|status| status.repair.restored_blocks)),
            ("data-loss generations", total(|status| status.profile.loss_generation.into())),
            ("scrubbed out", damaged as u32),
            ("stops on a full disk", stops(Remedy::Room)),
            ("restarts after damage", stops(Remedy::Restart)),
            ("agreements of voters", self.world.agreements),
            ("settled for a reader", self.world.settled.next() as u32),
            ("trace", switch.trace),
        ]);
        self.faults.counts
    }
}

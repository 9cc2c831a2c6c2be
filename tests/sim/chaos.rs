//! One seed picks a layout, a workload and faults. Safety is checked throughout, and once the faults
//! stop, everything has to finish.

use std::collections::BTreeMap;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use casfs_fs::VolumeOptions;
use casfs_node::NodeError;
use casfs_protocol::register::Shortcuts;
use casfs_protocol::wire::NodeStatus;
use casfs_protocol::{Algorithm, LayoutChoices};

use rand::{random_bool, random_range};
use tokio::task::JoinHandle;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::faults::{Faults, pick};
use crate::history::History;
use crate::network::Address;
use crate::workload::{self, CELL_BYTES, Worker};
use crate::world::World;

const FAULTY_TIME: Duration = Duration::from_secs(12);

const SYNC_WAIT: Duration = Duration::from_secs(2);

/// The kinds of fault and of event that a run counts.
const KINDS: usize = 25;

struct Run {
    world: World,
    history: History,
    stop: Arc<AtomicBool>,
    workers: BTreeMap<Address, (u32, JoinHandle<()>)>,
    started_workers: u32,
    faults: Faults,
}

impl Run {
    fn new(flaw: &str) -> Self {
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
        let block_bytes = Some(2 * CELL_BYTES as u64);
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
        match flaw {
            "" => {}
            "no-fsync" => {
                world.disks.values().for_each(|disk| disk.0.lock().ignores_syncs_of = Some("elements"))
            }

            other => panic!("unknown flaw {other}"),
        }
        world.start_nodes();
        let (_, founding) = world.spawn_mount(VolumeOptions::default(), workload::create_files);
        world.finish(founding);
        Self {
            world,
            history: History::default(),
            stop: Arc::default(),
            workers: BTreeMap::new(),
            started_workers: 0,
            faults: Faults::default(),
        }
    }

    fn start_worker(&mut self) {
        self.started_workers += 1;
        let (id, history, stop) = (self.started_workers, self.history.clone(), self.stop.clone());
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
        let (address, task) = self
            .world
            .spawn_mount(options, move |volume| Worker::new(volume, id, history).work(stop, read_only));
        self.workers.insert(address, (id, task));
    }

    fn inject(&mut self) {
        let mount = pick(&self.workers.keys().copied().collect::<Vec<_>>());
        if random_bool(0.85) {
            return self.faults.inject(&mut self.world, mount);
        }
        let (id, task) = self.workers.remove(&mount).unwrap();
        // Right after a sync, its finalizes may still be unsent.
        let (confirmed, deadline) =
            (self.history.confirmed_of(id), self.world.elapsed + pick(&[Duration::ZERO, SYNC_WAIT]));
        while self.history.confirmed_of(id) == confirmed && self.world.elapsed < deadline {
            self.world.step();
        }
        if self.history.confirmed_of(id) > confirmed {
            self.faults.count("crash after a sync");
        }
        assert!(!task.is_finished(), "a mount has failed");
        self.world.crash(mount);
        self.history.end_write(id);
        self.start_worker();
        self.faults.count("mount crash");
    }

    fn heal(&mut self) {
        self.faults.heal(&mut self.world);
    }

    /// Returns what happened, for the totals.
    fn run(mut self) -> BTreeMap<&'static str, u32> {
        (0..3).for_each(|_| self.start_worker());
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
        self.world
            .disks
            .values()
            .for_each(|disk| disk.0.lock().fuse.take_if(|left| *left > 0).map_or((), drop));
        // A node may take a moment to stop over a disk that was full.
        self.world.pass(Duration::from_secs(1));
        self.heal();
        self.stop.store(true, Relaxed);
        for (_, task) in std::mem::take(&mut self.workers).into_values() {
            self.world.finish(task);
        }
        self.faults.conclude_change(&mut self.world, true);
        let history = self.history.clone();
        let (_, audit) = self
            .world
            .spawn_mount(VolumeOptions::default(), |volume| Worker::new(volume, 0, history).audit());
        self.world.finish(audit);
        self.history.check();

        self.world.await_health();
        let damaged = if self.faults.counts.contains_key("bit rot") { self.world.scrub() } else { 0 };
        let statuses = self.world.assert_heals();

        let total = |part: fn(&NodeStatus) -> u64| statuses.values().map(part).sum::<u64>() as u32;
        let ([writes, reads], switch) = (self.history.counts(), self.world.network.0.lock());
        let stopped_full = self.world.stopped.iter().filter(|(_, why)| matches!(why, NodeError::Disk { .. }));
        self.faults.counts.extend([
            ("synced writes", writes as u32),
            ("reads", reads as u32),
            ("expulsions", total(|status| status.leading.as_ref().map_or(0, |leading| leading.epoch.0))),
            ("torn writes", self.world.torn),
            ("broken streams", switch.broken_streams),
            ("restored elements", total(|status| status.repair.restored_blocks)),
            ("lapses", total(|status| status.profile.loss_generation.into())),
            ("scrubbed out", damaged as u32),
            ("stops on a full disk", stopped_full.count() as u32),
            ("settled for a reader", self.world.settled.next() as u32),
            ("trace", switch.trace),
        ]);
        self.faults.counts
    }
}

fn number(variable: &str) -> Option<u64> {
    std::env::var(variable).ok().map(|text| text.parse().unwrap())
}

/// Runs the seed in `CASFS_SEED`. The other tests start this one in processes of its own.
#[test]
fn one_seed() {
    let run = || {
        if let Ok(filter) = std::env::var("CASFS_LOG") {
            let layer = tracing_subscriber::fmt::layer().without_time();
            tracing_subscriber::registry().with(layer.with_filter(filter.parse::<Targets>().unwrap())).init();
        }
        crate::entropy::reseed(number("CASFS_SEED").unwrap_or(0));
        Run::new(&std::env::var("CASFS_FLAW").unwrap_or_default()).run()
    };
    let totals = std::thread::spawn(run).join().expect("the seed has failed");
    println!("\ntotals {}", serde_json::to_string(&totals).unwrap());
}

/// The totals, or else what the failure said.
fn in_a_process(seed: u64, flaw: &str) -> Result<BTreeMap<String, u64>, String> {
    let mut command = Command::new("timeout");
    command.arg("300").arg(std::env::current_exe().unwrap()).args([
        "--exact",
        "chaos::one_seed",
        "--nocapture",
    ]);
    let output = command
        .env("CASFS_SEED", seed.to_string())
        .env("CASFS_FLAW", flaw)
        .env("RUST_BACKTRACE", "0")
        .output()
        .unwrap();
    let [stdout, stderr] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    let totals =
        stdout.lines().find_map(|line| line.strip_prefix("totals ")).filter(|_| !stderr.contains("panicked"));
    totals.map(|json| serde_json::from_str(json).unwrap()).ok_or(stderr)
}

/// `CASFS_FIRST_SEED` and `CASFS_SEEDS` make a soak of this.
#[test]
fn many_seeds_lose_nothing() {
    let (first, mut totals) = (number("CASFS_FIRST_SEED").unwrap_or(1), BTreeMap::<String, u64>::new());
    let mut failed = Vec::new();
    let seeds = parking_lot::Mutex::new(first..first + number("CASFS_SEEDS").unwrap_or(60));
    let work = || {
        let next = || seeds.lock().next();
        let report = |seed, failure: &String| {
            eprintln!("{failure:.600}\nreplay it with: CASFS_SEED={seed} cargo test --test sim one_seed")
        };
        Vec::from_iter(
            std::iter::from_fn(next)
                .map(|seed| (seed, in_a_process(seed, "").inspect_err(|failure| report(seed, failure)))),
        )
    };
    let results: Vec<_> = std::thread::scope(|scope| {
        let workers: Vec<_> =
            (0..std::thread::available_parallelism().unwrap().get()).map(|_| scope.spawn(work)).collect();
        workers.into_iter().flat_map(|worker| worker.join().unwrap()).collect()
    });
    for (seed, result) in results {
        match result {
            Ok(counts) => {
                counts.into_iter().for_each(|(what, count)| *totals.entry(what).or_default() += count)
            }
            Err(_) => failed.push(seed),
        }
    }
    totals.remove("trace");
    println!("{totals:?}");
    assert!(failed.is_empty(), "these seeds have failed: {failed:?}");
    assert!(
        totals.len() == KINDS && totals.values().all(|&count| count > 0),
        "some kind of fault never happened: {totals:?}"
    );
}

#[test]
fn a_seed_replays_exactly() {
    let runs = [7, 7, 8].map(|seed| in_a_process(seed, "").unwrap());
    assert!(runs[0] == runs[1] && runs[0]["trace"] != runs[2]["trace"], "{runs:?}");
}

#[test]
fn a_removed_fsync_is_caught() {
    assert!((1..60).any(|seed| in_a_process(seed, "no-fsync").is_err() && in_a_process(seed, "").is_ok()));
}

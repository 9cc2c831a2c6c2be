//! One seed picks a layout, a workload and faults. Safety is checked throughout, and once the faults
//! stop, everything has to finish.

use std::collections::BTreeMap;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use casfs_fs::VolumeOptions;
use casfs_protocol::register::Shortcuts;
use casfs_protocol::{Algorithm, LayoutChoices};
use rand::seq::IndexedRandom;
use rand::{random_bool, random_range};
use tokio::task::JoinHandle;

use crate::history::History;
use crate::network::Address;
use crate::workload::{self, CELL_BYTES, Worker};
use crate::world::World;

const FAULTY_TIME: Duration = Duration::from_secs(40);

fn pick<T: Copy>(choices: &[T]) -> T {
    *choices.choose(&mut rand::rng()).unwrap()
}

struct Run {
    world: World,
    history: History,
    stop: Arc<AtomicBool>,
    workers: BTreeMap<Address, (u32, JoinHandle<()>)>,
    started_workers: u32,
    faults: BTreeMap<&'static str, u32>,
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
            faults: BTreeMap::new(),
        }
    }

    fn start_worker(&mut self) {
        self.started_workers += 1;
        let (id, history, stop) = (self.started_workers, self.history.clone(), self.stop.clone());
        let shortcuts = Shortcuts {
            skip_query: random_bool(0.8),
            skip_finalize: random_bool(0.8),
            fetch_least: random_bool(0.8),
        };
        let options = VolumeOptions {
            cache_bytes: pick(&[8 << 10, 1 << 20]),
            inode_cache_bytes: pick(&[1000, 1 << 20]),
            shortcuts,
            ..Default::default()
        };
        let (address, task) =
            self.world.spawn_mount(options, move |volume| Worker::new(volume, id, history).work(stop));
        self.workers.insert(address, (id, task));
    }

    fn inject(&mut self) {
        let world = &mut self.world;
        let node = pick(&world.node_ids());
        let mount = pick(&self.workers.keys().copied().collect::<Vec<_>>());
        let anyone = if random_bool(0.5) { Address::Node(node) } else { mount };
        let fault = pick(&[
            "node crash",
            "power cut",
            "blackout",
            "mount crash",
            "pause",
            "isolation",
            "partition",
            "lossy links",
        ]);
        *self.faults.entry(fault).or_default() += 1;
        match fault {
            "node crash" => world.crash_node(node, false),
            "power cut" => world.disks[&node].0.lock().fuse = Some(random_range(1..12)),
            "blackout" => world.node_ids().into_iter().for_each(|node| world.crash_node(node, true)),
            "mount crash" => {
                let (id, task) = self.workers.remove(&mount).unwrap();
                assert!(!task.is_finished(), "a mount has failed");
                world.crash(mount);
                self.history.end_write(id);
                self.start_worker();
            }
            "pause" => _ = world.hosts.entry(anyone).and_modify(|host| host.paused = true),
            "isolation" => world.isolate(anyone, pick(&[(true, true), (true, false), (false, true)])),
            "partition" => {
                let cut = world.node_ids().into_iter().filter(|_| random_bool(0.5)).map(Address::Node);
                world.network.0.lock().blocked.extend(
                    cut.map(|other| if random_bool(0.7) { (anyone, other) } else { (other, anyone) }),
                );
            }
            _ => {
                let mut switch = world.network.0.lock();
                (switch.slow_share, switch.break_share) = (pick(&[0.02, 0.2]), pick(&[0.0, 0.01, 0.05]));
            }
        }
    }

    fn heal(&mut self) {
        self.world.reconnect();
        self.world.start_nodes();
        let mut switch = self.world.network.0.lock();
        (switch.slow_share, switch.break_share) = (0.0, 0.0);
    }

    /// Returns what happened, for the totals.
    fn run(mut self) -> BTreeMap<&'static str, u32> {
        (0..3).for_each(|_| self.start_worker());
        while self.world.elapsed < FAULTY_TIME {
            self.world.pass(Duration::from_millis(random_range(500..4000)));
            for _ in 0..random_range(1..4) {
                self.inject();
                self.world.pass(Duration::from_millis(random_range(0..300)));
            }
            // Sometimes for longer than a lease.
            self.world.pass(Duration::from_millis(pick(&[100, 1000, 3000, 12_000])));
            self.heal();
        }
        self.world
            .disks
            .values()
            .for_each(|disk| disk.0.lock().fuse.take_if(|left| *left > 0).map_or((), drop));
        self.world.step();
        self.heal();
        self.stop.store(true, Relaxed);
        for (_, task) in std::mem::take(&mut self.workers).into_values() {
            self.world.finish(task);
        }
        let history = self.history.clone();
        let (_, audit) = self
            .world
            .spawn_mount(VolumeOptions::default(), |volume| Worker::new(volume, 0, history).audit());
        self.world.finish(audit);
        self.history.check();

        let ([writes, reads], expulsions) = (self.history.counts(), self.world.leader().1.epoch.0);
        let switch = self.world.network.0.lock();
        self.faults.extend([
            ("synced writes", writes as u32),
            ("reads", reads as u32),
            ("expulsions", expulsions as u32),
        ]);
        self.faults.extend([
            ("torn writes", self.world.torn),
            ("broken streams", switch.broken_streams),
            ("trace", switch.trace),
        ]);
        self.faults
    }
}

fn number(variable: &str) -> Option<u64> {
    std::env::var(variable).ok().map(|text| text.parse().unwrap())
}

/// Runs the seed in `CASFS_SEED`. The other tests start this one in processes of its own.
#[test]
fn one_seed() {
    let run = || {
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
    for seed in first..first + number("CASFS_SEEDS").unwrap_or(60) {
        let replay = format!("replay it with: CASFS_SEED={seed} cargo test --test sim one_seed");
        for (what, count) in in_a_process(seed, "").unwrap_or_else(|failure| panic!("{failure}\n{replay}")) {
            *totals.entry(what).or_default() += count;
        }
    }
    totals.remove("trace");
    println!("{totals:?}");
    assert!(
        totals.len() == 13 && totals.values().all(|&count| count > 0),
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
    assert!((1..30).any(|seed| in_a_process(seed, "no-fsync").is_err() && in_a_process(seed, "").is_ok()));
}

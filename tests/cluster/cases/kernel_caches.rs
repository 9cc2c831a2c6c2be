//! All kinds of calls on one file at once, through three mounts: they are linearizable, and no fault of a daemon
//! leaves one of them stuck.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Barrier;
use std::thread;
use std::time::{Duration, Instant};

use porcupine_rs::{Model, Operation, check_operations};
use rand::{Rng, SeedableRng, rngs::SmallRng};
use rustix::process::{Pid, Signal, WaitOptions, kill_process, waitpid};

use crate::harness::lan::Lan;
use crate::harness::mixed_calls::{Effect, FIRST_MODE, FIRST_SIZE, Opened, Register};
use crate::harness::{Cluster, Sandbox, eventually, setting};

const MOUNTS: [&str; 3] = ["a", "b", "d"];
const WORKERS: usize = 6;
const CALLS: u64 = 300;

#[derive(Debug, Clone)]
struct Number;

impl Model for Number {
    type State = u64;
    type Op = (&'static str, Effect);
    type Metadata = ();

    fn init() -> u64 {
        0
    }

    fn step(&state: &u64, (_, effect): &Self::Op) -> (bool, u64) {
        match *effect {
            Effect::Set(value) => (true, value),
            Effect::Add(more) => (true, state + more),
            Effect::Saw(value) => (value == state, state),
            Effect::Nothing => (true, state),
        }
    }
}

fn operation(
    worker: usize,
    (call_time, return_time): (i64, i64),
    op: (&'static str, Effect),
) -> Operation<Number> {
    Operation { client_id: Some(worker as u32), call_time, return_time, op, metadata: None }
}

/// The last calls of a history that is not linearizable, up to the first that makes it so.
fn excerpt(mut history: Vec<Operation<Number>>) -> String {
    history.sort_by_key(|call| call.return_time);
    let is_needed = |call: &Operation<Number>, end| {
        call.return_time <= end || call.call_time <= end && !matches!(call.op.1, Effect::Saw(_))
    };
    let until = |end| Vec::from_iter(history.iter().filter(|call| is_needed(call, end)).cloned());
    let first_wrong = history.partition_point(|call| check_operations(&until(call.return_time)));
    let calls = until(history[first_wrong].return_time);
    let line = |call: &Operation<Number>| {
        format!("{:?} {}..{} {:?}\n", call.client_id, call.call_time / 1000, call.return_time / 1000, call.op)
    };
    calls[calls.len().saturating_sub(16)..].iter().map(line).collect()
}

/// Two workers on each mount. In every second round, the last mount opens the file only for reading.
fn check_a_round(mounts: &[PathBuf], seed: u64) {
    let (name, start, all_open) = (format!("calm{seed}"), Instant::now(), Barrier::new(WORKERS));
    Opened::create(&mounts[0].join(&name));
    let began = std::time::UNIX_EPOCH.elapsed().unwrap();
    let now = || start.elapsed().as_nanos() as i64;
    let work = |worker: usize| {
        let (mount, mut random) = (worker % mounts.len(), SmallRng::seed_from_u64(seed << 8 | worker as u64));
        let file = Opened::open(&mounts[mount].join(&name), seed.is_multiple_of(2) || mount < 2).unwrap();
        all_open.wait();
        let call = |turn| {
            thread::sleep(Duration::from_micros(random.random_range(0..2000_u64).saturating_sub(1000)));
            let began = now();
            let (name, register, effect) = file.call(&mut random, turn << 8 | worker as u64).unwrap();
            (register, operation(worker, (began, now()), (name, effect)))
        };
        Vec::from_iter((1..=CALLS).map(call))
    };
    let calls: Vec<_> = thread::scope(|scope| {
        let workers = Vec::from_iter((0..WORKERS).map(|worker| scope.spawn(move || work(worker))));
        workers.into_iter().flat_map(|worker| worker.join().unwrap()).collect()
    });
    assert_eq!(
        BTreeSet::from_iter(calls.iter().map(|(_, call)| call.op.0)).len(),
        14,
        "a kind of call is missing"
    );
    let slowest = calls.iter().map(|(_, call)| call.return_time - call.call_time).max().unwrap();
    println!("seed {seed}: the slowest call took {} ms", slowest / 1_000_000);
    let overlap_at = |time| {
        let under_way = calls.iter().filter(|(_, call)| (call.call_time..call.return_time).contains(&time));
        BTreeSet::from_iter(under_way.map(|(_, call)| call.client_id.unwrap() as usize % mounts.len())).len()
    };
    assert!(
        calls.iter().any(|(_, call)| overlap_at(call.call_time) == mounts.len()),
        "the mounts took turns"
    );

    let first = |value| vec![operation(WORKERS, (-2, -1), ("create", Effect::Set(value)))];
    let mut histories =
        BTreeMap::from([(Register::Size, first(FIRST_SIZE)), (Register::Mode, first(FIRST_MODE))]);
    calls.into_iter().for_each(|(register, call)| histories.entry(register).or_default().push(call));
    for (register, mut history) in histories {
        assert!(
            check_operations(&history),
            "seed {seed}, {register:?}, in µs from {began:?}:\n{}",
            excerpt(history)
        );
        history.push(operation(WORKERS, (now(), now() + 1), ("a stale read", Effect::Saw(0))));
        assert!(!check_operations(&history), "the check cannot fail");
    }
}

/// `CASFS_RUNS` makes a soak of this.
#[test]
fn all_kinds_of_calls_are_linearizable() {
    let runs = setting("CASFS_RUNS", 4);
    let mut cluster =
        Cluster::inside(Sandbox::lasting(Duration::from_secs(1200 + 60 * runs)).in_memory(), 6, "");
    let mounts = [cluster.mount("a"), cluster.mount_with("b", "direct_io"), cluster.mount("d")];
    (0..runs).for_each(|seed| check_a_round(&mounts, seed));
    MOUNTS.iter().for_each(|mount| print!("{}", cluster.log(mount)));
    assert_eq!(cluster.epoch(), 0);
}

/// A process that makes calls until one fails. It is no thread, since a mapping reports its errors with SIGBUS.
fn start_worker(path: &Path, seed: u64) -> Pid {
    // SAFETY: the child only allocates, which glibc allows after a fork, and makes system calls. It never returns.
    if let Some(child) = Pid::from_raw(unsafe { libc::fork() }) {
        return child;
    }
    let mut random = SmallRng::seed_from_u64(seed);
    if let Ok(file) = Opened::open(path, random.random_bool(0.8)) {
        while file.call(&mut random, seed).is_ok() {}
    }
    // SAFETY: this ends the child without running anything that belongs to its parent.
    unsafe { libc::_exit(0) }
}

fn has_ended(process: Pid) -> bool {
    waitpid(Some(process), WaitOptions::NOHANG).unwrap().is_some()
}

/// `CASFS_SOAK_SECONDS` makes a soak of this.
#[test]
fn no_process_stays_in_the_kernel_when_daemons_are_frozen_killed_or_cut_off() {
    let (span, seed) = (Duration::from_secs(setting("CASFS_SOAK_SECONDS", 1)), setting("CASFS_SEED", 1));
    let here = Sandbox::lasting(span + Duration::from_secs(1200)).in_memory();
    let mut lan = Lan::new(&here);
    lan.plug_in(&here, "nodes", 9);
    (1..).zip(MOUNTS).for_each(|(number, mount)| lan.plug_in(&here, mount, number));
    here.sh("for node in 1 2 3; do ln -s nodes.net node$node.net; done");
    let addresses = [1, 2, 3].map(|node| format!("{}:700{node}", lan.address("nodes")));
    let mut cluster = Cluster::at(here, &addresses, "");
    let mounts = MOUNTS.map(|name| cluster.mount(name));
    Opened::create(&mounts[0].join("busy"));
    let (began, mut random, mut faults) =
        (Instant::now(), SmallRng::seed_from_u64(seed), BTreeMap::<_, u32>::new());
    for round in 0.. {
        let workers: Vec<_> = (0..WORKERS)
            .map(|worker| start_worker(&mounts[worker % MOUNTS.len()].join("busy"), random.random()))
            .collect();
        let victim = random.random_range(0..MOUNTS.len());
        let (name, writes) =
            (MOUNTS[victim], || cluster.mount_stats(MOUNTS[victim])["reads"]["count"].as_u64().unwrap());
        let enough = writes() + random.random_range(20..200);
        eventually("the victim is busy", || {
            assert!(workers.iter().all(|&worker| is_running(worker)), "a call has failed without a fault");
            writes() > enough
        });
        // Sometimes for longer than a lease.
        let outage = Duration::from_millis(if round < 2 || random.random_bool(0.2) {
            12_000
        } else {
            random.random_range(0..1500)
        });
        let fault = ["frozen", "cut off", "killed", "its agent killed"][round % 4];
        let agent = cluster.agent_of(name);
        match fault {
            "frozen" => {
                cluster.freeze(name);
                thread::sleep(outage);
                cluster.signal(name, Signal::CONT);
            }
            "cut off" => {
                let filter = lan.filter(&cluster, &["nodes".into()], &[name.into()], 100);
                thread::sleep(outage);
                filter.lift(&cluster);
            }
            "killed" => {
                cluster.kill(&[name]);
                eventually("its agent has ended", || !is_running(agent));
            }
            _ => {
                kill_process(agent, Signal::KILL).unwrap();
                eventually("there is another agent", || {
                    !is_running(agent) && cluster.agent_of(name) != agent
                });
            }
        }
        *faults.entry(fault).or_default() += 1;
        thread::sleep(Duration::from_millis(random.random_range(0..300)));
        workers.iter().for_each(|&worker| kill_process(worker, Signal::KILL).unwrap());
        workers.into_iter().for_each(|worker| eventually("a worker has ended", || has_ended(worker)));
        if fault == "killed" {
            cluster.mount(name);
        }
        // A loss stays with the file until an `fsync` has reported it, and would end the next round's workers.
        for path in mounts.iter().map(|mount| mount.join("busy")) {
            let sync = || std::fs::File::open(&path)?.sync_all();
            sync().or_else(|_| sync()).unwrap();
        }
        if round % 4 == 3 {
            check_a_round(&mounts, 1000 * seed + round as u64 / 4);
            if began.elapsed() > span {
                break;
            }
        }
    }
    println!("{faults:?} and {} expulsions in {:.0?}", cluster.epoch(), began.elapsed());
    assert!(cluster.epoch() > 0, "no mount was expelled");
}

fn is_running(process: Pid) -> bool {
    let status = std::fs::read_to_string(format!("/proc/{}/status", process.as_raw_nonzero()));
    status.is_ok_and(|status| !(status.contains("State:\tZ") && status.contains("Threads:\t1\n")))
}

//! Runs seeds, each in a process of its own.

use std::collections::BTreeMap;
use std::process::Command;

use crate::harness::chaos::history::SYNCED_DATA_LOST;
use crate::harness::chaos::run::Run;

/// The kinds of fault and of event that a run counts.
const KINDS: usize = 53;

fn number(variable: &str) -> Option<u64> {
    std::env::var(variable).ok().map(|text| text.parse().unwrap())
}

/// Runs the seed in `CASFS_SEED`. The other tests start this one in processes of its own.
#[test]
fn one_seed() {
    let run = || {
        crate::harness::entropy::reseed(number("CASFS_SEED").unwrap_or(0));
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
        "cases::seeds::one_seed",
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
            eprintln!(
                "{failure:.600}\nreplay it with: CASFS_SEED={seed} cargo test --workspace --test sim one_seed"
            )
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
    let loses_synced_data =
        |&seed: &u64| in_a_process(seed, "no-fsync").is_err_and(|failure| failure.contains(SYNCED_DATA_LOST));
    let seed = (1..200).find(loses_synced_data).expect("no seed has lost synced data");
    println!("seed {seed} loses synced data without fsync");
    in_a_process(seed, "").expect("the seed fails with fsync too");
}

//! Runs seeds, each in a process of its own.

use std::collections::BTreeMap;
use std::process::Command;

use parking_lot::Mutex;

use crate::harness::chaos::copies::COPY_DAMAGED;
use crate::harness::chaos::history::{NO_INSTANT, SYNCED_DATA_LOST};
use crate::harness::chaos::run::Run;

/// The kinds of fault and of event that a run counts.
const KINDS: usize = 63;

fn has_all_kinds(totals: &BTreeMap<String, u64>) -> bool {
    totals.len() == KINDS && totals.values().all(|&count| count > 0)
}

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

/// `CASFS_FIRST_SEED` and `CASFS_SEEDS` make a soak of this. Without them it goes on until the rarest fault has happened.
#[test]
fn many_seeds_lose_nothing() {
    let first = number("CASFS_FIRST_SEED").unwrap_or(1);
    let (fewest, most) = number("CASFS_SEEDS").map_or((60, 400), |count| (count, count));
    let (seeds, failed) = (Mutex::new(first..first + most), Mutex::new(Vec::new()));
    let totals = Mutex::new(BTreeMap::<String, u64>::new());
    let is_needed = |&seed: &u64| seed < first + fewest || !has_all_kinds(&totals.lock());
    let work = || {
        for seed in std::iter::from_fn(|| seeds.lock().next()).take_while(is_needed) {
            match in_a_process(seed, "") {
                Ok(counts) => {
                    let counts = counts.into_iter().filter(|(what, _)| what != "trace");
                    counts.for_each(|(what, count)| *totals.lock().entry(what).or_default() += count);
                }
                Err(failure) => {
                    let replay = format!("CASFS_SEED={seed} cargo test --workspace --test sim one_seed");
                    eprintln!("{failure:.600}\nreplay it with: {replay}");
                    failed.lock().push(seed);
                }
            }
        }
    };
    std::thread::scope(|scope| {
        (0..std::thread::available_parallelism().unwrap().get()).for_each(|_| _ = scope.spawn(work));
    });
    let (totals, failed) = (totals.into_inner(), failed.into_inner());

    println!("{totals:?}");
    assert!(failed.is_empty(), "these seeds have failed: {failed:?}");
    assert!(has_all_kinds(&totals), "some kind of fault never happened: {totals:?}");
}

#[test]
fn a_seed_replays_exactly() {
    let runs = [7, 7, 8].map(|seed| in_a_process(seed, "").unwrap());
    assert!(runs[0] == runs[1] && runs[0]["trace"] != runs[2]["trace"], "{runs:?}");
}

/// Some seed fails with `complaint` when the flaw is planted, and passes without it.
fn assert_is_caught(flaw: &str, complaint: &str) {
    let complains = |&seed: &u64| in_a_process(seed, flaw).is_err_and(|failure| failure.contains(complaint));
    let seed = (1..200).find(complains).expect("no seed has found the flaw");
    println!("seed {seed} finds {flaw}");
    in_a_process(seed, "").expect("the seed fails without the flaw too");
}

#[test]
fn a_removed_fsync_is_caught() {
    assert_is_caught("no-fsync", SYNCED_DATA_LOST);
}

#[test]
fn a_snapshot_that_waits_for_no_mount_is_caught() {
    assert_is_caught("careless-cut", NO_INSTANT);
}

#[test]
fn freeing_a_shared_block_is_caught() {
    assert_is_caught("careless-freeing", COPY_DAMAGED);
}

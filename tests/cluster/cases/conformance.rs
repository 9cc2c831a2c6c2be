//! pjdfstest, fsx, and the scripts in `tests/conformance`.

use std::time::Duration;

use crate::harness::suites::{SUITES, fsx};
use crate::harness::{Cluster, Sandbox, setting};

#[test]
fn pjdfstest_passes() {
    let mut cluster = Cluster::start();
    cluster.mount("a");
    let report = cluster.sh(&format!(
        "mkdir other a/t; cd a/t; NO_COLOR=1 pjdfstest -c {SUITES}/pjdfstest.toml -p $PWD -s $HOME/other"
    ));
    // The 14 are those that remount the filesystem, and the one that asks pathconf for LINK_MAX.
    assert!(report.contains("0 failed, 14 skipped, 384 passed, 0 expected failures"), "{report}");
}

/// `CASFS_FSX=FIRST_SEED,SEEDS,OPERATIONS` makes a soak of this.
#[test]
fn fsx_passes() {
    let plan = std::env::var("CASFS_FSX").unwrap_or("1,2,2000".into());
    let [first, seeds, operations] =
        plan.split(',').map(|number| number.parse().unwrap()).collect::<Vec<u64>>()[..]
    else {
        panic!("{plan}")
    };
    let mut cluster = Cluster::inside(
        Sandbox::lasting(Duration::from_secs(1200 + seeds * operations / 50)).in_memory(),
        6,
        "",
    );
    cluster.mount("a");
    // With so small a cache, what fsx reads comes from the nodes.
    cluster.mount_with("b", "cache=1M");
    for seed in first..first + seeds {
        fsx(&cluster, &format!("{}/fsx{seed}", ["a", "b"][seed as usize % 2]), seed, operations);
        println!("seed {seed}: {operations} operations");
    }
}

#[test]
fn fsx_passes_with_the_page_cache() {
    let mut cluster = Cluster::start();
    cluster.mount_with("a", "page_cache");
    fsx(&cluster, "a/fsx", 3, 1000);
}

#[test]
fn the_scenarios_pass() {
    let runs = setting("CASFS_RUNS", 1);
    let mut cluster = Cluster::inside(Sandbox::lasting(Duration::from_secs(runs * 1200)).in_memory(), 6, "");
    cluster.mount("a");
    cluster.mount("b");
    for run in 1..=runs {
        assert_eq!(
            cluster.sh(&format!("python3 {SUITES}/scenarios.py a b")),
            "21 passed, 0 failed\n",
            "run {run}"
        );
    }
    assert_eq!(cluster.epoch(), 0);
}

#[test]
fn the_contract_holds() {
    let mut cluster = Cluster::start();
    cluster.mount("a");
    cluster.mount("b");
    let report = cluster.sh(&format!("python3 {SUITES}/contract.py a b"));
    assert!(report.ends_with(" passed, 0 failed\n") && !report.starts_with("0 "), "{report}");
    assert_eq!(cluster.epoch(), 0);
}

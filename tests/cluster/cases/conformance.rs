//! pjdfstest, fsx, and the scripts in `tests/conformance`.

use std::time::Duration;

use crate::harness::suites::{SUITES, fsx, fsx_on_two_mounts, reads_come_from_pages};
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
fn fsx_passes_while_its_file_is_put_in_snapshots_and_cloned() {
    let mut cluster = Cluster::start();
    let _ = [cluster.mount_with("a", "cache=1M"), cluster.mount("b")];
    // Each copy is summed when it is new, and again when two more have been made.
    let copier = "export CASFS_CONFIG=c/admin.toml; until [ -e b/fsx ]; do sleep 0.01; done
            for ((n = 0; ; n++)); do
                $CASFS snapshot create $n; $CASFS clone b/fsx b/clone$n; md5sum b/.snapshot/$n/fsx b/clone$n >sums$n
                if ((n >= 2)); then
                    old=$((n - 2)); sed 's, b/, a/,' sums$old | md5sum -c
                    $CASFS snapshot delete $old --yes; rm b/clone$old
                    if [ -e finished ]; then break; fi
                fi
            done";
    std::thread::scope(|scope| {
        let copying = scope.spawn(|| cluster.sh(copier));
        fsx(&cluster, "a/fsx", setting("CASFS_SEED", 5), setting("CASFS_OPERATIONS", 2000));
        cluster.sh("test -e sums0; touch finished");
        copying.join().unwrap();
    });
    cluster.admin("check");
}

#[test]
fn fsx_passes_with_its_mappings_spread_over_two_mounts() {
    let mut cluster = Cluster::start();
    let _ = [cluster.mount("a"), cluster.mount("b")];
    fsx_on_two_mounts(
        &cluster,
        ["a/fsx", "b/fsx"],
        setting("CASFS_SEED", 3),
        setting("CASFS_OPERATIONS", 2000),
    );
    let stats = cluster.mount_stats("b");
    assert!(["reads", "writes"].iter().all(|kind| stats[kind]["count"].as_u64() > Some(50)), "{stats}");
}

#[test]
fn the_kernels_caches_follow_the_leases() {
    for options in ["", "direct_io"] {
        std::thread::scope(|scope| {
            scope.spawn(|| {
                let mut cluster = Cluster::with_layout(3, "");
                let _ = [cluster.mount_with("a", options), cluster.mount_with("b", options)];
                assert_eq!(
                    cluster.sh(&format!("python3 {SUITES}/caches.py a b")),
                    "25 passed, 0 failed\n",
                    "{options}"
                );
                assert_eq!(cluster.epoch(), 0);
            });
        });
    }
}

#[test]
fn a_kernel_that_cannot_map_direct_files_still_has_shared_mappings() {
    let mut cluster = Cluster::with_layout(3, "");
    cluster.sh("mkdir a b; for mount in a b; do CASFS_FUSE_MINOR=33 $CASFS mount c/client.toml $mount; done");
    for only in ["wal_mode", "mapping", "stores_and_writes"] {
        cluster.sh(&format!("python3 {SUITES}/caches.py --only {only} a b"));
    }
    fsx_on_two_mounts(&cluster, ["a/fsx", "b/fsx"], 4, 1000);
    cluster.mount("new");
    assert!(!reads_come_from_pages(&cluster, "new/fsx", "os.O_RDWR"));
    assert!(reads_come_from_pages(&cluster, "a/fsx", "os.O_RDWR"), "the older kernel was not imitated");
}

#[test]
fn pages_stay_from_one_open_to_the_next_unless_the_mount_or_the_open_declines() {
    let mut cluster = Cluster::with_layout(3, "");
    let _ = [cluster.mount("a"), cluster.mount_with("direct", "direct_io")];
    cluster.sh("head -c 1M /dev/urandom >a/f");
    let opens = [("a/f", "0"), ("a/f", "os.O_RDWR"), ("a/f", "os.O_DIRECT"), ("direct/f", "0")];
    assert_eq!(
        opens.map(|(file, flags)| reads_come_from_pages(&cluster, file, flags)),
        [true, false, false, false]
    );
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

//! The programs and settings in `tests/conformance`.

use super::{Cluster, Sandbox};

pub(crate) const SUITES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/conformance");

/// Runs fsx on `file`, with every second mapping made of `same_file`, which is on another mount.
pub(crate) fn fsx_on_two_mounts(cluster: &Cluster, [file, same_file]: [&str; 2], seed: u64, operations: u64) {
    cluster.sh(&format!("cc -shared -fPIC -Wall -Werror -o map_elsewhere.so {SUITES}/map_elsewhere.c"));
    run_fsx(
        cluster,
        &format!("OTHER_PATH={same_file} LD_PRELOAD=$PWD/map_elsewhere.so"),
        file,
        seed,
        operations,
    );
}

pub(crate) fn fsx(cluster: &Cluster, file: &str, seed: u64, operations: u64) {
    run_fsx(cluster, "", file, seed, operations);
}

fn run_fsx(cluster: &Cluster, environment: &str, file: &str, seed: u64, operations: u64) {
    let report =
        cluster.sh(&format!("{environment} fsx -f {SUITES}/fsx.toml -P . -S {seed} -N {operations} {file}"));
    assert!(report.contains("A-OK"), "{report}");
}

/// Whether a second open and read of `file`, with Python's `flags`, does without the daemon's reads.
pub(crate) fn reads_come_from_pages(cluster: &Sandbox, file: &str, flags: &str) -> bool {
    let reads_after_one_more = || {
        cluster.sh(&format!("python3 -c 'import os; assert os.read(os.open(\"{file}\", {flags}), 4096)'"));
        cluster.mount_stats(file.split('/').next().unwrap())["reads"]["count"].clone()
    };
    reads_after_one_more() == reads_after_one_more()
}

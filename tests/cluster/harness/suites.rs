//! The programs and settings in `tests/conformance`.

use super::Cluster;

pub(crate) const SUITES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/conformance");

pub(crate) fn fsx(cluster: &Cluster, file: &str, seed: u64, operations: u64) {
    let report = cluster.sh(&format!("fsx -f {SUITES}/fsx.toml -P . -S {seed} -N {operations} {file}"));
    assert!(report.contains("A-OK"), "{report}");
}

//! A mount's metrics.

use casfs_fs::Stats;

use super::page::Page;

pub(crate) fn fill(page: &mut Page, stats: &Stats) {
    page.gauge("casfs_mount_connected", "Whether the mount's leases hold", stats.is_connected);
    page.gauge("casfs_mount_unsent_bytes", "Data that the nodes do not have yet", stats.unsent_bytes);
    for (name, help, value) in [
        ("read_bytes", "Data that programs have read", stats.read_bytes),
        ("written_bytes", "Data that programs have written", stats.written_bytes),
        ("cache_hits", "Blocks that reads found in the cache", stats.cache_hits),
        ("cache_misses", "Blocks that reads waited for", stats.cache_misses),
        ("shared_syncs", "Syncs that shared the round of another thread", stats.shared_syncs),
        ("expulsions", "Sessions that ended, with any unsynced changes", stats.expulsions),
    ] {
        page.counter(&format!("casfs_mount_{name}"), help, value as f64);
    }
    for (kind, calls) in
        [("read", stats.reads), ("write", stats.writes), ("sync", stats.syncs), ("other", stats.others)]
    {
        page.counter(&format!("casfs_mount_{kind}_calls"), "Finished calls of this kind", calls.count as f64);
        page.counter(
            &format!("casfs_mount_{kind}_seconds"),
            "The time that they took",
            calls.nanos as f64 / 1e9,
        );
    }
}

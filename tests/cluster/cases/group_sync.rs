//! Threads that sync one file share their rounds, and each sync still covers all that was written before its call.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use crate::harness::{Cluster, eventually};

const THREADS: usize = 16;
const BLOCK: usize = 64 << 10;
const SHARED_SYNCS: u64 = 500;

/// Each thread counts upwards in a block of its own.
#[derive(Default)]
struct Counts {
    written: [AtomicU64; THREADS],
    /// What was written, by any thread, before a sync that has succeeded.
    synced: [AtomicU64; THREADS],
}

impl Counts {
    /// Some threads also sync `other`, which must not pass for a sync of `file`.
    fn write_and_sync(&self, rank: usize, file: &File, other: &File) -> std::io::Result<()> {
        for count in 1_u64.. {
            file.write_all_at(&count.to_le_bytes(), (rank * BLOCK) as u64)?;
            self.written[rank].store(count, SeqCst);
            if rank.is_multiple_of(8) {
                other.sync_data()?;
            }
            let before = self.written.each_ref().map(|written| written.load(SeqCst));
            if rank.is_multiple_of(3) { file.sync_data() } else { file.sync_all() }?;
            self.synced.iter().zip(before).for_each(|(synced, count)| _ = synced.fetch_max(count, SeqCst));
        }
        Ok(())
    }
}

#[test]
fn syncs_of_one_file_share_rounds_and_lose_nothing_in_a_crash() {
    let mut cluster = Cluster::start();
    let nodes = cluster.nodes.clone();
    cluster.mount("a");
    cluster.sh(&format!("head -c {} /dev/zero >a/f; touch a/other; sync a", THREADS * BLOCK));
    let [file, other] =
        ["a/f", "a/other"].map(|name| File::options().write(true).open(cluster.path(name)).unwrap());
    let counts = Counts::default();
    let has_shared = thread::scope(|scope| {
        let (counts, file, other) = (&counts, &file, &other);
        (0..THREADS).for_each(|rank| _ = scope.spawn(move || counts.write_and_sync(rank, file, other)));
        // The threads end only with the mount, so nothing here may fail before that.
        let has_shared = (0..6000).any(|_| {
            thread::sleep(Duration::from_millis(10));
            cluster.mount_stats("a")["shared_syncs"].as_u64() >= Some(SHARED_SYNCS)
        });
        cluster.kill(&nodes);
        cluster.kill(&["a"]);
        has_shared
    });
    assert!(has_shared, "too few syncs have shared a round");
    cluster.start_nodes(&nodes);
    eventually("there is a leader", || !cluster.status()["leader"].is_null());
    let saved = fs::read(cluster.mount("b").join("f")).unwrap();
    for (rank, block) in saved.chunks(BLOCK).enumerate() {
        let (found, synced) =
            (u64::from_le_bytes(*block.first_chunk().unwrap()), counts.synced[rank].load(SeqCst));
        assert!(synced > 0 && found >= synced, "thread {rank} had synced {synced}, and {found} is left");
    }
}

//! Keeps track of what a folder takes, for a node that has a limit.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{fs, io};

use parking_lot::Mutex;

use crate::DiskSpace;

/// The folder is measured again after this long, or after so many times as long as measuring took.
const SHORTEST_PAUSE: Duration = Duration::from_millis(200);
const PAUSE_FACTOR: u32 = 100;

pub(super) struct Allowance {
    limit_bytes: u64,
    /// What was measured last, and all that has been written since.
    used_bytes: AtomicU64,
    next_measurement: Mutex<Instant>,
    /// Stands for a filesystem that no other node shares.
    own_filesystem: u64,
}

impl Allowance {
    pub(super) fn new(limit_bytes: u64) -> Self {
        Self {
            limit_bytes,
            used_bytes: 0.into(),
            next_measurement: Instant::now().into(),
            own_filesystem: rand::random(),
        }
    }

    pub(super) fn note_written(&self, bytes: usize) {
        self.used_bytes.fetch_add(bytes as u64, Relaxed);
    }

    /// What is left of the limit, where that is less than the filesystem has.
    pub(super) fn narrow(&self, folder: &Path, space: DiskSpace) -> io::Result<DiskSpace> {
        let began = Instant::now();
        if let Some(mut next) = self.next_measurement.try_lock().filter(|next| **next <= began) {
            let sizes = fs::read_dir(folder)?.flatten().filter_map(|file| file.metadata().ok());
            self.used_bytes.store(sizes.map(|file| file.blocks() * 512).sum(), Relaxed);
            *next = began + SHORTEST_PAUSE.max(PAUSE_FACTOR * began.elapsed());
        }
        let (left, total_bytes) = (
            self.limit_bytes.saturating_sub(self.used_bytes.load(Relaxed)),
            space.total_bytes.min(self.limit_bytes),
        );
        Ok(if left < space.free_bytes {
            DiskSpace { free_bytes: left, total_bytes, filesystem: self.own_filesystem }
        } else {
            DiskSpace { total_bytes, ..space }
        })
    }
}

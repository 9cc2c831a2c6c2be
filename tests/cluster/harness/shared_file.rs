//! A real mount's calls on the soak's shared file, recorded in its history.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;

use parking_lot::Mutex;
use rand::Rng;
use rustix::fs::{FallocateFlags, fallocate};

use crate::common::change::{BLOCK_CELLS, Change, READ_CELLS, decode, encode};
use crate::common::file_history::FileHistory;

const NAME: &str = "shared";
/// With the default block size. A read of the whole file is then one request of the kernel's, and so atomic.
const CELL_BYTES: usize = (64 << 10) / BLOCK_CELLS;

pub(super) struct SharedFile(Mutex<FileHistory>);

impl SharedFile {
    pub(super) fn create(root: &Path) -> Self {
        File::create_new(root.join(NAME)).unwrap().sync_all().unwrap();
        Self(Mutex::default())
    }

    /// Makes a few changes through the mount at `root`, and syncs them.
    pub(super) fn burst(&self, root: &Path, mount: u32, random: &mut impl Rng) -> io::Result<()> {
        self.try_burst(root, mount, random).inspect_err(|_| self.0.lock().note_failure(mount))
    }

    fn try_burst(&self, root: &Path, mount: u32, random: &mut impl Rng) -> io::Result<()> {
        let file = File::options().read(true).write(true).open(root.join(NAME))?;
        let appender = File::options().append(true).open(root.join(NAME))?;
        // The read is optional, so that some changes meet blocks that nobody has settled yet.
        if random.random_bool(0.6) {
            self.read(&file, mount)?;
        }
        for change in Change::burst(random) {
            self.0.lock().begin_change(mount, change.clone());
            apply(&file, &appender, change)?;
            self.0.lock().end_change(mount, true);
        }
        if random.random_bool(0.3) {
            self.read(&file, mount)?;
        }
        if random.random() { file.sync_all() } else { file.sync_data() }?;
        self.0.lock().note_sync(mount);
        Ok(())
    }

    fn read(&self, file: &File, mount: u32) -> io::Result<()> {
        let mut bytes = vec![0; READ_CELLS * CELL_BYTES];
        self.0.lock().begin_read(mount);
        let len = file.read_at(&mut bytes, 0)?;
        self.0.lock().end_read(mount, decode(&bytes[..len], CELL_BYTES));
        Ok(())
    }

    /// Reads the file through a new mount and checks the whole history, in which every kind of change
    /// has to occur. Returns the counts.
    pub(super) fn verify(&self, root: &Path) -> String {
        self.read(&File::open(root.join(NAME)).unwrap(), u32::MAX).unwrap();
        let tally = self.0.lock().check().unwrap_or_else(|complaint| panic!("{complaint}"));
        assert!(
            tally.changes().iter().all(|&(_, count)| count > 0),
            "a kind of change is missing: {tally:?}"
        );
        let changes = tally.changes().map(|(kind, count)| format!("{count} {kind}"));
        format!("{}, {} rollbacks", changes.join(", "), tally.rollbacks)
    }
}

fn apply(file: &File, mut appender: &File, change: Change) -> io::Result<()> {
    let bytes = |cells: usize| (cells * CELL_BYTES) as u64;
    match change {
        Change::Write { at, cells } => file.write_all_at(&encode(&cells, CELL_BYTES), bytes(at)),
        Change::Append(cells) => appender.write_all(&encode(&cells, CELL_BYTES)),
        Change::Truncate(size) => file.set_len(bytes(size)),
        Change::Punch(range) => {
            let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
            Ok(fallocate(file, flags, bytes(range.start), bytes(range.len()))?)
        }
    }
}

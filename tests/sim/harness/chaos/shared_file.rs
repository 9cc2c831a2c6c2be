//! A simulated mount's calls on the shared file, recorded in its history.

use casfs_fs::{Allocation, Durability, Error, Handle, Volume, WriteAt};
use casfs_protocol::Inode;
use parking_lot::Mutex;
use rand::random_bool;

use super::faults::pick;
use super::workload::BLOCK_BYTES;
use crate::common::change::{BLOCK_CELLS, Cells, Change, READ_CELLS, decode, encode};
use crate::common::file_history::FileHistory;
use crate::harness::mount::truncate;

const CELL_BYTES: usize = BLOCK_BYTES / BLOCK_CELLS;

pub(super) fn cells_in(bytes: &[u8]) -> Cells {
    decode(&bytes[..bytes.len().min(READ_CELLS * CELL_BYTES)], CELL_BYTES)
}

pub(super) struct SharedFile<'a> {
    pub(super) volume: &'a Volume,
    pub(super) inode: Inode,
    pub(super) handle: Handle,
    pub(super) mount: u32,
    pub(super) history: &'a Mutex<FileHistory>,
}

impl SharedFile<'_> {
    /// The read is optional, so that some changes meet blocks that nobody has settled yet.
    pub(super) async fn burst(&self) -> Result<(), Error> {
        if random_bool(0.6) {
            self.read().await?;
        }
        let changes = Change::burst(&mut rand::rng());
        for change in changes {
            self.history.lock().begin_change(self.mount, change.clone());
            let result = apply(self.volume, (self.inode, self.handle), change).await;
            if matches!(result, Ok(()) | Err(Error::Full)) {
                self.history.lock().end_change(self.mount, result.is_ok());
            }
            result?;
        }
        if random_bool(0.3) {
            self.volume.sync(self.handle, pick(&[Durability::Data, Durability::All])).await?;
            self.history.lock().note_sync(self.mount);
        }
        if random_bool(0.3) { self.read().await } else { Ok(()) }
    }

    pub(super) async fn read(&self) -> Result<(), Error> {
        self.history.lock().begin_read(self.mount);
        let bytes = self.volume.read(self.handle, 0, (READ_CELLS * CELL_BYTES) as u32).await?;
        self.history.lock().end_read(self.mount, cells_in(&bytes));
        Ok(())
    }
}

async fn apply(volume: &Volume, (inode, handle): (Inode, Handle), change: Change) -> Result<(), Error> {
    let bytes = |cells: usize| (cells * CELL_BYTES) as u64;
    let write = |at, cells: &[u32]| volume.write(handle, at, encode(cells, CELL_BYTES).into(), false);
    match change {
        Change::Write { at, cells } => write(WriteAt::Offset(bytes(at)), &cells).await,
        Change::Append(cells) => write(WriteAt::End, &cells).await,
        Change::Truncate(size) => truncate(volume, (inode, handle), bytes(size)).await,
        Change::Punch(range) => {
            let (offset, len) = (bytes(range.start), bytes(range.len()));
            volume.allocate(handle, Allocation { offset, len, zero: true, extend: false }).await
        }
    }
}

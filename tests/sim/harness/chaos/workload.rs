//! What each simulated mount does: random writes, reads, renames and syncs on a few cells, and bursts
//! of truncates, punches and appends on the shared file.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use casfs_fs::{Durability, Error, Handle, Volume, WriteAt};
use casfs_protocol::Inode;
use casfs_protocol::namespace::{Content, Name, Refusal, RenameMode};
use rand::random_range;

use super::faults::pick;
use super::history::{Cell, History, Stamp};
use super::shared_file::SharedFile;
use crate::harness::mount::{create, name, new};

pub(super) const FILES: usize = 2;
/// The number of the shared file, which follows the files of cells.
pub(super) const SHARED: usize = FILES;
pub(super) const NAMES: usize = 2;
pub(super) const CELLS: usize = 6;
pub(super) const BLOCK_BYTES: usize = 4096;
/// Two to a block, so that no cell is half of one write and half of another after a crash.
pub(super) const CELL_BYTES: usize = BLOCK_BYTES / 2;

pub(crate) async fn create_files(volume: Volume) {
    for file in 0..=SHARED {
        volume.create(Inode::ROOT, &name(format!("file{file}")), new(Content::EMPTY_FILE)).await.unwrap();
    }
    // No mount reads or overwrites this file, so only a scrub finds bit rot in it.
    create(&volume, "cold", vec![1; 4 * BLOCK_BYTES]).await;
    volume.shut_down().await.unwrap();
}

/// What is in so many cells. They are zeros where the file ends before them.
pub(super) fn stamps_in(bytes: &[u8], cells: usize) -> Vec<Stamp> {
    let mut data = bytes.to_vec();
    data.resize(cells * CELL_BYTES, 0);
    let stamp = |cell: &[u8]| {
        assert!(cell.chunks(4).all(|word| *word == cell[..4]), "bytes that nobody wrote");
        Stamp(u32::from_le_bytes(*cell.first_chunk().unwrap()))
    };
    data.chunks(CELL_BYTES).map(stamp).collect()
}

pub(crate) struct Worker {
    pub(super) volume: Volume,
    pub(super) id: u32,
    pub(super) history: History,
    handles: [Option<(Inode, Handle)>; SHARED + 1],
    /// The writes since the last sync, by file, and then those of names.
    unsynced: [Vec<Stamp>; FILES + 1],
}

impl Worker {
    pub(crate) fn new(volume: Volume, id: u32, history: History) -> Self {
        Self { volume, id, history, handles: Default::default(), unsynced: Default::default() }
    }

    pub(crate) async fn work(mut self, stop: Arc<AtomicBool>, read_only: bool, makes_copies: bool) {
        let (longest_pause_ms, favourite) = ([20, 200, 1000][random_range(0..3)], random_range(0..FILES));
        while !stop.load(Relaxed) {
            let file = if rand::random_bool(0.7) { favourite } else { random_range(0..FILES) };
            let result = match random_range(0..20) {
                0..7 | 15..17 if read_only => self.read(file).await,
                0..7 => self.write(file).await,
                7..13 => self.read(file).await,
                13..15 => self.sync(file).await,
                15..17 => self.replace_name(random_range(0..NAMES)).await,
                17..19 => self.read_name(random_range(0..NAMES)).await,
                _ => self.sync_all().await,
            };
            self.recover(result).await;
            if rand::random_bool(0.25) {
                let result = if read_only { self.read_shared().await } else { self.change_shared().await };
                self.recover(result).await;
            }
            if makes_copies && rand::random_bool(0.2) {
                let result = self.use_a_copy(read_only).await;
                self.recover(result).await;
            }
            tokio::time::sleep(Duration::from_millis(random_range(0..longest_pause_ms))).await;
        }
        let result = self.sync_all().await;
        self.recover(result).await;
        let left = self.volume.shut_down().await;
        assert!(matches!(left, Ok(()) | Err(Error::Expelled | Error::LostForRoom)), "{left:?}");
    }

    /// Reads every cell, the shared file, and all snapshots and clones.
    pub(crate) async fn audit(mut self) {
        for file in 0..FILES {
            self.read_cells(file, 0..CELLS).await.unwrap();
        }
        for index in 0..NAMES {
            self.read_name(index).await.unwrap();
        }
        self.read_shared().await.unwrap();
        self.read_all_copies().await;
        self.volume.shut_down().await.unwrap();
    }

    /// The only failures allowed are a refused write, and the loss of unsynced changes that is reported.
    async fn recover(&mut self, result: Result<(), Error>) {
        if let Some(error) = result.err().filter(|&error| error != Error::Full) {
            assert!(matches!(error, Error::Expelled | Error::LostForRoom), "{error}");
            self.unsynced = Default::default();
            self.history.shared_file.lock().note_failure(self.id);
            for (_, handle) in self.handles.iter_mut().filter_map(Option::take) {
                self.volume.release(handle).await.unwrap();
            }
        }
    }

    async fn handle(&mut self, file: usize) -> Result<Handle, Error> {
        Ok(self.open(file).await?.1)
    }

    async fn open(&mut self, file: usize) -> Result<(Inode, Handle), Error> {
        if self.handles[file].is_none() {
            let found = self.volume.lookup(Inode::ROOT, &name(format!("file{file}"))).await?;
            self.handles[file] = Some((found.inode, self.volume.open(found.inode).await?));
        }
        Ok(self.handles[file].unwrap())
    }

    async fn shared_file(&mut self) -> Result<SharedFile<'_>, Error> {
        let (inode, handle) = self.open(SHARED).await?;
        Ok(SharedFile {
            volume: &self.volume,
            inode,
            handle,
            mount: self.id,
            history: &self.history.shared_file,
        })
    }

    async fn read_shared(&mut self) -> Result<(), Error> {
        self.shared_file().await?.read().await
    }

    async fn change_shared(&mut self) -> Result<(), Error> {
        self.shared_file().await?.burst().await
    }

    fn some_cells() -> std::ops::Range<usize> {
        let first = random_range(0..CELLS);
        first..random_range(first + 1..=CELLS.min(first + 3))
    }

    async fn write(&mut self, file: usize) -> Result<(), Error> {
        let (handle, cells) = (self.handle(file).await?, Self::some_cells());
        let stamp = self.history.begin_write(self.id, cells.clone().map(|index| Cell::Bytes { file, index }));
        let data = Bytes::from(stamp.0.to_le_bytes().repeat(cells.len() * CELL_BYTES / 4));
        let result =
            self.volume.write(handle, WriteAt::Offset((cells.start * CELL_BYTES) as u64), data, false).await;
        self.history.end_write(self.id);
        result.map(|()| self.unsynced[file].push(stamp))
    }

    async fn read(&mut self, file: usize) -> Result<(), Error> {
        self.read_cells(file, Self::some_cells()).await
    }

    async fn read_cells(&mut self, file: usize, cells: std::ops::Range<usize>) -> Result<(), Error> {
        let (handle, len) = (self.handle(file).await?, cells.len() * CELL_BYTES);
        let called = self.history.now();
        let read = self.volume.read(handle, (cells.start * CELL_BYTES) as u64, len as u32).await;
        if read == Err(Error::Damaged) {
            self.history.fail_as_unreadable(&Vec::from_iter(cells.map(|index| Cell::Bytes { file, index })));
        }
        for (index, stamp) in cells.clone().zip(stamps_in(&read?, cells.len())) {
            self.history.read(self.id, Cell::Bytes { file, index }, stamp, called);
        }
        Ok(())
    }

    /// A symbolic link to the stamp, or a file that holds it.
    async fn draft(&self, draft: &Name, stamp: Stamp) -> Result<(), Error> {
        let (fs, text) = (&self.volume, Bytes::from(stamp.0.to_string()));
        if rand::random_bool(0.3) {
            fs.forget(fs.create(Inode::ROOT, draft, new(Content::Symlink { target: text })).await?.inode, 1);
            return Ok(());
        }
        let (found, handle) = fs.create_open(Inode::ROOT, Some(draft), new(Content::EMPTY_FILE)).await?;
        let written = fs.write(handle, WriteAt::End, text, false).await;
        fs.release(handle).await.unwrap();
        fs.forget(found.inode, 1);
        written
    }

    /// The stamp is in a draft, which is renamed into place.
    async fn replace_name(&mut self, index: usize) -> Result<(), Error> {
        let stamp = self.history.begin_write(self.id, [Cell::Name(index)]);
        let draft = name(format!("draft{}", stamp.0));
        let result = match self.draft(&draft, stamp).await {
            Ok(()) => {
                self.volume
                    .rename((Inode::ROOT, &draft), (Inode::ROOT, &name(index)), RenameMode::Replace)
                    .await
            }
            failed => failed,
        };
        self.history.end_write(self.id);
        match result {
            // The draft can only have gone with an expulsion, which the next sync has to report.
            Err(Error::Refused(Refusal::NotFound | Refusal::Gone)) => {
                Err(self.volume.sync_all().await.expect_err("a name was lost in silence"))
            }
            other => other.map(|()| self.unsynced[FILES].push(stamp)),
        }
    }

    async fn read_name(&mut self, index: usize) -> Result<(), Error> {
        let called = self.history.now();
        let stamp = match self.volume.lookup(Inode::ROOT, &name(index)).await {
            Err(Error::Refused(Refusal::NotFound)) => 0,
            result => {
                let found = result?;
                let text = match found.attr.content {
                    Content::Symlink { target } => Ok(target),
                    _ => self.read_all(found.inode).await,
                };
                self.volume.forget(found.inode, 1);
                // It has been replaced since the lookup.
                if text == Err(Refusal::Gone.into()) {
                    return Ok(());
                }
                std::str::from_utf8(&text?).unwrap().parse().expect("a file has its name before its data")
            }
        };
        self.history.read(self.id, Cell::Name(index), Stamp(stamp), called);
        Ok(())
    }

    async fn read_all(&self, inode: Inode) -> Result<Bytes, Error> {
        let handle = self.volume.open(inode).await?;
        let read = self.volume.read(handle, 0, 99).await;
        self.volume.release(handle).await.unwrap();
        read
    }

    async fn sync(&mut self, file: usize) -> Result<(), Error> {
        let handle = self.handle(file).await?;
        self.volume
            .sync(handle, pick(&[Durability::Data, Durability::All]))
            .await
            .map(|()| self.history.confirm(&std::mem::take(&mut self.unsynced[file])))
    }

    async fn sync_all(&mut self) -> Result<(), Error> {
        self.volume.sync_all().await?;
        self.history.confirm(&std::mem::take(&mut self.unsynced).concat());
        self.history.shared_file.lock().note_sync(self.id);
        Ok(())
    }
}

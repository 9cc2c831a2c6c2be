//! A disk in memory that can lose power at any operation, and then keeps a random part of what was not synced.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use casfs_node::{Disk, DiskFile, DiskSpace};
use parking_lot::Mutex;
use redb::{ReadableDatabase, ReadableTable, StorageBackend, TableDefinition};

const SECTOR_BYTES: usize = 512;

enum Unsynced {
    Write(usize, Vec<u8>),
    Resize(usize),
}

#[derive(Default)]
struct Content {
    current: Vec<u8>,
    durable: Vec<u8>,
    unsynced: Vec<Unsynced>,
    /// Where the last write that was synced began.
    last_commit: usize,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Fullness {
    #[default]
    Roomy,
    /// It reports no room, and still takes writes.
    Nearly,
    Wholly,
}

fn write(into: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    into.resize(into.len().max(offset), 0);
    let (over, beyond) = bytes.split_at(bytes.len().min(into.len() - offset));
    into[offset..][..over.len()].copy_from_slice(over);
    into.extend_from_slice(beyond);
}

impl Content {
    fn sync(&mut self) {
        for change in self.unsynced.drain(..) {
            match change {
                Unsynced::Resize(len) => self.durable.resize(len, 0),
                Unsynced::Write(offset, bytes) => write(&mut self.durable, offset, &bytes),
            }
        }
    }

    /// Makes durable the sectors for which `survives` says so. Returns whether any was dropped.
    fn settle(&mut self, mut survives: impl FnMut() -> bool) -> bool {
        let mut dropped = false;
        let mut keep = || {
            let kept = survives();
            dropped |= !kept;
            kept
        };
        for change in std::mem::take(&mut self.unsynced) {
            match change {
                Unsynced::Resize(len) if keep() => self.durable.resize(len, 0),
                Unsynced::Resize(_) => {}
                Unsynced::Write(mut offset, bytes) => {
                    let (first, rest) = bytes.split_at(bytes.len().min(SECTOR_BYTES - offset % SECTOR_BYTES));
                    for sector in [first].into_iter().chain(rest.chunks(SECTOR_BYTES)) {
                        if keep() {
                            write(&mut self.durable, offset, sector);
                        }
                        offset += sector.len();
                    }
                }
            }
        }
        dropped
    }
}

/// `None` for a file that a crash has left without a table.
fn newest_row_version(file: &[u8]) -> Option<u8> {
    let copy = redb::backends::InMemoryBackend::new();
    copy.set_len(file.len() as u64).unwrap();
    copy.write(0, file).unwrap();
    let database = redb::Builder::new().create_with_backend(copy).ok()?;
    let table =
        database.begin_read().unwrap().open_table(TableDefinition::<&[u8], &[u8]>::new("casfs")).ok()?;
    table.iter().unwrap().map(|row| row.unwrap().1.value()[0]).max()
}

#[derive(Default)]
pub(crate) struct Platter {
    files: BTreeMap<String, Arc<Mutex<Content>>>,
    /// Handles of earlier boots are dead.
    boot: u64,
    /// After this many more writes and syncs, all operations fail until the next boot.
    pub(crate) fuse: Option<u32>,
    pub(crate) fullness: Fullness,
    pub(crate) refused_writes: u32,
    /// A deliberate flaw: syncs of files whose names start so do nothing.
    pub(crate) ignores_syncs_of: Option<&'static str>,
}

#[derive(Clone, Default)]
pub(crate) struct SimDisk(pub(crate) Arc<Mutex<Platter>>);

impl SimDisk {
    /// Ends the running process's access. With `power_loss`, returns whether unsynced writes were lost.
    pub(crate) fn cut(&self, power_loss: bool) -> bool {
        let mut platter = self.0.lock();
        (platter.boot, platter.fuse) = (platter.boot + 1, None);
        let mut lost = false;
        for file in platter.files.values().filter(|_| power_loss) {
            let (mut content, share) = (file.lock(), [0.0, 0.5, 0.9, 1.0][rand::random_range(0..4)]);
            if !content.unsynced.is_empty() {
                lost |= content.settle(|| rand::random_bool(share));
                content.current = content.durable.clone();
            }
        }
        lost
    }

    /// Flips bits in the element log, and returns whether there was one. It spares each file's last
    /// commit, where no log can tell damage from a torn write.
    pub(crate) fn rot(&self, bits: usize) -> bool {
        let platter = self.0.lock();
        let logs = platter.files.iter().filter(|(name, _)| name.starts_with("elements-"));
        let mut flipped = false;
        for mut content in logs.map(|(_, content)| content.lock()) {
            let reach = content.last_commit.min(content.durable.len()).min(content.current.len());
            for _ in (0..bits).filter(|_| reach > 0) {
                let (at, bit) = (rand::random_range(0..reach), 1 << rand::random_range(0..8));
                content.durable[at] ^= bit;
                content.current[at] ^= bit;
                flipped = true;
            }
        }
        flipped
    }

    /// The highest version of any row in the `.redb` files, as a program would find them now.
    pub(crate) fn newest_row_version(&self) -> u8 {
        let platter = self.0.lock();
        let tables = platter
            .files
            .iter()
            .filter(|(name, _)| ["elements.redb", "namespace.redb"].contains(&name.as_str()));
        tables.filter_map(|(_, content)| newest_row_version(&content.lock().current)).max().unwrap_or(1)
    }

    /// Damages every copy of `bytes`, and returns whether there was one.
    pub(crate) fn rot_all_of(&self, bytes: &[u8]) -> bool {
        let mut found = false;
        for mut content in self.0.lock().files.values().map(|content| content.lock()) {
            while let Some(at) = content.current.windows(bytes.len()).position(|window| window == bytes) {
                content.current[at] ^= 1;
                content.durable[at] ^= 1;
                found = true;
            }
        }
        found
    }

    pub(crate) fn attach(&self) -> Arc<dyn Disk> {
        Arc::new(Attached { disk: self.clone(), boot: self.0.lock().boot })
    }
}

#[derive(Clone)]
struct Attached {
    disk: SimDisk,
    boot: u64,
}

impl Attached {
    fn platter(&self, changes: bool) -> io::Result<parking_lot::MutexGuard<'_, Platter>> {
        let mut platter = self.disk.0.lock();
        if platter.boot != self.boot || platter.fuse == Some(0) {
            return Err(io::Error::other("the disk has no power"));
        }
        platter.fuse = platter.fuse.map(|left| left - u32::from(changes));
        Ok(platter)
    }

    fn file(&self, name: &str) -> io::Result<File> {
        let content = self.platter(false)?.files.get(name).ok_or(io::ErrorKind::NotFound)?.clone();
        Ok(File { disk: self.clone(), name: name.into(), content })
    }
}

impl Disk for Attached {
    fn list(&self) -> io::Result<Vec<(String, u64)>> {
        Ok(self
            .platter(false)?
            .files
            .iter()
            .map(|(name, file)| (name.clone(), file.lock().current.len() as u64))
            .collect())
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        assert!(self.platter(true)?.files.insert(name.into(), Arc::default()).is_none(), "{name} exists");
        self.open(name)
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        Ok(Arc::new(self.file(name)?))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.platter(true)?.files.remove(name).map(drop).ok_or(io::ErrorKind::NotFound.into())
    }

    fn open_database(&self, name: &str) -> io::Result<redb::Database> {
        let is_new = !self.platter(false)?.files.contains_key(name);
        let file = if is_new {
            File { disk: self.clone(), name: name.into(), content: Arc::default() }
        } else {
            self.file(name)?
        };
        let content = file.content.clone();
        let database = redb::Database::builder().create_with_backend(file).map_err(io::Error::other)?;
        self.platter(is_new)?.files.insert(name.into(), content);
        Ok(database)
    }

    fn space(&self) -> io::Result<DiskSpace> {
        let free_bytes = if self.disk.0.lock().fullness == Fullness::Roomy { 1 << 39 } else { 0 };
        Ok(DiskSpace { free_bytes, total_bytes: 1 << 40, filesystem: 0 })
    }

    fn spawn(&self, work: Box<dyn FnOnce() + Send>) {
        let delay =
            Duration::from_millis(if rand::random_bool(0.02) { 100 } else { rand::random_range(0..4) });
        tokio::spawn(async move {
            tokio::time::sleep(delay).await;
            work();
        });
    }
}

struct File {
    disk: Attached,
    name: String,
    content: Arc<Mutex<Content>>,
}

impl std::fmt::Debug for File {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.name)
    }
}

impl DiskFile for File {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        drop(self.disk.platter(false)?);
        let content = self.content.lock();
        buffer.copy_from_slice(
            content
                .current
                .get(offset as usize..offset as usize + buffer.len())
                .ok_or(io::ErrorKind::UnexpectedEof)?,
        );
        Ok(())
    }

    fn read_cached_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        if rand::random_bool(0.2) {
            Err(io::ErrorKind::WouldBlock.into())
        } else {
            self.read_at(buffer, offset)
        }
    }

    fn write_at(&self, pieces: &[&[u8]], offset: u64) -> io::Result<()> {
        let (mut platter, mut bytes) = (self.disk.platter(true)?, pieces.concat());
        let (mut content, mut result) = (self.content.lock(), Ok(()));
        if platter.fullness == Fullness::Wholly && offset as usize + bytes.len() > content.current.len() {
            bytes.truncate(rand::random_range(0..=bytes.len()));
            (platter.refused_writes, result) =
                (platter.refused_writes + 1, Err(io::ErrorKind::StorageFull.into()));
        }
        write(&mut content.current, offset as usize, &bytes);
        content.unsynced.push(Unsynced::Write(offset as usize, bytes));
        result
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        drop(self.disk.platter(true)?);
        let mut content = self.content.lock();
        content.current.resize(len as usize, 0);
        content.unsynced.push(Unsynced::Resize(len as usize));
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let ignored = self.disk.platter(true)?.ignores_syncs_of;
        if !ignored.is_some_and(|prefix| self.name.starts_with(prefix) && self.name.ends_with(".log")) {
            let mut content = self.content.lock();
            match content.unsynced[..] {
                [Unsynced::Write(offset, _)] => content.last_commit = offset,
                // Recovery has cut the file, or kept a part of a commit.
                [_, ..] => content.last_commit = content.last_commit.min(content.current.len()),
                [] => {}
            }
            content.sync();
        }
        Ok(())
    }
}

impl redb::StorageBackend for File {
    fn len(&self) -> Result<u64, redb::BackendError> {
        Ok(self.content.lock().current.len() as u64)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), redb::BackendError> {
        Ok(self.read_at(out, offset)?)
    }

    fn set_len(&self, len: u64) -> Result<(), redb::BackendError> {
        Ok(self.truncate(len)?)
    }

    fn sync_data(&self) -> Result<(), redb::BackendError> {
        Ok(self.sync()?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), redb::BackendError> {
        Ok(self.write_at(&[data], offset)?)
    }
}

//! A disk in memory that can lose power at any operation, and then keeps a random part of what was not synced.

mod damage;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use casfs_node::{Disk, DiskFile, DiskSpace};
use parking_lot::Mutex;
use redb::{ReadableDatabase, ReadableTable, StorageBackend, TableDefinition};

pub(crate) use self::damage::{Backup, Files};

const SECTOR_BYTES: usize = 512;
const PAGE_BYTES: usize = 4096;
pub(crate) const FAILED_SYNC: &str = "the device has failed a sync";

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
    /// The pages that take space.
    allocated: BTreeSet<usize>,
    /// Whether a failed sync has left bytes in `current` that will never be durable.
    is_cache_ahead: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Fullness {
    #[default]
    Roomy,
    /// It reports no room, and still takes writes.
    Nearly,
    Wholly,
}

fn pages(offset: usize, len: usize) -> Range<usize> {
    offset / PAGE_BYTES..(offset + len).div_ceil(PAGE_BYTES)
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

/// `None` for a file that is damaged, or that a crash has left without a table.
fn newest_row_version(file: &[u8]) -> Option<u8> {
    let copy = redb::backends::InMemoryBackend::new();
    copy.set_len(file.len() as u64).unwrap();
    copy.write(0, file).unwrap();
    let database = redb::Builder::new().set_check_integrity_on_open(true).create_with_backend(copy).ok()?;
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
    /// The next sync of a file whose name ends so fails.
    pub(crate) fails_a_sync_of: Option<&'static str>,
    pub(crate) failed_syncs: u32,
    /// `None` for a disk that never fills by itself.
    pub(crate) capacity_bytes: Option<u64>,
    /// What it says is free, whatever is.
    pub(crate) reported_free_bytes: Option<u64>,
    pub(crate) filesystem: u64,
    /// The memory for the pages of databases.
    pub(crate) cache_bytes: u64,
    /// Otherwise one job in fifty takes 100 ms.
    pub(crate) is_steady: bool,
}

impl Platter {
    pub(crate) fn used_bytes(&self) -> u64 {
        self.files.values().map(|file| (file.lock().allocated.len() * PAGE_BYTES) as u64).sum()
    }

    fn free_bytes(&self) -> u64 {
        self.capacity_bytes.map_or(1 << 39, |capacity| capacity.saturating_sub(self.used_bytes()))
    }
}

#[derive(Clone, Default)]
pub(crate) struct SimDisk(pub(crate) Arc<Mutex<Platter>>);

impl SimDisk {
    pub(crate) fn has_file(&self, name: &str) -> bool {
        self.0.lock().files.contains_key(name)
    }

    /// Ends the running process's access. With `power_loss`, returns whether unsynced writes were lost.
    pub(crate) fn cut(&self, power_loss: bool) -> bool {
        let mut platter = self.0.lock();
        (platter.boot, platter.fuse) = (platter.boot + 1, None);
        if power_loss && platter.ignores_syncs_of.is_some() {
            // Otherwise the node would notice the flaw, and mostly keep it from showing.
            platter.files.retain(|name, _| !name.ends_with(".mark"));
        }
        let mut lost = false;
        for file in platter.files.values().filter(|_| power_loss) {
            let (mut content, share) = (file.lock(), [0.0, 0.5, 0.9, 1.0][rand::random_range(0..4)]);
            if !content.unsynced.is_empty() || std::mem::take(&mut content.is_cache_ahead) {
                lost |= content.settle(|| rand::random_bool(share));
                content.current = content.durable.clone();
            }
        }
        lost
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

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut platter = self.platter(true)?;
        let content = platter.files.remove(from).ok_or(io::ErrorKind::NotFound)?;
        platter.files.insert(to.into(), content);
        Ok(())
    }

    fn cache_bytes(&self) -> u64 {
        self.disk.0.lock().cache_bytes
    }

    fn space(&self) -> io::Result<DiskSpace> {
        let platter = self.disk.0.lock();
        let total_bytes = platter.capacity_bytes.unwrap_or(1 << 40);
        let free_bytes = if platter.fullness == Fullness::Roomy {
            platter.reported_free_bytes.unwrap_or(platter.free_bytes())
        } else {
            0
        };
        Ok(DiskSpace { free_bytes, total_bytes, filesystem: platter.filesystem })
    }

    fn spawn(&self, work: Box<dyn FnOnce() + Send>) {
        let is_slow = rand::random_bool(0.02) && !self.disk.0.lock().is_steady;
        let delay = Duration::from_millis(if is_slow { 100 } else { rand::random_range(0..4) });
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
        let (mut platter, mut bytes, offset) = (self.disk.platter(true)?, pieces.concat(), offset as usize);
        let room_pages = platter.free_bytes() as usize / PAGE_BYTES;
        let (mut content, mut result) = (self.content.lock(), Ok(()));
        let mut new_pages = pages(offset, bytes.len()).filter(|page| !content.allocated.contains(page));
        let mut stops_at = new_pages.nth(room_pages).map(|page| page * PAGE_BYTES);
        if platter.fullness == Fullness::Wholly && offset + bytes.len() > content.current.len() {
            stops_at = Some(rand::random_range(offset..=offset + bytes.len()) / SECTOR_BYTES * SECTOR_BYTES);
        }
        if let Some(end) = stops_at {
            bytes.truncate(end.saturating_sub(offset));
            result = Err(io::ErrorKind::StorageFull.into());
        }
        platter.refused_writes += u32::from(result.is_err());
        if !bytes.is_empty() {
            content.allocated.extend(pages(offset, bytes.len()));
            write(&mut content.current, offset, &bytes);
            content.unsynced.push(Unsynced::Write(offset, bytes));
        }
        result
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        drop(self.disk.platter(true)?);
        let mut content = self.content.lock();
        content.current.resize(len as usize, 0);
        content.allocated.split_off(&(len as usize).div_ceil(PAGE_BYTES));
        content.unsynced.push(Unsynced::Resize(len as usize));
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let (mut platter, mut content) = (self.disk.platter(true)?, self.content.lock());
        if platter.ignores_syncs_of.is_some_and(|prefix| self.name.starts_with(prefix)) {
            return Ok(());
        }
        let fails = |suffix: &mut &str| self.name.ends_with(*suffix) && !content.unsynced.is_empty();
        if platter.fails_a_sync_of.take_if(fails).is_some() {
            // As on Linux: the pages count as clean from now on, and stay in the cache.
            content.settle(|| rand::random_bool(0.5));
            let len = content.current.len();
            content.durable.resize(len, 0);
            (content.is_cache_ahead, platter.failed_syncs) = (true, platter.failed_syncs + 1);
            return Err(io::Error::other(FAILED_SYNC));
        }
        if let [Unsynced::Write(offset, _)] = content.unsynced[..] {
            content.last_commit = offset;
        }
        content.sync();
        Ok(())
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.content.lock().current.len() as u64)
    }

    fn drop_cache(&self) -> io::Result<()> {
        self.sync()?;
        let mut content = self.content.lock();
        if content.unsynced.is_empty() && std::mem::take(&mut content.is_cache_ahead) {
            content.current = content.durable.clone();
        }
        Ok(())
    }

    fn discard(&self, bytes: Range<u64>) {
        let (Content { current, durable, allocated, .. }, bytes) =
            (&mut *self.content.lock(), bytes.start as usize..bytes.end as usize);
        pages(bytes.start, bytes.len()).for_each(|page| _ = allocated.remove(&page));
        [current, durable]
            .into_iter()
            .filter_map(|copy| copy.get_mut(bytes.clone()))
            .for_each(|part| part.fill(0));
    }
}

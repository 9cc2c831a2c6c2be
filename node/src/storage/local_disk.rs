//! A folder on a local filesystem.
//!
//! Even deleting takes some writing. So the folder holds a ballast file, which is given up when a
//! write finds that something else has filled the disk, and is put back once there is room.

use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::fs::{Advice, FallocateFlags, OFlags};
use rustix::io::ReadWriteFlags;

use super::allowance::Allowance;
use crate::{Disk, DiskFile, DiskSpace};

const DEFAULT_CACHE_BYTES: u64 = 64 << 20;
const BALLAST_FILE: &str = "ballast";
const BALLAST_BYTES: u64 = 4 << 20;
/// It is put back only when this many times its size is free.
const BALLAST_MARGIN: u64 = 8;

struct Ballast {
    path: PathBuf,
    is_in_place: Mutex<bool>,
}

impl Ballast {
    fn put_back(&self) {
        let mut is_in_place = self.is_in_place.lock();
        if !std::mem::replace(&mut *is_in_place, true) {
            // A filesystem that cannot set space aside has to do without.
            let file = options().create(true).truncate(false).open(&self.path);
            let _ = file.map(|file| rustix::fs::fallocate(file, FallocateFlags::empty(), 0, BALLAST_BYTES));
        }
    }

    /// Runs `write` again if it finds no room. It must not be a sync: what a failed one left is unknown.
    fn making_room<T>(&self, mut write: impl FnMut() -> io::Result<T>) -> io::Result<T> {
        match write() {
            Err(error) if matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded) => {
                let mut is_in_place = self.is_in_place.lock();
                if fs::remove_file(&self.path).is_ok() {
                    tracing::warn!("the disk is full; this node goes on in the room that it had set aside");
                }
                *is_in_place = false;
                write()
            }
            result => result,
        }
    }
}

pub struct LocalDisk {
    folder: PathBuf,
    handle: File,
    filesystem: u64,
    cache_bytes: u64,
    ballast: Arc<Ballast>,
    allowance: Option<Arc<Allowance>>,
    runtime: tokio::runtime::Handle,
}

fn options() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.read(true).write(true).mode(0o600);
    options
}

impl LocalDisk {
    /// The folder must exist.
    pub fn new(folder: PathBuf) -> io::Result<Self> {
        let handle = File::open(&folder)?;
        let machine = fs::read("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        let filesystem = u64::from(casfs_codec::checksum::of(&[&machine])) << 32 ^ handle.metadata()?.dev();
        let ballast = Arc::new(Ballast { path: folder.join(BALLAST_FILE), is_in_place: Mutex::new(false) });
        Ok(Self {
            folder,
            handle,
            filesystem,
            cache_bytes: DEFAULT_CACHE_BYTES,
            ballast,
            allowance: None,
            runtime: tokio::runtime::Handle::current(),
        })
    }

    /// Sets the memory that the two databases share.
    #[must_use]
    pub fn with_cache(self, bytes: Option<u64>) -> Self {
        Self { cache_bytes: bytes.unwrap_or(self.cache_bytes), ..self }
    }

    /// Has the disk seem no larger than this.
    #[must_use]
    pub fn with_limit(self, bytes: Option<u64>) -> Self {
        Self { allowance: bytes.map(|bytes| Allowance::new(bytes).into()), ..self }
    }

    fn file(&self, name: &str, options: &OpenOptions) -> io::Result<LocalFile> {
        let file = self.ballast.making_room(|| options.open(self.folder.join(name)))?;
        Ok(LocalFile {
            file,
            path: self.folder.join(name),
            ballast: self.ballast.clone(),
            allowance: self.allowance.clone(),
        })
    }
}

impl Disk for LocalDisk {
    fn list(&self) -> io::Result<Vec<(String, u64)>> {
        let describe =
            |entry: fs::DirEntry| Ok((entry.file_name().to_string_lossy().into(), entry.metadata()?.len()));
        fs::read_dir(&self.folder)?.map(|entry| describe(entry?)).collect()
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        let file = self.file(name, options().create_new(true))?;
        self.handle.sync_all()?;
        Ok(Arc::new(file))
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        Ok(Arc::new(self.file(name, &options())?))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.folder.join(name))?;
        self.handle.sync_all()
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.ballast.making_room(|| fs::rename(self.folder.join(from), self.folder.join(to)))?;
        self.handle.sync_all()
    }

    fn cache_bytes(&self) -> u64 {
        self.cache_bytes
    }

    fn space(&self) -> io::Result<DiskSpace> {
        let stats = rustix::fs::fstatvfs(&self.handle)?;
        let [free_bytes, total_bytes] =
            [stats.f_bavail, stats.f_blocks].map(|blocks| blocks.saturating_mul(stats.f_frsize));
        if free_bytes > BALLAST_MARGIN * BALLAST_BYTES {
            self.ballast.put_back();
        }
        let space = DiskSpace { free_bytes, total_bytes, filesystem: self.filesystem };
        match &self.allowance {
            Some(allowance) => allowance.narrow(&self.folder, space),
            None => Ok(space),
        }
    }

    fn spawn(&self, work: Box<dyn FnOnce() + Send>) {
        self.runtime.spawn_blocking(work);
    }
}

struct LocalFile {
    path: PathBuf,
    file: File,
    allowance: Option<Arc<Allowance>>,
    ballast: Arc<Ballast>,
}

impl DiskFile for LocalFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.file.read_exact_at(buffer, offset)
    }

    fn read_cached_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let wanted = buffer.len();
        let read =
            rustix::io::preadv2(&self.file, &mut [IoSliceMut::new(buffer)], offset, ReadWriteFlags::NOWAIT)?;
        if read == wanted { Ok(()) } else { Err(ErrorKind::WouldBlock.into()) }
    }

    fn write_at(&self, pieces: &[&[u8]], mut offset: u64) -> io::Result<()> {
        let mut slices: Vec<_> =
            pieces.iter().filter(|piece| !piece.is_empty()).map(|piece| IoSlice::new(piece)).collect();
        let mut rest = &mut slices[..];
        while !rest.is_empty() {
            let write = || Ok(rustix::io::retry_on_intr(|| rustix::io::pwritev(&self.file, rest, offset))?);
            let written = self.ballast.making_room(write)?;
            if written == 0 {
                return Err(ErrorKind::WriteZero.into());
            }
            self.allowance.iter().for_each(|allowance| allowance.note_written(written));
            offset += written as u64;
            IoSlice::advance_slices(&mut rest, written);
        }
        Ok(())
    }

    /// Whole pages go around the page cache. The file grows in order, so no reader can cache a page before it is written.
    fn append_uncached(&self, pieces: &[&[u8]], offset: u64) -> io::Result<()> {
        let len: usize = pieces.iter().map(|piece| piece.len()).sum();
        let Ok(direct) = options().custom_flags(OFlags::DIRECT.bits() as i32).open(&self.path) else {
            return self.write_at(pieces, offset);
        };
        let page_bytes = rustix::param::page_size();
        let mut buffer = Vec::<u8>::with_capacity(len + page_bytes);
        // Each byte gets the same place in a page of memory as in a page of the file.
        let lead = (offset as usize).wrapping_sub(buffer.as_ptr().addr()) % page_bytes;
        buffer.resize(lead, 0);
        pieces.iter().for_each(|piece| buffer.extend_from_slice(piece));
        let (head, rest) = buffer[lead..].split_at(len.min((offset as usize).wrapping_neg() % page_bytes));
        let (pages, tail) = rest.split_at(rest.len() / page_bytes * page_bytes);
        self.write_at(&[head], offset)?;
        let offset = offset + head.len() as u64;
        match self.ballast.making_room(|| direct.write_all_at(pages, offset)) {
            // The device has larger blocks.
            Err(error) if error.kind() == ErrorKind::InvalidInput => self.write_at(&[pages], offset)?,
            written => written
                .map(|()| self.allowance.iter().for_each(|allowance| allowance.note_written(pages.len())))?,
        }
        self.write_at(&[tail], offset + pages.len() as u64)
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        self.ballast.making_room(|| self.file.set_len(len))
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    fn drop_cache(&self) -> io::Result<()> {
        self.sync()?;
        Ok(rustix::fs::fadvise(&self.file, 0, None, Advice::DontNeed)?)
    }

    fn discard(&self, bytes: Range<u64>) {
        let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        let _ = rustix::fs::fallocate(&self.file, punch, bytes.start, bytes.end - bytes.start);
    }
}

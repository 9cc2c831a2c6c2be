//! The disk as a node sees it: one flat folder of files, and somewhere to wait for them.

use std::fs::{self, File, OpenOptions};
use std::io::{self, IoSlice, IoSliceMut};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::PathBuf;
use std::sync::Arc;

use rustix::io::ReadWriteFlags;

#[derive(Debug, Clone, Copy)]
pub struct DiskSpace {
    pub free_bytes: u64,
    /// The same for two folders only if they share their free space.
    pub filesystem: u64,
}

/// A file that `create` or `open_database` made, or that `remove` removed, stays so after power loss.
pub trait Disk: Send + Sync + 'static {
    /// The names of the files, with their sizes.
    fn list(&self) -> io::Result<Vec<(String, u64)>>;

    fn create(&self, name: &str) -> io::Result<Arc<dyn DiskFile>>;

    fn open(&self, name: &str) -> io::Result<Arc<dyn DiskFile>>;

    fn remove(&self, name: &str) -> io::Result<()>;

    /// Creates the database if it is missing.
    fn open_database(&self, name: &str, builder: &redb::Builder) -> io::Result<redb::Database>;

    fn space(&self) -> io::Result<DiskSpace>;

    /// Runs work that waits for the disk, without holding up the caller.
    fn spawn(&self, work: Box<dyn FnOnce() + Send>);
}

pub trait DiskFile: Send + Sync {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;

    /// Like `read_at`, but fails rather than wait for the device.
    fn read_cached_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;

    fn write_at(&self, pieces: &[&[u8]], offset: u64) -> io::Result<()>;

    fn truncate(&self, len: u64) -> io::Result<()>;

    /// Returns once all that was written, and the length, will survive power loss.
    fn sync(&self) -> io::Result<()>;
}

impl dyn Disk {
    pub(crate) async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> T {
        let (done, result) = tokio::sync::oneshot::channel();
        self.spawn(Box::new(move || _ = done.send(work())));
        match result.await {
            Ok(value) => value,
            // The work is only ever dropped when the runtime, and so this task, is ending.
            Err(_) => std::future::pending().await,
        }
    }
}

/// A folder on a local filesystem.
pub struct LocalDisk {
    folder: PathBuf,
    handle: File,
    filesystem: u64,
    runtime: tokio::runtime::Handle,
}

impl LocalDisk {
    /// The folder must exist.
    pub fn new(folder: PathBuf) -> io::Result<Self> {
        let handle = File::open(&folder)?;
        let machine = fs::read("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        let filesystem = u64::from(casfs_codec::checksum::of(&[&machine])) << 32 ^ handle.metadata()?.dev();
        Ok(Self { folder, handle, filesystem, runtime: tokio::runtime::Handle::current() })
    }

    fn options() -> OpenOptions {
        let mut options = OpenOptions::new();
        options.read(true).write(true).mode(0o600);
        options
    }
}

impl Disk for LocalDisk {
    fn list(&self) -> io::Result<Vec<(String, u64)>> {
        let describe =
            |entry: fs::DirEntry| Ok((entry.file_name().to_string_lossy().into(), entry.metadata()?.len()));
        fs::read_dir(&self.folder)?.map(|entry| describe(entry?)).collect()
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        let file = Self::options().create_new(true).open(self.folder.join(name))?;
        self.handle.sync_all()?;
        Ok(Arc::new(file))
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        Ok(Arc::new(Self::options().open(self.folder.join(name))?))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.folder.join(name))?;
        self.handle.sync_all()
    }

    fn open_database(&self, name: &str, builder: &redb::Builder) -> io::Result<redb::Database> {
        let path = self.folder.join(name);
        if !path.try_exists()? {
            // Made under another name, so that a crash half-way leaves nothing that looks like damage.
            let draft = path.with_extension("new");
            Self::options().create(true).truncate(true).open(&draft)?;
            drop(builder.create(&draft).map_err(io::Error::other)?);
            File::open(&draft)?.sync_all()?;
            fs::rename(draft, &path)?;
            self.handle.sync_all()?;
        }
        builder.open(path).map_err(io::Error::other)
    }

    fn space(&self) -> io::Result<DiskSpace> {
        let stats = rustix::fs::fstatvfs(&self.handle)?;
        Ok(DiskSpace {
            free_bytes: stats.f_bavail.saturating_mul(stats.f_frsize),
            filesystem: self.filesystem,
        })
    }

    fn spawn(&self, work: Box<dyn FnOnce() + Send>) {
        self.runtime.spawn_blocking(work);
    }
}

impl DiskFile for File {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.read_exact_at(buffer, offset)
    }

    fn read_cached_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let wanted = buffer.len();
        let read = rustix::io::preadv2(self, &mut [IoSliceMut::new(buffer)], offset, ReadWriteFlags::NOWAIT)?;
        if read == wanted { Ok(()) } else { Err(io::ErrorKind::WouldBlock.into()) }
    }

    fn write_at(&self, pieces: &[&[u8]], mut offset: u64) -> io::Result<()> {
        let mut slices: Vec<_> =
            pieces.iter().filter(|piece| !piece.is_empty()).map(|piece| IoSlice::new(piece)).collect();
        let mut rest = &mut slices[..];
        while !rest.is_empty() {
            let written = rustix::io::retry_on_intr(|| rustix::io::pwritev(self, rest, offset))?;
            if written == 0 {
                return Err(io::ErrorKind::WriteZero.into());
            }
            offset += written as u64;
            IoSlice::advance_slices(&mut rest, written);
        }
        Ok(())
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        self.set_len(len)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }
}

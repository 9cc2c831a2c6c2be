//! The disk as a node sees it: one flat folder of files, and somewhere to wait for them.

use std::io;
use std::sync::Arc;

#[derive(Debug, Clone, Copy)]
pub struct DiskSpace {
    pub free_bytes: u64,
    pub total_bytes: u64,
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
    fn open_database(&self, name: &str) -> io::Result<redb::Database>;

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

//! The disk as a node sees it: one flat folder of files, and somewhere to wait for them.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use casfs_protocol::wire::DiskUsage;

use crate::NodeError;

/// Put before the name of a file that is set aside. Release 0.1 must not take that for a part of Raft's log.
const SET_ASIDE: &str = "damaged-";

#[derive(Debug, Clone, Copy)]
pub struct DiskSpace {
    pub free_bytes: u64,
    pub total_bytes: u64,
    /// The same for two folders only if they share their free space.
    pub filesystem: u64,
}

/// What `create`, `rename` and `remove` have done stays so after power loss.
pub trait Disk: Send + Sync + 'static {
    /// The names of the files, with their sizes.
    fn list(&self) -> io::Result<Vec<(String, u64)>>;

    fn create(&self, name: &str) -> io::Result<Arc<dyn DiskFile>>;

    fn open(&self, name: &str) -> io::Result<Arc<dyn DiskFile>>;

    fn remove(&self, name: &str) -> io::Result<()>;

    /// Replaces `to`, if there is such a file.
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;

    /// The memory that the two databases share.
    fn cache_bytes(&self) -> u64;

    fn space(&self) -> io::Result<DiskSpace>;

    /// Runs work that waits for the disk, without holding up the caller.
    fn spawn(&self, work: Box<dyn FnOnce() + Send>);
}

pub trait DiskFile: Send + Sync {
    fn size(&self) -> io::Result<u64>;

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;

    /// Like `read_at`, but fails rather than wait for the device.
    fn read_cached_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;

    fn write_at(&self, pieces: &[&[u8]], offset: u64) -> io::Result<()>;

    /// Like `write_at`, at the end of the file, for many bytes that are unlikely to be read soon.
    fn append_uncached(&self, pieces: &[&[u8]], offset: u64) -> io::Result<()> {
        self.write_at(pieces, offset)
    }

    fn truncate(&self, len: u64) -> io::Result<()>;

    /// Returns once all that was written, and the length, will survive power loss.
    fn sync(&self) -> io::Result<()>;

    /// Syncs, and has later reads come from the device. After a failed sync, the page cache goes on showing
    /// bytes that never got there, and no later sync writes them.
    fn drop_cache(&self) -> io::Result<()>;

    /// Gives the space of these bytes back, where the filesystem can. What they hold afterwards is unknown.
    fn discard(&self, bytes: Range<u64>);
}

impl dyn Disk {
    pub(crate) fn names(&self) -> Result<Vec<String>, NodeError> {
        let files = self.list().map_err(|cause| NodeError::disk("the data folder", cause))?;
        Ok(files.into_iter().map(|(name, _)| name).collect())
    }

    /// The size of the disk and its free space.
    pub(crate) fn room(&self) -> Result<DiskUsage, NodeError> {
        let DiskSpace { free_bytes, total_bytes, filesystem } =
            self.space().map_err(|cause| NodeError::disk("the data folder", cause))?;
        Ok(DiskUsage { free_bytes, total_bytes, filesystem, ..DiskUsage::default() })
    }

    pub(crate) fn open_or_create(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        match self.open(name) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => self.create(name),
            opened => opened,
        }
    }

    pub(crate) fn remove_if_there(&self, name: &str) -> Result<(), NodeError> {
        unless_missing(name, self.remove(name))
    }

    /// Keeps a damaged file, if it is there at all, under a name that nothing opens.
    pub(crate) fn set_aside(&self, name: &str) -> Result<(), NodeError> {
        unless_missing(name, self.rename(name, &format!("{SET_ASIDE}{name}")))
    }

    /// The files that were set aside, and whose names began with one of `prefixes`.
    pub(crate) fn set_aside_files(&self, prefixes: &[&str]) -> Result<Vec<String>, NodeError> {
        let is_meant = |name: &str| prefixes.iter().any(|prefix| name.starts_with(prefix));
        Ok(self
            .names()?
            .into_iter()
            .filter(|name| name.strip_prefix(SET_ASIDE).is_some_and(is_meant))
            .collect())
    }

    pub(crate) fn remove_set_aside(&self, prefixes: &[&str]) -> Result<(), NodeError> {
        self.set_aside_files(prefixes)?.iter().try_for_each(|name| self.remove_if_there(name))
    }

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

fn unless_missing(name: &str, result: io::Result<()>) -> Result<(), NodeError> {
    match result {
        Err(cause) if cause.kind() != io::ErrorKind::NotFound => Err(NodeError::disk(name, cause)),
        _ => Ok(()),
    }
}

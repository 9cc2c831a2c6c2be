//! Opens a redb file: creates it if it is missing, and checks all of it unless its pages have checksums.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use parking_lot::Mutex;
use redb::{BackendError, Database};

use super::pages::{Checked, PAGE_BYTES, Pages};
use crate::{Disk, DiskFile, NodeError};

pub(super) struct Opened {
    pub(super) database: Database,
    pub(super) pages: Arc<Pages>,
    /// Whether redb has just checked the whole file.
    pub(super) was_checked: bool,
}

pub(super) fn sums_name(name: &str) -> String {
    format!("{name}.sums")
}

pub(super) fn error(name: &str, cause: impl Into<redb::Error>) -> NodeError {
    match cause.into() {
        redb::Error::Io(cause)
            if matches!(cause.kind(), ErrorKind::InvalidData | ErrorKind::UnexpectedEof) =>
        {
            NodeError::damaged(name, cause)
        }
        redb::Error::Io(cause) => NodeError::disk(name, cause),
        // The first error was another caller's, and says more.
        previous @ redb::Error::PreviousIo => NodeError::disk(name, io::Error::other(previous)),
        other => NodeError::damaged(name, other),
    }
}

/// This blocks. With `thorough`, the whole file is checked in any case.
pub(super) fn open(disk: &dyn Disk, name: &str, thorough: bool) -> Result<Opened, NodeError> {
    let mut builder = Database::builder();
    builder.set_cache_size((disk.cache_bytes() / 2).try_into().unwrap_or(usize::MAX));
    if !disk.names()?.iter().any(|other| other == name) {
        create(disk, name)?;
    }
    let disk_error = |cause| error(name, redb::Error::Io(cause));
    let file = disk.open(name).map_err(disk_error)?;
    let sums = disk.open_or_create(&sums_name(name)).map_err(disk_error)?;
    file.drop_cache().and_then(|()| sums.drop_cache()).map_err(disk_error)?;
    let (pages, is_full) = (Pages::new(file.clone(), sums), disk.room()?.is_full());
    let was_checked = thorough || is_full || !pages.are_current().map_err(disk_error)?;
    if was_checked {
        if file.size().map_err(disk_error)? == 0 {
            return Err(NodeError::damaged(name, "the file is empty"));
        }
        let unchecked = Unchecked { file, used: Arc::default() };
        let checked = builder.set_check_integrity_on_open(true).create_with_backend(unchecked.clone());
        drop(checked.map_err(|cause| error(name, cause))?);
        if is_full {
            unchecked.discard_unused().map_err(disk_error)?;
        }
        pages.recompute().map_err(disk_error)?;
    }
    let database = builder.set_check_integrity_on_open(false).create_with_backend(Checked(pages.clone()));
    Ok(Opened { database: database.map_err(|cause| error(name, cause))?, pages, was_checked })
}

/// The file is made under another name, so that a crash half-way leaves nothing that looks like damage.
fn create(disk: &dyn Disk, name: &str) -> Result<(), NodeError> {
    let (draft, disk_error) = (format!("{name}.new"), |cause| NodeError::disk(name, cause));
    disk.remove_if_there(&draft)?;
    disk.remove_if_there(&sums_name(name))?;
    let file = disk.create(&draft).map_err(disk_error)?;
    let database =
        Database::builder().create_with_backend(Unchecked { file: file.clone(), used: Arc::default() });
    drop(database.map_err(|cause| error(name, cause))?);
    file.sync().and_then(|()| disk.rename(&draft, name)).map_err(disk_error)
}

/// The file without checksums. It notes the pages that redb touches, which in a check are all that are in use.
#[derive(Clone)]
struct Unchecked {
    file: Arc<dyn DiskFile>,
    /// One for each page.
    used: Arc<Mutex<Vec<bool>>>,
}

impl Unchecked {
    fn touch(&self, offset: u64, len: usize) {
        let pages = (offset / PAGE_BYTES) as usize..(offset + len as u64).div_ceil(PAGE_BYTES) as usize;
        let mut used = self.used.lock();
        let known = used.len().max(pages.end);
        used.resize(known, false);
        used[pages].fill(true);
    }

    /// A checkpoint that ran out of room has left all that room in pages that nothing uses.
    fn discard_unused(&self) -> io::Result<()> {
        let (mut used, mut offset) = (self.used.lock(), 0);
        used.resize((self.file.size()? / PAGE_BYTES) as usize, false);
        // The last commit must be on the device before the pages of the one before it go.
        self.file.sync()?;
        for run in used.chunk_by(|a, b| a == b) {
            let end = offset + run.len() as u64 * PAGE_BYTES;
            if !run[0] {
                self.file.discard(offset..end);
            }
            offset = end;
        }
        Ok(())
    }
}

impl std::fmt::Debug for Unchecked {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Unchecked")
    }
}

impl redb::StorageBackend for Unchecked {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.file.size()?)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        Ok(self.file.read_at(out, offset).inspect(|()| self.touch(offset, out.len()))?)
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        Ok(self.file.truncate(len)?)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(self.file.sync()?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        Ok(self.file.write_at(&[data], offset).inspect(|()| self.touch(offset, data.len()))?)
    }
}

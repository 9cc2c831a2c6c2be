//! A checksum for each page of a database, checked whenever the page is read.
//!
//! redb has checksums of its own, but looks at them only in a check of the whole file. Without these, a
//! damaged key would read as a row that is not there. They are kept in a second file, so the database stays
//! as any release can open it.
//!
//! redb never overwrites a page that a commit uses, and syncs a commit's pages before it switches to them.
//! Both files are synced then, so after a crash every page in use has its checksum. A mismatch is still only a
//! suspicion: the fault may be in the checksums, in an unused page, or in the header, which changes in place.
//! So the checksums are given up, and the next start has redb check the whole file.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use casfs_codec::checksum::{self, SUM_BYTES};
use parking_lot::Mutex;
use redb::BackendError;

use crate::DiskFile;

pub(super) const PAGE_BYTES: u64 = 4096;
/// How much of the file is read at a time, where all of it is.
pub(crate) const STEP_BYTES: u64 = 1 << 20;

pub(super) struct Pages {
    file: Arc<dyn DiskFile>,
    sums: Arc<dyn DiskFile>,
    /// Held while a page and its checksum change, and while the scrub compares them.
    changing: Mutex<()>,
    is_distrusted: AtomicBool,
}

/// A page of zeros has the checksum zero, so both files grow without being written.
fn sums_of(pages: &[u8]) -> Vec<u8> {
    static OF_ZEROS: LazyLock<u32> = LazyLock::new(|| checksum::of(&[&[0; PAGE_BYTES as usize]]));
    pages
        .chunks(PAGE_BYTES as usize)
        .flat_map(|page| (checksum::of(&[page]) ^ *OF_ZEROS).to_le_bytes())
        .collect()
}

/// The size of the checksums of the first `bytes` of a database.
fn sum_bytes(bytes: u64) -> u64 {
    bytes.div_ceil(PAGE_BYTES) * SUM_BYTES as u64
}

fn is_whole_pages(offset: u64, len: usize) -> bool {
    offset.is_multiple_of(PAGE_BYTES) && (len as u64).is_multiple_of(PAGE_BYTES)
}

impl Pages {
    pub(super) fn new(file: Arc<dyn DiskFile>, sums: Arc<dyn DiskFile>) -> Arc<Self> {
        Arc::new(Self { file, sums, changing: Mutex::default(), is_distrusted: false.into() })
    }

    /// Whether the checksums are those of the file as it is now. The header changes with every commit, so this
    /// also shows that a release without checksums has had the file.
    pub(super) fn are_current(&self) -> io::Result<bool> {
        let size = self.file.size()?;
        Ok(size >= PAGE_BYTES
            && size.is_multiple_of(PAGE_BYTES)
            && self.sums.size()? == sum_bytes(size)
            && self.matches(0, &self.pages_around(0, 1)?)?)
    }

    /// Computes all checksums afresh. The header's comes last, since it vouches for the others.
    pub(super) fn recompute(&self) -> io::Result<()> {
        let size = self.file.size()?;
        self.sums.truncate(0)?;
        self.sums.truncate(sum_bytes(size))?;
        for offset in (PAGE_BYTES..size).step_by(STEP_BYTES as usize) {
            self.record(offset, &self.pages_around(offset, STEP_BYTES.min(size - offset) as usize)?)?;
        }
        self.sync()?;
        self.record(0, &self.pages_around(0, 1)?)?;
        self.sums.sync()
    }

    /// Has the next start check the whole file. Nothing more is written to it until then.
    pub(super) fn distrust(&self) {
        self.is_distrusted.store(true, Relaxed);
        // If this fails, the damage is found again.
        let _ = self.sums.truncate(0).and_then(|()| self.sums.sync());
    }

    pub(super) fn file_bytes(&self) -> io::Result<u64> {
        self.file.size()
    }

    pub(super) fn is_distrusted(&self) -> bool {
        self.is_distrusted.load(Relaxed)
    }

    /// Verifies the step that begins at `offset`, and returns whether there was one.
    pub(super) fn scrub(&self, offset: u64) -> io::Result<bool> {
        let _still = self.changing.lock();
        if !self.are_current()? {
            return Err(io::Error::new(ErrorKind::InvalidData, "its size or its header has changed"));
        }
        let len = self.file.size()?.saturating_sub(offset).min(STEP_BYTES);
        if len > 0 {
            self.read(offset, &mut vec![0; len as usize])?;
        }
        Ok(len > 0)
    }

    fn pages_around(&self, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        let start = offset - offset % PAGE_BYTES;
        let mut pages = vec![0; ((offset + len as u64).next_multiple_of(PAGE_BYTES) - start) as usize];
        self.file.read_at(&mut pages, start).map(|()| pages)
    }

    fn matches(&self, offset: u64, pages: &[u8]) -> io::Result<bool> {
        let mut stored = vec![0; sum_bytes(pages.len() as u64) as usize];
        self.sums.read_at(&mut stored, sum_bytes(offset)).map(|()| stored == sums_of(pages))
    }

    fn record(&self, offset: u64, pages: &[u8]) -> io::Result<()> {
        self.sums.write_at(&[&sums_of(pages)], sum_bytes(offset))
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        let mut read = || {
            if is_whole_pages(offset, out.len()) {
                return self.file.read_at(out, offset).and_then(|()| self.matches(offset, out));
            }
            let (pages, skipped) = (self.pages_around(offset, out.len())?, offset % PAGE_BYTES);
            out.copy_from_slice(&pages[skipped as usize..][..out.len()]);
            self.matches(offset - skipped, &pages)
        };
        match read() {
            Ok(true) => Ok(()),
            Err(error) if error.kind() != ErrorKind::UnexpectedEof => Err(error),
            _ => {
                self.distrust();
                Err(io::Error::new(
                    ErrorKind::InvalidData,
                    format!("a page from byte {offset} on fails its checksum"),
                ))
            }
        }
    }

    fn change(&self, change: impl FnOnce() -> io::Result<()>) -> Result<(), BackendError> {
        let _alone = self.changing.lock();
        if self.is_distrusted() {
            return Err(
                io::Error::new(ErrorKind::InvalidData, "a page or a row has failed its checksum").into()
            );
        }
        Ok(change()?)
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync().and_then(|()| self.sums.sync())
    }
}

/// What redb reads and writes through.
pub(super) struct Checked(pub(super) Arc<Pages>);

impl std::fmt::Debug for Checked {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Checked")
    }
}

impl redb::StorageBackend for Checked {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.file.size()?)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        Ok(self.0.read(offset, out)?)
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        self.0.change(|| self.0.file.truncate(len).and_then(|()| self.0.sums.truncate(sum_bytes(len))))
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(self.0.sync()?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        let pages = &self.0;
        pages.change(|| {
            pages.file.write_at(&[data], offset)?;
            if is_whole_pages(offset, data.len()) {
                pages.record(offset, data)
            } else {
                pages.record(offset - offset % PAGE_BYTES, &pages.pages_around(offset, data.len())?)
            }
        })
    }
}

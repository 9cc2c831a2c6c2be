//! Every way to read and change one file, chosen at random, each with what it shows of the file.
//!
//! The file has words, which are stored and loaded whole, two in each of its first pages; a size, which stays within
//! the page after those; and a mode. Each is a register of its own.

use std::fs::{File, Permissions};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use rand::Rng;
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

const PAGE_BYTES: usize = 4096;
pub(crate) const WORDS: usize = 4;
const MAPPED_BYTES: usize = WORDS / 2 * PAGE_BYTES;
pub(crate) const FIRST_SIZE: u64 = MAPPED_BYTES as u64 + 1;
pub(crate) const FIRST_MODE: u64 = 0o644;
const NOBODY: u32 = 65534;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Register {
    Word(usize),
    Size,
    Mode,
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum Effect {
    Set(u64),
    Add(u64),
    Saw(u64),
    Nothing,
}

/// The file, open in every way.
pub(crate) struct Opened {
    path: PathBuf,
    /// Through the page cache, where the mount has that.
    reader: File,
    /// Without these, its mount can share the file's pages with others.
    writers: Option<(File, File)>,
    mapping: *mut std::ffi::c_void,
}

impl Drop for Opened {
    fn drop(&mut self) {
        // SAFETY: `open` has mapped just this, and no reference into it outlives a call.
        let _ = unsafe { munmap(self.mapping, MAPPED_BYTES) };
    }
}

impl Opened {
    pub(crate) fn create(path: &Path) {
        let file = File::create_new(path).unwrap();
        file.set_permissions(Permissions::from_mode(FIRST_MODE as u32)).unwrap();
        file.set_len(FIRST_SIZE).and_then(|()| file.sync_all()).unwrap();
    }

    pub(crate) fn open(path: &Path, writes: bool) -> io::Result<Self> {
        let open = || {
            io::Result::Ok((
                File::options().read(true).write(true).open(path)?,
                File::options().append(true).open(path)?,
            ))
        };
        let (reader, writers) = (File::open(path)?, writes.then(open).transpose()?);
        let (file, protection) = writers
            .as_ref()
            .map_or((&reader, ProtFlags::READ), |(file, _)| (file, ProtFlags::READ | ProtFlags::WRITE));
        // SAFETY: this makes a new mapping, wherever the kernel likes.
        let mapping =
            unsafe { mmap(std::ptr::null_mut(), MAPPED_BYTES, protection, MapFlags::SHARED, file, 0)? };
        Ok(Self { path: path.into(), reader, writers, mapping })
    }

    /// Makes one call, and returns its name too. `stamp` is a number that no other call has.
    pub(crate) fn call(
        &self,
        random: &mut impl Rng,
        stamp: u64,
    ) -> io::Result<(&'static str, Register, Effect)> {
        let index = random.random_range(0..WORDS);
        let (word, offset) = (Register::Word(index), (index * PAGE_BYTES / 2) as u64);
        // SAFETY: the word is aligned and within the mapping, and this program touches it only atomically.
        let mapped = unsafe { AtomicU64::from_ptr(self.mapping.byte_add(offset as usize).cast()) };
        let read_word = |file: &File| {
            let mut bytes = [0; 8];
            file.read_exact_at(&mut bytes, offset).map(|()| Effect::Saw(u64::from_ne_bytes(bytes)))
        };
        let size_from_tail = |len: usize| Effect::Saw((MAPPED_BYTES + len) as u64);
        let mut reader = &self.reader;
        Ok(match (random.random_range(0..19), &self.writers) {
            (0..2, Some((file, _))) => {
                ("write", word, file.write_all_at(&stamp.to_ne_bytes(), offset).map(|()| Effect::Set(stamp))?)
            }
            (2..4, Some(_)) => {
                mapped.store(stamp, SeqCst);
                ("store", word, Effect::Set(stamp))
            }
            (4, Some((file, _))) => ("read", word, read_word(file)?),
            (5, Some((file, _))) => {
                let size = FIRST_SIZE + random.random_range(0..1000);
                ("truncate", Register::Size, file.set_len(size).map(|()| Effect::Set(size))?)
            }
            (6, Some((_, appender))) => {
                ("append", Register::Size, Effect::Add((&*appender).write(b"+")? as u64))
            }
            (7, _) => ("fsync", Register::Size, reader.sync_all().map(|()| Effect::Nothing)?),
            (8, _) => {
                let mode = [0o600, 0o644][random.random_range(0..2)];
                (
                    "chmod",
                    Register::Mode,
                    reader
                        .set_permissions(Permissions::from_mode(mode))
                        .map(|()| Effect::Set(mode.into()))?,
                )
            }
            (9, _) => ("open", Register::Mode, Effect::Saw(if self.nobody_opens()? { 0o644 } else { 0o600 })),
            (10, _) => ("stat", Register::Mode, Effect::Saw((reader.metadata()?.mode() & 0o777).into())),
            (11, _) => ("lseek", Register::Size, Effect::Saw(reader.seek(SeekFrom::End(0))?)),
            (12, _) => ("fstat", Register::Size, Effect::Saw(reader.metadata()?.len())),
            (13, _) => (
                "cached read",
                Register::Size,
                size_from_tail(reader.read_at(&mut [0; PAGE_BYTES], MAPPED_BYTES as u64)?),
            ),
            (14, _) => (
                "sendfile",
                Register::Size,
                size_from_tail(self.send(MAPPED_BYTES as u64, PAGE_BYTES)?.len()),
            ),
            (15, _) => {
                let bytes = self.send(offset, 8)?.try_into().map_err(|_| io::ErrorKind::UnexpectedEof)?;
                ("sendfile", word, Effect::Saw(u64::from_ne_bytes(bytes)))
            }
            (16, _) => ("cached read", word, read_word(reader)?),
            _ => ("load", word, Effect::Saw(mapped.load(SeqCst))),
        })
    }

    fn send(&self, mut offset: u64, len: usize) -> io::Result<Vec<u8>> {
        let (mut out, into) = io::pipe()?;
        let mut bytes = vec![0; rustix::fs::sendfile(&into, &self.reader, Some(&mut offset), len)?];
        out.read_exact(&mut bytes).map(|()| bytes)
    }

    fn nobody_opens(&self) -> io::Result<bool> {
        // SAFETY: these change whom the calling thread opens files as, and nothing else.
        let become_user = |id| unsafe { (libc::setfsuid(id), libc::setfsgid(id)) };
        become_user(NOBODY);
        let opened = File::open(&self.path);
        become_user(0);
        match opened {
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Ok(false),
            opened => opened.map(|_| true),
        }
    }
}

//! The replies that fuser cannot build, in the layout of the kernel's `fuse.h`.
//!
//! fuser gives a created or listed entry one timeout for both name and attributes, cannot list an entry without its
//! attributes, and sends file data only from one buffer.

use std::fs::File;
use std::io::{self, IoSlice, Write};
use std::os::fd::BorrowedFd;
use std::time::Duration;

use bytes::BufMut;
use casfs_protocol::namespace::{Attr, Kind};
use fuser::{FileAttr, FopenFlags, INodeNo};

use super::dispatch::Reply;
use crate::{DirEntry, EntryTtls, Handle};

const HEADER_BYTES: usize = 16;
/// The sizes of `fuse_entry_out`, and of `fuse_dirent` without its name.
const ENTRY_BYTES: usize = 128;
const DIRENT_BYTES: usize = 24;

/// The device from which the requests are read.
pub(super) struct Device(pub(super) File);

impl Device {
    pub(super) fn new(connection: BorrowedFd) -> io::Result<Self> {
        Ok(Self(connection.try_clone_to_owned()?.into()))
    }

    /// Answers `request` with `body`, in the place of `reply`.
    pub(super) fn send<'a>(&self, (request, reply): (u64, impl Reply), body: impl Iterator<Item = &'a [u8]>) {
        let mut header = [0; HEADER_BYTES];
        let mut slices: Vec<_> = [IoSlice::new(&[])].into_iter().chain(body.map(IoSlice::new)).collect();
        let len = HEADER_BYTES + slices.iter().map(|slice| slice.len()).sum::<usize>();
        header[..4].copy_from_slice(&(len as u32).to_ne_bytes());
        header[8..].copy_from_slice(&request.to_ne_bytes());
        slices[0] = IoSlice::new(&header);
        match (&self.0).write_vectored(&slices) {
            // Dropping it would send an error. It owns nothing but a reference to the device.
            Ok(written) if written == len => std::mem::forget(reply),
            result => tracing::debug!(?result, "the kernel has not taken a reply"),
        }
    }
}

/// An inode as the reply to a lookup describes it.
pub(super) struct Entry<'a> {
    pub(super) shown: FileAttr,
    pub(super) attr: &'a Attr,
    pub(super) ttls: EntryTtls,
    pub(super) generation: u32,
}

fn type_bits(kind: Kind) -> u32 {
    match kind {
        Kind::File => libc::S_IFREG,
        Kind::Directory => libc::S_IFDIR,
        Kind::Symlink => libc::S_IFLNK,
        Kind::Fifo => libc::S_IFIFO,
        Kind::Socket => libc::S_IFSOCK,
        Kind::CharDevice => libc::S_IFCHR,
        Kind::BlockDevice => libc::S_IFBLK,
    }
}

fn put_entry(out: &mut Vec<u8>, Entry { shown, attr, ttls, generation }: &Entry) {
    let (ttls, times) = ([ttls.name, ttls.attr], [attr.atime, attr.mtime, attr.ctime]);
    [shown.ino.0, u64::from(*generation)]
        .into_iter()
        .chain(ttls.map(|ttl| ttl.as_secs()))
        .for_each(|word| out.put_u64_ne(word));
    ttls.iter().map(Duration::subsec_nanos).for_each(|nanos| out.put_u32_ne(nanos));
    [shown.ino.0, shown.size, shown.blocks].into_iter().for_each(|word| out.put_u64_ne(word));
    times.iter().for_each(|time| out.put_i64_ne(time.seconds));
    times.iter().for_each(|time| out.put_u32_ne(time.nanos));
    let (mode, flags) = (type_bits(attr.kind()) | u32::from(shown.perm), 0);
    let words = [mode, shown.nlink, shown.uid, shown.gid, shown.rdev, shown.blksize, flags];
    words.into_iter().for_each(|word| out.put_u32_ne(word));
}

/// The reply to a create.
pub(super) fn created(entry: &Entry, handle: Handle, flags: FopenFlags) -> Vec<u8> {
    let mut out = Vec::new();
    put_entry(&mut out, entry);
    out.put_u64_ne(handle.0);
    [flags.bits(), 0].into_iter().for_each(|word| out.put_u32_ne(word));
    out
}

/// What [`put_listed`] adds for a name of this length.
pub(super) fn listed_bytes(name_bytes: usize) -> usize {
    (ENTRY_BYTES + DIRENT_BYTES + name_bytes).next_multiple_of(8)
}

/// Adds one entry to a listing with attributes. `number` is what programs see as its inode.
pub(super) fn put_listed(out: &mut Vec<u8>, listed: &DirEntry, number: INodeNo, found: Option<Entry>) {
    let start = out.len();
    match found {
        Some(entry) => put_entry(out, &entry),
        None => out.put_bytes(0, ENTRY_BYTES),
    }
    debug_assert_eq!(out.len() - start, ENTRY_BYTES);
    [number.0, listed.next.0].into_iter().for_each(|word| out.put_u64_ne(word));
    [listed.name.len() as u32, type_bits(listed.kind) >> 12]
        .into_iter()
        .for_each(|word| out.put_u32_ne(word));
    out.extend(&listed.name);
    out.resize(start + listed_bytes(listed.name.len()), 0);
}

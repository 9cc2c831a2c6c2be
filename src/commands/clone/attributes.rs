//! Reads and sets the owner, mode, times, extended attributes and ACLs of any kind of file.
//!
//! A symbolic link or a device can be opened only as a path, on which most calls do not work. So all go through `/proc`.

use std::os::fd::{AsRawFd, OwnedFd};

use casfs_protocol::namespace::{MAX_XATTR_LIST_BYTES, MAX_XATTR_VALUE_BYTES};
use rustix::buffer::spare_capacity;
use rustix::fs::{self, AtFlags, CWD, FileType, Gid, Mode, Stat, Timespec, Timestamps, Uid, XattrFlags};
use rustix::io::{Errno, Result};

pub(super) struct Attributes {
    stat: Stat,
    xattrs: Vec<(Vec<u8>, Vec<u8>)>,
}

fn path_of(file: &OwnedFd) -> String {
    format!("/proc/self/fd/{}", file.as_raw_fd())
}

/// Returns whether the user was allowed to.
fn if_permitted(result: Result<()>) -> Result<bool> {
    match result {
        Err(Errno::PERM) => Ok(false),
        result => result.map(|()| true),
    }
}

impl Attributes {
    pub(super) fn of(file: &OwnedFd) -> Result<Self> {
        let (path, mut names, mut xattrs) =
            (path_of(file), Vec::with_capacity(MAX_XATTR_LIST_BYTES), Vec::new());
        fs::listxattr(&path, spare_capacity(&mut names))?;
        for name in names.split(|&byte| byte == 0).filter(|name| !name.is_empty()) {
            let mut value = Vec::with_capacity(MAX_XATTR_VALUE_BYTES);
            fs::getxattr(&path, name, spare_capacity(&mut value))?;
            value.shrink_to_fit();
            xattrs.push((name.to_vec(), value));
        }
        // An access ACL sets the mode, which may take away the right to set the others.
        xattrs.sort_by_key(|(name, _)| name == casfs_protocol::namespace::ACCESS_ACL);
        Ok(Self { stat: fs::fstat(file)?, xattrs })
    }

    pub(super) fn kind(&self) -> FileType {
        FileType::from_raw_mode(self.stat.st_mode)
    }

    /// Returns whether the user may set them all. A file that keeps its new owner loses its setuid and setgid bits.
    pub(super) fn apply(&self, file: &OwnedFd) -> Result<bool> {
        let (Stat { st_uid, st_gid, st_mode, .. }, path) = (self.stat, path_of(file));
        let chown =
            |uid| if_permitted(fs::chownat(file, c"", uid, Some(Gid::from_raw(st_gid)), AtFlags::EMPTY_PATH));
        let keeps_owner = chown(Some(Uid::from_raw(st_uid)))?;
        if !keeps_owner {
            chown(None)?;
        }
        let mut is_complete = keeps_owner;
        for (name, value) in &self.xattrs {
            is_complete &= if_permitted(fs::setxattr(&path, &name[..], value, XattrFlags::empty()))?;
        }
        if self.kind() != FileType::Symlink {
            let dropped = if keeps_owner { Mode::empty() } else { Mode::SUID | Mode::SGID };
            fs::chmod(&path, Mode::from_raw_mode(st_mode) - dropped)?;
        }
        let times = Timestamps {
            last_access: Timespec { tv_sec: self.stat.st_atime, tv_nsec: self.stat.st_atime_nsec as _ },
            last_modification: Timespec { tv_sec: self.stat.st_mtime, tv_nsec: self.stat.st_mtime_nsec as _ },
        };
        fs::utimensat(CWD, &path, &times, AtFlags::empty()).map(|()| is_complete)
    }
}

//! Our types as the kernel's, and back.

use std::time::{Duration, SystemTime};

use casfs_protocol::namespace::{Attr, Content, Kind, Refusal, RenameMode, Timestamp, XattrMode};
use casfs_protocol::session::lock::{Lock, LockKind, LockOwner};
use fuser::{Errno, FileAttr, FileType, INodeNo, TimeOrNow};

use crate::{Allocation, Durability, Error, Seek};

const SECTOR_BYTES: u64 = 512;
const DIRECTORY_BYTES: u64 = 4096;

pub(super) fn errno(error: Error) -> Errno {
    Errno::from_i32(match error {
        Error::Refused(refusal) => match refusal {
            Refusal::NotFound => libc::ENOENT,
            Refusal::Exists => libc::EEXIST,
            // The kernel then walks the path again.
            Refusal::Gone => libc::ESTALE,
            Refusal::NotDirectory => libc::ENOTDIR,
            Refusal::IsDirectory => libc::EISDIR,
            Refusal::NotEmpty => libc::ENOTEMPTY,
            Refusal::NameTooLong => libc::ENAMETOOLONG,
            Refusal::TooManyLinks => libc::EMLINK,
            Refusal::FileTooLarge => libc::EFBIG,
            Refusal::NotPermitted => libc::EPERM,
            Refusal::Invalid => libc::EINVAL,
            Refusal::NoXattr => libc::ENODATA,
            Refusal::XattrTooLarge => libc::ERANGE,
            Refusal::XattrsFull => libc::ENOSPC,
            Refusal::Unsupported => libc::EOPNOTSUPP,
        },
        Error::Expelled | Error::Damaged | Error::TimedOut | Error::Closed => libc::EIO,
        Error::Full | Error::LostForRoom => libc::ENOSPC,
        Error::OverQuota => libc::EDQUOT,
        Error::CrossesQuota => libc::EXDEV,
        Error::ReadOnly => libc::EROFS,
        Error::BadHandle => libc::EBADF,
        Error::PastEnd => libc::ENXIO,
        Error::Locked => libc::EAGAIN,
        Error::Deadlock => libc::EDEADLK,
        Error::TooManyLocks => libc::ENOLCK,
        Error::Interrupted => libc::EINTR,
    })
}

pub(super) fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::File => FileType::RegularFile,
        Kind::Directory => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::Fifo => FileType::NamedPipe,
        Kind::Socket => FileType::Socket,
        Kind::CharDevice => FileType::CharDevice,
        Kind::BlockDevice => FileType::BlockDevice,
    }
}

/// What `mknod` asks for.
pub(super) fn content(mode: u32, device: u32) -> Result<Content, Refusal> {
    Ok(match mode & libc::S_IFMT {
        0 | libc::S_IFREG => Content::EMPTY_FILE,
        libc::S_IFIFO => Content::Fifo,
        libc::S_IFSOCK => Content::Socket,
        libc::S_IFCHR => Content::CharDevice { device },
        libc::S_IFBLK => Content::BlockDevice { device },
        _ => return Err(Refusal::Invalid),
    })
}

pub(super) fn file_attr(ino: INodeNo, attr: &Attr, block_bytes: u32) -> FileAttr {
    let (size, used_bytes, rdev) = match attr.content {
        Content::File { size, .. } => (size, attr.used_bytes(block_bytes.into()), 0),
        Content::Directory { .. } => (DIRECTORY_BYTES, 0, 0),
        Content::CharDevice { device } | Content::BlockDevice { device } => (0, 0, device),
        Content::Symlink { .. } | Content::Fifo | Content::Socket => (attr.size(), 0, 0),
    };
    FileAttr {
        ino,
        size,
        blocks: used_bytes.div_ceil(SECTOR_BYTES),
        atime: system_time(attr.atime),
        mtime: system_time(attr.mtime),
        ctime: system_time(attr.ctime),
        crtime: system_time(attr.birth),
        kind: file_type(attr.kind()),
        perm: attr.mode,
        nlink: attr.links,
        uid: attr.uid,
        gid: attr.gid,
        rdev,
        blksize: block_bytes,
        flags: 0,
    }
}

fn system_time(Timestamp { seconds, nanos }: Timestamp) -> SystemTime {
    let (epoch, whole) = (SystemTime::UNIX_EPOCH, Duration::from_secs(seconds.unsigned_abs()));
    let second = if seconds < 0 { epoch.checked_sub(whole) } else { epoch.checked_add(whole) };
    second.and_then(|second| second.checked_add(Duration::from_nanos(nanos.into()))).unwrap_or(epoch)
}

pub(super) fn timestamp(time: TimeOrNow, now: Timestamp) -> Timestamp {
    let TimeOrNow::SpecificTime(time) = time else { return now };
    let nanos = match time.duration_since(SystemTime::UNIX_EPOCH) {
        Ok(after) => after.as_nanos() as i128,
        Err(before) => -(before.duration().as_nanos() as i128),
    };
    Timestamp {
        seconds: nanos.div_euclid(1_000_000_000) as i64,
        nanos: nanos.rem_euclid(1_000_000_000) as u32,
    }
}

pub(super) fn lock(
    owner: fuser::LockOwner,
    first: u64,
    last: u64,
    kind: i32,
    pid: u32,
) -> Result<Lock, Refusal> {
    let kind = match kind {
        libc::F_RDLCK => LockKind::Read,
        libc::F_WRLCK => LockKind::Write,
        libc::F_UNLCK => LockKind::Unlock,
        _ => return Err(Refusal::Invalid),
    };
    Ok(Lock { owner: LockOwner(owner.0), kind, first, last, pid })
}

pub(super) fn lock_type(kind: LockKind) -> i32 {
    match kind {
        LockKind::Read => libc::F_RDLCK,
        LockKind::Write => libc::F_WRLCK,
        LockKind::Unlock => libc::F_UNLCK,
    }
}

pub(super) fn rename_mode(flags: fuser::RenameFlags) -> Result<RenameMode, Refusal> {
    match flags.bits() & !libc::RENAME_WHITEOUT {
        0 => Ok(RenameMode::Replace),
        libc::RENAME_NOREPLACE => Ok(RenameMode::NoReplace),
        libc::RENAME_EXCHANGE => Ok(RenameMode::Exchange),
        _ => Err(Refusal::Invalid),
    }
}

pub(super) fn xattr_mode(flags: i32) -> Result<XattrMode, Refusal> {
    match flags {
        0 => Ok(XattrMode::Any),
        libc::XATTR_CREATE => Ok(XattrMode::MustBeNew),
        libc::XATTR_REPLACE => Ok(XattrMode::MustExist),
        _ => Err(Refusal::Invalid),
    }
}

pub(super) fn seek(whence: i32) -> Result<Seek, Refusal> {
    match whence {
        libc::SEEK_DATA => Ok(Seek::Data),
        libc::SEEK_HOLE => Ok(Seek::Hole),
        _ => Err(Refusal::Invalid),
    }
}

/// What `fallocate` asks for.
pub(super) fn allocation(offset: u64, len: u64, mode: i32) -> Result<Allocation, Refusal> {
    let zeroing = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE;
    if mode & !(zeroing | libc::FALLOC_FL_KEEP_SIZE) != 0 {
        return Err(Refusal::Unsupported);
    }
    Ok(Allocation { offset, len, zero: mode & zeroing != 0, extend: mode & libc::FALLOC_FL_KEEP_SIZE == 0 })
}

/// What each write to a file with these flags has to make durable, if anything.
pub(super) fn write_durability(open_flags: i32) -> Option<Durability> {
    // `O_SYNC` includes the bit of `O_DSYNC`.
    (open_flags & libc::O_DSYNC != 0).then(|| durability(open_flags & libc::O_SYNC != libc::O_SYNC))
}

pub(super) fn durability(only_data: bool) -> Durability {
    if only_data { Durability::Data } else { Durability::All }
}

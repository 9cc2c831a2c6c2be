//! What the namespace stores.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use time::UtcDateTime;

use super::{MAX_NAME_BYTES, Refusal};
use crate::Inode;
use crate::ids::number;

/// A time of day: seconds from 1970, possibly negative, plus nanoseconds.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Timestamp {
    pub seconds: i64,
    pub nanos: u32,
}

impl Timestamp {
    /// As in `2026-01-31T23:59:00Z`.
    pub fn utc(self) -> String {
        let time = UtcDateTime::from_unix_timestamp(self.seconds).unwrap_or(UtcDateTime::UNIX_EPOCH);
        let ((year, month, day), (hour, minute, second)) = (time.to_calendar_date(), time.as_hms());
        format!("{year:04}-{:02}-{day:02}T{hour:02}:{minute:02}:{second:02}Z", u8::from(month))
    }
}

/// One component of a path: 1 to 255 bytes, without `/` or NUL, and neither `.` nor `..`.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "Bytes")]
pub struct Name(Bytes);

impl Name {
    pub fn new(bytes: &[u8]) -> Result<Self, Refusal> {
        Bytes::copy_from_slice(bytes).try_into()
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

impl TryFrom<Bytes> for Name {
    type Error = Refusal;

    fn try_from(bytes: Bytes) -> Result<Self, Refusal> {
        if bytes.len() > MAX_NAME_BYTES {
            Err(Refusal::NameTooLong)
        } else if matches!(&*bytes, b"" | b"." | b"..") || bytes.iter().any(|byte| matches!(byte, b'/' | 0)) {
            Err(Refusal::Invalid)
        } else {
            Ok(Self(bytes))
        }
    }
}

impl std::fmt::Debug for Name {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "\"{}\"", self.0.escape_ascii())
    }
}

number! {
    /// An entry's place in its directory's listing. It never changes and is never reused.
    Cookie(u64)
}

impl Cookie {
    /// The places before this one belong to `.` and `..`.
    pub const FIRST: Self = Self(2);
    pub const END: Self = Self(u64::MAX);
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    File,
    Directory,
    Symlink,
    Fifo,
    Socket,
    CharDevice,
    BlockDevice,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub inode: Inode,
    pub kind: Kind,
    pub cookie: Cookie,
}

/// What an inode has beside the attributes common to all kinds.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Content {
    File { size: u64, mapped_blocks: u64 },
    Directory { parent: Inode, entries: u64, next_cookie: Cookie },
    Symlink { target: Bytes },
    Fifo,
    Socket,
    CharDevice { device: u32 },
    BlockDevice { device: u32 },
}

impl Content {
    pub const EMPTY_FILE: Self = Self::File { size: 0, mapped_blocks: 0 };

    /// What overlayfs leaves in place of a name that it hides.
    pub const WHITEOUT: Self = Self::CharDevice { device: 0 };

    pub fn empty_directory(parent: Inode) -> Self {
        Self::Directory { parent, entries: 0, next_cookie: Cookie::FIRST }
    }

    pub fn kind(&self) -> Kind {
        match self {
            Self::File { .. } => Kind::File,
            Self::Directory { .. } => Kind::Directory,
            Self::Symlink { .. } => Kind::Symlink,
            Self::Fifo => Kind::Fifo,
            Self::Socket => Kind::Socket,
            Self::CharDevice { .. } => Kind::CharDevice,
            Self::BlockDevice { .. } => Kind::BlockDevice,
        }
    }
}

/// An inode, apart from its directory entries or its extents.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attr {
    pub content: Content,
    /// The permission bits, with setuid, setgid and sticky.
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    pub atime: Timestamp,
    pub mtime: Timestamp,
    pub ctime: Timestamp,
    pub birth: Timestamp,
    pub xattrs: Arc<BTreeMap<Bytes, Bytes>>,
}

impl Attr {
    pub fn new(content: Content, mode: u16, uid: u32, gid: u32, now: Timestamp) -> Self {
        let links = if content.kind() == Kind::Directory { 2 } else { 1 };
        let xattrs = Arc::default();
        Self { content, mode, uid, gid, links, atime: now, mtime: now, ctime: now, birth: now, xattrs }
    }

    pub fn kind(&self) -> Kind {
        self.content.kind()
    }

    /// The length of a file, or of a symbolic link's target.
    pub fn size(&self) -> u64 {
        match &self.content {
            Content::File { size, .. } => *size,
            Content::Symlink { target } => target.len() as u64,
            _ => 0,
        }
    }

    /// The bytes of a file that are not holes, as `du` and quotas count them.
    pub fn used_bytes(&self, block_bytes: u64) -> u64 {
        let Content::File { size, mapped_blocks } = self.content else { return 0 };
        size.min(mapped_blocks.saturating_mul(block_bytes))
    }

    /// Roughly what it takes to hold or send these attributes.
    pub fn weight_bytes(&self) -> usize {
        let target = if let Content::Symlink { target } = &self.content { target.len() } else { 0 };
        128 + target + self.xattrs.iter().map(|(name, value)| 8 + name.len() + value.len()).sum::<usize>()
    }
}

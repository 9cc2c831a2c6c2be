//! The flags of `chattr`. They are stored as an extended attribute that programs do not see, and the mount
//! enforces them, since FUSE cannot hand them to the kernel.

use bytes::Bytes;
use casfs_protocol::Inode;
use casfs_protocol::namespace::{Attr, Change, Edit, Op, Refusal, SetAttr};

pub(crate) const XATTR: &[u8] = b"trusted.casfs.flags";

/// The bits are those of `FS_IOC_GETFLAGS`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Flags(u32);

impl Flags {
    pub(crate) const IMMUTABLE: Self = Self(0x10);
    pub(crate) const APPEND_ONLY: Self = Self(0x20);
    pub(crate) const NO_DUMP: Self = Self(0x40);
    pub(crate) const NO_ATIME: Self = Self(0x80);
    /// With either of these, nothing of the inode may be taken away.
    const PROTECTED: Self = Self(Self::IMMUTABLE.0 | Self::APPEND_ONLY.0);
    const KNOWN: Self = Self(Self::PROTECTED.0 | Self::NO_DUMP.0 | Self::NO_ATIME.0);

    pub(crate) fn new(bits: u32) -> Result<Self, Refusal> {
        if bits & !Self::KNOWN.0 == 0 { Ok(Self(bits)) } else { Err(Refusal::Unsupported) }
    }

    pub(crate) fn of(attr: &Attr) -> Self {
        let stored = attr.xattrs.get(XATTR).and_then(|value| value[..].try_into().ok());
        Self(stored.map_or(0, u32::from_le_bytes) & Self::KNOWN.0)
    }

    pub(crate) fn bits(self) -> u32 {
        self.0
    }

    /// The value of the extended attribute, if there has to be one.
    pub(crate) fn stored(self) -> Option<Bytes> {
        (self.0 != 0).then(|| Bytes::copy_from_slice(&self.0.to_le_bytes()))
    }

    fn forbid(self, forbidding: Self) -> Result<(), Refusal> {
        if self.0 & forbidding.0 == 0 { Ok(()) } else { Err(Refusal::NotPermitted) }
    }

    /// Fails unless the file may be written, or opened for that.
    pub(crate) fn allow_writing(self, appends: bool) -> Result<(), Refusal> {
        self.forbid(if appends { Self::IMMUTABLE } else { Self::PROTECTED })
    }
}

/// Fails if the flags of an inode forbid the change. Whether a write appends is for the caller to check.
pub(crate) fn allow(change: &Change, edits: &[Edit], flags: impl Fn(Inode) -> Flags) -> Result<(), Refusal> {
    for edit in edits {
        let (dir, entry, forbidding) = match edit {
            Edit::PutEntry(dir, _, entry) => (dir, entry, Flags::IMMUTABLE),
            Edit::RemoveEntry(dir, _, entry) => (dir, entry, Flags::PROTECTED),
            _ => continue,
        };
        flags(*dir).forbid(forbidding).and(flags(entry.inode).forbid(Flags::PROTECTED))?;
    }
    let touch = SetAttr { atime: Some(change.now), mtime: Some(change.now), ..SetAttr::default() };
    match &change.op {
        Op::SetXattr { name, .. } if name == XATTR => Ok(()),
        Op::SetAttr { inode, set } if *set == touch => flags(*inode).forbid(Flags::IMMUTABLE),
        Op::SetAttr { inode, .. } | Op::SetXattr { inode, .. } | Op::Punch { inode, .. } => {
            flags(*inode).forbid(Flags::PROTECTED)
        }
        Op::Write { inode, .. } | Op::Replace { inode, .. } | Op::Create { parent: inode, .. } => {
            flags(*inode).forbid(Flags::IMMUTABLE)
        }
        Op::Link { .. } | Op::Remove { .. } | Op::Rename { .. } => Ok(()),
    }
}

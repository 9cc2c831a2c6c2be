//! The operations that change the namespace, as they are shipped and logged.

use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Content, Extent, Name, Timestamp};
use crate::Inode;
use crate::level::Level;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Change {
    /// The mount's time, for the timestamps that the operation sets.
    pub now: Timestamp,
    pub op: Op,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Op {
    /// Without a name, the inode starts as an orphan (`O_TMPFILE`).
    Create {
        parent: Inode,
        name: Option<Name>,
        inode: Inode,
        new: NewInode,
    },
    Link {
        parent: Inode,
        name: Name,
        inode: Inode,
    },
    /// `rmdir` if `directory`, else `unlink`.
    Remove {
        parent: Inode,
        name: Name,
        directory: bool,
    },
    Rename {
        from: Inode,
        from_name: Name,
        to: Inode,
        to_name: Name,
        mode: RenameMode,
    },
    SetAttr {
        inode: Inode,
        set: SetAttr,
    },
    /// Removes the attribute where `value` is `None`.
    SetXattr {
        inode: Inode,
        name: Bytes,
        value: Option<Bytes>,
        mode: XattrMode,
        drop_setgid: bool,
    },
    /// Data was written: the file is at least `min_size` long, and `filled` were holes.
    Write {
        inode: Inode,
        min_size: u64,
        filled: Vec<Extent>,
        drop_setid: bool,
    },
    /// Whole blocks become holes.
    Punch {
        inode: Inode,
        blocks: Range<u64>,
    },

    // Level 2 begins here.
    /// Like `Write`, once the `dropped` blocks have become holes. `filled` may be cloned.
    Replace {
        inode: Inode,
        min_size: u64,
        dropped: Vec<Range<u64>>,
        filled: Vec<Extent>,
        drop_setid: bool,
    },
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct NewInode {
    pub content: Content,
    pub mode: u16,
    /// Applies only where the parent has no default ACL.
    pub umask: u16,
    pub uid: u32,
    pub gid: u32,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum RenameMode {
    Replace,
    NoReplace,
    Exchange,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum XattrMode {
    Any,
    MustBeNew,
    MustExist,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SetAttr {
    pub mode: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub atime: Option<Timestamp>,
    pub mtime: Option<Timestamp>,
}

impl Op {
    /// The directories and names to which it moves something.
    pub fn renamed_to(&self) -> Vec<(Inode, Name)> {
        let Self::Rename { from, from_name, to, to_name, mode } = self else { return Vec::new() };
        let exchanged = (*mode == RenameMode::Exchange).then(|| (*from, from_name.clone()));
        exchanged.into_iter().chain([(*to, to_name.clone())]).collect()
    }

    /// Whether it may drop any number of extents.
    pub fn drops_extents(&self) -> bool {
        matches!(
            self,
            Self::SetAttr { set: SetAttr { size: Some(_), .. }, .. }
                | Self::Punch { .. }
                | Self::Replace { .. }
        )
    }

    /// The level that a program has to know in order to apply it.
    pub fn level(&self) -> Level {
        match self {
            Self::Replace { .. } => Level::TWO,
            Self::Write { filled, .. } if filled.iter().any(Extent::is_frozen) => Level::TWO,
            _ => Level::ONE,
        }
    }

    /// Whether it adds a file, a link or an extended attribute.
    pub fn adds_a_name(&self) -> bool {
        matches!(self, Self::Create { .. } | Self::Link { .. } | Self::SetXattr { value: Some(_), .. })
    }
}

impl Change {
    /// Takes in the change that follows this one, if one change can do the work of both.
    pub fn absorb(&mut self, next: &Self) -> bool {
        let (
            Op::Write { inode, min_size, filled, drop_setid },
            Op::Write { inode: next_inode, min_size: next_size, filled: more, drop_setid: next_drop },
        ) = (&mut self.op, &next.op)
        else {
            return false;
        };
        if inode != next_inode {
            return false;
        }
        *min_size = (*min_size).max(*next_size);
        *drop_setid |= next_drop;
        for extent in more {
            match filled.last_mut() {
                Some(last) if last.joins(extent) => last.end = extent.end,
                _ => filled.push(*extent),
            }
        }
        self.now = next.now;
        true
    }

    /// An upper bound on the encoded size.
    pub fn weight_bytes(&self) -> usize {
        let name = |name: &Name| name.as_bytes().len();
        96 + match &self.op {
            Op::Create { name: new_name, new, .. } => {
                let target = if let Content::Symlink { target } = &new.content { target.len() } else { 0 };
                new_name.as_ref().map_or(0, name) + target
            }
            Op::Link { name: one, .. } | Op::Remove { name: one, .. } => name(one),
            Op::Rename { from_name, to_name, .. } => name(from_name) + name(to_name),
            Op::SetXattr { name, value, .. } => name.len() + value.as_ref().map_or(0, Bytes::len),
            Op::Write { filled, .. } => 32 * filled.len(),
            Op::Replace { dropped, filled, .. } => 64 * (dropped.len() + filled.len()),
            Op::SetAttr { .. } | Op::Punch { .. } => 0,
        }
    }
}

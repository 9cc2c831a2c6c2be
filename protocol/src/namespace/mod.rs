//! Inodes, directory entries and extent maps, and the operations that change them.
//!
//! [`plan`] reads a [`View`] and turns a [`Change`] into [`Edit`]s. A mount plans on its cache,
//! applies the edits there and ships the change. Every voter plans the same change on the committed
//! state, and gets the same edits, because the mount held leases on all that the plan read.

mod acl;
mod attrs;
mod change;
mod extents;
mod names;
mod plan;
mod types;

pub use acl::{ACCESS as ACCESS_ACL, DEFAULT as DEFAULT_ACL};
pub use change::{Change, NewInode, Op, RenameMode, SetAttr, XattrMode};
pub use extents::{Extent, ExtentMap, MAX_DROPPED_EXTENTS, Origin};
pub use plan::{Edit, Refusal, View, plan};
pub use types::{Attr, Content, Cookie, Entry, Kind, Name, Timestamp};

pub const MAX_NAME_BYTES: usize = 255;
pub const MAX_SYMLINK_BYTES: usize = 4095;
pub const MAX_LINKS: u32 = 65_000;
pub const MAX_FILE_BYTES: u64 = i64::MAX as u64;
pub const MAX_XATTR_VALUE_BYTES: usize = 64 << 10;
/// For all the names and values of one inode together.
pub const MAX_XATTR_TOTAL_BYTES: usize = 128 << 10;
/// The kernel cannot list more names than this.
pub const MAX_XATTR_LIST_BYTES: usize = 64 << 10;

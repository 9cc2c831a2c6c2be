//! The names of things.

use std::fmt;
use std::ops::{Add, Range};
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// Declares an integer that cannot be mistaken for another.
macro_rules! number {
    ($(#[$doc:meta])* $name:ident($inner:ty)) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(serde::Serialize, serde::Deserialize)]
        pub struct $name(pub $inner);

        impl $name {
            #[must_use]
            pub fn next(self) -> Self {
                Self(self.0.saturating_add(1))
            }
        }
    };
}
pub(crate) use number;

number! {
    /// A server. `NodeId(3)` is called node3.
    NodeId(u16)
}
number! {
    /// One registration of one mount. Never reused.
    ClientId(u32)
}
number! {
    /// Counts expulsions and revocations.
    Epoch(u64)
}
number! {
    /// A Raft term.
    Term(u64)
}
number! {
    /// Pairs an answer with its request, within one client.
    RequestId(u64)
}
number! {
    /// An inode number. Never reused.
    Inode(u64)
}

number! {
    /// Counts the snapshots from 1. Never reused.
    SnapshotId(u32)
}

impl SnapshotId {
    /// Stands for the list of snapshots, where that is leased or read like one of them.
    pub const LIST: Self = Self(0);
    const BITS: u32 = u32::BITS;
}

impl ClientId {
    /// The leader itself, where it takes a lease.
    pub const LEADER: Self = Self(0);
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "node{}", self.0)
    }
}

impl std::str::FromStr for NodeId {
    type Err = NotANodeName;

    fn from_str(name: &str) -> Result<Self, NotANodeName> {
        let node = name.strip_prefix("node").and_then(|number| number.parse().ok()).map(Self);
        node.filter(|node| node.to_string() == name).ok_or_else(|| NotANodeName(name.into()))
    }
}

#[derive(Debug, thiserror::Error)]
#[error("{0:?} is not a node's name, such as node3")]
pub struct NotANodeName(String);

impl Inode {
    pub const ROOT: Self = Self(1);
    const RANGE_BITS: u32 = 36;

    /// The `count`th number of the range that `client` was granted by registering, if it has that many.
    pub fn in_range_of(client: ClientId, count: u64) -> Option<Self> {
        let first = u64::from(client.0).checked_mul(1 << Self::RANGE_BITS)?;
        (count < 1 << Self::RANGE_BITS).then(|| Self(first + count))
    }
}

/// No mount has the first range of inode numbers. Apart from the root, it holds tokens, which are leased like inodes
/// and stand for something else, and the numbers that each mount gives to the inodes of snapshots.
impl Inode {
    /// Shared while a mount queries blocks, and exclusive while it settles blocks that several files may map.
    pub const SETTLING: Self = Self(2);
    pub const IN_SNAPSHOTS: Range<u64> = 1 << 12..1 << 35;
    const SNAPSHOT_TOKENS: u64 = Self::IN_SNAPSHOTS.end;
    const MOUNT_TOKENS: u64 = Self::SNAPSHOT_TOKENS + (1 << SnapshotId::BITS);

    /// The token whose shared lease covers all that is in the snapshot.
    pub fn of_snapshot(snapshot: SnapshotId) -> Self {
        Self(Self::SNAPSHOT_TOKENS + u64::from(snapshot.0))
    }

    /// The token that is pinned for as long as the snapshot is mounted.
    pub fn of_mounted(snapshot: SnapshotId) -> Self {
        Self(Self::MOUNT_TOKENS + u64::from(snapshot.0))
    }

    /// The snapshot that either of these tokens is about.
    pub fn snapshot_of_token(self) -> Option<SnapshotId> {
        (self.is_token() && self != Self::SETTLING).then_some(SnapshotId(self.0 as u32))
    }

    pub fn is_token(self) -> bool {
        self == Self::SETTLING || (Self::SNAPSHOT_TOKENS..1 << Self::RANGE_BITS).contains(&self.0)
    }

    pub fn is_in_snapshot(self) -> bool {
        Self::IN_SNAPSHOTS.contains(&self.0)
    }
}

/// A family of blocks. Only its creator writes a block of it for the first time.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ObjectId {
    pub creator: ClientId,
    pub counter: u64,
}

/// The name of a register.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct BlockId {
    pub object: ObjectId,
    pub index: u64,
}

/// A reading of one machine's steady clock. It means nothing on another machine.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Moment(pub Duration);

impl Moment {
    /// Zero if `earlier` is not earlier.
    pub fn since(self, earlier: Self) -> Duration {
        self.0.saturating_sub(earlier.0)
    }
}

impl Add<Duration> for Moment {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(span))
    }
}

/// A server's position among the N of a register.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Slot(pub u8);

impl Slot {
    pub fn index(self) -> usize {
        self.0.into()
    }
}

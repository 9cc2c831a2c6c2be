//! The rules of casfs as pure state machines: they are handed messages and the time, and hand back
//! messages. Nothing here does I/O, reads a clock or draws a random number.

mod fields;
pub mod health;
mod ids;
pub mod keyring;
mod layout;
mod lease_mode;
pub mod level;
pub mod manage;
mod map;
pub mod namespace;
pub mod quota;
pub mod register;
pub mod repair;
pub mod session;
pub mod snapshot;
pub mod wire;

pub use ids::{
    BlockId, ClientId, Epoch, Inode, Moment, NodeId, NotANodeName, ObjectId, RequestId, SnapshotId, Term,
};
pub use layout::{Algorithm, Layout, LayoutChoices, LayoutError};
pub use map::{
    BackfillTask, Bucket, ChangeError, ClusterMap, DiskId, Fence, FencedMap, GroupId, MAX_NODES,
    MAX_ZONE_BYTES,
};
pub use map::{
    Coding, Growth, Member, MemberChange, Profile, Readdressed, Reshape, ReshapeError, Revision, Shard,
    Stage, Tally,
};

//! An administrator's calls about snapshots, quotas and the map. All go to the leader, and each is safe to repeat.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::level::Level;
use crate::namespace::{Extent, Kind, Name};
use crate::quota::{Limits, MAX_QUOTAS, Quota};
use crate::snapshot::{MAX_SNAPSHOTS, Schedule, SnapshotName, Snapshots};
use crate::{ClusterMap, Inode, Reshape, ReshapeError, SnapshotId};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Manage {
    Summary,
    Snapshots,
    /// The number is random, and tells a call that is repeated from a second one with the same name.
    Take(SnapshotName, u64),
    Delete(SnapshotId),
    /// How many bytes of file data would deleting it free?
    Weigh(SnapshotId),
    SetSchedule(Schedule),
    Diff {
        old: SnapshotId,
        new: SnapshotId,
        from: DiffPlace,
    },
    /// A page of the extents that are kept for snapshots, after the last one of the page before.
    Kept {
        after: Option<(Inode, u64, SnapshotId)>,
    },
    /// Finds the directory at a path from the volume's root.
    Find(Vec<Name>),
    /// Without limits, this removes the quota.
    SetQuota(Inode, Limits),
    Quotas {
        from: Inode,
    },
    Reshape(Reshape),
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Managed {
    Summary(Summary),
    /// With those that are mounted, and where.
    Snapshots(Snapshots, Vec<(SnapshotId, String)>),
    Done,
    Weight(u64),
    /// With the place from which to go on, unless that was all.
    Differences(Vec<Difference>, Option<DiffPlace>),
    /// Empty at the end.
    Kept(Vec<Kept>),
    Found(Inode, Option<Quota>),
    /// Each with its path. Empty at the end.
    Quotas(Vec<(Bytes, Quota)>),
    /// The answer needs the index of names, which is still being built.
    NotYet,
    Map(Arc<ClusterMap>),
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum ManageError {
    #[error("this needs level 2, and the cluster is at level {0}; raise it with `casfs cluster upgrade`")]
    Level(Level),
    #[error("a snapshot named {:?} exists already; choose another name, or delete that one first", .0.as_str())]
    NameTaken(SnapshotName),
    #[error("a volume has {MAX_SNAPSHOTS} snapshots at most; delete one first")]
    TooManySnapshots,
    #[error("too many snapshots are still being deleted; try again when `casfs status` shows fewer")]
    StillDeleting,
    #[error("that snapshot has been deleted")]
    NoSuchSnapshot,
    #[error("that snapshot is mounted on {}; unmount it first", .0.join(", "))]
    Mounted(Vec<String>),
    #[error("a schedule keeps {} snapshots at most, over all its periods", MAX_SNAPSHOTS - 3)]
    ScheduleTooLarge,
    #[error("there is no such directory in the volume")]
    NotFound,
    #[error("it is not a directory, or leads through a symbolic link")]
    NotDirectory,
    #[error("a volume has {MAX_QUOTAS} quotas at most; remove one first")]
    TooManyQuotas,
    #[error(transparent)]
    Reshape(#[from] ReshapeError),
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summary {
    pub snapshots: u64,
    /// Those whose space has yet to return.
    pub deleted_snapshots: u64,
    /// Those that the schedule should have taken by now.
    pub due_snapshots: u64,
    pub schedule: Schedule,
    /// The blocks that are kept for snapshots or mapped by clones.
    pub shared_blocks: u64,
    pub quotas: u64,
    pub nearly_full_quotas: u64,
    /// Whether the use under some quota has not all been counted yet.
    pub is_counting: bool,
}

/// An inode, and how many of its differences have been given.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DiffPlace(pub Inode, pub u32);

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Difference {
    pub path: Bytes,
    pub kind: Kind,
    pub how: How,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum How {
    Added,
    Removed,
    Modified,
    Renamed { from: Bytes },
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Kept {
    pub inode: Inode,
    pub extent: Extent,
    /// The newest snapshot that may have it.
    pub until: SnapshotId,
    /// Where to find it, from the volume's root. `None` if its snapshots have been deleted.
    pub path: Option<Bytes>,
}

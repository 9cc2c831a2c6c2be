//! What a mount and the leader say to each other, on one ordered stream.
//!
//! The mount says `Hello`, the leader `Welcome`, and the mount reclaims all that it holds. A broken
//! stream and a change of leader are handled alike: the mount does that again, and then repeats its
//! unanswered requests and its uncommitted batch.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use casfs_codec::Message;
use serde::{Deserialize, Serialize};

use crate::ids::number;
use crate::level::Level;
use crate::namespace::{Attr, Change, Cookie, Entry, Extent, Name};
use crate::quota::{QuotaAnswer, QuotaQuestion, QuotaVersion, Usage};
use crate::session::lease::{LeaseMode, LeaseRequest};
use crate::session::lock::Lock;
use crate::{ClientId, ClusterMap, Epoch, Inode, Moment, NodeId, RequestId, SnapshotId, Term};

/// The most requests for leases, and again for locks, that one client may have waiting.
pub const MAX_WAITING_REQUESTS: usize = 1024;
/// A batch is closed once its changes weigh this much.
pub const MAX_BATCH_BYTES: usize = 256 << 10;
/// The longest that a kernel may go on using a name after its mount last looked it up.
pub const MAX_NAME_TTL: Duration = Duration::from_millis(250);

number! {
    /// Counts a client's batches from 1, so that one which is sent twice is applied once.
    BatchNumber(u64)
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Batch {
    pub number: BatchNumber,
    pub changes: Vec<Change>,
}

impl Batch {
    /// The level that a program has to know in order to apply it.
    pub fn level(&self) -> Level {
        self.changes.iter().map(|change| change.op.level()).max().unwrap_or_default()
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Released {
    pub inode: Inode,
    pub keep: LeaseMode,
    /// How much longer this mount's kernel may use a name of the inode without asking.
    pub name_ttl: Duration,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum LockMode {
    /// Only report a conflict.
    Test,
    Try,
    Wait,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct LockRequest {
    pub inode: Inode,
    pub lock: Lock,
    pub mode: LockMode,
    /// The mount would like to decide the inode's locks itself.
    pub wants_delegation: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum LockAnswer {
    /// Taken or, for a test, free.
    Clear,
    /// The pid is zero where the holder is on another mount.
    Conflict(Lock),
    Cancelled,
    TooMany,
    Deadlock,
    /// Taken, and until it gives them back, the mount decides the inode's locks.
    Delegated,
}

impl LockAnswer {
    pub fn is_clear(self) -> bool {
        matches!(self, Self::Clear | Self::Delegated)
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum ToLeader {
    /// Without an id, this registers a new client. `attempt` rises with each stream it opens. The
    /// label is for `casfs status`.
    Hello {
        client: Option<ClientId>,
        attempt: u64,
        label: String,
    },
    /// A part of what the client holds. It takes effect with the last part.
    Reclaim {
        modes: Vec<(Inode, LeaseMode)>,
        locks: Vec<(Inode, Lock)>,
        last: bool,
    },
    /// `progress` rises while the client gets its writes done. It will map no further block of its
    /// objects up to the counter `sealed`.
    Renew {
        asked: Moment,
        progress: u64,
        sealed: u64,
    },
    Acquire {
        id: RequestId,
        request: LeaseRequest,
    },
    Release(Vec<Released>),
    Commit(Batch),
    Lock {
        id: RequestId,
        request: LockRequest,
    },
    CancelLock {
        id: RequestId,
    },
    Goodbye,
    /// The leader decides the inode's locks again. These are the ones that are held.
    ReturnLocks(Inode, Vec<Lock>),

    // Level 2 begins here.
    /// The nodes that this mount cannot reach now, for `casfs status`.
    Unreachable(BTreeSet<NodeId>),
    /// Like `Acquire`, from a client that has not begun to give back any of these leases. It does not queue for those
    /// that it holds, or it could look up only one name in each turn with a directory.
    Continue {
        id: RequestId,
        request: LeaseRequest,
    },
    /// Asks for inodes as a snapshot has them. The one lease that the leader records is that of the snapshot's token.
    /// In [`SnapshotId::LIST`], each directory holds itself, once under the name of each snapshot that has it.
    AcquireIn {
        snapshot: SnapshotId,
        id: RequestId,
        request: LeaseRequest,
    },
    /// It is not repeated on a new stream.
    Quota {
        id: RequestId,
        question: QuotaQuestion,
    },
    /// This is what the mount has reserved under a quota. It says so on a new stream, and to give room back.
    Reserved(Inode, Usage),
    /// The mount goes by this policy from now on.
    Obeys(Policy),
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum ToClient {
    Welcome {
        term: Term,
        client: ClientId,
        epoch: Epoch,
        map: Arc<ClusterMap>,
    },
    Map(Arc<ClusterMap>),
    NotLeader,
    /// The client is not registered any more. This also answers `Goodbye`.
    Expelled,
    Renewed {
        asked: Moment,
        releases_seen: u64,
        space: Space,
    },
    Grant(Box<Grant>),
    /// Inodes, each with the most that the client may keep.
    Recall(Vec<(Inode, LeaseMode)>),
    Committed(BatchNumber),
    Lock {
        id: RequestId,
        answer: LockAnswer,
    },
    RecallLocks(Inode),

    // Level 2 begins here.
    /// It comes before the first grant of a stream, and again when the level has risen.
    Levels(VolumeLevels),
    /// These pinned inodes have no links left, so their space returns once the pins are given up.
    Unlinked(Vec<Inode>),
    /// These pinned directories have been renamed, each to the name that is given with it.
    Moved(Vec<(Inode, Name)>),
    /// It comes before the first renewal of a stream, and again when it changes.
    Policy(Policy),
    Quota {
        id: RequestId,
        answer: QuotaAnswer,
    },
}

/// What a mount has to check before it changes anything.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Policy {
    /// `None` while there are no quotas.
    pub quotas: Option<QuotaVersion>,
    /// Whether there are snapshots, and the voters have no room for the rows that a change would leave to them.
    pub is_history_full: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct VolumeLevels {
    pub current: Level,
    /// The level at which the volume was made. It keeps the defaults that it had then.
    pub first: Level,
}

impl Message for ToLeader {
    fn version(&self) -> u8 {
        match self {
            Self::Commit(batch) => batch.level().0,
            Self::Unreachable(_)
            | Self::Continue { .. }
            | Self::AcquireIn { .. }
            | Self::Quota { .. }
            | Self::Reserved(..)
            | Self::Obeys(_) => Level::TWO.0,
            _ => Level::ONE.0,
        }
    }
}

impl Message for ToClient {
    fn version(&self) -> u8 {
        let is_frozen = |lease: &Lease| lease.extents.extents.iter().any(Extent::is_frozen);
        match self {
            Self::Map(map) | Self::Welcome { map, .. } => map.level().0,
            Self::Grant(grant) if grant.leases.iter().any(is_frozen) => Level::TWO.0,
            Self::Levels(_) | Self::Unlinked(_) | Self::Moved(_) | Self::Policy(_) | Self::Quota { .. } => {
                Level::TWO.0
            }
            _ => Level::ONE.0,
        }
    }
}

/// The volume's room, in bytes of file data.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Space {
    pub total_bytes: u64,
    pub free_bytes: u64,
    /// How much of the free space one mount may use before a later report accounts for it.
    pub share_bytes: u64,
    pub inodes: u64,
}

/// Leases, with the committed state that they cover. Whatever the client has cached is newer.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Grant {
    pub id: RequestId,
    pub epoch: Epoch,
    /// How many `Release` messages of this stream the leader had seen. For an inode in a later one,
    /// the grant is void.
    pub releases_seen: u64,
    pub leases: Vec<Lease>,
    pub pins: Vec<Inode>,
    pub gone: Vec<Inode>,
    pub names: Vec<(Inode, Name, Option<Entry>)>,
    pub listing: Option<Listing>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lease {
    pub inode: Inode,
    pub mode: LeaseMode,
    pub attr: Attr,
    pub extents: ExtentPage,
    /// How much longer another mount's kernel may use a name of the inode without asking.
    pub name_ttl: Duration,
}

/// All extents that end after block `from` and not after `to`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ExtentPage {
    pub from: u64,
    pub to: u64,
    pub extents: Vec<Extent>,
}

/// All entries of a directory whose cookies are in `from..to`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listing {
    pub dir: Inode,
    pub from: Cookie,
    pub to: Cookie,
    pub entries: Vec<(Name, Entry)>,
}

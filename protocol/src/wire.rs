//! The first message of every stream, and the answers to those that are single calls.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use casfs_codec::{Blob, Message};
use serde::{Deserialize, Serialize};

use crate::ids::number;
use crate::keyring::{ClientKey, KeyChange, KeyRefusal, Keyring};
use crate::level::{Level, NodeLevels, Obstacle, Program, VersionReport};
use crate::manage::{Manage, ManageError, Managed};
use crate::namespace::{Cookie, Entry, Extent, Kind, Name};
use crate::register::{Reply, Request};
use crate::repair::{Finding, Inquiry, RepairReport, ScrubReport, Verdict};
use crate::session::Space;
use crate::{BackfillTask, BlockId, ChangeError, ClientId, ClusterMap, Epoch, FencedMap, Inode};
use crate::{MemberChange, NodeId, Profile, Revision, SnapshotId, Term};

/// The most register requests in one call.
pub const MAX_CALL_REQUESTS: usize = 4096;
/// The most bytes of elements that one call may ask for.
pub const MAX_CALL_BYTES: usize = 4 << 20;

/// The most bytes of a file that one call may have settled.
pub const MAX_SETTLE_BYTES: u64 = 1 << 20;

/// What a key may do.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Client(ClientKey),
    Admin,
    Node(NodeId),
}

impl Role {
    pub fn client_key(self) -> Option<ClientKey> {
        if let Self::Client(key) = self { Some(key) } else { None }
    }

    pub fn is_read_only(self) -> bool {
        self.client_key().is_some_and(|key| key.read_only)
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Call {
    /// From a mount, which acts in `epoch` and by that revision of the map.
    Registers {
        client: ClientId,
        epoch: Epoch,
        revision: Revision,
        requests: Vec<(BlockId, Request)>,
    },
    /// From another node: gossip, deletions, and fetches for repair.
    Upkeep {
        requests: Vec<(BlockId, Request)>,
    },
    /// The stream goes on as a session with the leader.
    Session,
    /// The stream goes on with Raft's messages.
    Raft,
    FencedMap,
    /// From the leader, every second. It brings the fenced map to a node that is behind.
    Heartbeat(Option<FencedMap>),
    Status,
    /// Asks whether the node leads.
    Leader,
    Inquire {
        revision: Revision,
        inquiry: Inquiry,
    },
    /// To the leader: whether files map these blocks.
    Judge(Vec<BlockId>),
    /// To a voter: whether they are mapped, once it has applied that many entries. It never answers `Dead`.
    SecondOpinion {
        blocks: Vec<BlockId>,
        applied: u64,
    },
    /// To the leader.
    Change(MemberChange),
    /// To the leader: a page of a directory.
    Browse {
        dir: Inode,
        from: Cookie,
    },
    /// To the leader: a page of a file's extents, those that end after block `from`.
    Extents {
        inode: Inode,
        from: u64,
    },
    /// Asks how the scrub goes, after starting one at full speed if told to.
    Scrub {
        start: bool,
    },
    /// To the leader: the client keys, after this change.
    Keys(Option<KeyChange>),
    /// From a mount that may not write: has the node settle these bytes of a file.
    Settle {
        inode: Inode,
        bytes: Range<u64>,
    },

    // Level 2 begins here.
    /// Like `Session`, from a mount that says which program it runs.
    SessionOf(Program),
    Versions,
    /// From the leader: the node is to have at least these levels on its disk.
    SetLevels(NodeLevels),
    /// To the leader: raises the cluster's level to this one.
    Upgrade(Level),
    /// From another node: asks this one to call it, to find out whether that is possible.
    CallBack,
    /// From a mount that finds no leader: asks whether this node can reach one.
    ReachLeader,
    /// The stream goes on as a session, which this node passes on to `leader`.
    RelaySession {
        leader: NodeId,
        program: Program,
    },
    /// Like `SessionOf`, from the node that passes it on. `key` is the mount's, if that is a client's.
    RelayedSession {
        key: Option<ClientKey>,
        program: Program,
    },
    Paths,
    /// Like `Change`, but a node is given up even if data is lost with it.
    ChangeAcceptingLoss(MemberChange),
    /// From another node: this one is to remember how far that has come, or else to say what it remembers.
    Witness(Option<Mark>),
    /// To the leader, from a node that may have forgotten Raft's entries or its votes. A node that has been told
    /// to accept a loss sends what its store has seen, which the namespace may have forgotten.
    Rejoin(Option<FencedMap>),
    /// To the leader.
    Manage(Manage),
    /// Like `Settle`, for a file as a snapshot has it.
    SettleInSnapshot {
        snapshot: SnapshotId,
        inode: Inode,
        bytes: Range<u64>,
    },
    /// From the node that fills a draft. It is refused once the task is over.
    Recoded {
        task: BackfillTask,
        requests: Vec<(BlockId, Request)>,
    },
    Pulse,
}

impl Call {
    pub fn is_open_to(&self, role: Role) -> bool {
        let is_node = matches!(role, Role::Node(_));
        match self {
            Self::Registers { requests, .. } => requests
                .iter()
                .all(|(_, request)| request.only_reads() || request.is_for_clients() && !role.is_read_only()),
            Self::Upkeep { requests } => {
                is_node && requests.iter().all(|(_, request)| request.is_for_peers())
            }
            Self::Recoded { requests, .. } => {
                is_node
                    && requests
                        .iter()
                        .all(|(_, request)| matches!(request, Request::Delete | Request::Restore { .. }))
            }
            Self::Raft
            | Self::FencedMap
            | Self::Heartbeat(_)
            | Self::SecondOpinion { .. }
            | Self::SetLevels(_)
            | Self::CallBack
            | Self::Witness(_)
            | Self::Rejoin(_)
            | Self::RelayedSession { .. } => is_node,
            Self::Manage(Manage::Summary)
            | Self::Status
            | Self::Pulse
            | Self::Paths
            | Self::Versions
            | Self::Inquire { .. }
            | Self::Judge(_) => is_node || role == Role::Admin,
            Self::Change(_)
            | Self::ChangeAcceptingLoss(_)
            | Self::Browse { .. }
            | Self::Extents { .. }
            | Self::Scrub { .. }
            | Self::Upgrade(_)
            | Self::Manage(_)
            | Self::Keys(_) => role == Role::Admin,
            Self::Settle { bytes, .. } | Self::SettleInSnapshot { bytes, .. } => {
                bytes.end.saturating_sub(bytes.start) <= MAX_SETTLE_BYTES
            }
            Self::Leader
            | Self::ReachLeader
            | Self::RelaySession { .. }
            | Self::Session
            | Self::SessionOf(_) => true,
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Answer {
    /// One reply for each request, in order.
    Replies(Vec<Reply>),
    /// The client has been expelled.
    Fenced,
    /// The key's role does not allow the call.
    Denied,
    /// The call named an earlier revision than this.
    Outdated(Arc<ClusterMap>),
    /// The node's disk has no room for the call's elements.
    Full,
    FencedMap(FencedMap, Profile),
    Heartbeat(NodeReport),
    Status(Box<NodeStatus>),
    /// The term in which the node believes that it leads, and where the voters are.
    Leads {
        term: Option<Term>,
        voters: Vec<(NodeId, String)>,
    },
    Finding(Finding),
    /// With the number of entries that the namespace had applied.
    Verdicts(Vec<Verdict>, u64),
    Changed(Result<Arc<ClusterMap>, ChangeError>),
    /// Empty at the end.
    Entries(Vec<Browsed>),
    /// Empty at the end.
    Extents(Vec<Extent>),
    Scrub(ScrubReport),
    /// The keys, and an epoch as of which the list is current.
    Keys(Result<(Keyring, Epoch), KeyRefusal>),
    Settled(Settled),
    /// The key has been revoked.
    Revoked,

    // Level 2 begins here.
    Versions(VersionReport),
    /// The level that the cluster is at now.
    Upgraded(Result<Level, Vec<Obstacle>>),
    /// To a program that does not know the cluster's level. It cannot decode this either, but the frame's
    /// version is that level, and it reports that.
    TooOld(Level),
    /// Whether the call got through.
    CalledBack(bool),
    ReachedLeader(Option<(Term, NodeId)>),
    Paths(PathReport),
    Witnessed(Option<Mark>),
    Rejoin(Rejoin),
    Managed(Result<Managed, ManageError>),
    Pulse(Pulse),
}

number! {
    /// How far one of a node's logs is on its disk.
    LogEnd(u64)
}

/// How far a node has come. A node that starts with less than it once reported has lost records.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mark {
    pub loss_generation: u32,
    /// It can be compared only within one data-loss generation.
    pub elements: LogEnd,
    pub raft: LogEnd,
}

/// An entry that was committed without the caller, after it had called.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rejoin {
    pub term: Term,
    pub index: u64,
    /// Whether the leader sends the caller its entries.
    pub takes_part: bool,
}

/// What a node knows about the paths between hosts.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct PathReport {
    /// The nodes that have called it in the last moments, and so are running.
    pub callers: BTreeSet<NodeId>,
    /// From the leader only: mounts, each with a node that it cannot reach. There are a few thousand at most.
    pub mounts: Vec<(ClientId, NodeId)>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Settled {
    Done,
    Damaged,
    /// There is no such file.
    Gone,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Browsed {
    pub name: Name,
    pub entry: Entry,
    /// What the inode itself says that it is. `None` if it is missing.
    pub kind: Option<Kind>,
    /// A file's first extents, and whether it has more.
    pub extents: Vec<Extent>,
    pub has_more: bool,
}

/// What a node tells the leader.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeReport {
    pub profile: Profile,
    pub disk: DiskUsage,
    pub epoch: Epoch,
    pub revision: Revision,
    pub done: BTreeSet<BackfillTask>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeStatus {
    pub version: String,
    pub epoch: Epoch,
    pub map: Arc<ClusterMap>,
    pub profile: Profile,
    pub disk: DiskUsage,
    pub traffic: Traffic,
    pub repair: RepairReport,
    /// The leader, as far as this node knows. Only a voter knows.
    pub follows: Option<NodeId>,
    /// Present on a leader that a majority of the voters follows.
    pub leading: Option<Leading>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DiskUsage {
    /// The bytes of the elements in use, without any overhead.
    pub element_bytes: u64,
    /// The bytes of all segment files.
    pub stored_bytes: u64,
    pub free_bytes: u64,
    pub total_bytes: u64,
    /// Nodes that report the same number share their free space.
    pub filesystem: u64,
}

impl DiskUsage {
    /// Never offered to mounts. Compaction, repair and the namespace work in it.
    pub fn reserve_bytes(&self) -> u64 {
        (self.total_bytes / 4).min(512 << 20)
    }

    /// Whether the node refuses elements, so that what is left lasts for deleting.
    pub fn is_full(&self) -> bool {
        self.free_bytes < self.reserve_bytes() / 8
    }
}

/// Bytes since the node started.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Traffic {
    pub element_bytes_in: u64,
    pub element_bytes_out: u64,
}

/// What a node has done for mounts since it started.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pulse {
    pub reads: Work,
    pub writes: Work,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Work {
    pub calls: u64,
    pub element_bytes: u64,
    /// From each call's arrival to its answer.
    pub nanos: u64,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct MountReport {
    pub client: ClientId,
    /// The name of its key, if that is a client's.
    pub key: Option<String>,
    /// What the mount calls itself. `None` while it is not connected.
    pub label: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Leading {
    pub epoch: Epoch,
    pub clients: u32,
    /// The first few thousand of them.
    pub mounts: Vec<MountReport>,
    pub space: Space,
}

impl Message for Call {
    fn version(&self) -> u8 {
        match self {
            Self::SessionOf(_)
            | Self::Versions
            | Self::SetLevels(_)
            | Self::Upgrade(_)
            | Self::CallBack
            | Self::ReachLeader
            | Self::RelaySession { .. }
            | Self::RelayedSession { .. }
            | Self::ChangeAcceptingLoss(_)
            | Self::Witness(_)
            | Self::Rejoin(_)
            | Self::Manage(_)
            | Self::SettleInSnapshot { .. }
            | Self::Recoded { .. }
            | Self::Pulse
            | Self::Paths => Level::TWO.0,
            Self::Heartbeat(Some(FencedMap { map, .. })) => map.level().0,
            Self::Registers { requests, .. } | Self::Upkeep { requests }
                if requests.iter().any(|(_, request)| *request == Request::QueryAndFetch) =>
            {
                Level::TWO.0
            }
            _ => Level::ONE.0,
        }
    }

    fn blobs(&mut self) -> Vec<&mut Blob> {
        let (Self::Registers { requests, .. } | Self::Upkeep { requests } | Self::Recoded { requests, .. }) =
            self
        else {
            return Vec::new();
        };
        requests.iter_mut().filter_map(|(_, request)| Some(&mut request.element_mut()?.data)).collect()
    }
}

impl Message for Answer {
    fn version(&self) -> u8 {
        match self {
            Self::Versions(_)
            | Self::Upgraded(_)
            | Self::CalledBack(_)
            | Self::ReachedLeader(_)
            | Self::Witnessed(_)
            | Self::Rejoin(_)
            | Self::Managed(_)
            | Self::Pulse(_)
            | Self::Paths(_) => Level::TWO.0,
            Self::Extents(extents) if extents.iter().any(Extent::is_frozen) => Level::TWO.0,
            Self::Entries(entries)
                if entries.iter().flat_map(|entry| &entry.extents).any(Extent::is_frozen) =>
            {
                Level::TWO.0
            }
            Self::TooOld(level) => level.0,
            Self::Outdated(map) | Self::Changed(Ok(map)) | Self::FencedMap(FencedMap { map, .. }, _) => {
                map.level().0
            }
            Self::Status(status) => status.map.level().0,
            _ => Level::ONE.0,
        }
    }

    fn blobs(&mut self) -> Vec<&mut Blob> {
        let Self::Replies(replies) = self else { return Vec::new() };
        let blobs = replies.iter_mut().filter_map(|reply| match reply {
            Reply::Element { element, .. } => Some(&mut element.data),
            _ => None,
        });
        blobs.collect()
    }
}

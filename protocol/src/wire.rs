//! The first message of every stream, and the answers to those that are single calls.

use casfs_codec::{Blob, Message};
use serde::{Deserialize, Serialize};

use crate::register::{Reply, Request};
use crate::session::Space;
use crate::{BlockId, ClientId, ClusterMap, Epoch, Fence, NodeId, Term};

/// The most register requests in one call.
pub const MAX_CALL_REQUESTS: usize = 4096;
/// The most bytes of elements that one call may ask for.
pub const MAX_CALL_BYTES: usize = 4 << 20;

/// What a key may do.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Client,
    Admin,
    Node(NodeId),
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Call {
    /// From a mount, which acts in `epoch`.
    Registers {
        client: ClientId,
        epoch: Epoch,
        requests: Vec<(BlockId, Request)>,
    },
    /// From another node: gossip and deletions.
    Upkeep {
        requests: Vec<(BlockId, Request)>,
    },
    /// The stream goes on as a session with the leader.
    Session,
    /// The stream goes on with Raft's messages.
    Raft,
    /// Asks a voter which clients are registered.
    Fence,
    Usage,
    Status,
    /// Asks whether the node leads.
    Leader,
}

impl Call {
    pub fn is_open_to(&self, role: Role) -> bool {
        match (self, role) {
            (Self::Registers { requests, .. }, Role::Client | Role::Admin) => {
                !requests.iter().any(|(_, request)| request.is_for_servers())
            }
            (Self::Upkeep { requests }, Role::Node(_)) => {
                requests.iter().all(|(_, request)| request.is_for_servers())
            }
            (Self::Session, Role::Client | Role::Admin)
            | (Self::Raft | Self::Fence | Self::Usage, Role::Node(_))
            | (Self::Status, Role::Admin | Role::Node(_))
            | (Self::Leader, _) => true,
            _ => false,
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
    Fence(Fence),
    Usage(DiskUsage),
    Status(Box<NodeStatus>),
    /// The term in which the node believes that it leads.
    Leads(Option<Term>),
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeStatus {
    pub version: String,
    pub map: ClusterMap,
    pub disk: DiskUsage,
    pub traffic: Traffic,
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
    /// Nodes that report the same number share their free space.
    pub filesystem: u64,
}

/// Bytes since the node started.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Traffic {
    pub element_bytes_in: u64,
    pub element_bytes_out: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Leading {
    pub epoch: Epoch,
    pub clients: u32,
    pub space: Space,
}

impl Message for Call {
    fn blobs(&mut self) -> Vec<&mut Blob> {
        let (Self::Registers { requests, .. } | Self::Upkeep { requests }) = self else { return Vec::new() };
        requests.iter_mut().filter_map(|(_, request)| Some(&mut request.element_mut()?.data)).collect()
    }
}

impl Message for Answer {
    fn blobs(&mut self) -> Vec<&mut Blob> {
        let Self::Replies(replies) = self else { return Vec::new() };
        let blobs = replies.iter_mut().filter_map(|reply| match reply {
            Reply::Element { element, .. } => Some(&mut element.data),
            _ => None,
        });
        blobs.collect()
    }
}

//! What a node is given when it starts.

use std::ops::Range;
use std::sync::Arc;

use casfs_net::{Clock, Transport};
use casfs_protocol::level::Level;
use casfs_protocol::wire::Settled;
use casfs_protocol::{ClusterMap, Inode, NodeId, SnapshotId};
use futures::future::BoxFuture;

use crate::Disk;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// One of a cluster's first nodes, with the user and group of the volume's root directory.
    Found { root_owner: (u32, u32) },
    /// A node that was added later.
    Join,
    /// Serves registers and does nothing else, so that their costs can be counted.
    Measure { trim_idle_blocks: bool },
}

/// Settles some bytes of a file, live or in a snapshot, for a read-only mount. That takes a mount, which this crate knows nothing of.
pub type Settler =
    Box<dyn Fn(Option<SnapshotId>, Inode, Range<u64>) -> BoxFuture<'static, Option<Settled>> + Send + Sync>;

/// Records in the node's settings that its folder is of this level. It may block, and is called again at each start.
pub type FormatMarker = Arc<dyn Fn(Level) + Send + Sync>;

pub struct NodeSetup {
    pub id: NodeId,
    /// Tells this cluster's data folders from those of others.
    pub cluster: String,
    /// What the settings say. Once the node has met the others, it goes by their map.
    pub unformed: ClusterMap,
    /// The folder's level, by its settings. A new cluster starts at that of its first nodes.
    pub format: Level,
    pub mark_format: Option<FormatMarker>,
    pub purpose: Purpose,
    pub zone: Option<String>,
    /// Its weight. By default, the size of the disk.
    pub capacity_bytes: Option<u64>,
    /// Serve on after a loss, without learning from the others. Blocks and names may go back in time.
    pub accept_loss: bool,
    pub disk: Arc<dyn Disk>,
    pub transport: Arc<dyn Transport>,
    pub clock: Arc<dyn Clock>,
    pub settler: Option<Settler>,
}

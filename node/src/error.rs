//! What stops a node. A node that cannot trust its disk stops rather than answer wrongly.

use std::io;
use std::sync::Arc;

use casfs_codec::{CodeError, FormatError};
use casfs_protocol::NodeId;
use tokio::sync::watch;

#[derive(Debug, Clone, thiserror::Error)]
pub enum NodeError {
    #[error("{file}: {cause}")]
    Disk { file: String, cause: Arc<io::Error> },
    #[error("{file} is damaged: {cause}")]
    Damaged { file: String, cause: String },
    #[error("{file}: {cause}")]
    Newer { file: String, cause: FormatError },
    #[error("consensus stopped: {0}")]
    Raft(String),
    #[error(transparent)]
    Code(CodeError),
    #[error("internal error: {0}")]
    Bug(String),
    #[error("it holds the data of another cluster; use the settings that belong to it, or an empty folder")]
    OtherCluster,
    #[error("it was written with another layout than [node.layout] gives; put that back as it was")]
    OtherLayout,
    #[error("it holds the data of {0}; use that node's settings with it")]
    OtherNode(NodeId),
    #[error(
        "its data folder is not the one that the cluster knows: it was wiped or swapped, or its disk is not \
         mounted. Bring the old one back, or run `casfs cluster replace {0} --with HOST:PORT --out DIR`"
    )]
    Wiped(NodeId),
    #[error("{0} has been removed from the cluster, and its folder can be deleted")]
    Retired(NodeId),
}

impl NodeError {
    pub(crate) fn disk(file: &str, cause: io::Error) -> Self {
        Self::Disk { file: file.into(), cause: cause.into() }
    }

    pub(crate) fn damaged(file: &str, cause: impl ToString) -> Self {
        Self::Damaged { file: file.into(), cause: cause.to_string() }
    }

    pub(crate) fn format(file: &str, cause: FormatError) -> Self {
        match cause {
            FormatError::Version { .. } => Self::Newer { file: file.into(), cause },
            _ => Self::damaged(file, cause),
        }
    }
}

impl From<NodeError> for io::Error {
    fn from(error: NodeError) -> Self {
        io::Error::other(error)
    }
}

/// Lets any task stop the node.
#[derive(Debug, Clone, Default)]
pub(crate) struct Alarm(watch::Sender<Option<NodeError>>);

impl Alarm {
    /// Raises the alarm if `result` is an error. The first error is the one reported.
    pub(crate) fn check<T>(&self, result: Result<T, NodeError>) -> Option<T> {
        result.map_err(|error| self.0.send_modify(|first| _ = first.get_or_insert(error))).ok()
    }

    pub(crate) async fn raised(&self) -> NodeError {
        let mut watcher = self.0.subscribe();
        loop {
            if let Some(error) = watcher.borrow_and_update().clone() {
                return error;
            }
            // It cannot fail while `self` holds the sender.
            let _ = watcher.changed().await;
        }
    }
}

//! What stops a node. A node that cannot trust its disk stops rather than answer wrongly.

use std::io;
use std::sync::Arc;

use casfs_codec::FormatError;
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

    #[error("internal error: {0}")]
    Bug(String),
    #[error("it holds the data of another cluster; use the settings that belong to it, or an empty folder")]
    OtherCluster,
    #[error(
        "its raft-*.log and namespace.redb are those of another cluster; put its own back, or remove them"
    )]
    OtherNamespace,
    #[error("it was written with another layout than [node.layout] gives; put that back as it was")]
    OtherLayout,
    #[error(
        "it holds the data of {0}; use that node's settings with it. If only elements.redb is that node's, remove that file"
    )]
    OtherNode(NodeId),
    #[error(
        "its data folder is not the one that the cluster knows: it was wiped or swapped, or its disk is not \
         mounted. Bring the old one back, or run `casfs cluster replace {0} --with HOST:PORT --out DIR`"
    )]
    Wiped(NodeId),
    #[error("{0}")]
    NewIdentity(&'static str),
    #[error(
        "{0}. No other node has this node's share of the files, so it has stopped, and has removed nothing. \
         Restore its folder from a backup, or run `casfs node DIR --accept-loss` to go on with what is left; \
         `casfs check` then names the files that are lost"
    )]
    OnlyCopyOfData(Box<NodeError>),
    #[error(
        "{0}. No other node has the names and sizes of the files, and synced changes to them are lost, so this \
         node has stopped, and has removed nothing. Restore its folder from a backup. If only its Raft log is \
         harmed, `casfs node DIR --accept-loss` goes on from the last change that is left"
    )]
    OnlyCopyOfNames(Box<NodeError>),
    #[error(
        "{0}. None of its changes to names can be read, so there is nothing to go on from; restore its folder from a backup"
    )]
    NothingLeft(Box<NodeError>),
    #[error("{0} has been removed from the cluster, and its folder can be deleted")]
    Retired(NodeId),
}

/// What a node that has stopped needs in order to go on unattended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Remedy {
    /// Damage and losses are dealt with as a node starts.
    Restart,
    Room,
}

impl NodeError {
    /// `None` where it takes an operator.
    pub fn remedy(&self) -> Option<Remedy> {
        match self {
            Self::Damaged { .. } | Self::NewIdentity(_) => Some(Remedy::Restart),
            Self::Disk { cause, .. } => {
                matches!(cause.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
                    .then_some(Remedy::Room)
            }
            _ => None,
        }
    }

    pub(crate) fn is_damage_to(&self, name: &str) -> bool {
        matches!(self, Self::Damaged { file, .. } if file == name)
    }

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

    /// Raises the alarm for an error on its way into openraft, which keeps only its text.
    pub(crate) fn pass_on<T>(&self, result: Result<T, NodeError>) -> io::Result<T> {
        Ok(result.inspect_err(|error| _ = self.check::<()>(Err(error.clone())))?)
    }

    /// The error that raised the alarm, or else `later`, which may be a mere consequence.
    pub(crate) fn first_or(&self, later: NodeError) -> NodeError {
        self.0.borrow().clone().unwrap_or(later)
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

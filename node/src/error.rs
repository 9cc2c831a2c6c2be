//! What stops a node. A node that cannot trust its disk stops rather than answer wrongly.

use std::io;
use std::sync::Arc;

use casfs_codec::FormatError;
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

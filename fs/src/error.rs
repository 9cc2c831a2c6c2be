//! Why a call on a volume fails.

use casfs_net::NetError;
use casfs_protocol::NodeId;
use casfs_protocol::namespace::Refusal;

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error("changes or locks were lost when the cluster expelled this mount")]
    Expelled,
    #[error(
        "changes or locks were lost because too many nodes were full or down to take this mount's writes"
    )]
    LostForRoom,
    #[error("too few intact elements of a block are left")]
    Damaged,
    #[error("the volume is full")]
    Full,
    #[error("a quota leaves no room")]
    OverQuota,
    #[error("the two places are under different quotas")]
    CrossesQuota,
    #[error("this key may only read, or this is a snapshot")]
    ReadOnly,
    #[error("the file is not open")]
    BadHandle,
    #[error("there is no data or hole at or after that offset")]
    PastEnd,
    #[error("the range is locked")]
    Locked,
    #[error("waiting for the lock would deadlock")]
    Deadlock,
    #[error("too many locks")]
    TooManyLocks,
    #[error("the wait was interrupted")]
    Interrupted,
    #[error("the cluster did not answer in time")]
    TimedOut,
    #[error("the volume is closed, or its key has been revoked")]
    Closed,
}

#[derive(Debug, Clone, thiserror::Error)]
pub enum ConnectError {
    #[error("{node} refused this mount: {cause}")]
    Refused { node: NodeId, cause: NetError },
    #[error(
        "no leader: {answering} of {nodes} nodes answer{first_failure}; start the nodes, and check that UDP reaches their ports"
    )]
    NoLeader { answering: usize, nodes: usize, first_failure: String },
}

//! What a client may do with an inode.

use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum LeaseMode {
    #[default]
    Nothing,
    /// Keeps an inode from being deleted once it has no links. Never recalled.
    Pin,
    /// To read and cache.
    Shared,
    /// To change.
    Exclusive,
}

impl LeaseMode {
    /// The most that another client can hold at the same time.
    pub(crate) fn leaves(self) -> Self {
        match self {
            Self::Nothing | Self::Pin => Self::Exclusive,
            Self::Shared => Self::Shared,
            Self::Exclusive => Self::Pin,
        }
    }
}

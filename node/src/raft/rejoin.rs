//! How a node takes part in Raft again after it may have forgotten entries or votes.
//!
//! Raft trusts a voter's memory. So such a node first stays silent, and has the leader commit an entry without
//! it. A majority of the others then has everything that was committed with this node's help, and refuses any
//! candidate to whom it had promised a vote. From then on it follows leaders of that term or later, and votes
//! only for candidates that have that entry. It stands for election once it has the entry itself.

use std::time::Duration;

use casfs_protocol::wire::Rejoin;
use tokio::time::timeout;

use super::network::Ask;
use super::stored::LogId;
use super::{Consensus, log_store, stopped};
use crate::storage::note::Flag;
use crate::{NodeError, namespace};

/// Raised from when the node finds that it has forgotten something, until it has caught up.
pub(super) const FORGETFUL: Flag = Flag("raft.rejoining");
/// How long a message waits for a node that has just started.
const START_WAIT: Duration = Duration::from_secs(1);

/// How far the node takes part.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Participation {
    Silent,
    CatchingUpTo(LogId),
    Full,
}

impl Consensus {
    /// Whether the node has to [rejoin](Self::rejoin).
    pub(crate) fn is_forgetful(&self) -> bool {
        *self.is_forgetful.lock()
    }

    /// Has the node rejoin after its next start.
    pub(crate) fn note_loss(&self) -> Result<(), NodeError> {
        FORGETFUL.raise(&*self.disk)
    }

    /// Whether the node votes and stands for election like any other.
    pub(crate) fn takes_full_part(&self) -> bool {
        *self.participation.borrow() == Participation::Full
    }

    /// Ends the silence in which every node starts.
    pub(crate) fn take_full_part(&self) {
        self.participation.send_replace(Participation::Full);
        self.raft.runtime_config().elect(true);
    }

    /// Returns once the node has caught up, which for one that is no voter may be never.
    pub(crate) async fn rejoin(&self, Rejoin { term, index, takes_part }: Rejoin) -> Result<(), NodeError> {
        if !self.takes_full_part() {
            // A majority has all that those held, and the snapshot may need their room.
            self.remove_damaged_files()?;
            self.participation.send_replace(Participation::CatchingUpTo(LogId { term, index }));
        }
        if !takes_part {
            // A folder without this flag must have a log.
            self.log.seal().await?;
            self.mark_rejoined()?;
        }
        self.raft.wait(None).applied_index_at_least(Some(index), "rejoining").await.map_err(stopped)?;
        self.log.sync(self.log.end()).await?;
        self.mark_rejoined()?;
        self.take_full_part();
        Ok(())
    }

    pub(crate) fn remove_damaged_files(&self) -> Result<(), NodeError> {
        self.disk.remove_set_aside(&[log_store::NAME, namespace::FILE])
    }

    fn mark_rejoined(&self) -> Result<(), NodeError> {
        FORGETFUL.lower(&*self.disk).map(|()| *self.is_forgetful.lock() = false)
    }

    /// Whether Raft may be given a stream that starts with `first`.
    pub(super) async fn admits(&self, first: &Ask) -> bool {
        let mut participation = self.participation.subscribe();
        let _ = timeout(START_WAIT, participation.wait_for(|now| *now != Participation::Silent)).await;
        match (*self.participation.borrow(), first) {
            (Participation::Silent, _) => false,
            (Participation::CatchingUpTo(entry), Ask::Vote { last, .. }) => *last >= Some(entry),
            (Participation::CatchingUpTo(entry), Ask::Append { vote, .. } | Ask::Snapshot { vote, .. }) => {
                vote.term >= entry.term
            }
            (Participation::Full, _) => true,
        }
    }
}

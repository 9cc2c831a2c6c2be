//! Our own forms of Raft's values, for the disk and the wire, so that neither depends on openraft's.

use std::collections::BTreeSet;

use casfs_protocol::level::Level;
use casfs_protocol::{NodeId, Term};
use openraft::impls::leader_id_std::LeaderId;
use openraft::type_config::alias::{EntryOf, LogIdOf, SnapshotMetaOf, StoredMembershipOf, VoteOf};
use openraft::{EmptyNode, EntryPayload};
use serde::{Deserialize, Serialize};

use super::Types;
use crate::namespace::Command;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct LogId {
    pub(super) term: Term,
    pub(super) index: u64,
}

impl LogId {
    pub(super) fn of(id: LogIdOf<Types>) -> Self {
        Self { term: Term(id.leader_id.term), index: id.index }
    }

    pub(super) fn theirs(self) -> LogIdOf<Types> {
        LogIdOf::<Types>::new_term_index(self.term.0, self.index)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Vote {
    pub(super) term: Term,
    candidate: u64,
    committed: bool,
}

impl Vote {
    pub(super) fn for_itself(node: NodeId, term: Term) -> Self {
        Self { term, candidate: node.0.into(), committed: false }
    }

    pub(super) fn of(vote: &VoteOf<Types>) -> Self {
        Self {
            term: Term(vote.leader_id.term),
            candidate: vote.leader_id.voted_for,
            committed: vote.committed,
        }
    }

    pub(super) fn theirs(self) -> VoteOf<Types> {
        openraft::Vote {
            leader_id: LeaderId { term: self.term.0, voted_for: self.candidate },
            committed: self.committed,
        }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Membership {
    /// Two sets while the voters are changing.
    voters: Vec<BTreeSet<u64>>,
    nodes: BTreeSet<u64>,
}

impl Membership {
    pub(super) fn of(membership: &openraft::Membership<u64, EmptyNode>) -> Self {
        Self {
            voters: membership.get_joint_config().clone(),
            nodes: membership.nodes().map(|(id, _)| *id).collect(),
        }
    }

    pub(super) fn theirs(self) -> openraft::Membership<u64, EmptyNode> {
        openraft::Membership::new_with_defaults(self.voters, self.nodes)
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Payload {
    Blank,
    Command(Command),
    Membership(Membership),
}

impl Payload {
    /// The level that a program has to know in order to apply this.
    pub(super) fn level(&self) -> Level {
        if let Self::Command(command) = self { command.level() } else { Level::ONE }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Entry {
    pub(super) id: LogId,
    pub(super) payload: Payload,
}

impl Entry {
    pub(super) fn of(entry: EntryOf<Types>) -> Self {
        let payload = match entry.payload {
            EntryPayload::Blank => Payload::Blank,
            EntryPayload::Normal(command) => Payload::Command(command),
            EntryPayload::Membership(membership) => Payload::Membership(Membership::of(&membership)),
        };
        Self { id: LogId::of(entry.log_id), payload }
    }

    pub(super) fn theirs(self) -> EntryOf<Types> {
        let payload = match self.payload {
            Payload::Blank => EntryPayload::Blank,
            Payload::Command(command) => EntryPayload::Normal(command),
            Payload::Membership(membership) => EntryPayload::Membership(membership.theirs()),
        };
        openraft::Entry { log_id: self.id.theirs(), payload }
    }
}

/// How far a state machine has come.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Progress {
    pub(super) applied: Option<LogId>,
    pub(super) membership_at: Option<LogId>,
    pub(super) membership: Membership,
}

impl Progress {
    pub(super) fn theirs(self) -> SnapshotMetaOf<Types> {
        let membership =
            StoredMembershipOf::<Types>::new(self.membership_at.map(LogId::theirs), self.membership.theirs());
        openraft::SnapshotMeta { last_log_id: self.applied.map(LogId::theirs), last_membership: membership }
    }
}

//! Pins Raft's messages, its log and the namespace of level 1 to the bytes that release 0.1 makes.

mod formats;
mod script;
mod table;

use std::collections::BTreeSet;

use casfs_protocol::Term;

use super::stored::{LogId, Membership};

fn log_id(term: u64, index: u64) -> LogId {
    LogId { term: Term(term), index }
}

/// Voters in the middle of a change, and a learner.
fn membership() -> Membership {
    let voters = vec![BTreeSet::from([1, 2, 3]), BTreeSet::from([2, 3, 300])];
    Membership::of(&openraft::Membership::new_with_defaults(voters, [1, 2, 3, 4, 300]))
}

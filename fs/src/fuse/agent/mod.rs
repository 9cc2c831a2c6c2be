//! The agent: a small process beside the daemon, which makes every call into the kernel that can wait for the daemon.
//!
//! Such a wait cannot be interrupted. If a thread of the daemon were in one when the daemon is killed, it would keep
//! the connection open with nobody to answer, and neither it nor the programs on the mount would ever end. The agent
//! outlives the daemon instead, and refuses all requests until its own calls have returned.
//!
//! The agent is this program under another name. It gets orders on its standard input, which is a socket, and has
//! the mount's connection as its standard output.

mod link;
mod process;

use std::ffi::OsString;
use std::ops::Range;

use serde::{Deserialize, Serialize};

pub(super) use self::link::Agent;
pub use self::process::{is_invoked, run};
use crate::kernel_cache::Walk;

/// It does not have `casfs` in it, so that killing the daemon by name spares the agent.
pub(super) const NAME: &str = "fuse-agent";

/// An inode, by the number that the kernel's requests have for it.
type NodeId = u64;

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Order {
    DropPages(Vec<(NodeId, Vec<Range<u64>>)>),
    /// Directories, each with a name in it.
    DropNames(Vec<(NodeId, Vec<u8>)>),
    Prune(Vec<NodeId>),
    /// No other order has an answer.
    LookUp(OsString),
}

/// An order or its answer, as one line of JSON.
#[derive(Serialize, Deserialize)]
struct Numbered<T>(u64, T);

type Answer = Option<Walk>;

fn line<T: Serialize>(number: u64, message: &T) -> Vec<u8> {
    let mut line = serde_json::to_vec(&Numbered(number, message)).expect("these types have no maps");
    line.push(b'\n');
    line
}

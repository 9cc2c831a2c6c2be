//! The casfs server. Every node stores coded elements; the voters among them also keep the namespace
//! in Raft, and their leader grants leases and locks.

mod error;
mod flaws;
mod leader;
#[cfg(test)]
mod level_1;
mod levels;
mod membership;
mod namespace;
mod paths;
mod raft;
mod recovery;
mod registers;
mod repair;
mod server;
mod setup;
mod storage;

pub use error::{NodeError, Remedy};
pub use flaws::Flaw;
pub use server::{Node, Vitals};
pub use setup::{FormatMarker, NodeSetup, Purpose, Settler};
pub use storage::disk::{Disk, DiskFile, DiskSpace};
pub use storage::local_disk::LocalDisk;
#[cfg(fuzzing)]
pub use storage::log::fuzz::fuzz_segments;

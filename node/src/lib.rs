//! The casfs server. Every node stores coded elements; the voters among them also keep the namespace
//! in Raft, and their leader grants leases and locks.

mod disk;
mod error;

mod gossip;
mod kv;
mod leader;
mod local_disk;
mod log;
mod namespace;
mod raft;
mod registers;
mod repair;
mod server;
mod setup;
mod standing;
mod store;
mod waiting;

pub use disk::{Disk, DiskFile, DiskSpace};
pub use error::NodeError;
pub use local_disk::LocalDisk;
#[cfg(fuzzing)]
pub use log::fuzz::fuzz_segments;
pub use server::{Node, Vitals};
pub use setup::{NodeSetup, Purpose, Settler};

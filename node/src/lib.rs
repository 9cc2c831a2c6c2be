//! The casfs server. Every node stores coded elements; the voters among them also keep the namespace
//! in Raft, and their leader grants leases and locks.

mod disk;
mod error;
mod fencing;
mod gossip;
mod kv;
mod leader;
mod log;
mod namespace;
mod raft;
mod registers;
mod server;
mod store;
mod waiting;

pub use disk::{Disk, DiskFile, DiskSpace, LocalDisk};
pub use error::NodeError;
pub use server::{Node, NodeSetup};

//! What a node keeps on its disk, and how. Nothing here knows of the network.
//!
//! [`log`] and [`kv`] are the two kinds of file. The element [`store`] is built from one of each, and so is Raft.
//! The other files only help to notice that one of those has been damaged.

mod allowance;
mod database;
pub(crate) mod disk;
pub(crate) mod kv;
pub(crate) mod local_disk;
pub(crate) mod log;
pub(crate) mod note;
mod pages;
pub(crate) mod store;

//! How commands reach nodes: over the network as the administrator (`admin`), or as processes on this
//! machine (`local`), which the lock in each node's folder identifies (`lock`).

pub(crate) mod admin;
pub(crate) mod local;
pub(crate) mod lock;

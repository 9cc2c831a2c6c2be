//! How commands reach nodes: over the network as the administrator (`admin`), or as processes on this
//! machine (`local`), which the lock in each node's folder identifies (`lock`). `levels` finds out how far an
//! upgrade has come.

pub(crate) mod admin;
pub(crate) mod findings;
pub(crate) mod levels;
pub(crate) mod local;
pub(crate) mod lock;
pub(crate) mod supervisor;

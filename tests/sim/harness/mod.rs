//! The simulated cluster, and the means to drive it.

mod admin;
pub(crate) mod chaos;
pub(crate) mod disk;
pub(crate) mod entropy;
mod host;
pub(crate) mod levels;
mod logging;
pub(crate) mod mount;
pub(crate) mod network;
pub(crate) mod tamper;
pub(crate) mod world;

//! Real processes and real mounts. These need root, and the tools that `tests/run` installs.

mod cases;
#[path = "../common/mod.rs"]
mod common;
mod harness;

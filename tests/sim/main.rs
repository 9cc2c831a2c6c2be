//! The shipping node and `Volume` code, Raft and leases included, on simulated disks, links and clocks.

mod cases;
#[path = "../common/mod.rs"]
mod common;
mod harness;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

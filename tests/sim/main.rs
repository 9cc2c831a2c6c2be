//! The shipping node and `Volume` code, Raft and leases included, on simulated disks, links and clocks.

mod cases;
mod harness;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

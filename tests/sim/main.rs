//! The shipping node and `Volume` code, Raft and leases included, on simulated disks, links and clocks.

mod admin;
mod chaos;
mod disk;
mod entropy;
mod faults;
mod healing;
mod history;
mod host;
mod loans;
mod named;
mod network;
mod rolling;
mod safeguards;
mod shortcuts;
mod workload;
mod world;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

//! The shipping node and `Volume` code, Raft and leases included, on simulated disks, links and clocks.

mod chaos;
mod disk;
mod entropy;
mod history;
mod host;
mod named;
mod network;
mod safeguards;
mod workload;
mod world;

//! A seeded run: random faults, a random workload, and the check of its history.

pub(crate) mod copies;
mod faults;
mod harm;
pub(crate) mod history;
mod rollout;
pub(crate) mod run;
mod shared_file;
mod workload;

//! Sandboxes, clusters, networks, and the soak's workload.

pub(crate) mod churn;
mod cluster;
pub(crate) mod damage;
pub(crate) mod keys;
pub(crate) mod lan;
mod ledger;
pub(crate) mod mixed_calls;
mod sandbox;
mod shared_file;
pub(crate) mod suites;
mod util;

pub(crate) use cluster::{Cluster, of_node};
pub(crate) use sandbox::Sandbox;
pub(crate) use util::{
    AS_USER, DESCRIBE, MIB, errno, eventually, noise, setting, stop_ignoring, succeed, waits_for_a_page,
    waits_on_a_mount,
};

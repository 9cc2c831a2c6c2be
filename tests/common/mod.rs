//! What the simulator and the soak share: the workload and the checks of one file that all mounts
//! truncate, punch, append to and overwrite.

pub(crate) mod change;
pub(crate) mod file_history;
mod file_model;

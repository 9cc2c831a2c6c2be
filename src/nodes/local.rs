//! Finds, starts and stops the nodes of the cluster that `casfs up` runs on this machine.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::ensure;
use casfs_protocol::NodeId;
use casfs_protocol::wire::Role;
use rustix::process::Signal;

use super::lock;
use crate::config::{Config, NODE_FILE};
use crate::process::{self, StartingDaemon};

const STOP_TIMEOUT: Duration = Duration::from_secs(60);

/// The node folders in `dir`, without those of nodes that `config` no longer lists.
pub(crate) fn member_folders(dir: &Path, config: &Config) -> Vec<PathBuf> {
    // A folder with bad settings is kept, so that starting its node reports the error.
    let is_member =
        |folder: &PathBuf| node_in(folder).is_none_or(|node| config.addresses.contains_key(&node));
    all_node_folders(dir).into_iter().filter(is_member).collect()
}

/// `None` if the folder's settings are not those of a node.
pub(super) fn node_in(folder: &Path) -> Option<NodeId> {
    match Config::load(&folder.join(NODE_FILE)).ok()?.role {
        Role::Node(node) => Some(node),
        _ => None,
    }
}

pub(crate) fn all_node_folders(dir: &Path) -> Vec<PathBuf> {
    let folders = std::fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.path());
    let mut folders: Vec<_> = folders.filter(|folder| folder.join(NODE_FILE).exists()).collect();
    folders.sort();
    folders
}

/// Starts the nodes that are not running, and adds their folders to `started`. Returns those that have failed.
pub(crate) fn start_nodes(folders: &[PathBuf], started: &mut Vec<PathBuf>) -> Vec<(PathBuf, anyhow::Error)> {
    let mut starting = Vec::new();
    for folder in folders {
        starting.push(lock::holder(folder).and_then(|running| {
            let spawn =
                || StartingDaemon::spawn(&["node".as_ref(), folder.as_ref()], &folder.join("node.log"));
            started.extend(running.is_none().then(|| folder.clone()));
            running.is_none().then(spawn).transpose()
        }));
    }
    // Wait for every node, even after one has failed, so that none comes up after the caller has cleaned up.
    let results = starting.into_iter().map(|node| node?.map_or(Ok(()), StartingDaemon::wait));
    folders.iter().zip(results).filter_map(|(folder, result)| Some((folder.clone(), result.err()?))).collect()
}

pub(crate) fn stop_nodes(folders: &[PathBuf]) -> anyhow::Result<()> {
    let running: Vec<_> =
        folders.iter().filter_map(|folder| lock::holder(folder).transpose()).collect::<Result<_, _>>()?;
    for &pid in &running {
        // If the signal fails, the node has exited already, or the wait below reports it.
        let _ = rustix::process::kill_process(pid, Signal::TERM);
    }
    for pid in running {
        ensure!(
            process::await_exit(pid, STOP_TIMEOUT),
            "the node with process id {} does not stop",
            pid.as_raw_nonzero()
        );
    }
    Ok(())
}

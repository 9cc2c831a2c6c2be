//! `casfs down`: unmounts and stops the cluster that `casfs up` started.

use std::path::Path;
use std::time::Duration;

use anyhow::ensure;
use rustix::process::Signal;

use super::umount;
use crate::config::{CLIENT_FILE, Config};
use crate::nodes::local::{all_node_folders, stop_nodes};
use crate::output::{complain, quoted, say};
use crate::{mounts, process};

const SAVE_TIMEOUT: Duration = Duration::from_secs(60);

pub(crate) fn run(dir: &Path, lazily: bool) -> anyhow::Result<()> {
    let client_file = dir.join(CLIENT_FILE);
    ensure!(client_file.exists(), "there is no cluster in {}; name its folder with --dir", dir.display());
    let config = Config::load(&client_file)?;
    for mounted in mounts::table::list()?.iter().rev().filter(|mounted| mounted.is_of(&config)) {
        let detached = umount::flush_and_unmount(&mounted.path, lazily)?;
        // Without its nodes, the daemon of a detached mount would leave its callers waiting. It saves what it has, and ends.
        if let Some(daemon) = detached.filter(|&daemon| !process::await_exit(daemon, Duration::ZERO)) {
            complain(format!(
                "{} was in use; its files that are still open now give errors",
                quoted(&mounted.path)
            ));
            rustix::process::kill_process(daemon, Signal::TERM)?;
            ensure!(
                process::await_exit(daemon, SAVE_TIMEOUT),
                "the nodes go on, since process {} is still saving changes",
                daemon.as_raw_nonzero()
            );
        }
    }
    stop_nodes(&all_node_folders(dir))?;
    say(format!("Stopped. The data stays in {}, and `casfs up` brings it back.", quoted(dir)));
    Ok(())
}

//! `casfs down`: unmounts and stops the cluster that `casfs up` started.

use std::path::Path;

use anyhow::ensure;

use super::umount;
use crate::config::{CLIENT_FILE, Config};
use crate::mounts;
use crate::nodes::local::{all_node_folders, stop_nodes};
use crate::output::{quoted, say};

pub(crate) fn run(dir: &Path) -> anyhow::Result<()> {
    let client_file = dir.join(CLIENT_FILE);
    ensure!(client_file.exists(), "there is no cluster in {}; name its folder with --dir", dir.display());
    let config = Config::load(&client_file)?;
    for mounted in mounts::table::list()?.iter().rev().filter(|mounted| mounted.is_of(&config)) {
        umount::run(&mounted.path)?;
    }
    stop_nodes(&all_node_folders(dir))?;
    say(format!("Stopped. The data stays in {}, and `casfs up` brings it back.", quoted(dir)));
    Ok(())
}

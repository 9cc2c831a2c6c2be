//! Starts `casfs mount -f` as a daemon, with a log file.

use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Context;

use super::checks::{load, prepare};
use crate::config::folders;
use crate::mounts;
use crate::process::StartingDaemon;

/// Mounts in the background, and returns the log's path once the mount is usable.
pub(crate) fn start(
    config: &Path,
    mountpoint: &Path,
    options: &[String],
    log_folder: Option<&Path>,
) -> anyhow::Result<PathBuf> {
    let log = mounts::options::parse(options)?.log;
    let cluster = load(config)?.cluster;
    let (config, mountpoint) = (std::path::absolute(config)?, prepare(mountpoint)?);
    let log = match log {
        Some(log) => log,
        None => {
            let folder = log_folder
                .map(PathBuf::from)
                .or_else(folders::logs)
                .context("HOME is not set, so there is nowhere to log; use -o log=FILE")?;
            fs::create_dir_all(&folder).with_context(|| {
                format!("cannot create {} for the log; use -o log=FILE", folder.display())
            })?;
            folder.join(format!("mount-{cluster}.log"))
        }
    };
    let options = format!("-o,{}", options.join(","));
    let arguments: [&OsStr; 5] =
        ["mount".as_ref(), "-f".as_ref(), config.as_ref(), mountpoint.as_ref(), options.as_ref()];
    StartingDaemon::spawn(&arguments, &log)?.wait()?;
    Ok(log)
}

//! Starts `casfs mount -f` as a daemon, with a log file.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Context;

use super::checks::{check_order, load, prepare, warn_of_hiding};
use crate::config::folders;
use crate::mounts;
use crate::process::StartingDaemon;

/// Mounts in the background, and returns the log's path once the mount is usable. With `bg`, that may be later.
pub(crate) fn start(
    config: &Path,
    mountpoint: &Path,
    options: &[String],
    log_folder: Option<&Path>,
    source: Option<&str>,
) -> anyhow::Result<PathBuf> {
    let log = mounts::options::parse(options)?.log;
    check_order(config, mountpoint)?;
    let cluster = load(config)?.cluster;
    let (config, mountpoint) = (std::path::absolute(config)?, prepare(mountpoint)?);
    warn_of_hiding(&mountpoint);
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
    let source = source.map(|source| OsString::from(format!("--source={source}")));
    StartingDaemon::spawn(&Vec::from_iter(arguments.into_iter().chain(source.as_deref())), &log)?.wait()?;
    Ok(log)
}

/// What [`start`] has achieved, in words.
pub(crate) fn describe(mountpoint: &Path, log: &Path) -> anyhow::Result<String> {
    let (path, log) = (mountpoint.display(), log.display());
    Ok(match mounts::table::find(&mounts::table::resolve(mountpoint)?)? {
        Some(_) => format!("Mounted on {path}. The log is {log}"),
        None => format!(
            "The cluster does not answer yet, and {path} will be mounted once it does. The log is {log}"
        ),
    })
}

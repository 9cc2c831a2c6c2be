//! What is checked before mounting: FUSE, the mount point and the settings file.

use std::fs::File;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use casfs_protocol::wire::Role;

use crate::config::Config;
use crate::mounts;
use crate::output::{complain, quoted};

const FUSE_DEVICE: &str = "/dev/fuse";

/// Fails if this user cannot mount FUSE filesystems.
pub(crate) fn check_fuse() -> anyhow::Result<()> {
    match File::options().read(true).write(true).open(FUSE_DEVICE) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            bail!("{FUSE_DEVICE} is missing; run `modprobe fuse`, or give the container the device")
        }
        Err(error) => {
            bail!("cannot open {FUSE_DEVICE}: {error}; mount as root, or have the device opened to users")
        }
        Ok(_) => {}
    }
    let paths = std::env::var_os("PATH").unwrap_or_default();
    let has_helper = || {
        std::env::split_paths(&paths).chain(["/bin".into()]).any(|folder| folder.join("fusermount3").exists())
    };
    ensure!(
        rustix::process::geteuid().is_root() || has_helper(),
        "mounting without root needs fusermount3; install the fuse3 package"
    );
    Ok(())
}

fn resolve(mountpoint: &Path) -> anyhow::Result<PathBuf> {
    mounts::table::resolve(mountpoint).with_context(|| format!("cannot mount on {}", mountpoint.display()))
}

/// Resolves the mount point, and unmounts any casfs mount on it whose daemon has died.
pub(super) fn prepare(mountpoint: &Path) -> anyhow::Result<PathBuf> {
    check_fuse()?;
    let path = resolve(mountpoint)?;
    while let Some(mounted) = mounts::table::find(&path)? {
        ensure!(mounted.daemon()?.is_none(), "a casfs volume is already mounted on {}", path.display());
        mounts::unmount(&path, true)?;
    }
    ensure!(path.is_dir(), "cannot mount on {}: it is not a folder", path.display());
    Ok(path)
}

pub(super) fn check_order(config: &Path, mountpoint: &Path) -> anyhow::Result<()> {
    ensure!(
        !(config.is_dir() && mountpoint.is_file()),
        "the settings file comes first, and then the mount point:  casfs mount {} {}",
        quoted(mountpoint),
        quoted(config)
    );
    Ok(())
}

/// Warns if mounting on the folder would hide something.
pub(super) fn warn_of_hiding(folder: &Path) {
    if folder.read_dir().is_ok_and(|mut entries| entries.next().is_some()) {
        complain(format!(
            "{} is not empty. What it holds is hidden until the volume is unmounted",
            quoted(folder)
        ));
    }
}

/// Loads a settings file, and refuses that of a node.
pub(super) fn load(config: &Path) -> anyhow::Result<Config> {
    let loaded = Config::load(config)?;
    ensure!(
        !matches!(loaded.role, Role::Node(_)),
        "{} holds a node's key, which is not meant for mounts; use client.toml",
        config.display()
    );
    Ok(loaded)
}

/// Checks the arguments, and returns whether this volume is mounted there already. It is an error if it is
/// mounted with other options.
pub(super) fn is_mounted(config: &Path, mountpoint: &Path, options: &[String]) -> anyhow::Result<bool> {
    let (summary, config) = (mounts::options::parse(options)?.mount.summary, load(config)?);
    match mounts::table::find(&resolve(mountpoint)?)? {
        Some(ours) if ours.is_of(&config) && ours.daemon()?.is_some() => {
            ours.check_options(&summary).map(|()| true)
        }
        _ => Ok(false),
    }
}

//! `casfs mount -f`: connects, mounts, and serves until it is unmounted or told to stop.

use std::fs::File;
use std::path::{Component, Path};
use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use casfs_fs::{Mount, Volume};
use casfs_net::SystemClock;
use casfs_protocol::Inode;
use casfs_protocol::namespace::{Kind, Name, Refusal};

use super::checks::{load, prepare};
use crate::metrics::{self, Endpoint};
use crate::mounts::{self, options::Options};
use crate::process::{self, Readiness, StopSignals};

pub(crate) fn run(
    config_file: &Path,
    mountpoint: &Path,
    options: &[String],
    readiness: &mut Readiness,
) -> anyhow::Result<()> {
    let Options { mount: mut mount_options, volume: mut volume_options, subdir, metrics, .. } =
        mounts::options::parse(options)?;
    let (config, mountpoint) = (load(config_file)?, prepare(mountpoint)?);
    volume_options.read_only = config.role.is_read_only();
    mount_options.read_only |= volume_options.read_only;
    volume_options.label =
        format!("{}:{}", rustix::system::uname().nodename().to_string_lossy(), mountpoint.display());
    let runtime = process::serving_runtime()?;
    let result = runtime.block_on(async {
        let mut signals = StopSignals::new()?;
        let endpoint = metrics.as_deref().map(Endpoint::bind).transpose()?;
        let connect = async {
            let volume = Volume::connect(config.dial()?, Arc::new(SystemClock), volume_options).await?;
            // After a crash, this waits until the leases of the dead mounts have run out.
            volume.attr(Inode::ROOT).await?;
            anyhow::Ok(volume)
        };
        let volume = tokio::select! {
            volume = connect => volume.with_context(|| format!("cannot mount the cluster of {}", config_file.display()))?,
            () = signals.next() => bail!("stopped before the volume was mounted"),
        };
        if let Some(endpoint) = endpoint {
            let volume = volume.clone();
            endpoint.serve(config.cluster.clone(), move |page| metrics::mount::fill(page, &volume.stats()));
        }
        let served = async {
            let root = find_directory(&volume, &subdir).await.with_context(|| format!("cannot mount the subdirectory /{}", subdir.display()))?;
            let mount = Mount::new(volume.clone(), root, config.mount_source(), &mountpoint, mount_options).await;
            let mount = mount.with_context(|| format!("cannot mount on {}", mountpoint.display()))?;
            serve(mount, &mountpoint, &mut signals, readiness).await
        };
        let served = served.await;
        // Only a repeated signal cuts the flush short, because systemd sends one right after it unmounts.
        tokio::select! {
            flushed = volume.shut_down() => served.and(flushed.context("some changes were not saved")),
            () = signals.repeated() => bail!("stopped before all changes were known to be saved"),
        }
    });
    runtime.shutdown_background();
    result
}

/// Looks up the `subdir` option's path without following symbolic links. The lookup's reference to the
/// directory is kept, so that it stays valid as the mount's root.
async fn find_directory(volume: &Volume, path: &Path) -> anyhow::Result<Inode> {
    let mut dir = Inode::ROOT;
    for part in path.components() {
        ensure!(part != Component::ParentDir, "write it without `..`");
        let found = volume.lookup(dir, &Name::new(part.as_os_str().as_encoded_bytes())?).await;
        let is_missing = matches!(found, Err(casfs_fs::Error::Refused(Refusal::NotFound)));
        ensure!(!is_missing, "there is none; mount the whole volume, and create it first");
        let found = found?;
        ensure!(found.attr.kind() == Kind::Directory, "{} is not a directory", part.as_os_str().display());
        dir = found.inode;
    }
    Ok(dir)
}

/// Serves FUSE requests until the volume is unmounted. A stop signal unmounts it.
async fn serve(
    mount: Mount,
    mountpoint: &Path,
    signals: &mut StopSignals,
    readiness: &mut Readiness,
) -> anyhow::Result<()> {
    let mut serving = tokio::task::spawn_blocking(|| mount.run());
    readiness.ready();
    tokio::select! {
        ended = &mut serving => return ended?.context("the FUSE connection failed"),
        () = signals.next() => {}
    }
    // After `umount -l`, the path may lead to another mount.
    let path = mountpoint.to_owned();
    let is_ours = tokio::task::spawn_blocking(move || {
        mounts::table::find(&path).ok()??.daemon().ok()?.filter(|&daemon| daemon == rustix::process::getpid())
    });
    tokio::select! {
        is_ours = is_ours => if is_ours?.is_none() { return Ok(()) },
        () = signals.next() => {}
    }
    // The kernel may still hold pages that were changed through mappings.
    let root = mountpoint.to_owned();
    let write_back = tokio::task::spawn_blocking(move || rustix::fs::syncfs(File::open(root).ok()?).ok());
    tokio::select! { _ = write_back => {}, () = signals.next() => {} }
    if serving.is_finished() { Ok(()) } else { mounts::unmount(mountpoint, true) }
}

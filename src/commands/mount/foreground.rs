//! `casfs mount -f`: connects, mounts, and serves until it is unmounted or told to stop.

use std::path::{Component, Path};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use casfs_fs::{ConnectError, Mount, Volume, VolumeOptions};
use casfs_net::SystemClock;
use casfs_protocol::Inode;
use casfs_protocol::namespace::{Kind, Name, Refusal};
use casfs_protocol::snapshot::SnapshotName;

use super::checks::{check_order, load, prepare, warn_of_hiding};
use crate::config::Config;
use crate::metrics::{self, Endpoint};
use crate::mounts::{self, options::Options};
use crate::process::{self, Readiness, StopSignals};

const FIRST_TRY: Duration = Duration::from_secs(3);
const LATER_TRIES: Duration = Duration::from_secs(300);

pub(crate) fn run(
    config_file: &Path,
    mountpoint: &Path,
    options: &[String],
    source: Option<String>,
    readiness: &mut Readiness,
) -> anyhow::Result<()> {
    let Options {
        mount: mut mount_options,
        volume: mut volume_options,
        subdir,
        snapshot,
        metrics,
        keeps_trying,
        remount,
        ..
    } = mounts::options::parse(options)?;
    ensure!(!remount, "the option remount is for mount(8): `mount -o remount,ro {}`", mountpoint.display());
    check_order(config_file, mountpoint)?;
    let (config, mountpoint) = (load(config_file)?, prepare(mountpoint)?);
    warn_of_hiding(&mountpoint);
    volume_options.read_only = config.role.is_read_only();
    mount_options.read_only |= volume_options.read_only;
    volume_options.label =
        format!("{}:{}", rustix::system::uname().nodename().to_string_lossy(), mountpoint.display());
    let runtime = process::serving_runtime()?;
    let result = runtime.block_on(async {
        let mut signals = StopSignals::with_hang_up()?;
        let endpoint = metrics.as_deref().map(Endpoint::bind).transpose()?;
        let connect = async {
            let volume = connect(&config, volume_options, keeps_trying, readiness).await?;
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
            let top = find_snapshot(&volume, snapshot).await?;
            let root = find_directory(&volume, top, &subdir).await.with_context(|| format!("cannot mount the subdirectory /{}", subdir.display()))?;
            if keeps_trying {
                // Something else may have been mounted there meanwhile.
                prepare(&mountpoint)?;
            }
            let mount = Mount::new(volume.clone(), root, source.unwrap_or(config.mount_source()), &mountpoint, mount_options).await;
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

/// With `keeps_trying`, whoever waits for this process is let go after a first try.
async fn connect(
    config: &Config,
    mut options: VolumeOptions,
    keeps_trying: bool,
    readiness: &mut Readiness,
) -> anyhow::Result<Volume> {
    if keeps_trying {
        options.connect_timeout = FIRST_TRY;
    }
    loop {
        match Volume::connect(config.dial()?, Arc::new(SystemClock), options.clone()).await {
            Err(error @ ConnectError::NoLeader { .. }) if keeps_trying => {
                tracing::warn!(%error, "not mounted yet; trying again");
                options.connect_timeout = LATER_TRIES;
                // systemd ends every process of a mount unit whose command returns without a mount.
                if !process::is_in_mount_unit() {
                    readiness.let_parent_go();
                }
            }
            connected => return Ok(connected?),
        }
    }
}

/// The root of the snapshot, or else of the live volume.
async fn find_snapshot(volume: &Volume, name: Option<SnapshotName>) -> anyhow::Result<Inode> {
    let Some(name) = name else { return Ok(Inode::ROOT) };
    match volume.keep_snapshot(&name).await {
        Err(casfs_fs::Error::Refused(Refusal::NotFound)) => {
            bail!("there is no snapshot named {:?}; `casfs snapshot list` shows them", name.as_str())
        }
        root => Ok(root?),
    }
}

/// Looks up the `subdir` option's path without following symbolic links. The lookup's reference to the
/// directory is kept, so that it stays valid as the mount's root.
async fn find_directory(volume: &Volume, mut dir: Inode, path: &Path) -> anyhow::Result<Inode> {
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
    let (ended, mut serving) = tokio::sync::oneshot::channel();
    mounts::table::widen_read_ahead(mountpoint);
    let locate = mounts::table::tracker(mountpoint);
    std::thread::Builder::new()
        .name(mounts::SERVING_THREAD.into())
        .spawn(|| ended.send(mount.run(locate)))?;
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
        () = signals.repeated() => return Ok(()),
    }
    if serving.try_recv().is_ok() { Ok(()) } else { mounts::unmount(mountpoint, true) }
}

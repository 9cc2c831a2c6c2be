//! `casfs mount`: connects, mounts, and serves until it is unmounted or told to stop.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use casfs_fs::{Mount, Volume};
use casfs_net::SystemClock;
use casfs_protocol::Inode;
use casfs_protocol::namespace::{Kind, Name, Refusal};
use casfs_protocol::wire::Role;

use crate::background::{Readiness, Starting};
use crate::config::Config;
use crate::metrics::{self, Endpoint};
use crate::mount_options::Options;
use crate::process::{self, StopSignals};
use crate::{mount_options, mount_table};

const FUSE_DEVICE: &str = "/dev/fuse";

/// Fails where this user could not mount anything.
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
    mount_table::resolve(mountpoint).with_context(|| format!("cannot mount on {}", mountpoint.display()))
}

/// Returns the resolved mount point, cleared of any dead mount.
fn prepare(mountpoint: &Path) -> anyhow::Result<PathBuf> {
    check_fuse()?;
    let path = resolve(mountpoint)?;
    while let Some(mounted) = mount_table::find(&path)? {
        ensure!(mounted.daemon()?.is_none(), "a casfs volume is already mounted on {}", path.display());
        mount_table::unmount(&path, true)?;
    }
    ensure!(path.is_dir(), "cannot mount on {}: it is not a folder", path.display());
    Ok(path)
}

fn load(config: &Path) -> anyhow::Result<Config> {
    let loaded = Config::load(config)?;
    ensure!(
        !matches!(loaded.role, Role::Node(_)),
        "{} holds a node's key, which is not meant for mounts; use client.toml",
        config.display()
    );
    Ok(loaded)
}

/// Checks the arguments, and says whether just this is mounted there already.
pub(crate) fn is_mounted(config: &Path, mountpoint: &Path, options: &[String]) -> anyhow::Result<bool> {
    let (summary, source) = (mount_options::parse(options)?.mount.summary, load(config)?.mount_source());
    match mount_table::find(&resolve(mountpoint)?)? {
        Some(ours) if ours.source == source && ours.daemon()?.is_some() => {
            ours.check_options(&summary).map(|()| true)
        }
        _ => Ok(false),
    }
}

/// Mounts in the background, and returns the log's path once the mount is usable.
pub(crate) fn start(
    config: &Path,
    mountpoint: &Path,
    options: &[String],
    log_folder: Option<&Path>,
) -> anyhow::Result<PathBuf> {
    let log = mount_options::parse(options)?.log;
    let cluster = load(config)?.cluster;
    let (config, mountpoint) = (std::path::absolute(config)?, prepare(mountpoint)?);
    let log = match log {
        Some(log) => log,
        None => {
            let folder = log_folder
                .map(PathBuf::from)
                .or_else(|| process::user_folder("XDG_STATE_HOME", ".local/state"))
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
    Starting::spawn(&arguments, &log)?.wait()?;
    Ok(log)
}

pub(crate) fn run(
    config_file: &Path,
    mountpoint: &Path,
    options: &[String],
    readiness: &mut Readiness,
) -> anyhow::Result<()> {
    let Options { mount: mut mount_options, volume: mut volume_options, subdir, metrics, .. } =
        mount_options::parse(options)?;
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
        // systemd sends one signal right after it has unmounted.
        tokio::select! {
            left = volume.shut_down() => served.and(left.context("some changes were not saved")),
            () = signals.repeated() => bail!("stopped before all changes were known to be saved"),
        }
    });
    runtime.shutdown_background();
    result
}

/// Links are not followed. The directory stays referenced.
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
        mount_table::find(&path).ok()??.daemon().ok()?.filter(|&daemon| daemon == rustix::process::getpid())
    });
    tokio::select! {
        is_ours = is_ours => if is_ours?.is_none() { return Ok(()) },
        () = signals.next() => {}
    }
    // The kernel may still hold pages that were changed through mappings.
    let root = mountpoint.to_owned();
    let write_back = tokio::task::spawn_blocking(move || rustix::fs::syncfs(File::open(root).ok()?).ok());
    tokio::select! { _ = write_back => {}, () = signals.next() => {} }
    if serving.is_finished() { Ok(()) } else { mount_table::unmount(mountpoint, true) }
}

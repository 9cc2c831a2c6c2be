//! `umount.casfs`: umount(8) runs this program under that name. The kernel does not wait for a FUSE daemon when it
//! unmounts, so without this a machine could shut down before the last changes are saved.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::Context;
use clap::Parser;
use rustix::mount::UnmountFlags;
use rustix::process::Pid;

use super::mount::fstab::MOUNT_FAILURE;
use crate::output::{complain, quoted, report_error};
use crate::{mounts, process};

pub(crate) const NAMES: [&str; 2] = ["umount.casfs", "umount.fuse.casfs"];
/// A daemon that still serves after this long is mounted somewhere else too.
const DISCONNECT_TIMEOUT: Duration = Duration::from_secs(1);
const POLL_PERIOD: Duration = Duration::from_millis(10);

/// Unmount a casfs volume for umount(8), once its changes are saved
#[derive(Parser)]
#[command(name = "umount.casfs", version, after_help = "Example: umount /mnt/data")]
pub(crate) struct Arguments {
    mountpoint: PathBuf,
    /// Detach it now, and do not wait; the daemon saves the changes once the last file is closed
    #[arg(short = 'l')]
    lazy: bool,
    /// Fail all calls that are under way, and do not wait
    #[arg(short = 'f')]
    force: bool,
    /// Ignored, like -r and -v
    #[arg(short = 'n', short_aliases = ['r', 'v'], action = clap::ArgAction::Count)]
    ignored: u8,
    /// Ignored: the type of the filesystem
    #[arg(short = 't', value_name = "TYPE")]
    kind: Option<String>,
}

pub(crate) fn main() -> ExitCode {
    let Arguments { mountpoint, lazy, force, .. } = Arguments::parse();
    let result = if force {
        let flags = if lazy { UnmountFlags::FORCE | UnmountFlags::DETACH } else { UnmountFlags::FORCE };
        rustix::mount::unmount(&mountpoint, flags)
            .with_context(|| format!("cannot unmount {}", mountpoint.display()))
    } else if lazy {
        mounts::unmount(&mountpoint, true)
    } else {
        unmount_when_saved(&mountpoint)
    };
    result.map_or_else(
        |error| {
            report_error(&error);
            MOUNT_FAILURE.into()
        },
        |()| ExitCode::SUCCESS,
    )
}

fn unmount_when_saved(mountpoint: &Path) -> anyhow::Result<()> {
    let mounted = mounts::table::require(mountpoint)?;
    let daemon = match mounted.daemon() {
        Ok(None) => {
            complain(format!(
                "the daemon of {} had died, so changes that were not synced may be lost",
                quoted(mountpoint)
            ));
            return mounts::unmount(&mounted.path, false);
        }
        Ok(daemon) => daemon,
        // It is a bind mount of something below the root, or another user's mount.
        Err(_) => None,
    };
    // Opening a pipe or a device that has been bound here could wait for ever.
    let saved = if mounted.path.is_dir() || mounted.path.is_file() { mounted.flush() } else { Ok(()) };
    let saved =
        saved.or_else(|error| if error.kind() == ErrorKind::PermissionDenied { Ok(()) } else { Err(error) });
    // The number means nothing here if the daemon is in another PID namespace, and release 0.1 has no such thread.
    let daemon = daemon.filter(|&daemon| is_serving(daemon));
    let unmounted = mounts::unmount(&mounted.path, false);
    // Changes may have been made between the flush and the unmount.
    if let Some(daemon) = daemon.filter(|&daemon| unmounted.is_ok() && stops_serving(daemon)) {
        while !process::await_exit(daemon, Duration::from_secs(60)) {
            complain(format!("still waiting for process {} to save the changes", daemon.as_raw_nonzero()));
        }
    }
    // A loss is reported only once, so it goes before any other error.
    let state = if unmounted.is_ok() { "is unmounted" } else { "could not be unmounted" };
    saved.with_context(|| {
        format!("{} {state}, and some changes were not saved; see the mount's log", mountpoint.display())
    })?;
    unmounted
}

fn is_serving(daemon: Pid) -> bool {
    let threads =
        std::fs::read_dir(format!("/proc/{}/task", daemon.as_raw_nonzero())).into_iter().flatten().flatten();
    let mut names = threads.filter_map(|thread| std::fs::read_to_string(thread.path().join("comm")).ok());
    names.any(|name| name.trim_end() == mounts::SERVING_THREAD)
}

fn stops_serving(daemon: Pid) -> bool {
    let began = Instant::now();
    while is_serving(daemon) && began.elapsed() < DISCONNECT_TIMEOUT {
        std::thread::sleep(POLL_PERIOD);
    }
    !is_serving(daemon)
}

//! `casfs umount`: flushes, unmounts, and waits for the daemon to leave the cluster.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, ensure};
use rustix::process::Pid;

use crate::output::{complain, quoted};
use crate::{mounts, process};

const EXIT_TIMEOUT: Duration = Duration::from_secs(60);

pub(crate) fn run(mountpoint: &Path, lazily: bool) -> anyhow::Result<()> {
    if let Some(daemon) = flush_and_unmount(mountpoint, lazily)? {
        complain(format!(
            "{} is detached. Process {} serves its open files until they are closed",
            quoted(mountpoint),
            daemon.as_raw_nonzero()
        ));
    }
    Ok(())
}

/// With `lazily`, a mount that is in use is detached. Its daemon then goes on for the files that are open, and is returned.
pub(super) fn flush_and_unmount(mountpoint: &Path, lazily: bool) -> anyhow::Result<Option<Pid>> {
    let mounted = mounts::table::require(mountpoint)?;
    let path = mounted.path.clone();
    let Some(daemon) = mounted.daemon()? else {
        complain(format!(
            "the daemon of {} had died, so changes that were not synced may be lost",
            quoted(&path)
        ));
        return mounts::unmount(&path, true).map(|()| None);
    };
    mounted.flush().with_context(|| {
        format!(
            "{} stays mounted, because some changes could not be saved; see the mount's log, and use `fusermount3 -u` to give them up",
            path.display()
        )
    })?;
    match mounts::unmount(&path, false) {
        Err(_) if lazily => return mounts::unmount(&path, true).map(|()| Some(daemon)),
        unmounted => unmounted?,
    }
    ensure!(
        process::await_exit(daemon, EXIT_TIMEOUT),
        "unmounted, but the daemon (process {}) is still running",
        daemon.as_raw_nonzero()
    );
    Ok(None)
}

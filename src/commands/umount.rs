//! `casfs umount`: flushes, unmounts, and waits for the daemon to leave the cluster.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, ensure};

use crate::output::{complain, quoted};
use crate::{mounts, process};

const EXIT_TIMEOUT: Duration = Duration::from_secs(60);

/// With `lazily`, a mount that is in use is detached, and its daemon serves the files that are open until they are closed.
pub(crate) fn run(mountpoint: &Path, lazily: bool) -> anyhow::Result<()> {
    let mounted = mounts::table::require(mountpoint)?;
    let path = mounted.path.clone();
    let Some(daemon) = mounted.daemon()? else {
        complain(format!(
            "the daemon of {} had died, so changes that were not synced may be lost",
            quoted(&path)
        ));
        return mounts::unmount(&path, true);
    };
    mounted.flush().with_context(|| {
        format!(
            "{} stays mounted, because some changes could not be saved; see the mount's log, and use `fusermount3 -u` to give them up",
            path.display()
        )
    })?;
    match mounts::unmount(&path, false) {
        Err(_) if lazily => {
            mounts::unmount(&path, true)?;
            complain(format!(
                "{} is detached. Process {} serves its open files until they are closed",
                quoted(&path),
                daemon.as_raw_nonzero()
            ));
            return Ok(());
        }
        unmounted => unmounted?,
    }
    ensure!(
        process::await_exit(daemon, EXIT_TIMEOUT),
        "unmounted, but the daemon (process {}) is still running",
        daemon.as_raw_nonzero()
    );
    Ok(())
}

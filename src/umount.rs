//! `casfs umount`: flushes, unmounts, and waits for the daemon to leave the cluster.

use std::fs::File;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, ensure};

use crate::{mount_table, process};

const EXIT_TIMEOUT: Duration = Duration::from_secs(60);

pub(crate) fn run(mountpoint: &Path) -> anyhow::Result<()> {
    let mounted = mount_table::require(mountpoint)?;
    let path = mounted.path.clone();
    let Some(daemon) = mounted.daemon()? else {
        process::complain(format!(
            "the daemon of {} had died, so changes that were not synced may be lost",
            process::quoted(&path)
        ));
        return mount_table::unmount(&path, true);
    };
    let flush = || {
        let root = File::open(&path)?;
        // The first writes back mappings; the second waits for all that the mount has done.
        rustix::fs::syncfs(&root)?;
        root.sync_all()
    };
    flush().with_context(|| {
        format!(
            "{} stays mounted, because some changes could not be saved; see the mount's log, and use `fusermount3 -u` to give them up",
            path.display()
        )
    })?;
    mount_table::unmount(&path, false)?;
    ensure!(
        process::await_exit(daemon, EXIT_TIMEOUT),
        "unmounted, but the daemon (process {}) is still running",
        daemon.as_raw_nonzero()
    );
    Ok(())
}

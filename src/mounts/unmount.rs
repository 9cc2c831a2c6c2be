//! Unmounts: with the system call if that is permitted, and otherwise with `fusermount3`.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, anyhow};
use rustix::io::Errno;
use rustix::mount::UnmountFlags;

const BUSY_PAUSE: Duration = Duration::from_millis(37);
const BUSY_TRIES: usize = 15;

/// With `lazily`, this detaches the mount even while files are open.
pub(crate) fn unmount(path: &Path, lazily: bool) -> anyhow::Result<()> {
    let context = || format!("cannot unmount {}", path.display());
    let unmount =
        || rustix::mount::unmount(path, if lazily { UnmountFlags::DETACH } else { UnmountFlags::empty() });
    // The daemon's own lookups keep the mount busy for a moment.
    let unless_busy = |_| {
        Some(unmount()).filter(|result| *result != Err(Errno::BUSY)).or_else(|| {
            std::thread::sleep(BUSY_PAUSE);
            None
        })
    };
    match (0..BUSY_TRIES).find_map(unless_busy).unwrap_or(Err(Errno::BUSY)) {
        Err(Errno::PERM) => {}
        Err(Errno::BUSY) => return Err(in_use(path)).with_context(context),
        result => return result.with_context(context),
    }
    let output =
        Command::new("fusermount3").arg(if lazily { "-uz" } else { "-u" }).arg("--").arg(path).output();
    let output = output.context("without root this needs fusermount3").with_context(context)?;
    if !output.status.success() {
        let said = String::from_utf8_lossy(&output.stderr);
        let cause = if said.contains("busy") { in_use(path) } else { anyhow!("{}", said.trim()) };
        return Err(cause).with_context(context);
    }
    Ok(())
}

fn in_use(path: &Path) -> anyhow::Error {
    let by = super::users::describe(path).map(|users| format!(" by {users}")).unwrap_or_default();
    anyhow!("it is in use{by}; close its files and leave its folders, or detach it with --lazy")
}

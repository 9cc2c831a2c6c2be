//! Unmounts: with the system call if that is permitted, and otherwise with `fusermount3`.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, bail};
use rustix::io::Errno;
use rustix::mount::UnmountFlags;

/// With `lazily`, this detaches the mount even while files are open.
pub(crate) fn unmount(path: &Path, lazily: bool) -> anyhow::Result<()> {
    let context = || format!("cannot unmount {}", path.display());
    match rustix::mount::unmount(path, if lazily { UnmountFlags::DETACH } else { UnmountFlags::empty() }) {
        Err(Errno::PERM) => {}
        Err(Errno::BUSY) => bail!("{}: it is in use; close its files, and leave its folders", context()),
        result => return result.with_context(context),
    }
    let output =
        Command::new("fusermount3").arg(if lazily { "-uz" } else { "-u" }).arg("--").arg(path).output();
    let output = output.context("without root this needs fusermount3").with_context(context)?;
    if !output.status.success() {
        bail!("{}: {}", context(), String::from_utf8_lossy(&output.stderr).trim());
    }
    Ok(())
}

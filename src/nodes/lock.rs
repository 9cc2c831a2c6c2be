//! The lock file that keeps two nodes from running in one folder.

use std::fs::{File, OpenOptions};
use std::io::ErrorKind;
use std::path::Path;

use anyhow::Context;
use rustix::fs::FlockOperation;
use rustix::process::{Flock, FlockType, Pid};

const LOCK_FILE: &str = "lock";

/// Locks `dir` until the file is closed. This is an `fcntl` lock, because the kernel reports who holds one.
pub(crate) fn acquire(dir: &Path) -> std::io::Result<File> {
    let file = OpenOptions::new().write(true).create(true).truncate(false).open(dir.join(LOCK_FILE))?;
    rustix::fs::fcntl_lock(&file, FlockOperation::NonBlockingLockExclusive)?;
    Ok(file)
}

/// The process of the node that is running in `dir`, if one is.
pub(crate) fn holder(dir: &Path) -> anyhow::Result<Option<Pid>> {
    let file = match File::open(dir.join(LOCK_FILE)) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        opened => opened.with_context(|| format!("cannot read the lock in {}", dir.display()))?,
    };
    let held = rustix::process::fcntl_getlk(&file, &Flock::from(FlockType::WriteLock))?;
    held.map(|lock| {
        lock.pid.with_context(|| format!("{} is in use by a node in another container", dir.display()))
    })
    .transpose()
}

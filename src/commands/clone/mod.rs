//! `casfs clone`: copies a file or a tree within one mount, and shares its data.
//!
//! It makes ordinary system calls, so the kernel checks the user's rights. The copy is built in a private folder beside the
//! target, and moved into place when it is complete. A mount's changes become durable in order, so no crash undoes that rule.

mod attributes;
mod tree;

use std::ffi::{CString, OsStr};
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::{Context, bail, ensure};
use rustix::fs::{AtFlags, FileType, IFlags, Mode, OFlags, RenameFlags};
use serde::Serialize;

use self::tree::{Cloner, Place};
use crate::output::units::{count, size};
use crate::output::{complain, progress_bar, quoted, say_report};
use crate::process::{self, StopSignals};

/// The fields of `--json`.
#[derive(Serialize, Default)]
struct Report {
    /// Of any kind, folders included.
    files: u64,
    bytes: u64,
    /// Those whose owner or some other attribute this user may not set.
    incomplete_attributes: u64,
}

/// The folder that has `path`, and its name there. A last symbolic link is not followed, unless a slash comes after it.
fn open_parent(path: &Path) -> anyhow::Result<(OwnedFd, CString)> {
    let ends_in_name = |name: &&OsStr| path.as_os_str().as_encoded_bytes().ends_with(name.as_encoded_bytes());
    let (parent, name) = match path.file_name().filter(ends_in_name) {
        Some(name) => {
            (path.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new(".")), name)
        }
        None => (path, OsStr::new(".")),
    };
    let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
    let dir = rustix::fs::open(parent, flags, Mode::empty())
        .with_context(|| format!("cannot open {}", quoted(parent)))?;
    Ok((dir, CString::new(name.as_encoded_bytes())?))
}

pub(crate) fn run(source: &Path, target: &Path, json: bool) -> anyhow::Result<()> {
    let (from_dir, from_name) = open_parent(source)?;
    let found = rustix::fs::statat(&from_dir, &from_name, AtFlags::SYMLINK_NOFOLLOW);
    let found = found.with_context(|| format!("cannot clone {}", quoted(source)))?;
    let (device, is_folder) = (found.st_dev, FileType::from_raw_mode(found.st_mode).is_dir());
    ensure!(
        is_folder || !target.as_os_str().as_encoded_bytes().ends_with(b"/"),
        "{} is no folder, so give the clone's whole name, without a last slash",
        quoted(source)
    );
    let exists = || {
        format!(
            "{} exists, and a clone replaces nothing; move it away, or choose another name",
            quoted(target)
        )
    };
    ensure!(target.symlink_metadata().is_err(), exists());
    let (to_dir, to_name) = open_parent(&target.components().collect::<std::path::PathBuf>())?;
    ensure!(
        rustix::fs::fstat(&to_dir)?.st_dev == device && crate::mounts::table::is_casfs(device),
        "{} and {} are not on one casfs mount, so they cannot share data; use `cp -a`",
        quoted(source),
        quoted(target)
    );

    let readable = rustix::fs::openat(&to_dir, c".", OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty()).ok();
    let flags = readable.as_ref().and_then(|dir| rustix::fs::ioctl_getflags(dir).ok());
    ensure!(
        !flags.is_some_and(|flags| flags.contains(IFlags::APPEND)),
        "{} is in an append-only folder; clone to another, and move it there",
        quoted(target)
    );
    // Syncing any folder of a mount waits for all that the mount has done, and reports each loss once.
    let sync = || readable.as_ref().map_or(Ok(()), rustix::fs::fsync);
    if let Err(error) = sync() {
        complain(format!("some earlier change through this mount was lost: {error}"));
    }

    let (stop, bar) =
        (watch_for_signals()?, progress_bar("{spinner} {elapsed} [{wide_bar}] {pos}/{len} files, {msg}"));
    let draft = CString::new(format!(".casfs-clone-{:016x}", rand::random::<u64>()))?;
    rustix::fs::mkdirat(&to_dir, &draft, Mode::RWXU)
        .with_context(|| format!("cannot create {}", quoted(target)))?;
    let (from, to) =
        (Place { dir: from_dir.as_fd(), name: &from_name }, Place { dir: to_dir.as_fd(), name: &to_name });
    let draft = Place { name: &draft, ..to };
    let cloned = Cloner::new(draft, device, &stop, &bar).and_then(|mut cloner| {
        let built = cloner.build(from, source)?;
        match rustix::fs::renameat_with(built.dir, built.name, to.dir, to.name, RenameFlags::NOREPLACE) {
            Err(rustix::io::Errno::EXIST) => bail!(exists()),
            moved => moved.with_context(|| format!("cannot create {}", quoted(target)))?,
        }
        cloner.finish(to)
    });
    bar.finish_and_clear();
    if let Err(error) = tree::remove(draft) {
        complain(format!("cannot remove {:?} beside the target: {error}", draft.name));
    }
    let report = cloned?;
    sync().context("the clone may not have been saved")?;
    if report.incomplete_attributes > 0 {
        complain(format!(
            "only root can keep the owner or some other attribute of {}",
            count(report.incomplete_attributes, "file")
        ));
    }
    Ok(say_report(&report, json, |report| {
        format!("Cloned {} with {}.", count(report.files, "file"), size(report.bytes))
    })?)
}

/// The flag is raised when the user asks the command to stop.
fn watch_for_signals() -> anyhow::Result<Arc<AtomicBool>> {
    let (runtime, stop) = (process::runtime()?, Arc::<AtomicBool>::default());
    let (mut signals, raised) = (runtime.block_on(async { StopSignals::with_hang_up() })?, stop.clone());
    std::thread::Builder::new().spawn(move || {
        runtime.block_on(async {
            signals.next().await;
            raised.store(true, Relaxed);
            // The second signal does not wait for the draft to be removed.
            signals.repeated().await;
            std::process::exit(1)
        })
    })?;
    Ok(stop)
}

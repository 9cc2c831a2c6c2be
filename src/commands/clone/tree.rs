//! Builds the clone of a tree. Every call is relative to an open folder, so nobody can redirect one with a symbolic link.

use std::collections::HashMap;
use std::ffi::{CStr, CString, OsStr};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::{Context, ensure};
use indicatif::ProgressBar;
use rustix::fs::{self, AtFlags, Dir, FileType, Mode, OFlags, Stat};
use rustix::io::{Errno, Result};

use super::Report;
use super::attributes::Attributes;
use crate::output::{quoted, units};

/// The clone's name in the draft folder. Each file with several links has one more there, named by its number.
const TOP: &CStr = c"clone";
/// Each level keeps two folders open, and a frame on the stack.
const MAX_DEPTH: usize = 2048;

/// A name in an open folder.
#[derive(Clone, Copy)]
pub(super) struct Place<'a> {
    pub(super) dir: BorrowedFd<'a>,
    pub(super) name: &'a CStr,
}

impl Place<'_> {
    pub(super) fn open(self, flags: OFlags) -> Result<OwnedFd> {
        fs::openat(
            self.dir,
            self.name,
            flags | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC,
            Mode::RUSR | Mode::WUSR,
        )
    }

    fn stat(self) -> Result<Stat> {
        fs::statat(self.dir, self.name, AtFlags::SYMLINK_NOFOLLOW)
    }
}

pub(super) struct Cloner<'a> {
    draft: OwnedFd,
    draft_inode: u64,
    device: u64,
    stop: &'a AtomicBool,
    bar: &'a ProgressBar,
    /// The sources with several links that have been cloned, each with the name of its clone in the draft folder.
    linked: HashMap<u64, CString>,
    /// The flags of `chattr` would forbid the links and moves that are still to come. Each goes with a path below the top.
    flagged: Vec<(Vec<CString>, fs::IFlags)>,
    path: Vec<CString>,
    /// Moving a folder takes the right to write to it, and changes nothing else of it. So the top gets its attributes last.
    top: Option<Attributes>,
    report: Report,
}

impl<'a> Cloner<'a> {
    pub(super) fn new(
        draft: Place,
        device: u64,
        stop: &'a AtomicBool,
        bar: &'a ProgressBar,
    ) -> anyhow::Result<Self> {
        let limit = rustix::process::getrlimit(rustix::process::Resource::Nofile);
        let _ = rustix::process::setrlimit(
            rustix::process::Resource::Nofile,
            rustix::process::Rlimit { current: limit.maximum, ..limit },
        );
        let draft = draft.open(OFlags::DIRECTORY)?;
        // What is cloned inherits neither an ACL nor a group.
        let _ = fs::fremovexattr(&draft, "system.posix_acl_default");
        fs::fchmod(&draft, Mode::RWXU)?;
        let (draft_inode, (linked, flagged, path, top, report)) =
            (fs::fstat(&draft)?.st_ino, Default::default());
        bar.set_length(1);
        Ok(Self { draft, draft_inode, device, stop, bar, linked, flagged, path, top, report })
    }

    /// Returns where the clone is. `shown` is what the user calls the source.
    pub(super) fn build(&mut self, from: Place, shown: &Path) -> anyhow::Result<Place<'_>> {
        let draft = self.draft.try_clone()?;
        let built = self.entry(from, Place { dir: draft.as_fd(), name: TOP });
        built.with_context(|| {
            let names = self.path.iter().map(|name| OsStr::from_bytes(name.to_bytes()));
            format!(
                "cannot clone {}, so nothing was created",
                quoted(&names.fold(shown.to_owned(), |path, name| path.join(name)))
            )
        })?;
        Ok(Place { dir: self.draft.as_fd(), name: TOP })
    }

    /// The clone has been moved to `top`.
    pub(super) fn finish(mut self, top: Place) -> anyhow::Result<Report> {
        for name in self.linked.values() {
            fs::unlinkat(&self.draft, name, AtFlags::empty())?;
        }
        if let Some(attributes) = &self.top {
            self.report.incomplete_attributes +=
                u64::from(!attributes.apply(&top.open(OFlags::PATH | OFlags::DIRECTORY)?)?);
        }
        for (path, flags) in &self.flagged {
            let descend =
                |dir: OwnedFd, name: &CString| Place { dir: dir.as_fd(), name }.open(OFlags::RDONLY);
            let set = top
                .open(OFlags::RDONLY)
                .and_then(|top| path.iter().try_fold(top, descend))
                .and_then(|file| fs::ioctl_setflags(file, *flags));
            self.report.incomplete_attributes += u64::from(set.is_err());
        }
        Ok(self.report)
    }

    fn entry(&mut self, from: Place, to: Place) -> anyhow::Result<()> {
        ensure!(!self.stop.load(Relaxed), "it was interrupted");
        self.bar.inc(1);
        let found = match from.stat() {
            // It has been removed since it was listed.
            Err(Errno::NOENT) if !self.path.is_empty() => return Ok(()),
            found => found?,
        };
        ensure!(found.st_dev == self.device, "another filesystem is mounted there");
        if found.st_ino == self.draft_inode {
            return Ok(());
        } else if let Some(first) = self.linked.get(&found.st_ino) {
            return Ok(fs::linkat(&self.draft, first, to.dir, to.name, AtFlags::empty())?);
        }
        let kind = FileType::from_raw_mode(found.st_mode);
        let has_content = matches!(kind, FileType::RegularFile | FileType::Directory);
        let source = from.open(if has_content { OFlags::RDONLY } else { OFlags::PATH })?;
        let attributes = Attributes::of(&source)?;
        ensure!(attributes.kind() == kind, "it has just been replaced");
        let flags = if has_content { fs::ioctl_getflags(&source)? } else { fs::IFlags::empty() };
        self.flagged.extend((!flags.is_empty()).then(|| (self.path.clone(), flags)));
        let copy = match kind {
            FileType::RegularFile => self.file(&source, to)?,
            FileType::Directory => self.directory(source, to)?,
            FileType::Symlink => {
                fs::symlinkat(fs::readlinkat(&source, c"", Vec::new())?, to.dir, to.name)?;
                to.open(OFlags::PATH)?
            }
            _ => {
                fs::mknodat(to.dir, to.name, kind, Mode::RUSR | Mode::WUSR, found.st_rdev)?;
                to.open(OFlags::PATH)?
            }
        };
        self.report.files += 1;
        if kind == FileType::Directory && self.path.is_empty() {
            self.top = Some(attributes);
            return Ok(());
        } else if kind != FileType::Directory && found.st_nlink > 1 && !self.path.is_empty() {
            let name = CString::new(found.st_ino.to_string())?;
            fs::linkat(to.dir, to.name, &self.draft, &name, AtFlags::empty())?;
            self.linked.insert(found.st_ino, name);
        }
        self.report.incomplete_attributes += u64::from(!attributes.apply(&copy)?);
        Ok(())
    }

    fn file(&mut self, source: &OwnedFd, to: Place) -> anyhow::Result<OwnedFd> {
        let copy = to.open(OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL)?;
        while let bytes @ 1.. = fs::copy_file_range(source, None, &copy, None, 1 << 31)? {
            ensure!(!self.stop.load(Relaxed), "it was interrupted");
            self.report.bytes += bytes as u64;
            self.bar.set_message(units::size(self.report.bytes));
        }
        Ok(copy)
    }

    fn directory(&mut self, source: OwnedFd, to: Place) -> anyhow::Result<OwnedFd> {
        ensure!(self.path.len() < MAX_DEPTH, "it is more than {MAX_DEPTH} folders deep");
        fs::mkdirat(to.dir, to.name, Mode::RWXU)?;
        let (copy, names) = (to.open(OFlags::DIRECTORY)?, names_in(&source)?);
        self.bar.inc_length(names.len() as u64);
        for name in names {
            self.path.push(name.clone());
            let (from, to) =
                (Place { dir: source.as_fd(), name: &name }, Place { dir: copy.as_fd(), name: &name });
            if name.as_bytes() == casfs_protocol::snapshot::DIRECTORY {
                // Once a snapshot has the new folder, only a rename can give an entry that name.
                let other = CString::new(format!(".casfs-clone-{:016x}", rand::random::<u64>()))?;
                self.entry(from, Place { name: &other, ..to })?;
                fs::renameat(to.dir, &other, to.dir, to.name)?;
            } else {
                self.entry(from, to)?;
            }
            self.path.pop();
        }
        Ok(copy)
    }
}

fn names_in(dir: &OwnedFd) -> Result<Vec<CString>> {
    let names = Dir::read_from(dir)?.map(|entry| Ok(entry?.file_name().to_owned()));
    names.filter(|name| !name.as_deref().is_ok_and(|name: &CStr| name == c"." || name == c"..")).collect()
}

/// Removes a draft, whatever modes its folders have been given.
pub(super) fn remove(place: Place) -> Result<()> {
    match fs::unlinkat(place.dir, place.name, AtFlags::empty()) {
        Err(Errno::ISDIR) => {}
        removed => return removed,
    }
    fs::chmodat(place.dir, place.name, Mode::RWXU, AtFlags::empty())?;
    let dir = place.open(OFlags::DIRECTORY)?;
    names_in(&dir)?.iter().try_for_each(|name| remove(Place { dir: dir.as_fd(), name }))?;
    fs::unlinkat(place.dir, place.name, AtFlags::REMOVEDIR)
}

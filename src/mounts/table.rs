//! Finds the casfs mounts in the kernel's mount table, and asks their daemons about themselves.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use casfs_protocol::namespace::MAX_XATTR_VALUE_BYTES;
use rustix::io::Errno;
use rustix::process::Pid;

use crate::config::Config;

pub(crate) struct Mounted {
    pub(crate) path: PathBuf,
    /// The cluster's name, or the path of a settings file where mount(8) has mounted it.
    source: PathBuf,
}

pub(crate) fn list() -> anyhow::Result<Vec<Mounted>> {
    let table = std::fs::read("/proc/self/mounts").context("cannot read /proc/self/mounts")?;
    Ok(parse(&table))
}

/// Picks the casfs mounts out of the text of `/proc/self/mounts`.
///
/// The procfs crate does not do this job. It rejects the whole table if any line is not UTF-8, even that of
/// another filesystem, and it leaves a space in a mount point as `\040`.
fn parse(table: &[u8]) -> Vec<Mounted> {
    let mounts = table.split(|&byte| byte == b'\n').filter_map(|line| {
        let mut fields = line.split(|&byte| byte == b' ');
        let (source, path, kind) = (fields.next()?, fields.next()?, fields.next()?);
        // When root mounts it, release 0.1 has the plain type.
        let is_ours = kind == b"fuse.casfs" || kind == b"fuse" && source.starts_with(b"casfs:");
        is_ours.then(|| Mounted { path: unescape(path), source: unescape(source) })
    });
    mounts.collect()
}

/// Each mount of the whole of a filesystem, with the number of its device.
fn devices() -> Vec<(Vec<u8>, PathBuf)> {
    let table = std::fs::read("/proc/self/mountinfo").unwrap_or_default();
    let whole = |line: &[u8]| match line.split(|&byte| byte == b' ').collect::<Vec<_>>()[..] {
        [_, _, device, b"/", path, ..] => Some((device.to_vec(), unescape(path))),
        _ => None,
    };
    table.split(|&byte| byte == b'\n').filter_map(whole).collect()
}

/// Whether the filesystem with this device number is a casfs mount.
pub(crate) fn is_casfs(device: u64) -> bool {
    let number = format!("{}:{}", rustix::fs::major(device), rustix::fs::minor(device));
    let table = std::fs::read("/proc/self/mountinfo").unwrap_or_default();
    table.split(|&byte| byte == b'\n').any(|line| {
        let mut fields = line.split(|&byte| byte == b' ');
        fields.nth(2) == Some(number.as_bytes())
            && fields.skip_while(|field| *field != b"-").nth(1) == Some(b"fuse.casfs")
    })
}

/// Returns a way to find the filesystem that is mounted on `path` now, wherever it is moved or bound later.
pub(crate) fn tracker(path: &Path) -> impl Fn() -> Option<PathBuf> + use<> {
    let device = devices().into_iter().rfind(|(_, at)| at == path).map(|(device, _)| device);
    move || {
        // A later mount on the same path hides an earlier one.
        let topmost: BTreeMap<_, _> = devices().into_iter().map(|(device, path)| (path, device)).collect();
        topmost.into_iter().find(|(_, found)| Some(found) == device.as_ref()).map(|(path, _)| path)
    }
}

/// Has the kernel read ahead in requests of 1 MiB, and not an eighth of that. Only root may.
pub(crate) fn widen_read_ahead(path: &Path) {
    if let Some((device, _)) = devices().into_iter().rfind(|(_, at)| at == path) {
        let _ = std::fs::write(
            Path::new("/sys/class/bdi").join(OsString::from_vec(device)).join("read_ahead_kb"),
            "1024",
        );
    }
}

/// The kernel writes spaces, tabs, newlines and backslashes as `\ooo`.
fn unescape(field: &[u8]) -> PathBuf {
    let mut parts = field.split(|&byte| byte == b'\\');
    let mut bytes = parts.next().unwrap_or_default().to_vec();
    for part in parts {
        let (octal, rest) = part.split_at(part.len().min(3));
        bytes.push(octal.iter().fold(0, |byte, digit| byte << 3 | digit & 7));
        bytes.extend(rest);
    }
    OsString::from_vec(bytes).into()
}

/// The path as the mount table would show it. This works even if the mount's daemon has died.
pub(crate) fn resolve(path: &Path) -> std::io::Result<PathBuf> {
    // A trailing slash would make the lookup ask the daemon.
    path.components().collect::<PathBuf>().canonicalize()
}

/// The topmost casfs mount on a path that [`resolve`] has returned.
pub(crate) fn find(resolved: &Path) -> anyhow::Result<Option<Mounted>> {
    Ok(list()?.into_iter().rfind(|mounted| mounted.path == resolved))
}

/// The casfs mount on a path that the user typed. It is an error if there is none.
pub(crate) fn require(mountpoint: &Path) -> anyhow::Result<Mounted> {
    let path = resolve(mountpoint).with_context(|| format!("cannot find {}", mountpoint.display()))?;
    find(&path)?.with_context(|| {
        format!(
            "no casfs volume is mounted on {}; `findmnt -t fuse.casfs` lists those that are",
            path.display()
        )
    })
}

impl Mounted {
    /// Whether it is a mount of that cluster.
    pub(crate) fn is_of(&self, config: &Config) -> bool {
        self.source == Path::new(&config.mount_source())
            || self.source.is_absolute()
                && Config::load(&self.source).is_ok_and(|own| own.cluster == config.cluster)
    }

    /// Waits until all that has been done through the mount is durable.
    pub(crate) fn flush(&self) -> std::io::Result<()> {
        let root = std::fs::File::open(&self.path)?;
        // `syncfs` writes back memory-mapped pages. Syncing a directory then waits for all of the mount's changes.
        rustix::fs::syncfs(&root)?;
        root.sync_all()
    }

    /// Whether the daemon runs, and fails every call.
    pub(crate) fn is_shut_out(&self) -> anyhow::Result<bool> {
        let stats: serde_json::Value = serde_json::from_str(&self.ask(casfs_fs::STATS_XATTR)?)?;
        Ok(stats["is_closed"] == true)
    }

    /// One of the attributes through which the daemon describes itself.
    pub(crate) fn ask(&self, attribute: &str) -> std::io::Result<String> {
        let mut text = vec![0; MAX_XATTR_VALUE_BYTES];
        let len = rustix::fs::getxattr(&self.path, attribute, &mut text[..])?;
        Ok(String::from_utf8_lossy(&text[..len]).into())
    }

    /// The process that serves the mount, or `None` if it has died.
    pub(crate) fn daemon(&self) -> anyhow::Result<Option<Pid>> {
        let mut text = [0; 16];
        match rustix::fs::getxattr(&self.path, casfs_fs::PID_XATTR, &mut text) {
            Err(Errno::NOTCONN | Errno::CONNABORTED) => Ok(None),
            result => {
                let len = result.with_context(|| {
                    format!("cannot reach the mount on {}; is it another user's?", self.path.display())
                })?;
                Ok(Pid::from_raw(std::str::from_utf8(&text[..len])?.parse()?))
            }
        }
    }

    /// Fails unless the running mount's options, in their canonical form, equal `summary`.
    pub(crate) fn check_options(&self, summary: &str) -> anyhow::Result<()> {
        let current = self.ask(casfs_fs::OPTIONS_XATTR)?;
        ensure!(
            current == summary,
            "the volume is already mounted on {} with other options ({current:?}); unmount it first",
            self.path.display()
        );
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mount_points(table: &[u8]) -> Vec<Vec<u8>> {
        parse(table).into_iter().map(|mounted| mounted.path.into_os_string().into_vec()).collect()
    }

    #[test]
    fn a_mount_point_may_hold_any_bytes() {
        for (listed, path) in [
            (&br"/a\040b"[..], &b"/a b"[..]),
            (br"/a\011b\012", b"/a\tb\n"),
            (br"/a\134b", br"/a\b"),
            (br"/a\134040", br"/a\040"),
            (b"/caf\xe9\r", b"/caf\xe9\r"),
        ] {
            assert_eq!(mount_points(&[b"casfs:c1 ", listed, b" fuse.casfs rw 0 0\n"].concat()), [path]);
        }
    }

    #[test]
    fn other_lines_are_skipped_however_odd() {
        let table = b"/dev/sdb1 /media/\xff\xfe vfat rw 0 0\n\
            casfs:c1 /first fuse.casfs rw 0 0\n\
            \x20/no-source tmpfs rw 0 0\n\
            \n\
            short\n\
            casfs:c1 /not-fuse tmpfs rw 0 0\n\
            host:/ /not-casfs fuse.sshfs rw 0 0\n\
            casfs:c2 /second fuse rw 0 0\n";
        assert_eq!(mount_points(table), [&b"/first"[..], b"/second"]);
        assert_eq!(parse(table)[1].source, Path::new("casfs:c2"));
    }
}

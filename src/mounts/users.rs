//! Finds the processes that keep a mount busy.

use std::fs;
use std::path::Path;

use crate::output::printable;

const MOST_NAMED: usize = 5;

/// Those that this user may look into, in words. It asks only `/proc`, so a mount that hangs does not hold it up.
pub(super) fn describe(mount: &Path) -> Option<String> {
    let uses_it = |process: &Path| {
        let descriptors =
            fs::read_dir(process.join("fd")).into_iter().flatten().flatten().map(|entry| entry.path());
        let mut links = ["cwd", "root", "exe"].map(|link| process.join(link)).into_iter().chain(descriptors);
        let mapped = format!(" {}/", mount.display());
        links.any(|link| fs::read_link(link).is_ok_and(|target| target.starts_with(mount)))
            || fs::read(process.join("maps"))
                .is_ok_and(|maps| String::from_utf8_lossy(&maps).contains(&mapped))
    };
    let name = |entry: fs::DirEntry| {
        let pid: u32 = entry.file_name().to_str()?.parse().ok()?;
        let command = fs::read(entry.path().join("comm")).ok().filter(|_| uses_it(&entry.path()))?;
        Some(format!("{} (process {pid})", printable(String::from_utf8_lossy(&command).trim_end())))
    };
    let users: Vec<_> = fs::read_dir("/proc").ok()?.flatten().filter_map(name).collect();
    let more = if users.len() > MOST_NAMED {
        format!(" and {} more", users.len() - MOST_NAMED)
    } else {
        String::new()
    };
    (!users.is_empty()).then(|| users[..users.len().min(MOST_NAMED)].join(", ") + &more)
}

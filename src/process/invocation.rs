//! How this process was started.

use std::path::Path;

/// Whether it was started through a link with one of these names.
pub(crate) fn is_invoked_as(names: &[&str]) -> bool {
    std::env::args_os()
        .next()
        .is_some_and(|program| names.iter().any(|name| Path::new(&program).ends_with(name)))
}

/// Whether systemd has started it in order to mount something.
pub(crate) fn is_in_mount_unit() -> bool {
    let groups = std::fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    groups.lines().any(|group| group.ends_with(".mount"))
}

//! What `/proc` tells about the thread behind a request.

use std::sync::Once;

use procfs::FromRead;
use procfs::process::Status;

use crate::volume::Thread;

/// `None` if the thread is gone, or is not visible in this PID namespace.
pub(super) fn thread_status(thread: Thread) -> Option<Status> {
    // The thread's name is in there and need not be UTF-8, which procfs's own reader insists on.
    let bytes = std::fs::read(format!("/proc/{}/status", thread.0)).ok()?;
    let parsed = Status::from_read(String::from_utf8_lossy(&bytes).as_bytes());
    static WARNED: Once = Once::new();
    parsed
        .inspect_err(|error| {
            WARNED.call_once(|| tracing::warn!(%error, "cannot read /proc, so signals may not end waits"))
        })
        .ok()
}

/// The thread's supplementary groups.
pub(super) fn groups(thread: Thread) -> Vec<u32> {
    thread_status(thread).map(|status| status.groups).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_thread_is_found_whatever_its_name() {
        let own = std::fs::read_link("/proc/thread-self").unwrap();
        let thread = Thread(own.file_name().unwrap().to_str().unwrap().parse().unwrap());
        for name in [&b"\xff\xfe"[..], b"a\nSigPnd:\tzz", b":", b" ", b"a\r"] {
            std::fs::write("/proc/thread-self/comm", name).unwrap();
            assert_eq!(thread_status(thread).map(|status| status.pid as u32), Some(thread.0), "{name:?}");
        }
    }
}

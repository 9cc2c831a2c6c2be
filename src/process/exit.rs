//! Waits for another process to exit.

use std::time::{Duration, Instant};

use procfs::process::Process;
use rustix::process::Pid;

/// Waits up to `timeout` for a process to exit, and returns whether it has. It need not be a child.
pub(crate) fn await_exit(pid: Pid, timeout: Duration) -> bool {
    let deadline = Instant::now() + timeout;
    loop {
        let exited = has_exited(pid);
        if exited || Instant::now() >= deadline {
            return exited;
        }
        std::thread::sleep(Duration::from_millis(10));
    }
}

fn has_exited(pid: Pid) -> bool {
    // This reads `stat`, because procfs cannot parse `status` if the process's name is not UTF-8.
    let stat = Process::new(pid.as_raw_nonzero().get()).and_then(|process| process.stat());
    // A process whose main thread is a zombie keeps its files open until its other threads have exited.
    stat.map_or(true, |stat| stat.state == 'Z' && stat.num_threads == 1)
}

#[cfg(test)]
mod tests {
    use std::ffi::OsStr;
    use std::os::unix::ffi::OsStrExt;
    use std::os::unix::process::CommandExt;
    use std::process::{Command, Stdio};

    use super::*;

    #[test]
    fn a_process_of_any_name_has_exited_once_it_is_a_zombie_or_gone() {
        let folder = tempfile::tempdir().unwrap();
        for name in [&b"plain"[..], b"caf\xe9", b"a) Z 1 (b", b"two\nlines", b"State:\tZ"] {
            // The kernel names a process after the link that it was started through.
            let link = folder.path().join(OsStr::from_bytes(name));
            std::os::unix::fs::symlink("/bin/sh", &link).unwrap();
            let mut child = Command::new(link).arg0("sh").stdin(Stdio::piped()).spawn().unwrap();
            let (pid, name) = (Pid::from_child(&child), name.escape_ascii());
            assert!(!await_exit(pid, Duration::from_millis(30)), "{name} is running");
            drop(child.stdin.take());
            assert!(await_exit(pid, Duration::from_secs(30)), "{name} is a zombie");
            child.wait().unwrap();
            assert!(await_exit(pid, Duration::ZERO), "{name} is gone");
        }
    }
}

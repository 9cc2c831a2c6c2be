//! What `/proc` tells about the thread behind a request.

use std::sync::{LazyLock, Once};
use std::time::{Duration, Instant};

use procfs::FromRead;
use procfs::process::Status;

use crate::volume::Thread;

const FALLING_ASLEEP: Duration = Duration::from_millis(50);
/// For a look that only saves time.
const BRIEF_WAIT: Duration = Duration::from_micros(200);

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

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Activity {
    /// It runs, or waits for a processor.
    Runnable,
    /// It waits for a page, or for something else that cannot be told from that.
    Blocked,
    /// It waits for something else within the kernel, and may not be done with its last reply.
    Uninterruptible,
    Idle,
}

/// This does not read `stat`, which waits for an `execve`.
pub(super) fn activity(thread: Thread) -> Option<Activity> {
    let status = std::fs::read(format!("/proc/{}/status", thread.0)).ok()?;
    let state =
        status.split(|&byte| byte == b'\n').find_map(|line| line.strip_prefix(b"State:\t")?.first())?;
    Some(match state {
        b'R' => Activity::Runnable,
        b'D' => wait_within_the_kernel(thread),
        _ => Activity::Idle,
    })
}

pub(super) fn is_dying(thread: Thread) -> bool {
    thread_status(thread).is_some_and(|status| status.state.starts_with('Z'))
}

/// Whether `/proc` will show what the thread does. It hides other users' threads if it is mounted with `hidepid`.
pub(super) fn can_watch(thread: Thread) -> bool {
    static SHOWS_ALL: LazyLock<bool> = LazyLock::new(|| std::fs::read("/proc/1/status").is_ok());
    thread.is_visible() && *SHOWS_ALL
}

/// Parts of the names of the kernel's functions that wait for an inode's lock. Older kernels name the lock's own
/// function, and newer ones its caller.
const TAKES_AN_INODE_LOCK: [&str; 19] = [
    "rwsem",
    "lookup_open",
    "open_last_lookups",
    "path_openat",
    "lookup_slow",
    "walk_component",
    "filename_",
    "dirop",
    "unlink",
    "rmdir",
    "renam",
    "lock_two_",
    "vfs_link",
    "iterate_dir",
    "do_truncate",
    "chmod_common",
    "chown_common",
    "vfs_utimes",
    "vfs_setxattr",
];

fn wait_within_the_kernel(thread: Thread) -> Activity {
    wait_in(&std::fs::read_to_string(format!("/proc/{}/wchan", thread.0)).unwrap_or_default())
}

fn wait_in(function: &str) -> Activity {
    let is_in = |words: &[&str]| words.iter().any(|word| function.contains(word));
    if matches!(function, "" | "0") || is_in(&["folio", "page"]) {
        Activity::Blocked
    } else if is_in(&TAKES_AN_INODE_LOCK) || is_in(&["request_wait_answer"]) {
        // Dealing with a reply takes no inode's lock, and makes no request.
        Activity::Idle
    } else {
        Activity::Uninterruptible
    }
}

/// For how long the thread has run, if the kernel counts that.
pub(super) fn run_time(thread: Thread) -> Option<Duration> {
    let counts = std::fs::read_to_string(format!("/proc/{}/schedstat", thread.0)).ok()?;
    counts.split(' ').next()?.parse().ok().filter(|&nanos| nanos > 0).map(Duration::from_nanos)
}

/// What a thread is doing, as far as the daemon may trace it.
#[derive(PartialEq, Eq)]
enum SystemCall {
    /// A thread shows its call only while it sleeps.
    Running,
    Asleep {
        number: libc::c_long,
        arguments: Vec<u64>,
    },
}

fn system_call(thread: Thread) -> Option<SystemCall> {
    let call = std::fs::read_to_string(format!("/proc/{}/syscall", thread.0)).ok()?;
    if call.starts_with("running") {
        return Some(SystemCall::Running);
    }
    let mut words = call.split_ascii_whitespace();
    let number = words.next()?.parse().ok()?;
    let arguments = words.map(|word| u64::from_str_radix(word.strip_prefix("0x")?, 16).ok());
    Some(SystemCall::Asleep { number, arguments: arguments.collect::<Option<_>>()? })
}

/// The call of the thread whose request is being served. That goes to sleep only after it has queued its request.
fn call_being_served(thread: Thread, patience: Duration) -> Option<SystemCall> {
    let began = Instant::now();
    loop {
        match system_call(thread)? {
            SystemCall::Running if began.elapsed() < patience => {
                std::thread::sleep(Duration::from_micros(20))
            }
            call => return Some(call),
        }
    }
}

/// Whether the thread is in a `pwritev2` with `RWF_APPEND`, or in one with `RWF_NOAPPEND`. `None` if it is in neither,
/// or the daemon may not trace it.
pub(super) fn appends_this_time(thread: Thread) -> Option<bool> {
    const NO_APPEND: u64 = 0x20;
    let SystemCall::Asleep { number: libc::SYS_pwritev2, arguments } =
        call_being_served(thread, FALLING_ASLEEP)?
    else {
        return None;
    };
    let flags = arguments.get(5)?;
    (flags & (libc::RWF_APPEND as u64 | NO_APPEND) != 0).then_some(flags & NO_APPEND == 0)
}

/// A file as the kernel names it: by its mount, and its inode number there.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct FileId {
    pub(super) mount: u64,
    pub(super) number: u64,
}

/// Whether a thread sleeps in `fsync` or `fdatasync`.
#[derive(Debug, Clone, Copy)]
pub(super) enum Syncing {
    File(FileId),
    Running,
    /// It sleeps elsewhere, or the daemon may not trace it.
    No,
}

/// This waits while the thread is in `execve`, which may itself be waiting for this mount to close a file.
pub(super) fn syncing(thread: Thread) -> Syncing {
    match system_call(thread) {
        Some(SystemCall::Running) => Syncing::Running,
        call => call.and_then(|call| synced_file(thread, call)).map_or(Syncing::No, Syncing::File),
    }
}

/// The file of the `fsync` that is being served.
pub(super) fn file_being_synced(thread: Thread) -> Option<FileId> {
    synced_file(thread, call_being_served(thread, BRIEF_WAIT)?)
}

/// This does not follow the descriptor's link, which could send a request to this very mount.
fn synced_file(thread: Thread, call: SystemCall) -> Option<FileId> {
    let SystemCall::Asleep { number: libc::SYS_fsync | libc::SYS_fdatasync, arguments } = &call else {
        return None;
    };
    let info = std::fs::read_to_string(format!("/proc/{}/fdinfo/{}", thread.0, arguments.first()?)).ok()?;
    let field = |name| info.lines().find_map(|line| line.strip_prefix(name)?.trim().parse().ok());
    let file = FileId { mount: field("mnt_id:")?, number: field("ino:")? };
    // If the thread has gone on meanwhile, the descriptor may have become another file's.
    (system_call(thread)? == call).then_some(file)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The lock's holder may be waiting for a lease, which goes back only once this thread is known to be done.
    #[test]
    fn a_thread_that_waits_for_a_directory_is_done_with_its_reply() {
        for function in [
            "rwsem_down_write_slowpath",
            "do_unlinkat",
            "filename_unlinkat",
            "lookup_open",
            "__start_renaming",
        ] {
            assert_eq!(wait_in(function), Activity::Idle, "{function}");
        }
        for function in ["__wait_on_freeing_inode", "iget5_locked", "d_alloc_parallel", "reclaim_throttle"] {
            assert_eq!(wait_in(function), Activity::Uninterruptible, "{function}");
        }
    }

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

//! What `/proc` tells about the thread behind a request.
//!
//! fuser does not pass the kernel's interrupts on, so a waiting caller could not even be killed.
//! Instead, a long wait watches the caller's pending signals.

use std::time::Duration;

use tokio::time::Instant;

const POLL_PERIOD: Duration = Duration::from_millis(50);
/// Programs do not expect EINTR from a disk, so a signal with a handler ends an ordinary wait only
/// once it has lasted longer than a failover.
const HANDLED_SIGNAL_GRACE: Duration = Duration::from_secs(3);

const fn mask(signals: &[i32]) -> u64 {
    match signals {
        [] => 0,
        [first, rest @ ..] => 1 << (*first - 1) | mask(rest),
    }
}

/// Without a handler, these do not end a process.
const HARMLESS: u64 = mask(&[
    libc::SIGCHLD,
    libc::SIGURG,
    libc::SIGWINCH,
    libc::SIGCONT,
    libc::SIGSTOP,
    libc::SIGTSTP,
    libc::SIGTTIN,
    libc::SIGTTOU,
]);
/// These come from runtimes and profilers, not from somebody who wants the wait to end.
const ROUTINE: u64 = HARMLESS | mask(&[libc::SIGPROF, libc::SIGVTALRM]);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Wait {
    Ordinary,
    /// For a lock: any handler interrupts it, as on a local disk.
    Lock,
    /// For a change that has been made already. After EINTR, the caller would make it again.
    AfterEffect,
}

fn field<'a>(status: &'a str, name: &str) -> Option<&'a str> {
    status.lines().find_map(|line| Some(line.strip_prefix(name)?.strip_prefix(':')?.trim()))
}

fn status(pid: u32) -> Option<String> {
    // The thread's name is in there, and need not be UTF-8.
    std::fs::read(format!("/proc/{pid}/status"))
        .ok()
        .map(|bytes| String::from_utf8_lossy(&bytes).into_owned())
}

/// Resolves when thread `pid` has a signal that should end its wait.
pub(super) async fn interrupted(pid: u32, wait: Wait) {
    let start = Instant::now();
    loop {
        tokio::time::sleep(POLL_PERIOD).await;
        let Some(status) = status(pid) else { continue };
        let set = |name| field(&status, name).and_then(|hex| u64::from_str_radix(hex, 16).ok()).unwrap_or(0);
        let pending = (set("SigPnd") | set("ShdPnd")) & !set("SigBlk") & !set("SigIgn");
        let (handled, fatal) = (pending & set("SigCgt"), pending & !set("SigCgt") & !HARMLESS);
        let wanted = match wait {
            Wait::Lock => handled,
            Wait::Ordinary if start.elapsed() >= HANDLED_SIGNAL_GRACE => handled & !ROUTINE,
            Wait::Ordinary | Wait::AfterEffect => 0,
        };
        if fatal | wanted != 0 {
            return;
        }
    }
}

/// The supplementary groups of thread `pid`.
pub(super) fn groups(pid: u32) -> Vec<u32> {
    let status = status(pid).unwrap_or_default();
    field(&status, "Groups")
        .unwrap_or_default()
        .split_whitespace()
        .filter_map(|group| group.parse().ok())
        .collect()
}

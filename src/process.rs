//! What every command needs of its own process: output, logging, a runtime and signals.

use std::fmt::Display;
use std::io::{self, Write};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use procfs::process::Process;
use rustix::process::Pid;
use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::prelude::*;

/// A closed pipe is the reader's choice, not an error.
pub(crate) fn say(text: impl Display) {
    let _ = writeln!(io::stdout(), "{text}");
}

/// Prints a report, as one JSON object or else as `text` has it.
pub(crate) fn say_report<R: serde::Serialize>(
    report: &R,
    json: bool,
    text: fn(&R) -> String,
) -> serde_json::Result<()> {
    say(if json { serde_json::to_string(report)? } else { text(report) });
    Ok(())
}

pub(crate) fn complain(text: impl Display) {
    let _ = writeln!(io::stderr(), "casfs: {text}");
}

/// Complains in one line, whatever a path or a peer has put into it, and returns that line.
pub(crate) fn report(error: &anyhow::Error) -> String {
    let line = printable(&format!("{error:#}"));
    complain(&line);
    line
}

/// It shows on a terminal only.
pub(crate) fn progress_bar(template: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    ProgressBar::new(0).with_style(style)
}

/// `text` with its control characters escaped.
pub(crate) fn printable(text: &str) -> String {
    text.chars()
        .map(|c| if c.is_control() { c.escape_default().to_string() } else { c.to_string() })
        .collect()
}

/// `path` as one word of a shell command.
pub(crate) fn quoted(path: &std::path::Path) -> String {
    let text = printable(&path.to_string_lossy());
    let is_plain = text.chars().all(|c| c.is_alphanumeric() || "/._-+".contains(c));
    if is_plain { text } else { format!("'{}'", text.replace('\'', r"'\''")) }
}

/// `CASFS_LOG` holds a filter such as `debug` or `casfs_node=debug`.
pub(crate) fn start_logging() {
    // The libraries warn of each lost packet and each unanswered heartbeat. Their failures reach us as errors.
    let quiet = || Targets::new().with_target("casfs", LevelFilter::WARN);
    let parse = |filter: String| {
        filter.parse().inspect_err(|cause| complain(format!("ignoring CASFS_LOG={filter:?}: {cause}"))).ok()
    };
    let filter = std::env::var("CASFS_LOG").ok().and_then(parse).unwrap_or_else(quiet);
    tracing_subscriber::registry()
        .with(tracing_subscriber::fmt::layer().with_writer(io::stderr).with_filter(filter))
        .init();
}

/// Half the cores serve the network; the disk and the kernel have threads of their own.
fn workers() -> io::Result<usize> {
    Ok((std::thread::available_parallelism()?.get() / 2).clamp(1, 8))
}

fn build(mut builder: Builder) -> io::Result<Runtime> {
    builder.worker_threads(workers()?).max_blocking_threads(64).enable_all().build()
}

/// For a command, whose own thread may block while its connections are kept up.
pub(crate) fn runtime() -> io::Result<Runtime> {
    build(Builder::new_multi_thread())
}

/// For a node or a mount. With one worker, the scheduler that steals work would only cost time.
pub(crate) fn serving_runtime() -> io::Result<Runtime> {
    if workers()? == 1 { build(Builder::new_current_thread()) } else { runtime() }
}

/// The folder `casfs` in the XDG folder that `variable` names, or else in `fallback` under the home folder.
pub(crate) fn user_folder(variable: &str, fallback: &str) -> Option<PathBuf> {
    let named = std::env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute());
    Some(named.or_else(|| Some(std::env::home_dir()?.join(fallback)))?.join("casfs"))
}

/// SIGTERM and SIGINT.
pub(crate) struct StopSignals {
    signals: [Signal; 2],
    any_came: bool,
}

impl StopSignals {
    pub(crate) fn new() -> io::Result<Self> {
        Ok(Self {
            signals: [signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?],
            any_came: false,
        })
    }

    pub(crate) async fn next(&mut self) {
        let [terminate, interrupt] = &mut self.signals;
        tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
        self.any_came = true;
    }

    /// The next one that is not the first.
    pub(crate) async fn repeated(&mut self) {
        if !self.any_came {
            self.next().await;
        }
        self.next().await;
    }
}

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

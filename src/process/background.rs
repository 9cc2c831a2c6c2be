//! Starts this program again in the background, and learns whether it came up.
//!
//! The child writes one line to a pipe: `ready`, or the error that stopped it.

use std::ffi::OsStr;
use std::fs::OpenOptions;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, bail};

const READY: &str = "ready";

/// The child's end of the pipe. It reports at most once, and only if a parent is waiting.
pub(crate) struct Readiness {
    awaited: bool,
}

impl Readiness {
    pub(crate) fn new(awaited: bool) -> Self {
        Self { awaited }
    }

    pub(crate) fn ready(&mut self) {
        self.report(READY);
        if let Err(error) = sd_notify::notify(&[sd_notify::NotifyState::Ready]) {
            tracing::warn!(%error, "cannot tell the service manager that this is ready");
        }
    }

    /// Has the parent return, although this process is not ready yet.
    pub(crate) fn let_parent_go(&mut self) {
        self.report(READY);
    }

    pub(crate) fn failed(&mut self, error: &str) {
        self.report(error);
    }

    fn report(&mut self, line: &str) {
        if std::mem::take(&mut self.awaited) {
            // The parent may have been interrupted, which is no reason to stop.
            let _ = writeln!(std::io::stdout(), "{line}");
        }
    }
}

/// The parent's end of the pipe: a child that has not reported yet.
pub(crate) struct StartingDaemon {
    child: Child,
    log: PathBuf,
}

impl StartingDaemon {
    /// Paths among the arguments must be absolute: the child runs in `/`, so that it keeps no
    /// folder busy.
    pub(crate) fn spawn(arguments: &[&OsStr], log: &Path) -> anyhow::Result<Self> {
        let log_file = OpenOptions::new().create(true).append(true).mode(0o600).open(log);
        let log_file = log_file.with_context(|| format!("cannot write the log {}", log.display()))?;
        let mut command = Command::new(std::env::current_exe()?);
        command.args(arguments).arg("--report-readiness").current_dir("/");
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(log_file);
        // SAFETY: between fork and exec the closure makes one system call, setsid, which is
        // async-signal-safe, and it neither allocates nor takes a lock.
        unsafe { command.pre_exec(|| Ok(rustix::process::setsid().map(drop)?)) };
        Ok(Self { child: command.spawn().context("cannot start a background process")?, log: log.into() })
    }

    pub(crate) fn wait(mut self) -> anyhow::Result<()> {
        let mut line = String::new();
        BufReader::new(self.child.stdout.take().context("no pipe to the child")?).read_line(&mut line)?;
        if line.trim_end() == READY {
            return Ok(());
        }
        let status = self.child.wait()?;
        if line.is_empty() {
            bail!("the background process ended ({status}); see {}", self.log.display());
        }
        bail!("{}", line.trim_end())
    }
}

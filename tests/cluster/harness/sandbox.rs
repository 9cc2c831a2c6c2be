//! The namespaces and scratch folder of one test, which are removed when it ends.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};
use std::sync::mpsc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use rustix::mount::UnmountFlags;
use rustix::process::{Pid, Signal, kill_process};
use rustix::thread::UnshareFlags;
use tempfile::TempDir;

use super::util::{program_under_test, succeed};

const TEST_LIMIT: Duration = Duration::from_secs(1200);

/// A scratch folder, with a private network, mount table and file table for the calling thread and
/// all that it starts. When it is dropped, or the test overruns, every process in there is killed,
/// which also frees any call that is stuck on a mount.
pub(crate) struct Sandbox {
    folder: TempDir,
    watchdog: Option<(mpsc::SyncSender<()>, JoinHandle<()>)>,
}

impl Sandbox {
    pub(crate) fn new() -> Self {
        Self::lasting(TEST_LIMIT)
    }

    pub(crate) fn lasting(limit: Duration) -> Self {
        // tokio opens one pipe for the whole process with its first runtime.
        static TOKIO_PIPE: std::sync::Once = std::sync::Once::new();
        TOKIO_PIPE.call_once(|| drop(tokio::runtime::Builder::new_current_thread().enable_all().build()));
        // SAFETY: with a private file table, a descriptor means nothing to other tests' threads. Tests
        // share none but the standard streams and that pipe, which the new table has copies of.
        let unshared = unsafe {
            rustix::thread::unshare_unsafe(UnshareFlags::NEWNET | UnshareFlags::NEWNS | UnshareFlags::FILES)
        };
        unshared.expect("these tests need root; run tests/run");
        succeed(Command::new("sh").args(["-ec", "mount --make-rprivate /; ip link set lo up"]));
        let folder = TempDir::with_prefix("casfs-test-").unwrap();
        fs::set_permissions(&folder, fs::Permissions::from_mode(0o755)).unwrap();
        let (stop, stopped) = mpsc::sync_channel(1);
        let watchdog = thread::spawn(move || {
            if stopped.recv_timeout(limit).is_err() {
                eprintln!("the test has overrun {limit:?}; killing its processes");
            }
            kill_all_in_this_sandbox();
        });
        Self { folder, watchdog: Some((stop, watchdog)) }
    }

    /// Puts the folder on tmpfs. Killing processes loses no writes there either, and a shared disk adds stalls.
    pub(crate) fn in_memory(self) -> Self {
        succeed(
            Command::new("mount")
                .args(["-t", "tmpfs", "-o", "size=8G,mode=755", "none"])
                .arg(self.folder.path()),
        );
        self
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub(crate) fn command(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let mut command = Command::new(program);
        command
            .current_dir(&self.folder)
            .env("HOME", self.folder.path())
            .env("CASFS", program_under_test())
            .stdin(Stdio::null());
        command.env_remove("XDG_DATA_HOME").env_remove("XDG_STATE_HOME").env_remove("CASFS_CONFIG");
        command
    }

    /// Where the network namespace of the node or mount `name` is bound, if it has one of its own.
    pub(crate) fn network_of(&self, name: &str) -> PathBuf {
        self.path(&format!("{name}.net"))
    }

    /// A command in the network of the node or mount `name`.
    pub(crate) fn command_on(&self, name: &str, program: &str) -> Command {
        let network = self.network_of(name);
        if !network.exists() {
            return self.command(program);
        }
        let mut command = self.command("nsenter");
        command.arg(format!("--net={}", network.display())).arg(program);
        command
    }

    /// A shell in the scratch folder, where `$CASFS` is the program under test.
    pub(crate) fn shell(&self, script: &str) -> Command {
        let mut command = self.command("bash");
        command.args(["-eo", "pipefail", "-c", script]);
        command
    }

    #[track_caller]
    pub(crate) fn sh(&self, script: &str) -> String {
        succeed(&mut self.shell(script))
    }

    /// Checks that the script fails with one line that has all of `words`.
    #[track_caller]
    pub(crate) fn refused(&self, script: &str, words: &[&str]) {
        let Output { status, stderr, .. } = self.shell(script).output().unwrap();
        let text = String::from_utf8_lossy(&stderr);
        assert_eq!(status.code(), Some(1), "{script}: {text}");
        assert!(
            text.lines().count() == 1 && words.iter().all(|word| text.contains(word)),
            "{script}: {text}"
        );
    }

    pub(crate) fn mount_stats(&self, name: &str) -> serde_json::Value {
        let mut text = [0; 4096];
        let len = rustix::fs::getxattr(self.path(name), casfs_fs::STATS_XATTR, &mut text).unwrap();
        serde_json::from_slice(&text[..len]).unwrap()
    }

    /// All bytes that have crossed this test's network, with their headers.
    pub(crate) fn network_bytes(&self) -> u64 {
        let table = fs::read_to_string("/proc/thread-self/net/dev").unwrap();
        let loopback = table.lines().find_map(|line| line.trim().strip_prefix("lo:")).unwrap();
        loopback.split_whitespace().next().unwrap().parse().unwrap()
    }
}

/// Only this test has started anything in its namespaces. A process may have left one of the two.
fn kill_all_in_this_sandbox() {
    let ours =
        ["ns/net", "ns/mnt"].map(|kind| (kind, fs::read_link(format!("/proc/thread-self/{kind}")).unwrap()));
    for entry in fs::read_dir("/proc").unwrap().flatten() {
        let pid = entry.file_name().to_string_lossy().parse().ok().and_then(Pid::from_raw);
        if let Some(pid) = pid.filter(|&pid| pid != rustix::process::getpid())
            && ours.iter().any(|(kind, ours)| {
                fs::read_link(entry.path().join(kind)).is_ok_and(|theirs| theirs == *ours)
            })
        {
            let _ = kill_process(pid, Signal::KILL);
        }
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        if let Some((stop, watchdog)) = self.watchdog.take() {
            let _ = stop.send(());
            let _ = watchdog.join();
        }
        if thread::panicking() {
            let logs =
                self.shell("tail -n 20 *.log").output().map(|output| output.stdout).unwrap_or_default();
            eprintln!("{}", String::from_utf8_lossy(&logs));
        }
        let mounts = fs::read_to_string("/proc/thread-self/mounts").unwrap_or_default();
        for path in mounts.lines().rev().filter_map(|line| line.split(' ').nth(1)) {
            if Path::new(path).starts_with(&self.folder) {
                // Forcing it ends the calls of a daemon and its agent that were killed together.
                let _ = rustix::mount::unmount(
                    path.replace("\\040", " "),
                    UnmountFlags::DETACH | UnmountFlags::FORCE,
                );
            }
        }
    }
}

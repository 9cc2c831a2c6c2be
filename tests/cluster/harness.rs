//! A cluster for one test, in namespaces of its own, that is gone when the test is.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::sync::mpsc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use rand::{RngCore, SeedableRng, rngs::SmallRng};
use rustix::process::{Pid, Signal, kill_process};
use rustix::thread::UnshareFlags;
use serde_json::Value;
use tempfile::TempDir;

pub(crate) const MIB: usize = 1 << 20;
const TEST_LIMIT: Duration = Duration::from_secs(1200);
const WAIT_LIMIT: Duration = Duration::from_secs(300);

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

    /// Where a test kills processes but cuts no power, a disk that the tests share only adds stalls.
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
                let _ =
                    rustix::mount::unmount(path.replace("\\040", " "), rustix::mount::UnmountFlags::DETACH);
            }
        }
    }
}

#[track_caller]
pub(crate) fn succeed(command: &mut Command) -> String {
    let Output { status, stdout, stderr } =
        command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let [stdout, stderr] = [stdout, stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    assert!(status.success(), "{command:?}: {status}\n{stdout}\n{stderr}");
    stdout
}

#[track_caller]
pub(crate) fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + WAIT_LIMIT;
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(20));
    }
}

/// `CASFS_PROGRAM` can name another build, by its full path.
fn program_under_test() -> String {
    std::env::var("CASFS_PROGRAM").unwrap_or(env!("CARGO_BIN_EXE_casfs").into())
}

/// A number from the environment.
pub(crate) fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name)
        .map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{name} is not a number")))
}

pub(crate) fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    SmallRng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

#[track_caller]
pub(crate) fn errno<T>(result: std::io::Result<T>) -> i32 {
    result.err().expect("the call should have failed").raw_os_error().unwrap()
}

/// Whether the process is blocked in a request to a FUSE daemon.
pub(crate) fn waits_on_a_mount(process: &Child) -> bool {
    let place = fs::read_to_string(format!("/proc/{}/wchan", process.id())).unwrap_or_default();
    place.contains("request_wait_answer") || place.contains("fuse")
}

/// Nodes `node1`… in the folder `c`, and mounts, each a child process known by its name.
pub(crate) struct Cluster {
    processes: BTreeMap<String, Child>,
    pub(crate) nodes: Vec<String>,
    sandbox: Sandbox,
}

impl std::ops::Deref for Cluster {
    type Target = Sandbox;

    fn deref(&self) -> &Sandbox {
        &self.sandbox
    }
}

impl Cluster {
    pub(crate) fn start() -> Self {
        Self::with_layout(6, "")
    }

    pub(crate) fn with_layout(count: usize, flags: &str) -> Self {
        Self::inside(Sandbox::new().in_memory(), count, flags)
    }

    pub(crate) fn inside(sandbox: Sandbox, count: usize, flags: &str) -> Self {
        let addresses: Vec<_> = (1..=count).map(|i| format!("127.0.0.1:{}", 7000 + i)).collect();
        Self::at(sandbox, &addresses, flags)
    }

    pub(crate) fn at(sandbox: Sandbox, addresses: &[String], flags: &str) -> Self {
        let count = addresses.len();
        let addresses: String = addresses.iter().map(|address| format!(" --node {address}")).collect();
        sandbox.sh(&format!("$CASFS init c {flags} {addresses}"));
        let mut cluster = Self {
            processes: BTreeMap::new(),
            nodes: (1..=count).map(|i| format!("node{i}")).collect(),
            sandbox,
        };
        cluster.start_nodes(&cluster.nodes.clone());
        cluster.await_health();
        cluster
    }

    fn spawn(&mut self, name: &str, arguments: &[&str]) {
        let log = File::options().create(true).append(true).open(self.path(&format!("{name}.log"))).unwrap();
        let child = self
            .command_on(name, &program_under_test())
            .args(arguments)
            .env("CASFS_LOG", "casfs=info")
            .stderr(log)
            .spawn()
            .unwrap();
        assert!(self.processes.insert(name.into(), child).is_none(), "{name} is running");
    }

    pub(crate) fn start_nodes(&mut self, names: &[impl AsRef<str>]) {
        names.iter().for_each(|name| self.spawn(name.as_ref(), &["node", &format!("c/{}", name.as_ref())]));
    }

    /// Returns the report.
    pub(crate) fn await_health(&self) -> Value {
        serde_json::from_str(&self.sh("$CASFS status --json --config c/admin.toml --wait-healthy 300"))
            .unwrap()
    }

    pub(crate) fn mount(&mut self, name: &str) -> PathBuf {
        self.mount_with(name, "")
    }

    pub(crate) fn mount_with(&mut self, name: &str, options: &str) -> PathBuf {
        let path = self.path(name);
        let _ = fs::create_dir(&path);
        self.spawn(name, &["mount", "-f", "c/client.toml", name, "-o", &format!("allow_other,{options}")]);
        let mut pid = [0; 16];
        eventually("it is mounted", || {
            assert_eq!(
                self.processes.get_mut(name).unwrap().try_wait().unwrap(),
                None,
                "the mount has ended"
            );
            rustix::fs::getxattr(&path, casfs_fs::PID_XATTR, &mut pid).is_ok()
        });
        path
    }

    pub(crate) fn unmount(&mut self, name: &str) {
        self.sh(&format!("$CASFS umount {name}"));
        assert!(self.wait(name).success());
    }

    pub(crate) fn signal(&self, name: &str, signal: Signal) {
        kill_process(Pid::from_child(&self.processes[name]), signal).unwrap();
    }

    /// Returns once every thread has stopped.
    pub(crate) fn freeze(&self, name: &str) {
        self.signal(name, Signal::STOP);
        let threads = format!("/proc/{}/task", self.processes[name].id());
        let is_stopped = |thread: fs::DirEntry| {
            fs::read_to_string(thread.path().join("status")).is_ok_and(|s| s.contains("State:\tT"))
        };
        eventually("it has stopped", || fs::read_dir(&threads).unwrap().flatten().all(is_stopped));
    }

    pub(crate) fn wait(&mut self, name: &str) -> std::process::ExitStatus {
        self.processes.remove(name).unwrap().wait().unwrap()
    }

    /// `kill -9`, of all at once.
    pub(crate) fn kill(&mut self, names: &[impl AsRef<str>]) {
        use std::os::unix::process::ExitStatusExt;
        names.iter().for_each(|name| self.signal(name.as_ref(), Signal::KILL));
        names.iter().for_each(|name| {
            assert_eq!(self.wait(name.as_ref()).signal(), Some(libc::SIGKILL), "it had ended already")
        });
    }

    pub(crate) fn status(&self) -> Value {
        let (report, succeeded) = self.admin_json("status");
        assert_eq!(report["healthy"], succeeded);
        report
    }

    /// The command's JSON, and whether it succeeded.
    pub(crate) fn admin_json(&self, command: &str) -> (Value, bool) {
        let output = self.shell(&format!("$CASFS {command} --json --config c/admin.toml")).output().unwrap();
        let report = serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
        (report, output.status.success())
    }

    /// A report that has a leader. On a busy machine, an election may come between any two reports.
    pub(crate) fn status_with_leader(&self) -> Value {
        let mut report = Value::Null;
        eventually("there is a leader", || {
            report = self.status();
            report["leader"].is_string()
        });
        report
    }

    pub(crate) fn leader(&self) -> String {
        self.status_with_leader()["leader"].as_str().unwrap().into()
    }

    pub(crate) fn voters(&self) -> Vec<String> {
        let status = self.status_with_leader();
        let nodes = status["nodes"].as_array().unwrap().iter();
        let voters = nodes.filter(|node| node["role"] == "voter" || node["role"] == "leader");
        voters.map(|node| node["name"].as_str().unwrap().into()).collect()
    }

    /// Each expulsion raises it by one.
    pub(crate) fn epoch(&self) -> u64 {
        self.status_with_leader()["epoch"].as_u64().unwrap()
    }

    /// What the nodes' folders take on disk.
    pub(crate) fn disk_bytes(&self) -> u64 {
        // A segment may be removed while du looks.
        self.sh("du -sB1 c 2>/dev/null | cut -f1 || true").trim().parse().unwrap()
    }

    pub(crate) fn log(&self, name: &str) -> String {
        fs::read_to_string(self.path(&format!("{name}.log"))).unwrap()
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.processes.values_mut().for_each(|child| _ = child.kill());
        self.processes.values_mut().for_each(|child| _ = child.wait());
    }
}

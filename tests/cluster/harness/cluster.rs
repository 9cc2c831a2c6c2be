//! The node and mount processes of one test.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::PathBuf;
use std::process::Child;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use super::util::program_under_test;
use super::{Sandbox, eventually};

/// Nodes `node1`… in the folder `c`, and mounts, each a child process known by its name.
pub(crate) struct Cluster {
    processes: BTreeMap<String, Child>,
    /// Those that run another program than the one under test.
    programs: BTreeMap<String, String>,
    pub(crate) nodes: Vec<String>,
    sandbox: Sandbox,
}

impl std::ops::Deref for Cluster {
    type Target = Sandbox;

    fn deref(&self) -> &Sandbox {
        &self.sandbox
    }
}

fn on_loopback(count: usize) -> Vec<String> {
    (1..=count).map(|i| format!("127.0.0.1:{}", 7000 + i)).collect()
}

impl Cluster {
    pub(crate) fn start() -> Self {
        Self::with_layout(6, "")
    }

    pub(crate) fn with_layout(count: usize, flags: &str) -> Self {
        Self::inside(Sandbox::new().in_memory(), count, flags)
    }

    pub(crate) fn inside(sandbox: Sandbox, count: usize, flags: &str) -> Self {
        Self::at(sandbox, &on_loopback(count), flags)
    }

    pub(crate) fn at(sandbox: Sandbox, addresses: &[String], flags: &str) -> Self {
        Self::set_up(sandbox, addresses, flags, None)
    }

    /// A cluster that `program` has set up and runs.
    #[allow(dead_code, reason = "only tests/upgrade has another program")]
    pub(crate) fn made_by(program: &str, sandbox: Sandbox, count: usize) -> Self {
        Self::set_up(sandbox, &on_loopback(count), "", Some(program))
    }

    fn set_up(sandbox: Sandbox, addresses: &[String], flags: &str, program: Option<&str>) -> Self {
        let count = addresses.len();
        let addresses: String = addresses.iter().map(|address| format!(" --node {address}")).collect();
        sandbox.sh(&format!("{} init c {flags} {addresses}", program.unwrap_or("$CASFS")));
        let mut cluster = Self {
            processes: BTreeMap::new(),
            programs: BTreeMap::new(),
            nodes: (1..=count).map(|i| format!("node{i}")).collect(),
            sandbox,
        };
        cluster.nodes.clone().iter().for_each(|node| cluster.install(node, program));
        cluster.start_nodes(&cluster.nodes.clone());
        cluster.await_health();
        cluster
    }

    /// From its next start, the node or mount `name` runs `program`, or else the program under test.
    pub(crate) fn install(&mut self, name: &str, program: Option<&str>) {
        self.programs.remove(name);
        self.programs.extend(program.map(|program| (name.into(), program.into())));
    }

    fn spawn(&mut self, name: &str, arguments: &[&str]) {
        let log = File::options().create(true).append(true).open(self.path(&format!("{name}.log"))).unwrap();
        let child = self
            .command_on(name, &self.programs.get(name).cloned().unwrap_or_else(program_under_test))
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

    /// The child of a mount's daemon.
    pub(crate) fn agent_of(&self, name: &str) -> Pid {
        let (daemon, mut agent) = (self.processes[name].id(), None);
        eventually("it has an agent", || {
            let processes =
                procfs::process::all_processes().unwrap().flatten().flat_map(|process| process.status());
            let mut children =
                processes.filter(|status| status.ppid as u32 == daemon && !status.state.starts_with('Z'));
            agent = children.next().and_then(|status| Pid::from_raw(status.pid));
            agent.is_some()
        });
        agent.unwrap()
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

    /// Runs `casfs` with the administrator's key, and returns what it said.
    #[track_caller]
    pub(crate) fn admin(&self, command: &str) -> String {
        self.sh(&format!("$CASFS {command} --config c/admin.toml"))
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

    /// The live elements of all nodes.
    pub(crate) fn element_bytes(&self) -> u64 {
        let status = self.await_health();
        self.nodes.iter().map(|node| of_node(&status, node, "element_bytes")).sum()
    }

    /// Writes a file through a mount that then ends.
    pub(crate) fn put(&mut self, name: &str, data: &[u8]) {
        fs::write(self.mount("writer").join(name), data).unwrap();
        self.unmount("writer");
    }

    /// Runs `casfs cluster`, and starts the node that it adds. Returns what it said.
    pub(crate) fn change(&mut self, words: &str, new: Option<&str>) -> String {
        let out = new.map(|node| format!("--out c/{node}")).unwrap_or_default();
        let said = self.sh(&format!("$CASFS cluster {words} {out} --yes --config c/admin.toml"));
        self.start_nodes(new.as_slice());
        said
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

/// A number from one node's row of a status report.
pub(crate) fn of_node(status: &Value, node: &str, field: &str) -> u64 {
    let found = status["nodes"].as_array().unwrap().iter().find(|row| row["name"] == node);
    found.and_then(|row| row[field].as_u64()).unwrap_or_else(|| panic!("no {field} of {node} in {status}"))
}

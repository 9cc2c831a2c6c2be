//! A running cluster of release 0.1 is upgraded to this program, with a step back on the way, under a checked
//! workload that may not meet a single error. `tests/upgrade/run` builds that release and runs this.

#[path = "../common/mod.rs"]
#[allow(dead_code, reason = "it is shared with the other tests")]
mod common;
#[path = "../cluster/harness/mod.rs"]
#[allow(dead_code, unused_imports, reason = "it is shared with the other tests")]
mod harness;

use std::time::Duration;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::churn::Churn;
use crate::harness::{Cluster, Sandbox, eventually};

const OLD: &str = "0.1.0";
const NEW: &str = env!("CARGO_PKG_VERSION");
const MOUNTS: [&str; 3] = ["a", "b", "c-mount"];

struct Upgrade {
    cluster: Cluster,
    churn: Churn,
    old_program: String,
}

impl Upgrade {
    fn install(&mut self, name: &str, version: &str) {
        self.cluster.install(name, (version == OLD).then_some(&*self.old_program));
    }

    fn restart_node(&mut self, node: &str, version: &str, signal: Signal) {
        println!("{node} goes to {version}");
        self.cluster.signal(node, signal);
        self.cluster.wait(node);
        self.install(node, version);
        self.cluster.start_nodes(&[node]);
        let status = self.cluster.await_health();
        assert!(
            status["nodes"]
                .as_array()
                .unwrap()
                .iter()
                .any(|one| one["name"] == node && one["version"] == version)
        );
        self.churn.await_progress();
    }

    fn mount_again(&mut self, index: usize, version: &str) {
        println!("mount {} goes to {version}", MOUNTS[index]);
        self.install(MOUNTS[index], version);
        let pause = self.churn.hold_back(index);
        self.cluster.unmount(MOUNTS[index]);
        self.cluster.mount(MOUNTS[index]);
        drop(pause);
        self.churn.await_progress();
    }

    /// Checks that the upgrade is refused over these nodes and that many mounts, and marks no folder.
    fn assert_refused(&self, nodes: &[String], mounts: usize) {
        let (report, succeeded) = self.cluster.admin_json("cluster upgrade --yes");
        assert!(!succeeded && report["level"] == 1 && report["blocking_nodes"] == json!(nodes), "{report}");
        assert_eq!(report["blocking_mounts"].as_array().unwrap().len(), mounts, "{report}");
        assert_eq!(self.cluster.sh("grep -h ^format c/node*/node.toml | uniq"), "format = 1\n");
    }

    fn mount_versions(&self) -> Vec<Value> {
        let status = self.cluster.await_health();
        status["clients"].as_array().unwrap().iter().map(|client| client["version"].clone()).collect()
    }

    fn assert_next_step(&self, words: &str) {
        let status = self.cluster.await_health();
        assert!(status["level"] == 1 && status["next_step"].as_str().unwrap().contains(words), "{status}");
    }
}

#[test]
fn a_running_cluster_of_the_first_release_is_upgraded() {
    let old_program = std::env::var("CASFS_OLD_PROGRAM").expect("run tests/upgrade/run");
    let mut cluster = Cluster::made_by(&old_program, Sandbox::new(), 6);
    let nodes = cluster.nodes.clone();
    let mounts = MOUNTS.map(|name| {
        cluster.install(name, Some(&old_program));
        cluster.mount(name)
    });
    let mut run =
        Upgrade { churn: Churn::start(&mounts, 1, Duration::from_millis(20)), cluster, old_program };
    run.churn.await_progress();
    run.assert_next_step("Restart node1");
    run.assert_refused(&nodes, 3);

    nodes.iter().for_each(|node| run.restart_node(node, NEW, Signal::TERM));
    run.mount_again(0, NEW);
    eventually("the leader knows the mounts' versions", || run.mount_versions() == [OLD, OLD, NEW]);
    run.assert_next_step("Mount again");
    run.assert_refused(&[], 2);

    // Every node steps back, half of them from a crash. The new mount then works under an old leader.
    let signals = [Signal::KILL, Signal::TERM].into_iter().cycle();
    nodes.iter().zip(signals).for_each(|(node, signal)| run.restart_node(node, OLD, signal));
    run.cluster.sh(&format!("{} check --config c/admin.toml", run.old_program));

    nodes.iter().for_each(|node| run.restart_node(node, NEW, Signal::TERM));
    (1..MOUNTS.len()).for_each(|index| run.mount_again(index, NEW));
    run.assert_next_step("Raise it to level 2");
    print!("{}", run.cluster.sh("$CASFS cluster upgrade --yes --config c/admin.toml"));
    run.churn.await_progress();
    assert_eq!(run.cluster.await_health()["level"], 2);

    // The old program is refused in each of its roles.
    let old = |command: &str| format!("CASFS_CONFIG=c/admin.toml {} {command}", run.old_program);
    run.cluster.sh("mkdir late");
    for command in [
        "mount c/client.toml late",
        "status",
        "check",
        "scrub",
        "key issue k --out k.toml",
        "cluster remove node1 --yes",
        "up late --dir c",
    ] {
        run.cluster.refused(&old(command), &["upgrade casfs"]);
    }
    run.cluster.kill(&["node1"]);
    let folder = || run.cluster.sh("find c/node1 -type f -exec sha256sum {} + | sort");
    let before = folder();
    run.cluster.refused(&old("node c/node1"), &["format 2", "upgrade casfs"]);
    assert_eq!(folder(), before);
    run.cluster.sh("sed -i 's/^format = 2/format = 1/' c/node1/node.toml");
    run.cluster.refused(&old("node c/node1"), &["version 2", "upgrade casfs here"]);
    run.cluster.start_nodes(&["node1"]);
    run.cluster.await_health();
    run.churn.await_progress();

    let totals = run.churn.stop();
    let (check, is_intact) = run.cluster.admin_json("check");
    assert!(is_intact, "{check}");
    let fresh = run.cluster.mount("fresh");
    let (files, shared) = (run.churn.verify(&fresh), run.churn.verify_shared_file(&fresh));
    assert!(files > 0 && run.cluster.epoch() == 0, "{files} files, and epoch {}", run.cluster.epoch());
    let iterations: u64 = totals.iter().map(|totals| totals.iterations).sum();
    println!(
        "{iterations} synced changes and checked reads without an error; {files} files; the shared file: {shared}"
    );
}

#[test]
fn a_cluster_whose_voters_the_old_program_has_filled_with_names_comes_back() {
    let (here, old) = (Sandbox::new().in_memory(), std::env::var("CASFS_OLD_PROGRAM").unwrap());
    here.sh(&format!(
        "{old} init c $(seq -f --node=127.0.0.1:700%g 6)
        for node in c/node?; do mkdir $node/data; mount -t tmpfs -o size=64m none $node/data; done
        {old} up mnt --dir c -o timeout=8; echo kept >mnt/precious; sync mnt
        getfattr --only-values -n system.casfs.pid mnt >daemon
        ! cat /dev/zero >mnt/big 2>/dev/null"
    ));
    assert!((0..400_000).any(|file| std::fs::File::create(here.path(&format!("mnt/{file}"))).is_err()));
    here.sh("grep -q 'has stopped.*No space' c/node?/node.log
        kill -9 $(cat daemon); umount -l mnt; $CASFS down --dir c
        $CASFS up mnt --dir c -o timeout=120; grep -q kept mnt/precious; rm mnt/big; sync mnt");
    eventually("there is room again", || std::fs::write(here.path("mnt/after"), "x").is_ok());
    here.sh("sync mnt; $CASFS status --config c/admin.toml --wait-healthy 120");
}

//! Real nodes whose tables and logs are damaged, or that start from an old copy of their folder.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::process::Stdio;

use rustix::process::Signal;

use crate::harness::damage::{flip, rot};
use crate::harness::{Cluster, MIB, Sandbox, eventually, noise};

/// Enough changes for a checkpoint of the namespace, and enough entries for the first ones to be purged.
const CHECKPOINT: &str = r#"python3 -c '
import os, sys
for i in range(700):
    path = f"{sys.argv[1]}/x{i}"
    fd = os.open(path, os.O_CREAT | os.O_WRONLY)
    os.setxattr(fd, "user.a", b"q" * 16000)
    os.fsync(fd)
    os.close(fd)'"#;

#[test]
fn a_voter_with_a_rotten_key_fetches_the_namespace_again() {
    let (mut cluster, data) = (Cluster::with_layout(3, ""), noise(1, MIB));
    let a = cluster.mount("a");
    fs::write(a.join("f"), &data).unwrap();
    let key =
        [&b"x"[..], &fs::metadata(a.join("f")).unwrap().ino().to_be_bytes(), &16_u64.to_be_bytes()].concat();
    cluster.sh(&format!("{CHECKPOINT} a"));
    cluster.unmount("a");
    let table = cluster.path("c/node1/data/namespace.redb");
    // One that is cut short has the key in pages that nothing will ever read.
    eventually("a checkpoint has been finished", || {
        let table = fs::metadata(&table).unwrap();
        table.blocks() > 16_000 && table.modified().unwrap().elapsed().is_ok_and(|age| age.as_secs() >= 2)
    });
    cluster.signal("node1", Signal::TERM);
    assert!(cluster.wait("node1").success());
    flip(&table, &key, 8);
    cluster.start_nodes(&["node1"]);
    while cluster.leader() != "node1" {
        cluster.await_health();
        let leader = cluster.leader();
        if leader != "node1" {
            cluster.kill(&[&leader]);
            cluster.leader();
            cluster.start_nodes(&[&leader]);
        }
    }
    assert!(fs::read(cluster.mount("b").join("f")).unwrap() == data);
    assert!(cluster.log("node1").contains("namespace.redb is damaged"));
    cluster.await_health();
}

#[test]
fn up_carries_on_while_a_node_rebuilds_its_index_and_its_raft_log() {
    let here = Sandbox::new().in_memory();
    fs::write(here.path("source"), noise(1, 8 * MIB)).unwrap();
    here.sh("export CASFS_CONFIG=c/admin.toml
        $CASFS up mnt --dir c; cp source mnt/f; $CASFS down --dir c
        truncate -s 34816 c/node2/data/elements.redb; truncate -s 100 c/node2/data/raft-*.log
        $CASFS up mnt --dir c; cmp source mnt/f
        $CASFS status --wait-healthy 120; $CASFS check; $CASFS down --dir c
        grep -q 'elements.redb is damaged' c/node2/node.log; grep -q 'raft-.* is damaged' c/node2/node.log
        ! ls c/node2/data/damaged-raft*");
}

#[test]
fn the_scrub_finds_damage_to_tables_and_logs_and_the_node_mends_it_in_the_same_process() {
    let (mut cluster, data) = (Cluster::with_layout(3, ""), noise(1, MIB));
    cluster.put("f", &data);
    for (prefix, suffix) in [("elements", ".redb"), ("namespace", ".redb"), ("raft-", ".log")] {
        cluster.await_health();
        assert!(
            cluster.files_of("node2", prefix, suffix).iter().map(|file| rot(file, 20)).sum::<usize>() > 0
        );
        let (scrub, healthy) = cluster.admin_json("scrub");
        assert!(healthy && cluster.log("node2").contains(&format!("cause={prefix}")), "{scrub}");
    }
    assert_eq!(cluster.admin_json("scrub").0["restarted_nodes"], serde_json::json!([]));
    cluster.kill(&["node1"]);
    assert!(fs::read(cluster.mount("a").join("f")).unwrap() == data);
    cluster.kill(&["node2"]);
}

#[test]
fn the_scrub_finds_a_table_that_was_emptied_or_removed_under_the_running_node() {
    let mut cluster = Cluster::with_layout(3, "");
    cluster.put("f", b"kept");
    for (harm, table) in [("truncate -s 0", "namespace"), ("rm", "namespace"), ("rm", "elements")] {
        cluster.await_health();
        let found = || cluster.log("node2").matches(&format!("cause={table}.redb")).count();
        let before = found();
        cluster.sh(&format!("{harm} c/node2/data/{table}.redb"));
        let (report, is_healthy) = cluster.admin_json("scrub");
        assert!(is_healthy && found() > before, "{harm} {table}: {report}");
    }
}

#[test]
fn the_scrub_takes_in_a_node_that_was_away_when_it_began() {
    let mut cluster = Cluster::with_layout(3, "");
    cluster.put("f", b"kept");
    // A new node scrubs by itself. This pass takes the place of that one, so only the next finds the harm.
    cluster.admin("scrub");
    cluster.kill(&["node2"]);
    cluster.sh("rm c/node3/data/namespace.redb");
    let scrub = cluster.shell("$CASFS scrub --config c/admin.toml").stdout(Stdio::piped()).spawn().unwrap();
    eventually("the scrub has begun", || cluster.log("node3").contains("cause=namespace.redb"));
    cluster.start_nodes(&["node2"]);
    let output = scrub.wait_with_output().unwrap();
    assert!(output.status.success(), "{output:?}");
}

#[test]
fn a_lone_node_refuses_the_raft_log_of_another_cluster() {
    Sandbox::new().in_memory().refused(
        "for c in c other; do $CASFS up mnt --dir $c --nodes 1 >/dev/null; echo x >mnt/$c; $CASFS down --dir $c >/dev/null; done
        cp other/node1/data/raft* c/node1/data; $CASFS node c/node1",
        &["another cluster"],
    );
}

#[test]
fn a_lone_node_whose_raft_log_is_cut_stops_keeps_its_files_and_says_why() {
    let mut cluster = Cluster::with_layout(1, "");
    (0..6).for_each(|file| cluster.put(&file.to_string(), b"synced"));
    cluster.kill(&["node1"]);
    cluster.sh("log=$(echo c/node1/data/raft-*.log); truncate -s $(($(tr -d '\\0' <$log | wc -c) * 9 / 10)) $log; md5sum c/node1/data/*.log >sums");
    cluster.refused("$CASFS node c/node1", &["raft-", "synced changes", "--accept-loss"]);
    cluster.sh("md5sum -c sums");
}

#[test]
fn a_node_that_starts_from_an_old_copy_of_its_folder_learns_again() {
    let (mut cluster, data) = (Cluster::with_layout(3, ""), noise(2, MIB));
    cluster.put("f", &noise(1, MIB));
    cluster.freeze("node2");
    cluster.sh("cp -a c/node2/data old");
    cluster.signal("node2", Signal::CONT);
    cluster.put("f", &data);
    cluster.await_health();
    // Nothing shows that a witness has heard the last report, but this is many times what that takes.
    std::thread::sleep(std::time::Duration::from_secs(3));
    cluster.kill(&cluster.nodes.clone());
    cluster.sh("rm -r c/node2/data; mv old c/node2/data");
    cluster.start_nodes(&cluster.nodes.clone());
    eventually("it has noticed", || cluster.log("node2").contains("older than it once was"));
    cluster.await_health();
    cluster.kill(&["node1"]);
    assert!(fs::read(cluster.mount("a").join("f")).unwrap() == data);
}

#[test]
fn a_node_whose_disk_has_no_room_at_all_waits_for_some() {
    let sandbox = Sandbox::new().in_memory();
    sandbox.sh("$CASFS init c --node 127.0.0.1:7001; mkdir c/node1/data; mount -t tmpfs -o size=64m none c/node1/data
        export CASFS_CONFIG=c/admin.toml
        ! cat /dev/zero >c/node1/data/filler 2>/dev/null
        $CASFS node c/node1 2>log &
        until grep -q 'until its disk has room' log; do sleep 0.1; done
        rm c/node1/data/filler; $CASFS status --wait-healthy 120; kill $!; wait $!");
}

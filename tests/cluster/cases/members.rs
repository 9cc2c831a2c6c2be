//! `casfs cluster`, and data folders that are not what they claim.

use std::fs;

use crate::harness::{Cluster, MIB, noise, of_node};

#[test]
fn a_cluster_grows_and_shrinks_by_one_node_while_it_is_written_to() {
    let mut cluster = Cluster::start();
    let (a, data) = (cluster.mount_with("a", "cache=1M"), noise(1, 20_000));
    // Placement is by runs of 4 MiB, so sparse files spread over many groups.
    let write = |name: &str| {
        let file = fs::File::create(a.join(name)).unwrap();
        (0..700).for_each(|run| std::os::unix::fs::FileExt::write_all_at(&file, &data, run << 22).unwrap());
        file.sync_all().unwrap();
    };
    write("before");
    let before = cluster.await_health();
    let said = cluster.change("add 127.0.0.1:7007,zone=attic", Some("node7"));
    assert!(said.contains("Move about 15%") && said.contains("casfs node"), "{said}");
    let after = cluster.await_health();
    let restored = |status, node: &str| of_node(status, node, "restored_elements");
    assert!(cluster.nodes.iter().all(|node| restored(&after, node) == restored(&before, node)), "{after}");
    assert!(
        (540..660).contains(&(of_node(&after, "node7", "element_bytes") / 5000)),
        "a seventh of 4200 elements: {after}"
    );
    assert_eq!(after["nodes"][6]["zone"], "attic");

    let leader = cluster.leader();
    cluster.change(&format!("remove {leader}"), None);
    write("during");
    assert!(cluster.wait(&leader).success(), "it stops by itself");
    cluster.await_health();
    assert_eq!((cluster.voters().len(), cluster.epoch()), (5, 0));
    let (check, intact) = cluster.admin_json("check");
    assert!(intact && check["blocks"] == 1400 && check["degraded_blocks"] == 0, "{check}");
    let b = cluster.mount("b");
    for (name, run) in (0..700).flat_map(|run| [("before", run), ("during", run)]) {
        let mut got = vec![0; data.len()];
        std::os::unix::fs::FileExt::read_exact_at(
            &fs::File::open(b.join(name)).unwrap(),
            &mut got,
            run << 22,
        )
        .unwrap();
        assert!(got == data, "{name}, run {run}");
    }
    cluster.refused(&format!("$CASFS node c/{leader}"), &["has been removed"]);
}

#[test]
fn two_of_six_are_lost_for_good_and_rebuilt() {
    let mut cluster = Cluster::start();
    let data = noise(1, 24 * MIB + 5);
    cluster.put("f", &data);
    cluster.await_health();
    cluster.sh("cp c/client.toml old-client.toml");
    cluster.kill(&["node1", "node2"]);
    cluster.sh("rm -r c/node1 c/node2/data");
    assert!(fs::read(cluster.mount("a").join("f")).unwrap() == data);
    cluster.refused("$CASFS node c/node2", &["wiped", "casfs cluster replace node2"]);

    let said = cluster.change("replace node1 --with 127.0.0.1:7001", Some("node7"));
    assert!(said.contains("Give up node1"), "{said}");
    cluster.change("replace node2 --with localhost:7008", Some("node8"));
    fs::write(cluster.path("a/g"), &data).unwrap();
    cluster.await_health();
    cluster.kill(&["node3", "node4"]);
    cluster.sh("grep -q '^node8 = ' c/client.toml; if grep '^node2 = ' c/admin.toml; then false; fi; cp old-client.toml c/client.toml");
    let b = cluster.mount("b");
    assert!(["f", "g"].iter().all(|name| fs::read(b.join(name)).unwrap() == data));
}

#[test]
fn a_change_that_is_refused_or_not_confirmed_changes_nothing() {
    let cluster = Cluster::with_layout(3, "");
    let before = cluster.sh("cat c/*.toml; ls -R c | grep -v log");
    for (words, said) in [
        ("remove node2 --yes", &["needs 3 nodes", "replace"][..]),
        ("remove node9 --yes", &["node9 is not in the cluster"]),
        ("remove 3 --yes", &["such as node3"]),
        ("add 127.0.0.1:7002 --out new --yes", &["node2 has that address"]),
        ("add nowhere --out new --yes", &["has no port"]),
        ("add h:1,rack=2 --out new --yes", &["zone=rack1"]),
        ("add 127.0.0.1:7009 --out c/node1 --yes", &["in the way"]),
        ("add 127.0.0.1:7009 --out new", &["nothing was changed", "--yes"]),
    ] {
        cluster.refused(&format!("$CASFS cluster {words} --config c/admin.toml"), said);
    }
    cluster.refused("$CASFS cluster remove node2 --yes --config c/client.toml", &["admin.toml"]);
    assert_eq!(cluster.sh("test ! -e new; cat c/*.toml; ls -R c | grep -v log"), before);
    assert_eq!(cluster.status()["nodes"].as_array().unwrap().len(), 3);
}

#[test]
fn a_foreign_or_partly_wiped_data_folder_is_refused() {
    let mut cluster = Cluster::with_layout(3, "");
    cluster.put("f", b"kept");
    cluster.kill(&cluster.nodes.clone());
    cluster.sh("$CASFS init other --node 127.0.0.1:7001 --node 127.0.0.1:7002 --node 127.0.0.1:7003");
    for (folder, spoil, said) in [
        ("other/node1", "true", "another cluster"),
        ("c/node2", "true", "the data of node1"),
        ("c/node1", "rm x/data/elements*", "wiped"),
    ] {
        cluster.sh(&format!("rm -rf x; mkdir x; cp -r {folder}/node.toml c/node1/data x; {spoil}"));
        cluster.refused("$CASFS node x", &[said]);
    }
    cluster.start_nodes(&cluster.nodes.clone());
    assert_eq!(fs::read(cluster.mount("a").join("f")).unwrap(), b"kept");
}

#[test]
fn accepting_the_loss_of_three_of_nine_nodes_returns_the_rest_to_service() {
    let mut cluster = Cluster::with_layout(9, "");
    let (a, data) = (cluster.mount("a"), noise(1, 5 * MIB));
    (0..12).for_each(|number| std::fs::write(a.join(format!("file{number:02}")), &data).unwrap());
    cluster.unmount("a");
    cluster.await_health();
    let voters = cluster.voters();
    let lost: Vec<_> = cluster.nodes.iter().filter(|node| !voters.contains(node)).take(3).cloned().collect();
    cluster.kill(&lost);
    cluster.refused(
        &format!("$CASFS cluster remove {} --yes --config c/admin.toml", lost[0]),
        &["--accept-loss"],
    );
    lost.iter().for_each(|node| _ = cluster.change(&format!("remove {node} --accept-loss"), None));

    let a = cluster.mount("a");
    (0..12).for_each(|number| std::fs::write(a.join(format!("new{number}")), &data).unwrap());
    let (check, is_intact) = cluster.admin_json("check");
    let mut damaged = 0;
    for name in (0..12).map(|number| format!("file{number:02}")) {
        let is_named = check["damaged"].to_string().contains(&name);
        match std::fs::read(a.join(&name)) {
            Ok(read) => assert!(read == data && !is_named, "{name}: {check}"),
            Err(error) => {
                assert!(error.raw_os_error() == Some(libc::EIO) && is_named, "{name}: {error}; {check}");
                std::fs::remove_file(a.join(name)).unwrap();
                damaged += 1;
            }
        }
    }
    assert!(!is_intact && (1..12).contains(&damaged), "{damaged} files were lost");
    cluster.await_health();
}

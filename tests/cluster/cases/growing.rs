//! Follows the guide from one machine to a cluster, to other addresses, and to new keys.

use std::time::Duration;

use crate::harness::churn::Churn;
use crate::harness::{Cluster, eventually};

#[test]
fn one_node_grows_to_three_and_to_six_under_load_and_then_loses_two() {
    let mut cluster = Cluster::with_layout(1, "");
    let mounts = [cluster.mount("a"), cluster.mount("b")];
    cluster.sh("head -c 30M /dev/urandom >data; cp data a/f; cp a/f a/clone");
    cluster.admin("snapshot create old");
    cluster.sh("rm a/f");
    let mut churn = Churn::start(&mounts, 1, Duration::from_millis(20));
    cluster.refused("$CASFS cluster layout --width 3 --config c/admin.toml", &["number of nodes"]);
    for (numbers, k) in [(2..=3, 1), (4..=6, 4)] {
        for number in numbers.clone() {
            let said = cluster.change(&format!("add 127.0.0.1:700{number}"), Some(&format!("node{number}")));
            assert!(said.contains("no redundancy") && said.contains("casfs cluster layout"), "{said}");
        }
        assert!(cluster.change("layout", None).contains(&format!("To N={}, k={k}", numbers.end())));
        assert_eq!(cluster.await_health()["layout"]["k"], k);
        churn.await_progress();
    }
    churn.stop();
    cluster.sh("sync a b");
    assert_eq!((cluster.await_health()["can_lose"].as_i64(), cluster.epoch()), (Some(2), 0));
    cluster.kill(&["node1", "node2"]);
    cluster.change("replace node1 --with 127.0.0.1:7007", Some("node7"));
    cluster.change("replace node2 --with 127.0.0.1:7008", Some("node8"));
    assert!(churn.verify(&cluster.mount("fresh")) > 0);
    cluster.sh("cmp data fresh/.snapshot/old/f; cmp data fresh/clone");
}

#[test]
fn a_limit_bounds_a_node_and_a_layout_that_does_not_fit_is_refused() {
    let addresses = [1, 2, 3, 4].map(|number| format!("127.0.0.1:700{number},limit=0.25G"));
    let mut cluster = Cluster::at(crate::harness::Sandbox::new().in_memory(), &addresses, "");
    cluster.mount("a");
    cluster.refused("$CASFS bench a --size 100T", &["100", "TiB", "free"]);
    cluster.refused("cat /dev/zero >a/f", &["No space left"]);
    cluster.sh("sync a/f; test $(stat -c %s a/f) -gt 200000000; test $(du -sm c/node1 | cut -f1) -le 256");
    cluster.refused("$CASFS cluster layout --k 1 --yes --config c/admin.toml", &["does not fit"]);
}

#[test]
fn writes_during_a_change_leave_it_the_room_that_it_needs() {
    let addresses = [1, 2, 3].map(|number| format!("127.0.0.1:700{number},limit=256M"));
    let mut cluster = Cluster::at(crate::harness::Sandbox::new().in_memory(), &addresses, "--tolerate 0");
    cluster.mount("a");
    cluster.sh("head -c 120M /dev/urandom >a/f; sync a/f");
    // The change waits for this node.
    cluster.kill(&["node3"]);
    cluster.change("layout", None);
    eventually("the mount has heard", || {
        cluster.sh("df --output=avail -BM a | tr -dc 0-9").parse::<u32>().unwrap() < 90
    });
    cluster.start_nodes(&["node3"]);
    cluster.refused("cat /dev/zero >a/more", &["No space left"]);
    assert_eq!(cluster.await_health()["layout"]["k"], 1);
}

#[test]
fn a_change_that_no_longer_fits_says_so_and_can_be_turned_around() {
    let mut cluster = Cluster::with_layout(3, "--tolerate 0");
    cluster.put("f", &crate::harness::noise(1, 240 << 20));
    cluster.kill(&["node3"]);
    cluster.change("layout", None);
    cluster.sh("sed -i 's/^.node.$/&\\nlimit = \"256M\"/' c/node3/node.toml");
    cluster.start_nodes(&["node3"]);
    eventually("it says so", || {
        cluster.status()["problems"].to_string().contains("node3 has too little room")
    });
    cluster.change("layout --tolerate 0", None);
    assert_eq!(cluster.await_health()["layout"]["k"], 3);
}

#[test]
fn addresses_change_under_a_running_mount_and_all_at_once() {
    let mut cluster = Cluster::with_layout(3, "");
    cluster.mount("a");
    cluster.sh("cp c/client.toml old.toml; echo one >a/f");
    for number in 1..=3 {
        let node = format!("node{number}");
        cluster.kill(&[&node]);
        cluster.sh(&format!("sed -i '/^listen/s/700/710/' c/{node}/node.toml"));
        cluster.start_nodes(&[&node]);
        cluster.change(&format!("set {node} --address 127.0.0.1:710{number}"), None);
        cluster.await_health();
        cluster.sh("echo more >>a/f; sync a");
    }
    cluster.sh("test $(grep -c :710 c/client.toml) = 3");
    cluster.sh("sed '/^node[12] /s/:710/:700/' c/admin.toml >stale.toml; $CASFS status --config stale.toml --wait-healthy 100; $CASFS status --config stale.toml");
    cluster.unmount("a");
    // The second move is back to addresses that the cluster knows as out of date.
    for ports in [720, 700] {
        cluster.kill(&cluster.nodes.clone());
        cluster.sh(&format!("sed -i 's/:7[012]0/:{ports}/' c/*.toml c/node*/node.toml"));
        cluster.start_nodes(&cluster.nodes.clone());
        for number in 1..=3 {
            cluster.change(&format!("set node{number} --address 127.0.0.1:{ports}{number}"), None);
        }
        cluster.await_health();
    }
    cluster.mount("b");
    assert_eq!(cluster.sh("wc -l <b/f"), "4\n");
}

#[test]
fn a_mistyped_add_or_replace_is_called_off() {
    let cluster_of = |cluster: &Cluster| cluster.await_health()["nodes"].as_array().unwrap().len();
    let mut cluster = Cluster::with_layout(3, "");
    cluster
        .refused("$CASFS cluster cancel node1 --yes --config c/admin.toml", &["neither added nor removed"]);
    cluster.change("add 127.0.0.1:9 --out typo", None);
    cluster.change("layout", None);
    cluster.refused("$CASFS cluster cancel node4 --yes --config c/admin.toml", &["N=4", "turn it around"]);
    cluster.change("layout --width 3", None);
    cluster.change("cancel node4", None);
    assert_eq!(cluster_of(&cluster), 3);
    for (folder, name) in [("first", "node2"), ("second", "node6")] {
        cluster.change(&format!("replace node2 --with 127.0.0.1:9 --out {folder}"), None);
        assert!(cluster.change(&format!("cancel {name}"), None).contains("Keep node2"));
        assert_eq!(cluster_of(&cluster), 3);
    }
}

#[test]
fn a_node_that_stays_down_is_healed_around() {
    let mut cluster = Cluster::with_layout(4, "--width 3");
    cluster.put("f", &crate::harness::noise(1, 20 << 20));
    assert_eq!(cluster.admin_json("cluster heal").0["heal_after_seconds"], 1800);
    cluster.admin("cluster heal --after 5s");
    cluster.kill(&["node4"]);
    eventually("only its absence is left", || {
        let problems = cluster.status()["problems"].clone();
        problems[1].is_null() && problems[0].as_str().unwrap().contains("taken over")
    });
    cluster.start_nodes(&["node4"]);
    assert!(cluster.await_health()["nodes"][3]["share"].as_f64() > Some(0.2));
}

#[test]
fn a_lost_admin_key_is_made_anew_and_the_old_keys_are_shut_out() {
    let mut cluster = Cluster::with_layout(3, "");
    let id = cluster.status()["cluster"].clone();
    cluster.mount("a");
    cluster.sh("mv c/admin.toml leaked.toml; cp c/client.toml old.toml; echo kept >a/f");
    let plan = cluster.sh("$CASFS key recover --out c c/node1 || true");
    assert!(plan.contains("majority") && plan.contains("node2, node3"), "{plan}");
    cluster.sh("$CASFS key recover --out c --yes c/node?");
    for node in cluster.nodes.clone() {
        cluster.kill(&[&node]);
        cluster.start_nodes(&[&node]);
        cluster.sh("$CASFS status --config leaked.toml --wait-healthy 100; echo more >>a/f; sync a");
    }
    assert_eq!(cluster.await_health()["cluster"], id);
    assert!(cluster.change("add 127.0.0.1:7004", Some("node4")).contains("cannot reach the new node"));
    cluster.nodes.push("node4".into());
    eventually("the mount that cannot reach it is named", || {
        cluster.sh("head -c 20M /dev/zero >a/g");
        cluster.status()["broken_paths"].to_string().contains("node4")
    });
    cluster.await_health();
    cluster.unmount("a");

    // The recovered file leaks too. One node is missed, and the run for it forgets the flag.
    cluster
        .refused("$CASFS key recover --out c --shut-out --yes c/node?", &["would stay valid", "new --out"]);
    cluster.sh("cp c/admin.toml second.toml; $CASFS key recover --out new --shut-out --yes c/node{1,2,4}
        $CASFS key recover --out new --yes c/node3; cp new/*.toml c");
    cluster.refused("$CASFS key recover --out new --shut-out --yes c/node?", &["would stay valid"]);
    cluster.kill(&cluster.nodes.clone());
    cluster.start_nodes(&cluster.nodes.clone());
    assert_eq!(cluster.await_health()["cluster"], id);
    // Even one who trusts the new authority gets nowhere with what the old one has signed.
    cluster.sh("python3 -c \"import re; t = open('c/client.toml').read(); a = re.search(r'authority = (.{3}).*?\\1', t, re.S)[0]
print(open('leaked.toml').read().replace('-----END CERTIFICATE-----', '-----END CERTIFICATE-----' + a[15:-3], 1))\" >patched.toml");
    for command in [
        "status --config leaked.toml",
        "status --config second.toml",
        "status --config patched.toml",
        "mount old.toml a",
    ] {
        cluster.refused(&format!("$CASFS {command}"), &["node"]);
    }
    cluster.admin("key issue laptop --out laptop.toml");
    cluster.mount("b");
    cluster.sh("grep kept b/f");
}

#[test]
fn no_later_recovery_brings_back_a_key_that_was_shut_out() {
    let cluster = Cluster::with_layout(3, "");
    cluster.sh("mkdir n; for i in 1 2 3; do cp c/node$i/node.toml n/$i.toml; done
        $CASFS key recover --out plain --yes n/*; $CASFS key recover --out leaked --shut-out --yes n/*
        $CASFS key recover --out current --shut-out --yes n/{1,2}.toml; cp -r n before");
    for flags in ["--out plain", "--out leaked", "--out leaked --shut-out"] {
        cluster.refused(&format!("$CASFS key recover {flags} --yes n/*"), &["node1", "another recovery"]);
    }
    cluster.refused("$CASFS key recover --out later --yes n/*", &["node3", "was missed", "--shut-out"]);
    cluster.sh("diff -r n before; test ! -e later
        $CASFS key recover --out next --yes n/{1,2}.toml");
    cluster.refused("$CASFS key recover --out next --yes n/3.toml", &["node3", "was missed"]);
    // The third node has missed two runs by now.
    cluster.sh("$CASFS key recover --out last --shut-out --yes n/{1,2}.toml
        $CASFS key recover --out last --yes n/3.toml; $CASFS key recover --out later --yes n/*");
}

//! Links that are slow or closed one way, and name servers that do not answer.

use std::net::UdpSocket;
use std::time::Duration;

use serde_json::json;

use crate::harness::lan::Lan;
use crate::harness::{Cluster, MIB, Sandbox, eventually, noise, succeed};

/// Four nodes and the mounts `near` and `far`, each on a host of its own.
fn on_a_lan() -> (Cluster, Lan) {
    let here = Sandbox::new().in_memory();
    let (mut lan, names) = (Lan::new(&here), ["node1", "node2", "node3", "node4", "near", "far"]);
    (1..).zip(names).for_each(|(number, name)| lan.plug_in(&here, name, number));
    let addresses: Vec<_> = names[..4].iter().map(|node| format!("{}:7000", lan.address(node))).collect();
    let mut cluster = Cluster::at(here, &addresses, "");
    for mount in ["near", "far"] {
        cluster.mount_with(mount, "timeout=60");
    }
    (cluster, lan)
}

#[test]
fn a_leader_whose_port_is_closed_makes_way_and_status_names_it() {
    let (cluster, _lan) = on_a_lan();
    let leader = cluster.leader();
    let nft = |rules| succeed(cluster.command_on(&leader, "nft").arg(rules));
    nft(
        "add table ip t; add chain ip t i { type filter hook input priority 0; }; add rule ip t i udp dport 7000 counter drop",
    );
    cluster.sh("echo x | dd of=near/f conv=fsync status=none; grep -q x far/f");
    assert_ne!(cluster.leader(), leader);
    let is_named = || {
        cluster.status()["broken_paths"]
            .as_array()
            .is_some_and(|paths| paths.iter().any(|path| path["to"] == *leader))
    };
    eventually("status names the path", is_named);
    assert!(!nft("list table ip t").contains("packets 0 "));
    nft("delete table ip t");
    cluster.await_health();
    // A mount finds that out with its next probe, and tells the leader with its next renewal.
    eventually("the idle mounts reach the node again", || cluster.status()["broken_paths"] == json!([]));
}

#[test]
fn a_mount_that_cannot_reach_the_leader_works_through_another_node_and_status_names_it() {
    let (cluster, lan) = on_a_lan();
    let filter = lan.filter(&cluster, &["far".into()], &[cluster.leader()], 100);
    let leader = cluster.leader();
    cluster.sh("echo x | dd of=far/f conv=fsync status=none; grep -q x near/f");
    let paths = || cluster.status()["broken_paths"].clone();
    eventually("status names the path", || paths()[0]["to"] == *leader && paths()[0]["from"] == "mount 2");
    filter.lift(&cluster);
    eventually("the mount has found the direct way again", || paths() == json!([]));
}

#[test]
fn a_writer_behind_a_slow_link_keeps_its_leases() {
    let (cluster, lan) = on_a_lan();
    let shape = "root tbf rate 20mbit burst 64kb latency 30ms";
    succeed(cluster.command_on("far", "sh").args(["-ec", &format!("tc qdisc add dev eth0 {shape}")]));
    cluster.sh(&format!("tc qdisc add dev port{} {shape}", lan.number("far")));
    std::fs::write(cluster.path("source"), noise(1, 40 * MIB)).unwrap();
    let mut copy = cluster.command("cp").args(["source", "far/f"]).spawn().unwrap();
    std::thread::sleep(Duration::from_secs(3));
    // This recalls the file's lease, so the writer is expelled if its renewals do not get through.
    cluster.sh("ls -l near");
    assert!(copy.wait().unwrap().success());
    cluster.sh("cmp source near/f");
    assert_eq!(cluster.epoch(), 0);
    let statistics = succeed(cluster.command_on("far", "tc").args(["-s", "qdisc"]));
    assert!(
        statistics.contains("tbf")
            && !statistics
                .lines()
                .filter(|line| line.contains("overlimits"))
                .all(|line| line.contains("overlimits 0 ")),
        "{statistics}"
    );
}

/// Answers every question for an IPv4 address with 127.0.0.1, and any other with nothing.
fn serve_names(socket: &UdpSocket) {
    let mut query = [0; 512];
    while let Ok((len, asker)) = socket.recv_from(&mut query) {
        let mut answer = query[..len].to_vec();
        answer[2..4].copy_from_slice(&[0x81, 0x80]);
        if answer.ends_with(&[0, 1, 0, 1]) {
            answer[7] = 1;
            answer.extend([0xc0, 12, 0, 1, 0, 1, 0, 0, 0, 60, 0, 4, 127, 0, 0, 1]);
        }
        socket.send_to(&answer, asker).unwrap();
    }
}

#[test]
fn a_silent_first_name_server_only_delays_connections() {
    let here = Sandbox::new().in_memory();
    let [silent, working] = ["127.0.0.2:53", "127.0.0.3:53"].map(|address| UdpSocket::bind(address).unwrap());
    working.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
    std::thread::spawn(move || serve_names(&working));
    here.sh("printf 'nameserver 127.0.0.2\\nnameserver 127.0.0.3\\n' >resolv.conf; mount --bind resolv.conf /etc/resolv.conf
        $CASFS init c --node nodes.test:7001; $CASFS up mnt --dir c; echo x >mnt/f; sync mnt
        $CASFS status --config c/admin.toml --wait-healthy 60; $CASFS key list --config c/admin.toml");
    silent.set_nonblocking(true).unwrap();
    assert!(silent.recv_from(&mut [0; 512]).is_ok(), "nobody asked the silent server");
}

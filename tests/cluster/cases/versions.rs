//! What was stored opens, and a peer of another version is named as such.

use std::net::UdpSocket;

use bytes::Bytes;
use casfs_net::{Incoming, Listener};

use crate::harness::Sandbox;
use crate::harness::keys::keys;

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");

#[test]
fn every_stored_cluster_opens_whole() {
    let archives = std::fs::read_dir(FIXTURES).unwrap().map(|entry| entry.unwrap().path());
    let archives: Vec<_> = archives.filter(|path| path.to_string_lossy().ends_with(".tar.gz")).collect();
    assert!(!archives.is_empty());
    for archive in archives {
        let here = Sandbox::new();
        here.sh(&format!("tar xf '{}'; $CASFS up mnt --dir c", archive.display()));
        assert_eq!(here.sh(&format!("'{FIXTURES}/describe' mnt")), here.sh("cat contents"));
        here.sh("export CASFS_CONFIG=c/admin.toml; $CASFS status --wait-healthy 300; $CASFS check
            mkdir ro; $CASFS mount reader.toml ro; echo new >mnt/new; cmp mnt/new ro/new");
        here.refused("mkdir no; $CASFS mount revoked.toml no", &["revoked"]);
        here.sh("$CASFS down --dir c");
    }
}

#[test]
fn a_node_that_speaks_a_later_protocol_is_named_with_the_way_out() {
    let here = Sandbox::new();
    here.sh("$CASFS init c --node 127.0.0.1:7001; mkdir mnt");
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
    let (keys, socket) = (keys(&here, "c/node1/node.toml"), UdpSocket::bind("127.0.0.1:7001").unwrap());
    runtime.spawn(async move {
        let mut listener = Listener::new(&keys, socket).unwrap();
        while let Some((_, mut stream)) = listener.accept().await {
            let _ = stream.receiver.0.receive().await;
            let _ = stream.sender.0.send(vec![Bytes::from_static(b"\x02\0\0\0\0\0\0\0\0")]).await;
        }
    });
    for command in ["mount c/client.toml mnt", "status --config c/admin.toml"] {
        here.refused(
            &format!("$CASFS {command}"),
            &["node1", "version 2", "version 1", "upgrade casfs here"],
        );
    }
}

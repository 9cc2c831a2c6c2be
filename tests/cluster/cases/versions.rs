//! What a release has stored opens and can be upgraded, what it offered is still there, and a peer of another
//! version is named as such.

use std::collections::BTreeSet;
use std::net::UdpSocket;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use casfs_codec::frame;
use casfs_net::{Incoming, Listener};
use casfs_protocol::wire::Call;
use rustls::pki_types::pem::PemObject;
use serde_json::{Value, json};

use crate::harness::keys::{keys, table};
use crate::harness::suites::{SUITES, reads_come_from_pages};
use crate::harness::{Cluster, DESCRIBE, Sandbox};

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");

/// There is at least one.
fn fixtures(prefix: &str) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(FIXTURES).unwrap().map(Result::unwrap);
    let named = entries.filter(|entry| entry.file_name().to_string_lossy().starts_with(prefix));
    let paths: Vec<_> = named.map(|entry| entry.path()).collect();
    assert!(!paths.is_empty());
    paths
}

fn runtime() -> tokio::runtime::Runtime {
    tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap()
}

/// The version of the frame with which node1 answers a program that knows only level 1.
fn version_told_to_level_one(here: &Sandbox) -> u8 {
    let keys = table(here, "c/client.toml");
    let pem = |field: &str| keys[field].as_str().unwrap().as_bytes();
    let mut roots = rustls::RootCertStore::empty();
    roots.add(PemObject::from_pem_slice(pem("authority")).unwrap()).unwrap();
    let certificate = PemObject::from_pem_slice(pem("certificate")).unwrap();
    #[allow(deprecated, reason = "it is the provider that the product uses")]
    let provider = rustls::crypto::ring::default_provider();
    let mut tls = rustls::ClientConfig::builder_with_provider(provider.into())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots)
        .with_client_auth_cert(vec![certificate], PemObject::from_pem_slice(pem("private_key")).unwrap())
        .unwrap();
    tls.alpn_protocols = vec![b"casfs".to_vec()];
    let config =
        quinn::ClientConfig::new(Arc::new(quinn::crypto::rustls::QuicClientConfig::try_from(tls).unwrap()));
    runtime().block_on(async {
        let endpoint = quinn::Endpoint::client("127.0.0.1:0".parse().unwrap()).unwrap();
        let connecting = endpoint.connect_with(config, "127.0.0.1:7001".parse().unwrap(), "node1.casfs");
        let (mut send, mut receive) = connecting.unwrap().await.unwrap().open_bi().await.unwrap();
        send.write_all(&frame::encode(Call::Leader).unwrap().concat()).await.unwrap();
        receive.read_to_end(1 << 16).await.unwrap()[0]
    })
}

#[test]
fn a_stored_cluster_of_level_one_opens_whole_and_is_whole_after_its_upgrade() {
    for archive in fixtures("format-1") {
        let here = Sandbox::new();
        let admin = |script: &str| here.sh(&format!("export CASFS_CONFIG=c/admin.toml; {script}"));
        let json = |script: &str| serde_json::from_str::<Value>(&admin(script)).unwrap();
        let assert_whole = || {
            assert_eq!(here.sh(&format!("'{FIXTURES}/describe' mnt")), here.sh("cat contents"));
            admin("$CASFS status --wait-healthy 300; $CASFS check");
            here.refused("mkdir -p no; $CASFS mount revoked.toml no", &["revoked"]);
        };
        let formats = || here.sh("grep -h ^format c/node*/node.toml | uniq");

        let up = here
            .sh(&format!("tar xf '{}'; cp -r c/node1/node.toml .; $CASFS up mnt --dir c", archive.display()));
        assert!(up.contains("at level 1") && up.contains("casfs cluster upgrade --config"), "{up}");
        assert_whole();
        let status = json("$CASFS status --json --wait-healthy 300");
        assert_eq!(
            [&status["level"], &status["clients"][0]["version"]],
            [&json!(1), &json!(env!("CARGO_PKG_VERSION"))]
        );
        assert!(status["next_step"].as_str().unwrap().contains("casfs cluster upgrade"), "{status}");
        here.refused("$CASFS cluster upgrade --config c/admin.toml", &["nothing was changed", "--yes"]);
        assert_eq!((formats(), version_told_to_level_one(&here)), ("format = 1\n".into(), 1));

        for words in ["snapshot create early", "quota set / --files 1"] {
            here.refused(
                &format!("$CASFS {words} --config c/admin.toml"),
                &["level 2", "casfs cluster upgrade"],
            );
        }

        let report = json("$CASFS cluster upgrade --yes --json");
        assert_eq!([&report["previous_level"], &report["level"]], [1, 2]);
        assert_eq!((formats(), version_told_to_level_one(&here)), ("format = 2\n".into(), 2));
        here.sh("sed 's/^format = 1/format = 2/' node.toml | cmp - c/node1/node.toml");
        assert_whole();
        assert!(admin("$CASFS cluster upgrade").contains("already"));

        assert!(!here.sh("$CASFS down --dir c; $CASFS up mnt --dir c").contains("level"));
        assert_whole();
        assert_eq!(json("$CASFS status --json")["next_step"], Value::Null);
        here.sh("mkdir ro; $CASFS mount reader.toml ro -o page_cache; echo new >mnt/new; cmp mnt/new ro/new");
        // Release 0.1 has promised reads that are atomic beyond a page.
        assert_eq!(["mnt/new", "ro/new"].map(|file| reads_come_from_pages(&here, file, "0")), [false, true]);
        let before = here.sh(&format!("{DESCRIBE} mnt"));
        admin(
            "$CASFS quota set / --size 100TiB; $CASFS snapshot create old; find mnt -mindepth 1 -delete
                $CASFS clone mnt/.snapshot/old mnt/back; $CASFS snapshot delete old --yes; $CASFS check",
        );
        assert_eq!(here.sh(&format!("{DESCRIBE} mnt/back")), before);
        here.sh("$CASFS down --dir c");
    }
}

#[test]
fn a_stored_cluster_of_level_two_opens_with_its_snapshot_clone_quota_and_layout() {
    let here = Sandbox::new();
    let admin = |script: &str| here.sh(&format!("export CASFS_CONFIG=c/admin.toml; {script}"));
    let up = here.sh(&format!("tar xf '{FIXTURES}/format-2.tar.gz'; $CASFS up mnt --dir c"));
    assert!(up.contains("N=3"), "{up}");
    // Inode numbers in a snapshot are each mount's own.
    let in_snapshot = || here.sh(&format!("'{FIXTURES}/describe' mnt/.snapshot/first | cut -d' ' -f1-7,9-"));
    assert_eq!(here.sh(&format!("'{FIXTURES}/describe' mnt")), here.sh("cat contents"));
    assert_eq!(in_snapshot(), here.sh("cat contents-of-first"));
    admin("$CASFS status --wait-healthy 300; $CASFS check; $CASFS cluster heal --json | grep 7200");
    here.refused("mkdir no; $CASFS mount revoked.toml no", &["revoked"]);
    here.refused("rm mnt/many/99", &["not permitted"]);
    here.sh("mkdir mnt/dir/full; seq -f mnt/dir/full/%g 900 | xargs touch");
    assert!(here.sh("seq -f mnt/dir/%g 100 | xargs touch 2>&1 || true").contains("quota exceeded"));

    // The clone shares its blocks with both of the others.
    here.sh("echo changed | dd of=mnt/dir/blocks conv=notrunc; rm -r mnt/dir mnt/hard");
    assert_eq!(in_snapshot(), here.sh("cat contents-of-first"));
    admin("$CASFS snapshot delete first --yes; $CASFS check; $CASFS down --dir c; $CASFS up mnt --dir c");
    here.sh("seq 50000 | cmp - mnt/clone/blocks; $CASFS down --dir c");
}

#[test]
fn an_upgrade_names_a_node_that_is_down_and_a_new_node_gets_its_clusters_level() {
    let mut cluster = Cluster::with_layout(4, "");
    assert_eq!(cluster.status()["level"], 2);
    cluster.kill(&cluster.nodes.clone());
    cluster.sh("rm -r c/node*/data; sed -i 's/^format = 2/format = 1/' c/node*/node.toml");
    cluster.start_nodes(&cluster.nodes.clone());
    assert_eq!(cluster.await_health()["level"], 1);

    cluster.change("add 127.0.0.1:7005 --out c/node5", None);
    let (report, succeeded) = cluster.admin_json("cluster upgrade --yes");
    assert!(!succeeded && report["level"] == 1 && report["blocking_nodes"] == json!(["node5"]), "{report}");
    assert_eq!(cluster.sh("grep -h ^format c/node*/node.toml | uniq"), "format = 1\n");

    cluster.start_nodes(&["node5"]);
    cluster.await_health();
    assert!(cluster.admin_json("cluster upgrade --yes").1);
    cluster.change("add 127.0.0.1:7006 --out c/node6", None);
    assert_eq!(cluster.sh("grep -h ^format c/node*/node.toml | uniq"), "format = 2\n");
}

#[test]
fn every_flag_exit_code_json_field_and_metric_of_each_release_is_still_there() {
    let present = Sandbox::new().in_memory().sh(&format!("python3 {SUITES}/interface.py $CASFS"));
    let present: BTreeSet<_> = present.lines().collect();
    for release in fixtures("interface-") {
        let promised = std::fs::read_to_string(&release).unwrap();
        let gone: Vec<_> = promised.lines().filter(|fact| !present.contains(fact)).collect();
        assert!(!promised.is_empty() && gone.is_empty(), "{}: {gone:#?}", release.display());
    }
}

#[test]
fn a_node_that_speaks_a_later_protocol_is_named_with_the_way_out() {
    let here = Sandbox::new();
    here.sh("$CASFS init c --node 127.0.0.1:7001; mkdir mnt");
    let runtime = runtime();
    let (keys, socket) = (keys(&here, "c/node1/node.toml"), UdpSocket::bind("127.0.0.1:7001").unwrap());
    runtime.spawn(async move {
        let mut listener = Listener::new(&keys, socket).unwrap();
        while let Some((_, mut stream)) = listener.accept().await {
            let _ = stream.receiver.0.receive().await;
            let _ = stream.sender.0.send(vec![Bytes::from_static(b"\x03\0\0\0\0\0\0\0\0")]).await;
        }
    });
    for command in ["mount c/client.toml mnt", "status --config c/admin.toml"] {
        here.refused(
            &format!("$CASFS {command}"),
            &["node1", "version 3", "version 2", "upgrade casfs here"],
        );
    }
}

//! What a key may do, and what a bad frame may not.

use std::collections::BTreeMap;
use std::net::UdpSocket;
use std::sync::Arc;

use bytes::Bytes;
use casfs_net::{Dialer, Keys, Listener, NetError, Transport};
use casfs_protocol::namespace::{Change, Name, Op};
use casfs_protocol::register::{Element, Request, Slot, Tag};
use casfs_protocol::session::{Batch, BatchNumber, ToClient, ToLeader};
use casfs_protocol::wire::{Answer, Call, Settled};
use casfs_protocol::{BlockId, ClientId, Epoch, Inode, MemberChange, NodeId, ObjectId};

use crate::harness::keys::{keys, table};
use crate::harness::{Cluster, eventually};

const NODE: NodeId = NodeId(1);
const BLOCK: BlockId = BlockId { object: ObjectId { creator: ClientId(1), counter: 1 }, index: 0 };

fn dial(keys: &Keys, address: &str) -> Arc<dyn Transport> {
    Arc::new(Dialer::new(keys, &BTreeMap::from([(NODE, address.into())])).unwrap())
}

fn run(test: impl Future<Output = ()>) {
    tokio::runtime::Builder::new_multi_thread()
        .worker_threads(1)
        .enable_all()
        .build()
        .unwrap()
        .block_on(test);
}

#[test]
fn each_key_does_only_its_own_work() {
    let cluster = Cluster::with_layout(4, "");
    cluster.sh("$CASFS init other --node 127.0.0.1:7001");
    run(async {
        let [client, admin, node] = ["c/client.toml", "c/admin.toml", "c/node2/node.toml"]
            .map(|file| dial(&keys(&cluster, file), "127.0.0.1:7001"));
        let Ok(Answer::Status(status)) = admin.call(NODE, Call::Status).await else { panic!("no status") };
        let as_mount = |request| Call::Registers {
            client: ClientId(9),
            epoch: Epoch(0),
            revision: status.map.revision,
            requests: vec![(BLOCK, request)],
        };
        let delete = Call::Upkeep { requests: vec![(BLOCK, Request::Delete)] };
        for call in [
            Call::Raft,
            Call::FencedMap,
            Call::Heartbeat(None),
            as_mount(Request::Discard { tag: Tag::INITIAL }),
            delete.clone(),
            as_mount(Request::Delete),
            as_mount(Request::Abandon { tag: Tag::INITIAL }),
            as_mount(Request::Trim { tag: Tag::INITIAL }),
        ] {
            assert_eq!(client.call(NODE, call.clone()).await, Err(NetError::Denied), "{call:?}");
            assert_eq!(admin.call(NODE, call.clone()).await, Err(NetError::Denied), "{call:?}");
        }
        let change = Call::Change(MemberChange { add: None, remove: Some(NODE), up: Default::default() });
        for call in [Call::Status, Call::Scrub { start: true }, Call::Judge(vec![BLOCK]), change.clone()] {
            assert_eq!(client.call(NODE, call.clone()).await, Err(NetError::Denied), "{call:?}");
        }
        assert_eq!(node.call(NODE, change).await, Err(NetError::Denied));
        for other in [&client, &node] {
            assert_eq!(other.call(NODE, Call::Keys(None)).await, Err(NetError::Denied));
        }
        assert!(matches!(client.call(NODE, as_mount(Request::Query)).await, Ok(Answer::Replies(_))));

        assert!(matches!(node.call(NODE, delete).await, Ok(Answer::Replies(_))));

        // This one trusts the node, so it is the node that has to refuse.
        let mut foreign = table(&cluster, "other/client.toml");
        foreign["authority"] = table(&cluster, "c/client.toml")["authority"].clone();
        assert_eq!(
            dial(&foreign.try_into().unwrap(), "127.0.0.1:7001").call(NODE, Call::Leader).await,
            Err(NetError::WrongKey)
        );

        for posing_as_node1 in ["c/client.toml", "c/admin.toml", "c/node2/node.toml"] {
            let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
            let victim = dial(&keys(&cluster, "c/client.toml"), &socket.local_addr().unwrap().to_string());
            let _server = Listener::new(&keys(&cluster, posing_as_node1), socket).unwrap();
            assert_eq!(victim.call(NODE, Call::Leader).await, Err(NetError::WrongKey), "{posing_as_node1}");
        }
    });
}

#[test]
fn a_peer_without_a_key_gets_nothing() {
    let cluster = Cluster::with_layout(1, "");
    run(async {
        let authority = table(&cluster, "c/client.toml")["authority"].as_str().unwrap().to_owned();
        let mut roots = rustls::RootCertStore::empty();
        roots.add(rustls::pki_types::pem::PemObject::from_pem_slice(authority.as_bytes()).unwrap()).unwrap();
        #[allow(deprecated, reason = "it is the provider that the product uses")]
        let provider = rustls::crypto::ring::default_provider();
        let mut endpoint = quinn::Endpoint::client("127.0.0.1:0".parse().unwrap()).unwrap();
        let mut tls = rustls::ClientConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(roots)
            .with_no_client_auth();
        tls.alpn_protocols = vec![b"casfs".to_vec()];
        let tls = quinn::crypto::rustls::QuicClientConfig::try_from(tls).unwrap();
        endpoint.set_default_client_config(quinn::ClientConfig::new(Arc::new(tls)));
        // In TLS 1.3 a client finishes its part before the server has judged it.
        let refusal = match endpoint.connect("127.0.0.1:7001".parse().unwrap(), "node1.casfs").unwrap().await
        {
            Ok(connection) => connection.closed().await,
            Err(refusal) => refusal,
        };
        assert_eq!(NetError::from(refusal), NetError::WrongKey);
    });
}

#[test]
fn a_read_only_key_changes_neither_data_nor_names() {
    let mut cluster = Cluster::with_layout(1, "");
    cluster.mount("rw");
    cluster.sh("$CASFS key issue backup --read-only --out ro.toml --config c/admin.toml
        echo data >rw/f; mkdir ro; $CASFS mount ro.toml ro -o rw; cmp ro/f rw/f
        ! touch ro/new 2>error; grep -q Read-only error
        mount -i -o remount,rw ro; ! (echo more >>ro/f) 2>error; grep -q Read-only error");
    let inode = Inode(std::os::unix::fs::MetadataExt::ino(&cluster.path("rw/f").metadata().unwrap()));
    run(async {
        let [reader, admin] =
            ["ro.toml", "c/admin.toml"].map(|file| dial(&keys(&cluster, file), "127.0.0.1:7001"));
        let Ok(Answer::Status(status)) = admin.call(NODE, Call::Status).await else { panic!("no status") };
        let (tag, element) = (
            Tag { counter: 99, ..Tag::INITIAL },
            Element { slot: Slot(0), value_bytes: 1, data: Bytes::from("x").into() },
        );
        for request in [
            Request::PreWrite { tag, element: element.clone() },
            Request::Overwrite { tag, element: element.clone(), after: tag },
            Request::Put { tag, element },
            Request::Finalize { tag },
            Request::FinalizeRead { tag },
            Request::PutMetadata { tag, holders: Default::default() },
        ] {
            let call = Call::Registers {
                client: ClientId(1),
                epoch: Epoch(0),
                revision: status.map.revision,
                requests: vec![(BLOCK, request)],
            };
            assert_eq!(reader.call(NODE, call).await, Err(NetError::Denied));
        }
        let settled = reader.call(NODE, Call::Settle { inode, bytes: 0..9 }).await;
        assert_eq!(settled, Ok(Answer::Settled(Settled::Done)));

        let hello = async |client| {
            let mut stream = reader.begin(NODE, Call::Session).await.unwrap();
            stream.sender.send(ToLeader::Hello { client, attempt: 99, label: String::new() }).await.unwrap();
            stream.receiver.receive::<ToClient>().await.map(|_| stream)
        };
        assert_eq!(
            hello(Some(ClientId(1))).await.err(),
            Some(NetError::Closed),
            "it must not take over the writer's session"
        );
        let mut stream = hello(None).await.unwrap();
        let op = Op::Remove { parent: Inode::ROOT, name: Name::new(b"f").unwrap(), directory: false };
        let batch = Batch { number: BatchNumber(1), changes: vec![Change { now: Default::default(), op }] };
        stream
            .sender
            .send(ToLeader::Reclaim { modes: Vec::new(), locks: Vec::new(), last: true })
            .await
            .unwrap();
        stream.sender.send(ToLeader::Commit(batch)).await.unwrap();
        assert_eq!(stream.receiver.receive::<ToClient>().await, Err(NetError::Closed));
    });
    cluster.mount("fresh");
    assert_eq!(cluster.sh("ls fresh; cat fresh/f"), "f\ndata\n");
}

#[test]
fn a_revoked_key_gets_nothing_even_on_an_open_connection() {
    let mut cluster = Cluster::with_layout(3, "");
    cluster.mount("kept");
    let key = |action: &str| format!("$CASFS key {action} --config c/admin.toml");
    cluster.sh(&key("issue laptop --out laptop.toml"));
    cluster.refused(&key("issue laptop --out again.toml"), &["already"]);
    cluster.refused(&key("issue 'a b' --out again.toml"), &["cannot name a key"]);
    cluster.refused(&key("issue other --out laptop.toml"), &["never overwrites"]);
    cluster.refused(&key("revoke nobody"), &["no key named"]);
    cluster
        .sh("test ! -e again.toml; mkdir lost; $CASFS mount laptop.toml lost; echo mine >lost/f; sync lost");
    assert_eq!(cluster.status_with_leader()["clients"][1]["key"], "laptop");
    run(async {
        let open = dial(&keys(&cluster, "laptop.toml"), "127.0.0.1:7001");
        assert!(open.call(NODE, Call::Leader).await.is_ok());
        cluster.sh(&key("revoke laptop"));
        assert_eq!(open.call(NODE, Call::Leader).await, Err(NetError::Revoked));
    });
    eventually("the mount has noticed", || cluster.sh("cat .local/state/casfs/*.log").contains("revoked"));
    cluster.refused("cat lost/f", &["Input/output error"]);
    assert_eq!(cluster.sh("echo more >>kept/f; cat kept/f; fusermount3 -u lost"), "mine\nmore\n");

    let nodes = cluster.nodes.clone();
    cluster.kill(&nodes);
    cluster.start_nodes(&nodes);
    cluster.await_health();
    cluster.refused("$CASFS mount laptop.toml lost", &["revoked"]);
    cluster.sh(&key("issue laptop --read-only --out again.toml"));
    let listed: serde_json::Value = serde_json::from_str(&cluster.sh(&key("list --json"))).unwrap();
    assert_eq!([0, 1, 2].map(|at| listed["keys"][at]["revoked"] == true), [false, true, false]);
    let secret = cluster.sh("sed -n '/BEGIN PRIVATE/{n;p}' c/*.toml c/*/*.toml *.toml");
    let logs = cluster.sh("cat *.log .local/state/casfs/*.log");
    assert!(secret.lines().count() >= 7 && !secret.lines().any(|line| logs.contains(line)));
}

#[test]
fn a_bad_frame_closes_its_stream_and_nothing_else() {
    let cluster = Cluster::with_layout(1, "");
    run(async {
        let client = dial(&keys(&cluster, "c/client.toml"), "127.0.0.1:7001");
        let mut bystander = client.open(NODE, casfs_net::Channel::Data).await.unwrap();
        let question = Bytes::from(casfs_codec::frame::encode(Call::Leader).unwrap().concat());
        bystander.sender.0.send(vec![question.slice(..4)]).await.unwrap();

        let oversized = &b"\x01\xff\xff\xff\x7f\0\0\0\0"[..];
        let unknown_call = b"\x01\x01\0\0\0\0\0\0\0\x63";
        let endless_list = b"\x01\x0d\0\0\0\0\0\0\0\0\x01\0\0\xfd\xff\xff\xff\xff\xff\xff\xff\x7f";
        for frame in [oversized, unknown_call, endless_list] {
            let mut stream = client.open(NODE, casfs_net::Channel::Data).await.unwrap();
            stream.sender.0.send(vec![Bytes::copy_from_slice(frame)]).await.unwrap();
            assert_eq!(stream.receiver.receive::<Answer>().await, Err(NetError::Closed));
        }
        let mut newer = client.open(NODE, casfs_net::Channel::Data).await.unwrap();
        newer.sender.0.send(vec![Bytes::from_static(b"\x63\0\0\0\0\0\0\0\0")]).await.unwrap();
        assert_eq!(newer.receiver.receive().await, Ok(Answer::Denied));

        bystander.sender.0.send(vec![question.slice(4..)]).await.unwrap();
        assert!(matches!(bystander.receiver.receive().await, Ok(Answer::Leads { term: Some(_), .. })));
    });
}

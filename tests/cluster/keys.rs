//! What a key may do, and what a bad frame may not.

use std::collections::BTreeMap;
use std::net::UdpSocket;
use std::sync::Arc;

use bytes::Bytes;
use casfs_net::{Dialer, Keys, Listener, NetError, Transport};
use casfs_protocol::register::{Request, Tag};
use casfs_protocol::wire::{Answer, Call};
use casfs_protocol::{BlockId, ClientId, Epoch, MemberChange, NodeId, ObjectId};

use crate::harness::Cluster;

const NODE: NodeId = NodeId(1);
const BLOCK: BlockId = BlockId { object: ObjectId { creator: ClientId(1), counter: 1 }, index: 0 };

fn table(cluster: &Cluster, file: &str) -> toml::Value {
    toml::from_str::<toml::Table>(&std::fs::read_to_string(cluster.path(file)).unwrap()).unwrap()["keys"]
        .clone()
}

fn keys(cluster: &Cluster, file: &str) -> Keys {
    table(cluster, file).try_into().unwrap()
}

fn dial(keys: &Keys, address: &str) -> Arc<dyn Transport> {
    Arc::new(Dialer::new(keys, &BTreeMap::from([(NODE, address.into())])).unwrap())
}

fn run(test: impl Future<Output = ()>) {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(test);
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
            Call::Charter,
            Call::Census(None),
            as_mount(Request::Discard { tag: Tag::INITIAL }),
            delete.clone(),
            as_mount(Request::Delete),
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
        assert_eq!(node.call(NODE, Call::Session).await, Err(NetError::Denied));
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
            let server =
                Listener::new(&keys(&cluster, posing_as_node1), UdpSocket::bind("127.0.0.1:0").unwrap())
                    .unwrap();
            let victim = dial(&keys(&cluster, "c/client.toml"), &server.address().unwrap().to_string());
            assert_eq!(victim.call(NODE, Call::Leader).await, Err(NetError::WrongKey), "{posing_as_node1}");
        }
    });
}

#[test]
fn a_bad_frame_closes_its_stream_and_nothing_else() {
    let cluster = Cluster::with_layout(1, "");
    run(async {
        let client = dial(&keys(&cluster, "c/client.toml"), "127.0.0.1:7001");
        let mut bystander = client.open(NODE).await.unwrap();
        let question = Bytes::from(casfs_codec::frame::encode(Call::Leader).unwrap().concat());
        bystander.sender.0.send(vec![question.slice(..4)]).await.unwrap();

        let oversized = &b"\x01\xff\xff\xff\x7f\0\0\0\0"[..];
        let unknown_call = b"\x01\x01\0\0\0\0\0\0\0\x63";
        let endless_list = b"\x01\x0d\0\0\0\0\0\0\0\0\x01\0\0\xfd\xff\xff\xff\xff\xff\xff\xff\x7f";
        for frame in [oversized, unknown_call, endless_list] {
            let mut stream = client.open(NODE).await.unwrap();
            stream.sender.0.send(vec![Bytes::copy_from_slice(frame)]).await.unwrap();
            assert_eq!(stream.receiver.receive::<Answer>().await, Err(NetError::Closed));
        }
        let mut newer = client.open(NODE).await.unwrap();
        newer.sender.0.send(vec![Bytes::from_static(b"\x02\0\0\0\0\0\0\0\0")]).await.unwrap();
        assert_eq!(newer.receiver.receive().await, Ok(Answer::Denied));

        bystander.sender.0.send(vec![question.slice(4..)]).await.unwrap();
        assert!(matches!(bystander.receiver.receive().await, Ok(Answer::Leads { term: Some(_), .. })));
    });
}

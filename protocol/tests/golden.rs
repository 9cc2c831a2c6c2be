//! Golden bytes for what is stored and sent. A change here needs a new version number.

use bytes::Bytes;
use casfs_codec::{encode, frame};
use casfs_protocol::namespace::{Attr, Change, Content, Extent, Name, Op, Timestamp};
use casfs_protocol::register::{Element, Request, Slot, Tag};
use casfs_protocol::session::{Batch, BatchNumber, ToLeader};
use casfs_protocol::wire::Call;
use casfs_protocol::{
    BlockId, ClientId, ClusterMap, Epoch, Inode, LayoutChoices, NodeId, ObjectId, Revision,
};

const OBJECT: ObjectId = ObjectId { creator: ClientId(3), counter: 4 };

#[test]
fn a_pre_write_is_pinned() {
    let tag = Tag { epoch: Epoch(2), counter: 6, writer: ClientId(3) };
    let element = Element { slot: Slot(1), value_bytes: 7, data: Bytes::from("ab").into() };
    let call = Call::Registers {
        client: ClientId(3),
        epoch: Epoch(2),
        revision: Revision(9),
        requests: vec![(BlockId { object: OBJECT, index: 5 }, Request::PreWrite { tag, element })],
    };
    assert_eq!(
        frame::encode(call).unwrap().concat(),
        b"\x01\x0f\0\0\0\x02\0\0\0\0\x03\x02\x09\x01\x03\x04\x05\x01\x02\x06\x03\x01\x07\x02ab"
    );
}

#[test]
fn a_batch_and_an_inode_are_pinned() {
    let now = Timestamp { seconds: -1, nanos: 9 };
    let write = Op::Write {
        inode: Inode(8),
        min_size: 10,
        filled: vec![Extent::own(0..1, OBJECT)],
        drop_setid: true,
    };
    let remove = Op::Remove { parent: Inode::ROOT, name: Name::new(b"f").unwrap(), directory: false };
    let batch =
        Batch { number: BatchNumber(7), changes: [write, remove].map(|op| Change { now, op }).into() };
    assert_eq!(
        encode(&ToLeader::Commit(batch)),
        b"\x05\x07\x02\x01\x09\x06\x08\x0a\x01\0\x01\x03\x04\x01\x01\x09\x02\x01\x01f\0"
    );
    let attr = Attr::new(Content::empty_directory(Inode::ROOT), 0o755, 5, 6, now);
    assert_eq!(encode(&attr), b"\x01\x01\0\x02\xfb\xed\x01\x05\x06\x02\x01\x09\x01\x09\x01\x09\x01\x09\0");
}

#[test]
fn placement_is_pinned() {
    let addresses = (1..=9).map(|i| (NodeId(i), String::new())).collect();
    let map = ClusterMap::unformed(LayoutChoices::default().resolve(9).unwrap(), &addresses).unwrap();
    assert_eq!(
        [0, 64, 128, 192, 1 << 40].map(|index| map.shards_of(BlockId { object: OBJECT, index })[0].node.0),
        [2, 3, 6, 7, 9]
    );
}

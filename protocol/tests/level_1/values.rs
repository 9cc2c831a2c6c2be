//! The values that samples are made of. Neighbouring fields differ, so that a swap changes the bytes.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use casfs_protocol::keyring::{ClientKey, KeyChange, KeyId};
use casfs_protocol::namespace::{Change, Content, Cookie, Extent, Name, NewInode, Op, RenameMode};
use casfs_protocol::namespace::{SetAttr, Timestamp, XattrMode};
use casfs_protocol::register::{Element, Request, Slot, SlotSet, Span, Tag};
use casfs_protocol::session::{Batch, BatchNumber};
use casfs_protocol::{Algorithm, BlockId, ClientId, ClusterMap, DiskId, Epoch, Fence, FencedMap, Inode};
use casfs_protocol::{LayoutChoices, Member, NodeId, ObjectId, Profile, Revision, Shard, Stage};

pub(crate) const ALGORITHMS: [(&str, Algorithm); 5] = [
    ("casgc", Algorithm::Casgc),
    ("cas", Algorithm::Cas),
    ("ccoas", Algorithm::Ccoas),
    ("abd", Algorithm::Abd),
    ("ldr", Algorithm::Ldr),
];
pub(crate) const BLOCK_BYTES: u64 = 8192;
pub(crate) const OBJECT: ObjectId = ObjectId { creator: ClientId(70_000), counter: 1 << 33 };
/// This node has a shard in every group of [`map`].
pub(crate) const NODE: NodeId = NodeId(300);

pub(crate) fn time(n: u32) -> Timestamp {
    Timestamp { seconds: -1000 - i64::from(n), nanos: 999_000_000 + n }
}

pub(crate) fn name(text: &str) -> Name {
    Name::new(text.as_bytes()).unwrap()
}

pub(crate) fn block(index: u64) -> BlockId {
    BlockId { object: OBJECT, index }
}

pub(crate) fn extent(start: u64, end: u64) -> Extent {
    Extent::own(start..end, OBJECT)
}

pub(crate) fn tag(counter: u64) -> Tag {
    Tag { epoch: Epoch(260), counter, writer: ClientId(77) }
}

pub(crate) fn slots(slots: &[u8]) -> SlotSet {
    slots.iter().copied().map(Slot).collect()
}

/// Its slot takes one byte as a `u8`, and would take three as any other number.
pub(crate) fn element(data: &'static str) -> Element {
    Element { slot: Slot(252), value_bytes: 7000, data: Bytes::from(data).into() }
}

pub(crate) fn profile() -> Profile {
    Profile {
        disk_id: DiskId(u64::MAX - 1),
        loss_generation: 3,
        zone: Some("ä".into()),
        capacity_bytes: 1 << 40,
    }
}

/// A sound map of three groups, with a shard in every stage.
pub(crate) fn map(algorithm: Algorithm, revision: u64) -> Arc<ClusterMap> {
    map_with(algorithm, revision, Stage::Learning)
}

pub(crate) fn map_with(algorithm: Algorithm, revision: u64, last: Stage) -> Arc<ClusterMap> {
    let choices = LayoutChoices {
        algorithm: Some(algorithm),
        width: Some(5),
        k: None,
        tolerate: Some(1),
        delta: (algorithm == Algorithm::Casgc).then_some(2),
        block_bytes: Some(BLOCK_BYTES),
    };
    let layout = choices.resolve(6).unwrap();
    let member = |node: u16| Member {
        address: format!("h:{node}"),
        profile: (node == 1).then(profile),
        voter: node < 3,
        leaving: node == 4,
    };
    let members: BTreeMap<_, _> = [1, 2, 3, 4, 5, NODE.0].map(|node| (NodeId(node), member(node))).into();
    let group = |stage| {
        let shard = |node, stage| Shard { node: NodeId(node), stage, since: Revision(9) };
        let serving = [NODE.0, 1, 2, 3].map(|node| shard(node, Stage::Serving));
        [&serving[..], &[shard(4, stage)]].concat()
    };
    let groups = Vec::from([Stage::Copying(NodeId(5)), Stage::Handing(NodeId(5)), last].map(group));
    // The newest name and the groups are private, so they are given by position.
    let fields = (layout, Revision(revision), &members, NodeId(301), groups);
    let map: ClusterMap = casfs_codec::decode(&casfs_codec::encode(&fields)).unwrap();
    assert_eq!((map.layout, map.revision, &map.members), (layout, Revision(revision), &members));
    assert!(map.is_sound() && map.next_name() == NodeId(302));
    map.into()
}

pub(crate) fn fence(epoch: u64) -> Fence {
    Fence {
        epoch: Epoch(epoch),
        newest: ClientId(80),
        registered: [ClientId(77), ClientId(78)].into(),
        revoked: [KeyId(1 << 50)].into(),
    }
}

pub(crate) fn fenced_map(algorithm: Algorithm) -> FencedMap {
    FencedMap { map: map(algorithm, 11), fence: fence(260) }
}

pub(crate) fn issue(id: u64, name: &str, read_only: bool) -> KeyChange {
    KeyChange::Issue { key: ClientKey { id: KeyId(id), read_only }, name: name.into(), now: time(1) }
}

pub(crate) fn requests() -> Vec<(&'static str, Request)> {
    let (tag, after, holders) = (tag(6), tag(5), slots(&[0, 2, 63]));
    vec![
        ("query", Request::Query),
        ("pre-write", Request::PreWrite { tag, element: element("pre") }),
        ("finalize", Request::Finalize { tag }),
        ("finalize-read", Request::FinalizeRead { tag }),
        ("gossip", Request::Gossip { tag, held: true }),
        ("fetch", Request::Fetch { tag, part: Some(Span { offset: 4096, len: 12 }) }),
        ("fetch-whole", Request::Fetch { tag, part: None }),
        ("trim", Request::Trim { tag }),
        ("delete", Request::Delete),
        ("get", Request::Get),
        ("put", Request::Put { tag, element: element("put!") }),
        ("get-metadata", Request::GetMetadata),
        ("put-metadata", Request::PutMetadata { tag, holders }),
        ("restore", Request::Restore { tag, finalized: false, holders, element: Some(element("again")) }),
        ("restore-tag", Request::Restore { tag, finalized: true, holders, element: None }),
        ("discard", Request::Discard { tag }),
        ("overwrite", Request::Overwrite { tag, element: element("ov"), after }),
        ("abandon", Request::Abandon { tag }),
    ]
}

pub(crate) fn contents() -> [(&'static str, Content); 7] {
    [
        ("file", Content::File { size: 1 << 35, mapped_blocks: 12 }),
        ("directory", Content::Directory { parent: Inode(13), entries: 14, next_cookie: Cookie(15) }),
        ("symlink", Content::Symlink { target: Bytes::from_static(b"../\xff") }),
        ("fifo", Content::Fifo),
        ("socket", Content::Socket),
        ("char-device", Content::CharDevice { device: 0x0103 }),
        ("block-device", Content::BlockDevice { device: 0x0801 }),
    ]
}

pub(crate) fn set_attr() -> SetAttr {
    SetAttr {
        mode: Some(0o4751),
        uid: Some(1001),
        gid: Some(u32::MAX - 1),
        size: Some(3 * BLOCK_BYTES + 1),
        atime: Some(time(2)),
        mtime: Some(Timestamp { seconds: 1 << 34, nanos: 5 }),
    }
}

/// A batch for each kind of operation.
pub(crate) fn batches() -> Vec<(&'static str, Batch)> {
    let (parent, inode) = (Inode(21), Inode(1 << 36));
    let create = |name, content| {
        let new = NewInode { content, mode: 0o2775, umask: 0o027, uid: 1000, gid: 100 };
        Op::Create { parent, name, inode, new }
    };
    let creates = contents().map(|(kind, content)| create(Some(name(kind)), content));
    let rename =
        |mode| Op::Rename { from: parent, from_name: name("a"), to: Inode(22), to_name: name("b"), mode };
    let xattr = |(mode, value, drop_setgid): (_, Option<&'static str>, _)| Op::SetXattr {
        inode,
        name: "user.a".into(),
        value: value.map(Bytes::from),
        mode,
        drop_setgid,
    };
    let xattrs = [
        (XattrMode::Any, Some("v"), true),
        (XattrMode::MustBeNew, Some(""), false),
        (XattrMode::MustExist, None, true),
    ];
    let filled = vec![extent(3, 5), extent(300, 301)];
    let ops = [
        ("create", creates.into()),
        ("create-unnamed", vec![create(None, Content::EMPTY_FILE)]),
        ("link", vec![Op::Link { parent, name: name("l"), inode }]),
        ("remove", vec![Op::Remove { parent, name: name("r"), directory: true }]),
        ("rename", [RenameMode::Replace, RenameMode::NoReplace, RenameMode::Exchange].map(rename).into()),
        ("set-attr", [set_attr(), SetAttr::default()].map(|set| Op::SetAttr { inode, set }).into()),
        ("set-xattr", xattrs.map(xattr).into()),
        ("write", vec![Op::Write { inode, min_size: 1 << 32, filled, drop_setid: true }]),
        ("punch", vec![Op::Punch { inode, blocks: 4..u64::MAX }]),
    ];
    let batch = |ops: Vec<Op>| Batch {
        number: BatchNumber(251),
        changes: ops.into_iter().map(|op| Change { now: time(3), op }).collect(),
    };
    ops.map(|(kind, ops)| (kind, batch(ops))).into()
}

/// It clones a block.
pub(crate) fn later_batch() -> casfs_protocol::session::Batch {
    let (filled, dropped) = (vec![extent(0, 1).cloned_to(7)], Vec::new());
    let op = Op::Replace { inode: Inode::ROOT, min_size: 1, dropped, filled, drop_setid: false };
    casfs_protocol::session::Batch {
        number: Default::default(),
        changes: vec![Change { now: Default::default(), op }],
    }
}

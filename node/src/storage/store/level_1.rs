//! Pins the element log and its index of level 1 to the bytes that release 0.1 makes.

use std::sync::Arc;

use casfs_protocol::register::{Request, Span};
use casfs_protocol::repair::Summary;
use casfs_protocol::wire::Answer;
use casfs_protocol::{Algorithm, BlockId, Bucket, ClientId, ClusterMap, DiskId, GroupId, ObjectId};
use tempfile::TempDir;

use super::index::{self, Header, Live};
use super::{Cursor, Event, Owner, Requester, ScanProgress, Store};
use crate::level_1::pins::{Pins, hex};
use crate::level_1::values::{
    ALGORITHMS, NODE, block, element, fence, fenced_map, map, requests, slots, tag, time,
};
use crate::level_1::{RowKind, digest, disk, pin_rows, pin_segment, read_as, rows};
use crate::storage::kv::Row;
use crate::storage::log::SegmentId;

const KINDS: [RowKind; 5] = [
    (b'b', read_as::<(Bucket, Summary)>),
    (b'h', read_as::<Header>),
    (b'm', read_as::<ClusterMap>),
    (b'r', read_as::<index::Row>),
    (b's', read_as::<(SegmentId, Live)>),
];

fn scans() -> ScanProgress {
    let cursor = Cursor { bucket: Bucket { group: GroupId(2), part: 253 }, after: Some(block(17)) };
    ScanProgress { scrubbing: Some(cursor), scrubbed: time(10), swept: fence(259) }
}

#[test]
fn every_event_is_pinned() {
    let mut pins = Pins::default();
    let mut pin = |name: String, event: Event| {
        let bytes = casfs_codec::encode(&event);
        let types = pins.cover(read_as::<Event>(&bytes));
        assert_eq!(format!("{:?}", casfs_codec::decode::<Event>(&bytes).unwrap()), format!("{event:?}"));
        pins.line(&name, &format!("{} {types}", hex(&bytes)));
    };
    for (kind, request) in requests() {
        pin(format!("served/{kind}"), Event::Served(block(8), request.map(|element| element.with_data(()))));
    }
    for (kind, algorithm) in ALGORITHMS {
        pin(format!("fenced-map/{kind}"), Event::FencedMapAt(fenced_map(algorithm)));
    }
    pin("moved".into(), Event::Moved(block(9), tag(6)));
    pin("scanned".into(), Event::Scanned(scans()));
    pins.check("element-events.txt");
}

/// Each algorithm is given those of the requests that it knows.
fn script() -> Vec<(&'static str, BlockId, Request)> {
    let [a, b, c, d] = [0, 1, 2, 3].map(block);
    let far = block(1 << 34);
    let small = BlockId { object: ObjectId { creator: ClientId(3), counter: 33 }, index: 4 };
    let pre_write = |n, data| Request::PreWrite { tag: tag(n), element: element(data) };
    let put = |n, data| Request::Put { tag: tag(n), element: element(data) };
    let locate = |n, holders| Request::PutMetadata { tag: tag(n), holders: slots(holders) };
    let restore = |n, finalized, data: Option<_>| Request::Restore {
        tag: tag(n),
        finalized,
        holders: slots(&[1, 4]),
        element: data.map(element),
    };
    let mut script = vec![
        ("query/unwritten", a, Request::Query),
        ("put", a, put(1, "one")),
        ("put/again", a, put(1, "uno")),
        ("put-metadata", a, locate(1, &[0, 1])),
        ("put-metadata/more", a, locate(1, &[2])),
        ("pre-write", a, pre_write(2, "two")),
        ("pre-write/again", a, pre_write(2, "due")),
        ("finalize", a, Request::Finalize { tag: tag(2) }),
        ("finalize-read/ahead", a, Request::FinalizeRead { tag: tag(3) }),
        ("pre-write/late", a, pre_write(3, "three")),
        ("gossip", a, Request::Gossip { tag: tag(4), held: true }),
        ("pre-write/next", a, pre_write(5, "five")),
        ("overwrite", a, Request::Overwrite { tag: tag(6), element: element("six"), after: tag(5) }),
        ("fetch/old", a, Request::Fetch { tag: tag(1), part: None }),
        ("trim/unfinalized", a, Request::Trim { tag: tag(6) }),
        ("trim", a, Request::Trim { tag: tag(4) }),
        ("put/newer", a, put(7, "seven")),
        ("put/older", a, put(2, "zwei")),
        ("put-metadata/too-few", a, locate(7, &[3])),
        ("put-metadata/newer", a, locate(7, &[3, 4])),
        ("get", a, Request::Get),
        ("get-metadata", a, Request::GetMetadata),
        ("query", a, Request::Query),
        ("restore", b, restore(2, true, Some("restored"))),
        ("restore/older", b, restore(1, true, Some("stale"))),
        ("fetch/part", b, Request::Fetch { tag: tag(2), part: Some(Span { offset: 1, len: 3 }) }),
        ("restore/pre-write", b, restore(3, false, Some("open"))),
        ("abandon/finalized", b, Request::Abandon { tag: tag(2) }),
        ("abandon", b, Request::Abandon { tag: tag(3) }),
        ("restore/tag", b, restore(4, true, None)),
        ("restore/far", far, restore(300, true, Some("far"))),
        ("restore/small", small, restore(1, true, Some("small"))),
        ("discard", small, Request::Discard { tag: tag(1) }),
        ("restore/to-delete", c, restore(1, true, Some("doomed"))),
        ("delete", c, Request::Delete),
        ("delete/unwritten", d, Request::Delete),
    ];
    // These make the counts in one bucket's sums differ.
    script.extend((10..14).map(|index| ("restore/open", block(index), restore(1, false, Some("")))));
    script.push(("restore/bare", block(14), restore(1, true, None)));
    script
}

async fn open(folder: &TempDir, algorithm: Algorithm) -> Arc<Store> {
    let owner = Owner { cluster: "pinned".into(), node: NODE };
    let store = Store::open(disk(folder), owner, ClusterMap::clone(&map(algorithm, 0)), false).unwrap();
    if store.is_new() {
        // The disk id is random otherwise.
        let header = &mut store.index.lock().header;
        (header.disk_id, header.loss_generation) = (DiskId(u64::MAX - 5), 7);
    }
    store.make_ready().await.unwrap();
    store
}

async fn table(store: &Store) -> Vec<Row> {
    store.checkpoint().await.unwrap();
    rows(store.index.lock().kv.image())
}

/// Runs the script. With `pins`, each request is followed by a checkpoint, and its reply and rows are pinned.
async fn run(store: &Arc<Store>, algorithm: Algorithm, mut pins: Option<&mut Pins>) {
    store.adopt(fenced_map(algorithm));
    for (name, block, request) in script().into_iter().filter(|(.., request)| request.is_known_to(algorithm))
    {
        let handled = store.serve(Requester::Node, &[(block, request)]).await.unwrap().unwrap();
        if let Some(pins) = &mut pins {
            let answer = Answer::Replies(handled.into_iter().map(|handled| handled.reply).collect());
            let answer = casfs_codec::frame::encode(answer).unwrap().concat();
            pins.line(name, &format!("{} {}", hex(&answer), digest(&table(store).await)));
        }
    }
    store.update_scans(|progress| *progress = scans());
    store.close_segment();
    store.sync().await.unwrap();
    // This moves every element to the second segment, as compaction does.
    store.salvage(&[SegmentId::FIRST].into()).await.unwrap();
}

#[tokio::test]
async fn requests_yield_the_pinned_records_and_rows() {
    for (kind, algorithm) in ALGORITHMS {
        let (mut pins, folder) = (Pins::default(), TempDir::new().unwrap());
        let store = open(&folder, algorithm).await;
        pins.line("new", &digest(&table(&store).await));
        run(&store, algorithm, Some(&mut pins)).await;
        let rows = table(&store).await;
        pin_rows(&mut pins, "row", &rows, &KINDS);
        for file in ["elements-0000000001.log", "elements-0000000002.log"] {
            pin_segment::<Event>(&mut pins, "log", &folder, file);
        }
        pins.check(&format!("store-{kind}.txt"));

        let folder = TempDir::new().unwrap();
        run(&open(&folder, algorithm).await, algorithm, None).await;
        assert_eq!(table(&*open(&folder, algorithm).await).await, rows, "{kind}, replayed from the log");
    }
}

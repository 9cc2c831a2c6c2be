//! The store through restarts, fencing, compaction and a failing disk.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use casfs_protocol::register::{Element, Reply, Request, Slot, Tag};
use casfs_protocol::{
    BlockId, ClientId, ClusterMap, Epoch, Fence, FencedMap, LayoutChoices, NodeId, ObjectId, Revision,
};
use tempfile::TempDir;

use super::compaction::{LONG_CALM, Pace};
use super::{Owner, Refusal, Requester, Store};
use crate::{Disk, DiskFile, DiskSpace, LocalDisk};

const TAG: Tag = Tag { epoch: Epoch(0), counter: 1, writer: ClientId(1) };
const ELEMENT_BYTES: usize = 64 << 10;

#[derive(Default)]
struct Faults {
    /// Reads of more than an element meet a bad sector.
    bad_sector: AtomicBool,
    full: AtomicBool,
    /// Zero for a disk with plenty.
    free_bytes: AtomicU64,
    failed_syncs: AtomicBool,
    failed_reads: AtomicBool,
    injected: AtomicU64,
}

impl Faults {
    fn inject(&self, fails: bool) -> io::Result<()> {
        self.injected.fetch_add(fails.into(), Relaxed);
        if fails { Err(io::Error::other("injected")) } else { Ok(()) }
    }
}

struct Faulty<T>(T, Arc<Faults>);

impl Disk for Faulty<LocalDisk> {
    fn list(&self) -> io::Result<Vec<(String, u64)>> {
        self.0.list()
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        self.0.create(name).and_then(|_| self.open(name))
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        let file = self.0.open(name)?;
        Ok(if name.ends_with(".log") { Arc::new(Faulty(file, self.1.clone())) } else { file })
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.0.remove(name)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.0.rename(from, to)
    }

    fn cache_bytes(&self) -> u64 {
        self.0.cache_bytes()
    }

    fn space(&self) -> io::Result<DiskSpace> {
        let room = Some(self.1.free_bytes.load(Relaxed)).filter(|&bytes| bytes > 0).unwrap_or(1 << 40);
        Ok(DiskSpace {
            free_bytes: if self.1.full.load(Relaxed) { 0 } else { room },
            total_bytes: 1 << 40,
            filesystem: 0,
        })
    }

    fn spawn(&self, work: Box<dyn FnOnce() + Send>) {
        self.0.spawn(work);
    }
}

impl DiskFile for Faulty<Arc<dyn DiskFile>> {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.1
            .inject(
                self.1.failed_reads.load(Relaxed)
                    || self.1.bad_sector.load(Relaxed) && buffer.len() > 2 * ELEMENT_BYTES,
            )
            .and(self.0.read_at(buffer, offset))
    }

    fn read_cached_at(&self, _: &mut [u8], _: u64) -> io::Result<()> {
        Err(io::ErrorKind::WouldBlock.into())
    }

    fn write_at(&self, pieces: &[&[u8]], offset: u64) -> io::Result<()> {
        self.1.inject(self.1.full.load(Relaxed))?;
        self.0.write_at(pieces, offset)
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        self.0.truncate(len)
    }

    fn sync(&self) -> io::Result<()> {
        self.1.inject(self.1.failed_syncs.load(Relaxed)).and(self.0.sync())
    }

    fn size(&self) -> io::Result<u64> {
        self.0.size()
    }

    fn drop_cache(&self) -> io::Result<()> {
        self.0.drop_cache()
    }

    fn discard(&self, bytes: std::ops::Range<u64>) {
        self.0.discard(bytes);
    }
}

struct Rig {
    folder: TempDir,
    faults: Arc<Faults>,
}

impl Rig {
    fn new() -> Self {
        Self { folder: TempDir::new().unwrap(), faults: Arc::default() }
    }

    async fn open(&self) -> Arc<Store> {
        let disk = Faulty(LocalDisk::new(self.folder.path().into()).unwrap(), self.faults.clone());
        let map = ClusterMap::unformed(
            LayoutChoices::default().resolve(1).unwrap(),
            &[(NodeId(1), String::new())].into(),
        );
        let store = Store::open(
            Arc::new(disk),
            Owner { cluster: String::new(), node: NodeId(1) },
            map.unwrap(),
            true,
        )
        .unwrap();
        store.make_ready().await.unwrap();
        store
    }
}

fn client(id: u32) -> Requester {
    Requester::Client(ClientId(id), Revision::UNFORMED)
}

fn block(index: u64) -> BlockId {
    BlockId { object: ObjectId { creator: ClientId(1), counter: 1 }, index }
}

fn element(index: u64) -> Element {
    Element {
        slot: Slot(0),
        value_bytes: ELEMENT_BYTES as u32,
        data: Bytes::from(vec![index as u8; ELEMENT_BYTES]).into(),
    }
}

fn writes(indices: std::ops::Range<u64>) -> Vec<(BlockId, Request)> {
    indices
        .flat_map(|i| {
            [
                (block(i), Request::PreWrite { tag: TAG, element: element(i) }),
                (block(i), Request::Finalize { tag: TAG }),
            ]
        })
        .collect()
}

async fn delete(store: &Arc<Store>, indices: impl Iterator<Item = u64>) {
    store
        .serve(Requester::Node, &indices.map(|i| (block(i), Request::Delete)).collect::<Vec<_>>())
        .await
        .unwrap()
        .unwrap();
}

/// Which of the blocks have their element, which must be the right one.
async fn present(store: &Arc<Store>, indices: std::ops::Range<u64>) -> Vec<u64> {
    let fetches: Vec<_> =
        indices.clone().map(|i| (block(i), Request::Fetch { tag: TAG, part: None })).collect();
    let replies = indices.zip(store.serve(Requester::Node, &fetches).await.unwrap().unwrap());
    let found = replies.filter(|(_, handled)| handled.reply != Reply::Missing);
    found
        .inspect(|(i, handled)| assert_eq!(handled.reply, Reply::Element { tag: TAG, element: element(*i) }))
        .map(|(i, _)| i)
        .collect()
}

#[tokio::test]
async fn elements_deletions_and_the_fence_outlast_a_restart_with_or_without_a_checkpoint() {
    let rig = Rig::new();
    let store = rig.open().await;
    store.serve(Requester::Node, &writes(0..4)).await.unwrap().unwrap();
    store.checkpoint().await.unwrap();
    let fence =
        Fence { epoch: Epoch(1), newest: ClientId(2), registered: [ClientId(2)].into(), ..Fence::default() };
    store.adopt(FencedMap { map: store.map(), fence });
    store.serve(client(2), &writes(4..6)).await.unwrap().unwrap();
    delete(&store, [1, 4].into_iter()).await;
    drop(store);
    for _ in 0..2 {
        let store = rig.open().await;
        assert_eq!(store.serve(client(1), &writes(6..7)).await.unwrap().err(), Some(Refusal::Fenced));
        assert_eq!(
            (present(&store, 0..7).await, store.usage().unwrap().element_bytes),
            (vec![0, 2, 3, 5], 4 * ELEMENT_BYTES as u64)
        );
        store.checkpoint().await.unwrap();
    }
}

#[tokio::test]
async fn rows_from_before_the_first_map_move_into_its_buckets() {
    let rig = Rig::new();
    let store = rig.open().await;
    store.serve(Requester::Node, &writes(0..200)).await.unwrap().unwrap();
    let mut map = ClusterMap::unformed_with(7, store.map().layout, &store.map().addresses()).unwrap();
    map.revision = Revision::FOUNDING;
    store.adopt(FencedMap { map: map.into(), fence: Fence::default() });
    store.sync().await.unwrap();
    drop(store);
    let store = rig.open().await;
    let registers: u64 = store.groups().values().map(|sum| sum.registers).sum();
    assert_eq!((present(&store, 0..200).await.len(), registers), (200, 200));
}

#[tokio::test]
async fn after_a_failed_fsync_nothing_more_is_acknowledged() {
    let rig = Rig::new();
    let store = rig.open().await;
    store.serve(Requester::Node, &writes(0..1)).await.unwrap().unwrap();
    rig.faults.failed_syncs.store(true, Relaxed);
    assert!(store.serve(Requester::Node, &writes(1..2)).await.is_err());
    rig.faults.failed_syncs.store(false, Relaxed);
    assert!(store.serve(Requester::Node, &writes(1..2)).await.is_err() && store.checkpoint().await.is_err());
}

#[tokio::test]
async fn compaction_keeps_what_lives_and_outlasts_a_bad_sector() {
    let rig = Rig::new();
    let store = rig.open().await;
    store.serve(Requester::Node, &writes(0..100)).await.unwrap().unwrap();
    delete(&store, 10..100).await;
    store.tidy(Pace::Idle, LONG_CALM).await.unwrap();
    assert!(store.usage().unwrap().stored_bytes < 11 * ELEMENT_BYTES as u64);
    drop(store);

    let store = rig.open().await;
    store.serve(Requester::Node, &writes(10..100)).await.unwrap().unwrap();
    delete(&store, 10..100).await;
    rig.faults.bad_sector.store(true, Relaxed);
    store.tidy(Pace::Idle, LONG_CALM).await.unwrap();
    assert_eq!((rig.faults.injected.load(Relaxed), present(&store, 0..100).await), (1, (0..10).collect()));
    assert!(store.usage().unwrap().stored_bytes < 11 * ELEMENT_BYTES as u64, "the damaged segment has gone");
}

#[tokio::test]
async fn on_a_full_disk_dead_segments_go_and_nothing_is_copied() {
    let rig = Rig::new();
    let store = rig.open().await;
    store.serve(Requester::Node, &writes(0..600)).await.unwrap().unwrap();
    delete(&store, 0..590).await;
    rig.faults.full.store(true, Relaxed);
    store.tidy(Pace::Idle, LONG_CALM).await.unwrap();
    assert!(store.usage().unwrap().stored_bytes < 100 * ELEMENT_BYTES as u64);
    assert_eq!(present(&store, 580..600).await, (590..600).collect::<Vec<_>>());
}

#[tokio::test]
async fn closing_a_segment_does_not_misplace_an_element_that_is_being_stored() {
    let (rig, done) = (Rig::new(), Arc::new(AtomicBool::new(false)));
    let store = rig.open().await;
    let closer = std::thread::spawn({
        let (store, done) = (store.clone(), done.clone());
        move || {
            while !done.load(Relaxed) {
                store.close_segment();
                (0..rand::random_range(0..2000)).for_each(|_| std::hint::spin_loop());
            }
        }
    });
    let mut written = Ok(Ok(Vec::new()));
    for start in (0..1000).step_by(50) {
        written = written.and(store.serve(Requester::Node, &writes(start..start + 50)).await);
    }
    done.store(true, Relaxed);
    closer.join().unwrap();
    assert!(written.is_ok() && present(&store, 0..1000).await.len() == 1000);
}

#[tokio::test]
async fn half_dead_segments_go_under_a_trickle_of_writes_and_on_a_cramped_disk() {
    for (pace, free_bytes, most_elements) in
        [(Pace::Slow, 0, 310), (Pace::Busy, 100 << 20, 310), (Pace::Busy, 0, 610)]
    {
        let rig = Rig::new();
        let store = rig.open().await;
        store.serve(Requester::Node, &writes(0..600)).await.unwrap().unwrap();
        delete(&store, (0..600).step_by(2)).await;
        rig.faults.free_bytes.store(free_bytes, Relaxed);
        store.tidy(pace, LONG_CALM).await.unwrap();
        let elements = store.usage().unwrap().stored_bytes / ELEMENT_BYTES as u64;
        assert!((most_elements - 10..most_elements).contains(&elements), "{elements}");
    }
}

#[tokio::test]
async fn segments_too_large_to_copy_do_not_hold_up_a_small_one() {
    let rig = Rig::new();
    let store = rig.open().await;
    for first in (0..500).step_by(100) {
        store.serve(Requester::Node, &writes(first..first + 100)).await.unwrap().unwrap();
        store.close_segment();
    }
    delete(&store, (0..400).step_by(3).chain(401..500)).await;
    rig.faults.free_bytes.store(2 << 20, Relaxed);
    store.tidy(Pace::Idle, LONG_CALM).await.unwrap();
    assert!(store.usage().unwrap().stored_bytes < 410 * ELEMENT_BYTES as u64);
}

#[tokio::test]
async fn an_error_of_the_device_stops_the_store_and_drops_no_element() {
    let rig = Rig::new();
    let store = rig.open().await;
    store.serve(Requester::Node, &writes(0..1)).await.unwrap().unwrap();
    rig.faults.failed_reads.store(true, Relaxed);
    assert!(matches!(store.verify(&[block(0)]).await, Err(crate::NodeError::Disk { .. })));
    rig.faults.failed_reads.store(false, Relaxed);
    assert_eq!(present(&store, 0..1).await, [0]);
}

#[tokio::test]
async fn a_call_with_a_request_of_another_algorithm_is_refused_whole() {
    let rig = Rig::new();
    let store = rig.open().await;
    let mut requests = writes(0..1);
    requests.push((block(0), Request::PutMetadata { tag: TAG, holders: Default::default() }));
    assert!(
        store.serve(client(1), &requests).await.unwrap().is_err(),
        "CASGC has acknowledged LDR's request"
    );
    assert!(store.groups().is_empty(), "a part of the call has been applied");
}

#[tokio::test]
async fn a_rebuilt_index_removes_no_segment_until_repair_is_done() {
    let rig = Rig::new();
    let store = rig.open().await;
    store.serve(Requester::Node, &writes(0..40)).await.unwrap().unwrap();
    delete(&store, 1..40).await;
    store.tidy(Pace::Idle, LONG_CALM).await.unwrap();
    store.close_segment();
    store.serve(Requester::Node, &writes(50..51)).await.unwrap().unwrap();
    drop(store);
    std::fs::write(rig.folder.path().join("elements.redb"), "").unwrap();
    // At level 1, the record of the element that was moved does not say what it is.
    let store = rig.open().await;
    assert_eq!(present(&store, 0..51).await, [50]);
    let segments = store.log.segments();
    store.tidy(Pace::Idle, LONG_CALM).await.unwrap();
    store.replace_segment(*segments.keys().next_back().unwrap()).await.unwrap();
    assert_eq!(store.log.segments(), segments);
    store.end_rebuilding().unwrap();
    store.tidy(Pace::Idle, LONG_CALM).await.unwrap();
    assert_eq!(store.log.segments().len(), segments.len() - 1);
}

#[tokio::test]
async fn a_segment_that_is_mostly_in_use_is_not_copied_in_a_mere_pause() {
    let rig = Rig::new();
    let store = rig.open().await;
    store.serve(Requester::Node, &writes(0..200)).await.unwrap().unwrap();
    delete(&store, (0..200).step_by(4)).await;
    for (calm, elements) in [(LONG_CALM / 2, 200), (LONG_CALM, 150)] {
        store.tidy(Pace::Idle, calm).await.unwrap();
        assert_eq!(store.usage().unwrap().stored_bytes / ELEMENT_BYTES as u64, elements);
    }
}

//! The index of the element store: each register's state, the sums over each bucket of them, and how
//! much of each segment is in use.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use casfs_protocol::level::{Level, NodeLevels};
use casfs_protocol::register::{self, Element, Register, Request, Served, Tag};
use casfs_protocol::repair::Summary;
use casfs_protocol::{BlockId, Bucket, ClientId, ClusterMap, DiskId, Fence, FencedMap, GroupId, ObjectId};
use serde::{Deserialize, Serialize};

use super::{Cursor, Owner, ScanProgress};
use crate::storage::kv::{Backing, Checkpoint, Image, Kv, key};
use crate::storage::log::{Place, Position, SegmentId};
use crate::{Disk, NodeError};

pub(super) const FILE: &str = "elements.redb";
const BUCKET: u8 = b'b';
const HEADER: u8 = b'h';
/// Absent while both levels are 1.
const LEVELS: u8 = b'v';
const MAP: u8 = b'm';
const REGISTER: u8 = b'r';
const SEGMENT: u8 = b's';

pub(super) type Stored = Element<Place>;

#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Row {
    pub(super) register: Register<Stored>,
    /// The end of the log record that last changed it.
    pub(super) changed_at: Position,
}

/// What is in use of one segment.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Live {
    pub(super) elements: u64,
    pub(super) element_bytes: u64,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Header {
    pub(super) owner: Owner,
    pub(super) disk_id: DiskId,
    pub(super) loss_generation: u32,
    replay_from: Position,
    pub(super) fence: Fence,
    pub(super) scans: ScanProgress,
}

pub(super) struct Index {
    pub(super) kv: Kv,
    pub(super) header: Header,
    /// As the next checkpoint will have them.
    pub(super) levels: NodeLevels,
    /// Whether no checkpoint was found.
    pub(super) is_new: bool,
    /// Whether the header is a stand-in for one that was lost.
    pub(super) is_nameless: bool,
    /// Whether the index that this one replaces is still kept.
    pub(super) is_rebuilding: bool,
    pub(super) map: Arc<ClusterMap>,
    /// The end of the log record that last changed the map or the fence.
    pub(super) fenced_map_at: Position,
    /// Where a restart would begin to replay.
    pub(super) checkpointed: Position,
    pub(super) live: BTreeMap<SegmentId, Live>,
    pub(super) buckets: BTreeMap<Bucket, Summary>,
    pub(super) groups: BTreeMap<GroupId, Summary>,
    live_changed: BTreeSet<SegmentId>,
    buckets_changed: BTreeSet<Bucket>,
}

fn bucket_key(kind: u8, Bucket { group, part }: Bucket) -> Vec<u8> {
    let mut key = Vec::with_capacity(24);
    key.push(kind);
    key.extend(group.0.to_be_bytes().into_iter().chain([part]));
    key
}

fn register_key(bucket: Bucket, block: BlockId) -> Vec<u8> {
    let mut key = bucket_key(REGISTER, bucket);
    key.extend(block.object.creator.0.to_be_bytes());
    key.extend(block.object.counter.to_be_bytes());
    key.extend(block.index.to_be_bytes());
    key
}

fn block_of(key: &[u8]) -> Option<BlockId> {
    let (rest, index) = key.split_last_chunk()?;
    let (rest, counter) = rest.split_last_chunk()?;
    let creator = ClientId(u32::from_be_bytes(*rest.last_chunk()?));
    let object = ObjectId { creator, counter: u64::from_be_bytes(*counter) };
    Some(BlockId { object, index: u64::from_be_bytes(*index) })
}

fn adjust<K: Ord + Copy>(sums: &mut BTreeMap<K, Summary>, key: K, old: &Summary, new: &Summary) {
    let sum = sums.entry(key).or_default();
    sum.replace(old, new);
    if sum.registers == 0 {
        sums.remove(&key);
    }
}

impl Index {
    pub(super) fn open(disk: &dyn Disk, owner: Owner, unformed: ClusterMap) -> Result<Self, NodeError> {
        let kv = Kv::new(Backing::open(disk, FILE)?.image()?);
        let found: Option<Header> = kv.get(&[HEADER])?;
        match &found {
            Some(header) if header.owner.cluster != owner.cluster => return Err(NodeError::OtherCluster),
            Some(header) if header.owner != owner => return Err(NodeError::OtherNode(header.owner.node)),
            _ => {}
        }
        let map: Option<ClusterMap> = kv.get(&[MAP])?;
        match &map {
            Some(map) if !map.descends_from(&unformed.layout) => return Err(NodeError::OtherLayout),
            Some(map) if !map.is_sound() => {
                return Err(NodeError::damaged(FILE, "its cluster map is unsound"));
            }
            _ => {}
        }
        let buckets: BTreeMap<Bucket, Summary> =
            kv.scan(&[BUCKET], &[BUCKET + 1])?.collect::<Result<_, _>>()?;
        let mut groups = BTreeMap::new();
        buckets.iter().for_each(|(bucket, sum)| adjust(&mut groups, bucket.group, &Summary::default(), sum));
        let (is_new, replay_from) = (found.is_none(), Position::start_of(SegmentId::FIRST));
        let header = found.unwrap_or_else(|| {
            let (loss_generation, fence, scans) = Default::default();
            Header { owner, disk_id: DiskId(rand::random()), loss_generation, replay_from, fence, scans }
        });
        let live = kv.scan(&[SEGMENT], &[SEGMENT + 1])?.collect::<Result<_, _>>()?;
        Ok(Self {
            levels: kv.get(&[LEVELS])?.unwrap_or_default(),
            kv,
            is_new,
            is_nameless: false,
            is_rebuilding: false,
            map: map.unwrap_or(unformed).into(),
            fenced_map_at: Position::default(),
            checkpointed: header.replay_from,
            header,
            live,
            buckets,
            groups,
            live_changed: BTreeSet::new(),
            buckets_changed: BTreeSet::new(),
        })
    }

    pub(super) fn row(&self, block: BlockId) -> Result<Row, NodeError> {
        Ok(self.kv.get(&register_key(self.map.bucket_of(block), block))?.unwrap_or_default())
    }

    /// The rows from `from` on, to the end of bucket `last` or else of the index.
    pub(super) fn rows(
        &self,
        from: Cursor,
        last: Option<Bucket>,
        most: usize,
    ) -> Result<Vec<(BlockId, Row)>, NodeError> {
        let start = match from.after {
            Some(block) => [register_key(from.bucket, block), vec![0]].concat(),
            None => bucket_key(REGISTER, from.bucket),
        };
        let end =
            last.map_or(vec![REGISTER + 1], |last| [bucket_key(REGISTER, last), vec![u8::MAX; 21]].concat());
        let named = |(key, row): (Vec<u8>, Row)| {
            Ok((block_of(&key).ok_or_else(|| NodeError::damaged(FILE, "a key is too short"))?, row))
        };
        self.kv.entries(&start, &end)?.take(most).map(|entry| named(entry?)).collect()
    }

    /// Runs the register's server. If that changes it, `log` records the request and returns the record's end.
    pub(super) fn serve(
        &mut self,
        block: BlockId,
        request: Request<Stored>,
        log: impl FnOnce() -> Position,
    ) -> Result<(Served<Stored>, Row), NodeError> {
        let mut row = self.row(block)?;
        let before = (!request.only_reads()).then(|| Footprint::of(block, &row));
        let served = register::serve(&self.map.layout, &mut row.register, request)
            // Calls are checked before they get here, so the request has come from the log.
            .map_err(|unknown| NodeError::damaged("the element log", unknown))?;
        debug_assert!(before.is_some() || !served.changed, "a read has changed a register");
        if let Some(before) = before.filter(|_| served.changed) {
            row.changed_at = log();
            self.update(block, &before, &row);
        }
        Ok((served, row))
    }

    pub(super) fn relocate(
        &mut self,
        block: BlockId,
        tag: Tag,
        to: Place,
        end: Position,
    ) -> Result<(), NodeError> {
        let mut row = self.row(block)?;
        let before = Footprint::of(block, &row);
        if let Some(element) = row.register.element_mut(tag) {
            (element.data, row.changed_at) = (to, end);
            self.update(block, &before, &row);
        }
        Ok(())
    }

    pub(super) fn is_newer(&self, fenced_map: &FencedMap) -> bool {
        fenced_map.map.revision > self.map.revision || fenced_map.fence.epoch > self.header.fence.epoch
    }

    /// Takes the map and the fence, each if it is newer.
    pub(super) fn adopt(&mut self, FencedMap { map, fence }: FencedMap, end: Position) {
        if fence.epoch > self.header.fence.epoch {
            self.header.fence = fence;
        }
        if map.revision > self.map.revision {
            self.kv.put(vec![MAP], &map);
            self.switch_map(map);
        }
        debug_assert!(end >= self.fenced_map_at, "maps and fences are adopted in the order of the log");
        self.fenced_map_at = end;
    }

    /// A node that joins assumes the number of groups from its settings. If it then loses the record of
    /// its first map, it replays its log into the wrong buckets, and the rows have to move.
    fn switch_map(&mut self, map: Arc<ClusterMap>) {
        let mut rows = Vec::new();
        if map.groups().len() != self.map.groups().len() {
            // An index that cannot be read stops the node as soon as repair lists it.
            rows = self.rows(Cursor::default(), None, usize::MAX).unwrap_or_default();
        }
        let empty = Row::default();
        rows.iter().for_each(|(block, row)| self.update(*block, &Footprint::of(*block, row), &empty));
        self.map = map;
        rows.iter().for_each(|(block, row)| self.update(*block, &Footprint::of(*block, &empty), row));
    }

    fn update(&mut self, block: BlockId, before: &Footprint, row: &Row) {
        let after = Footprint::of(block, row);
        for (sign, these, those) in [(-1, before, &after), (1, &after, before)] {
            for place in these.places.iter().filter(|place| those.places.binary_search(place).is_err()) {
                let live = self.live.entry(place.record.segment).or_default();
                live.elements = live.elements.saturating_add_signed(sign);
                live.element_bytes =
                    live.element_bytes.saturating_add_signed(sign * i64::from(place.data_bytes));
                if live.elements == 0 {
                    self.live.remove(&place.record.segment);
                }
                self.live_changed.insert(place.record.segment);
            }
        }
        let bucket = self.map.bucket_of(block);
        adjust(&mut self.buckets, bucket, &before.summary, &after.summary);
        adjust(&mut self.groups, bucket.group, &before.summary, &after.summary);
        self.buckets_changed.insert(bucket);
        if row.register.is_initial() {
            self.kv.remove(register_key(bucket, block));
        } else {
            self.kv.put(register_key(bucket, block), row);
        }
    }

    pub(super) fn fresh_bytes(&self) -> usize {
        self.kv.fresh_bytes()
    }

    /// `replay_from` is where the log's next record goes.
    pub(super) fn start_checkpoint(&mut self, replay_from: Position) -> Checkpoint {
        for segment in std::mem::take(&mut self.live_changed) {
            let key = key(SEGMENT, &[segment.0.into()]);
            match self.live.get(&segment) {
                Some(live) => self.kv.put(key, &(segment, live)),
                None => self.kv.remove(key),
            }
        }
        for bucket in std::mem::take(&mut self.buckets_changed) {
            match self.buckets.get(&bucket) {
                Some(sum) => self.kv.put(bucket_key(BUCKET, bucket), &(bucket, sum)),
                None => self.kv.remove(bucket_key(BUCKET, bucket)),
            }
        }
        self.header.replay_from = replay_from;
        // Every program reads the header first, so its version keeps older ones out of a marked folder.
        self.kv.put_at(self.levels.folder, vec![HEADER], &self.header);
        if self.levels.folder > Level::ONE {
            self.kv.put_at(self.levels.folder, vec![LEVELS], &self.levels);
        }
        self.kv.start_checkpoint()
    }

    pub(super) fn finish_checkpoint(&mut self, image: Image, replay_from: Position) {
        debug_assert!(replay_from >= self.checkpointed, "a checkpoint has overtaken an earlier one");
        self.kv.finish_checkpoint(image);
        self.checkpointed = replay_from;
    }
}

/// What one row adds to the sums and to the live bytes of segments.
struct Footprint {
    /// Sorted.
    places: Vec<Place>,
    summary: Summary,
}

impl Footprint {
    fn of(block: BlockId, row: &Row) -> Self {
        let mut places: Vec<_> = row.register.elements().map(|(_, element)| element.data).collect();
        places.sort_unstable();
        Self { places, summary: Summary::of(block, &row.register) }
    }
}

//! The replicated state: the namespace, the registered clients and the cluster map, as rows of a table.

mod apply;
mod audit;
mod backlinks;
mod diff;
mod history;
mod pages;
mod quotas;
mod shares;
mod tree;
mod weight;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use casfs_protocol::keyring::{KeyId, Keyring};
use casfs_protocol::level::Level;
use casfs_protocol::namespace::{Attr, Cookie, Entry, Extent, Name};
use casfs_protocol::quota::QuotaVersion;
use casfs_protocol::repair::Verdict;
use casfs_protocol::session::lease::{Catalog, Existence};
use casfs_protocol::session::{BatchNumber, VolumeLevels};
use casfs_protocol::snapshot::Snapshots;
use casfs_protocol::{BlockId, ClientId, ClusterMap, Epoch, Fence, FencedMap, Inode, ObjectId, SnapshotId};
use serde::{Deserialize, Serialize};

pub(crate) use self::apply::{Applied, Command};
use self::backlinks::Indexing;
use self::shares::ShareChanges;
pub(crate) use self::tree::Tree;
pub(crate) use self::weight::Scales;
use crate::NodeError;
use crate::storage::kv::{Checkpoint, Image, Kv, key};

pub(crate) const FILE: &str = "namespace.redb";
/// Each kind of row has a letter; the comment gives the rest of its key, and its value.
pub(crate) const HEADER: u8 = b'h'; // → Header
const INODE: u8 = b'i'; // inode → Attr
const NAME: u8 = b'n'; // directory, name → Entry
const LISTING: u8 = b'l'; // directory, cookie → (Name, Entry)
const EXTENT: u8 = b'x'; // inode, end → Extent
const MAPPED: u8 = b'm'; // creator, counter, end, inode → Extent
const ORPHAN: u8 = b'o'; // inode → Inode
const LEVEL: u8 = b'v'; // → Level, from level 2 on
const FIRST_LEVEL: u8 = b'f'; // → Level, for a volume that was made above level 1
const GARBAGE: u8 = b'g'; // number → (GarbageNumber, Extent)
// These come with the first snapshot, clone or quota.
const SNAPSHOTS: u8 = b'S'; // → Snapshots
const TOTALS: u8 = b'T'; // → Totals
const VERSION: u8 = b'H'; // the key of a row, a zero, snapshot → Version
const CHANGED: u8 = b'C'; // snapshot, the key of a row → RowKey
const SHARE: u8 = b's'; // creator, counter, end → Share
const BACKLINK: u8 = b'b'; // inode, directory, cookie, snapshot → (Inode, Cookie)
const QUOTA: u8 = b'Q'; // directory → Quota
const CHARGED: u8 = b'q'; // inode → the directory of its quota
const UNCOUNTED: u8 = b'w'; // number → (Inode, Cookie)

/// How many rows one step of each chore takes up. It decides what an entry does, so all voters must agree on it.
const CHORE_ROWS: usize = 1024;

/// Counts the extents that have been dropped and await deletion.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct GarbageNumber(pub(crate) u64);

/// The part of the state that is small enough to keep in memory.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Header {
    /// Absent until the first leader has founded the volume.
    pub(crate) map: Option<Arc<ClusterMap>>,
    pub(crate) epoch: Epoch,
    newest_client: ClientId,
    pub(crate) clients: BTreeMap<ClientId, Registration>,
    pub(crate) keys: Keyring,
    pub(crate) inodes: u64,
    pub(crate) garbage: Range<GarbageNumber>,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Registration {
    /// `None` for the key of the admin, or of a node.
    pub(crate) key: Option<KeyId>,
    last_batch: BatchNumber,
}

/// What snapshots, clones and quotas keep in memory beside the [`Header`].
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Totals {
    shared_blocks: u64,
    indexing: Indexing,
    /// The rows of quotas, and those of them that have limits.
    quota_rows: u64,
    quotas: u64,
    quota_version: QuotaVersion,
    /// The numbers of the directories whose entries may be charged to the wrong quota.
    uncounted: Range<u64>,
}

pub(crate) struct Namespace {
    pub(crate) kv: Kv,
    pub(crate) header: Header,
    level: Level,
    first_level: Level,
    pub(crate) snapshots: Snapshots,
    totals: Totals,
    /// Empty between two changes.
    share_changes: ShareChanges,
    detours: pages::Detours,
}

fn name_key(dir: Inode, name: &Name) -> Vec<u8> {
    let mut key = key(NAME, &[dir.0]);
    key.extend(name.as_bytes());
    key
}

fn mapped_key(inode: Inode, Extent { object, end, .. }: &Extent) -> Vec<u8> {
    key(MAPPED, &[object.creator.0.into(), object.counter, *end, inode.0])
}

/// Rows in key order.
pub(crate) trait Rows<T>: Iterator<Item = Result<T, NodeError>> {}
impl<T, I: Iterator<Item = Result<T, NodeError>>> Rows<T> for I {}

impl Namespace {
    pub(crate) fn new(image: Image) -> Result<Self, NodeError> {
        let header: Header = image.get(&[HEADER])?.unwrap_or_default();
        let level = image.get(&[LEVEL])?.unwrap_or_default();
        let first_level = image.get(&[FIRST_LEVEL])?.unwrap_or_default();
        let snapshots = image.get(&[SNAPSHOTS])?.unwrap_or_default();
        let (totals, share_changes) = (image.get(&[TOTALS])?.unwrap_or_default(), ShareChanges::default());
        Ok(Self {
            header,
            level,
            first_level,
            snapshots,
            totals,
            share_changes,
            detours: Default::default(),
            kv: Kv::new(image),
        })
    }

    /// The cluster's level, as of the last entry applied. It decides what the next entry does.
    pub(crate) fn level(&self) -> Level {
        self.level
    }

    pub(crate) fn levels(&self) -> VolumeLevels {
        VolumeLevels { current: self.level, first: self.first_level }
    }

    /// Whether [`Command::Tidy`] has anything to do.
    pub(crate) fn has_chores(&self) -> bool {
        !self.snapshots.deleted.is_empty() || self.is_indexing() || self.is_counting()
    }

    pub(crate) fn shared_blocks(&self) -> u64 {
        self.totals.shared_blocks
    }

    /// Stores a row of a kind that level 1 does not have.
    fn put_new(&mut self, key: Vec<u8>, value: &impl Serialize) {
        self.kv.put_at(Level::TWO, key, value);
    }

    pub(crate) fn start_checkpoint(&mut self) -> Checkpoint {
        self.kv.put(vec![HEADER], &self.header);
        self.kv.start_checkpoint()
    }

    pub(crate) fn fence(&self) -> Fence {
        let Header { epoch, newest_client, clients, keys, .. } = &self.header;
        Fence {
            epoch: *epoch,
            newest: *newest_client,
            registered: clients.keys().copied().collect(),
            revoked: keys.revoked(),
        }
    }

    pub(crate) fn fenced_map(&self) -> Option<FencedMap> {
        Some(FencedMap { map: self.header.map.clone()?, fence: self.fence() })
    }

    /// `is_closed` says of an object that no more of it will be mapped.
    pub(crate) fn judge(
        &self,
        blocks: &[BlockId],
        is_closed: impl Fn(ObjectId) -> bool,
    ) -> Result<Vec<Verdict>, NodeError> {
        let verdict = |&block: &BlockId| {
            let alone = Extent::own(block.index..block.index.saturating_add(1), block.object);
            Ok(match self.unmapped(&alone)?[..] {
                [] => Verdict::Mapped,
                _ if is_closed(block.object) => Verdict::Dead,
                _ => Verdict::Pending,
            })
        };
        blocks.iter().map(verdict).collect()
    }

    /// For assertions: whether no file or snapshot is known to map any block of `extent`.
    pub(crate) fn is_unmapped(&self, extent: &Extent) -> bool {
        self.unmapped(extent).map_or(true, |parts| parts == [extent.indices()])
    }

    pub(crate) fn attr(&self, inode: Inode) -> Result<Option<Attr>, NodeError> {
        self.kv.get(&key(INODE, &[inode.0]))
    }

    pub(crate) fn entry(&self, dir: Inode, name: &Name) -> Result<Option<Entry>, NodeError> {
        self.kv.get(&name_key(dir, name))
    }

    pub(crate) fn listing(
        &self,
        dir: Inode,
        from: Cookie,
    ) -> Result<impl Rows<(Name, Entry)> + '_, NodeError> {
        self.kv.scan(&key(LISTING, &[dir.0, from.0]), &key(LISTING, &[dir.0, Cookie::END.0]))
    }

    /// The extents that end after block `from`.
    pub(crate) fn extents(&self, inode: Inode, from: u64) -> Result<impl Rows<Extent> + '_, NodeError> {
        self.kv.scan(&key(EXTENT, &[inode.0, from.saturating_add(1)]), &key(EXTENT, &[inode.0, u64::MAX]))
    }

    pub(crate) fn block_bytes(&self) -> u64 {
        // Without a map there are no inodes, and so nothing asks.
        self.header.map.as_ref().map_or(1, |map| map.layout.block_bytes())
    }

    pub(crate) fn orphans(&self, from: Inode) -> Result<impl Rows<Inode> + '_, NodeError> {
        self.kv.scan(&key(ORPHAN, &[from.0]), &[ORPHAN + 1])
    }

    pub(crate) fn garbage(
        &self,
        numbers: Range<GarbageNumber>,
    ) -> Result<impl Rows<(GarbageNumber, Extent)> + '_, NodeError> {
        self.kv.scan(&key(GARBAGE, &[numbers.start.0]), &key(GARBAGE, &[numbers.end.0]))
    }
}

impl Catalog for Namespace {
    type Error = NodeError;

    fn child(&self, dir: Inode, name: &Name) -> Result<Option<Inode>, NodeError> {
        Ok(self.entry(dir, name)?.map(|entry| entry.inode))
    }

    fn existence(&self, inode: Inode) -> Result<Existence, NodeError> {
        if inode.is_token() {
            let exists = inode
                .snapshot_of_token()
                .is_none_or(|id| id == SnapshotId::LIST || self.snapshots.live.contains_key(&id));
            return Ok(if exists { Existence::Linked } else { Existence::Absent });
        }
        Ok(self.attr(inode)?.map_or(Existence::Absent, |attr| {
            if attr.links == 0 { Existence::Orphan } else { Existence::Linked }
        }))
    }
}

//! The replicated state: the namespace, the registered clients and the cluster map, as rows of a table.

mod apply;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use casfs_protocol::keyring::{KeyId, Keyring};
use casfs_protocol::level::Level;
use casfs_protocol::namespace::{Attr, Cookie, Entry, Extent, Name};
use casfs_protocol::repair::Verdict;
use casfs_protocol::session::lease::{Catalog, Existence};
use casfs_protocol::session::{BatchNumber, VolumeLevels};
use casfs_protocol::{BlockId, ClientId, ClusterMap, Epoch, Fence, FencedMap, Inode, ObjectId};
use serde::{Deserialize, Serialize};

pub(crate) use self::apply::{Applied, Command};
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

pub(crate) struct Namespace {
    pub(crate) kv: Kv,
    pub(crate) header: Header,
    level: Level,
    first_level: Level,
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
        Ok(Self { header, level, first_level, kv: Kv::new(image) })
    }

    /// The cluster's level, as of the last entry applied. It decides what the next entry does.
    pub(crate) fn level(&self) -> Level {
        self.level
    }

    pub(crate) fn levels(&self) -> VolumeLevels {
        VolumeLevels { current: self.level, first: self.first_level }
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
            Ok(match self.next_mapping(block.object, block.index)? {
                Some(extent) if extent.has(block) => Verdict::Mapped,
                _ if is_closed(block.object) => Verdict::Dead,
                _ => Verdict::Pending,
            })
        };
        blocks.iter().map(verdict).collect()
    }

    /// For assertions: whether no file is known to map any block of `extent`.
    pub(crate) fn is_unmapped(&self, extent: &Extent) -> bool {
        !self
            .next_mapping(extent.object, extent.start)
            .is_ok_and(|next| next.is_some_and(|next| next.start < extent.end))
    }

    /// The first extent of `object` that ends after `block`. No two extents of one object overlap.
    fn next_mapping(&self, object: ObjectId, block: u64) -> Result<Option<Extent>, NodeError> {
        let ending_at = |end| key(MAPPED, &[object.creator.0.into(), object.counter, end]);
        self.kv.scan(&ending_at(block.saturating_add(1)), &ending_at(u64::MAX))?.next().transpose()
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

    fn block_bytes(&self) -> u64 {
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
        Ok(self.attr(inode)?.map_or(Existence::Absent, |attr| {
            if attr.links == 0 { Existence::Orphan } else { Existence::Linked }
        }))
    }
}

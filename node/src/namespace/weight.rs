//! The extents that are kept for snapshots: which they are, and what deleting one snapshot would free.

use std::collections::BTreeMap;

use casfs_protocol::manage::Kept;
use casfs_protocol::snapshot::DIRECTORY;
use casfs_protocol::{Inode, ObjectId, SnapshotId};

use super::history::{Row, RowKey, VERSION_SUFFIX_BYTES, Version};
use super::shares::{Counts, Share};
use super::{EXTENT, Namespace, VERSION};
use crate::NodeError;

const ROWS_PER_STEP: usize = 1024;
/// Beyond this many extents, a block that the snapshot has twice may be taken for one that something else has too.
const MAX_GATHERED: usize = 1 << 20;
const KEPT_PER_PAGE: usize = 256;

/// Adds up the bytes that only one snapshot has, in steps between which the namespace may be unlocked.
pub(crate) struct Scales {
    snapshot: SnapshotId,
    /// The next of its extents to look at.
    next: Option<(Inode, u64)>,
    gathered: usize,
    counts: Counts,
    /// How much of each file's last block lies beyond its end.
    unused_bytes: BTreeMap<(ObjectId, u64), u64>,
    to_weigh: Vec<(ObjectId, Share)>,
    bytes: u64,
}

impl Scales {
    pub(crate) fn new(snapshot: SnapshotId) -> Self {
        let (counts, unused_bytes, to_weigh) = Default::default();
        Self { snapshot, next: Some((Inode(0), 0)), gathered: 0, counts, unused_bytes, to_weigh, bytes: 0 }
    }

    /// Returns the bytes, once they are known. The snapshot must not have been deleted.
    pub(crate) fn step(&mut self, namespace: &Namespace) -> Result<Option<u64>, NodeError> {
        if !self.to_weigh.is_empty() {
            let runs = self.to_weigh.split_off(self.to_weigh.len().saturating_sub(ROWS_PER_STEP));
            runs.into_iter().try_for_each(|(object, run)| self.weigh(namespace, object, &run))?;
        } else if let Some(next) = self.next {
            self.gather(namespace, next)?;
            if self.next.is_none() || self.gathered >= MAX_GATHERED {
                (self.to_weigh, self.gathered) = (std::mem::take(&mut self.counts).runs().collect(), 0);
            }
        }
        Ok((self.next.is_none() && self.to_weigh.is_empty()).then_some(self.bytes))
    }

    fn gather(&mut self, namespace: &Namespace, (inode, end): (Inode, u64)) -> Result<(), NodeError> {
        let (snapshot, block_bytes) = (self.snapshot, namespace.block_bytes());
        if self.gathered == 0 {
            self.unused_bytes.clear();
        }
        let bounds = [RowKey::Extent(inode, end), RowKey::Extent(Inode(u64::MAX), u64::MAX)];
        let [from, to] = bounds.map(|key| key.among_changes(snapshot));
        self.next = None;
        for (number, key) in namespace.kv.scan::<RowKey>(&from, &to)?.enumerate() {
            let key = key?;
            let RowKey::Extent(inode, end) = key else { continue };
            if number == ROWS_PER_STEP {
                self.next = Some((inode, end));
                break;
            }
            let earlier = namespace.snapshots.before(snapshot);
            if let Some(Version { row: Row::Extent(extent), .. }) = namespace.version(&key, snapshot)?
                && !earlier.map_or(Ok(false), |earlier| namespace.is_needed_by(&key, snapshot, earlier))?
            {
                self.counts.add(extent.object, &extent.indices(), 1);
                self.gathered += 1;
                let size = namespace.tree(Some(snapshot)).attr(inode)?.map_or(u64::MAX, |attr| attr.size());
                let unused = extent.end.saturating_mul(block_bytes).saturating_sub(size).min(block_bytes);
                self.unused_bytes
                    .extend((unused > 0).then(|| ((extent.object, extent.indices().end - 1), unused)));
            }
        }
        Ok(())
    }

    /// `run` says how often the snapshot has those blocks.
    fn weigh(&mut self, namespace: &Namespace, object: ObjectId, run: &Share) -> Result<(), NodeError> {
        let mut had_by_others = Vec::new();
        for share in namespace.shares(object, run.blocks.clone())? {
            had_by_others
                .extend(Some(share?).filter(|share| share.count > run.count).map(|share| share.blocks));
        }
        for blocks in namespace.unowned_outside(object, run.blocks.clone(), had_by_others)? {
            let unused = self.unused_bytes.range((object, blocks.start)..(object, blocks.end));
            let bytes = (blocks.end - blocks.start).saturating_mul(namespace.block_bytes());
            self.bytes = self.bytes.saturating_add(bytes - unused.map(|(_, bytes)| bytes).sum::<u64>());
        }
        Ok(())
    }
}

impl Namespace {
    /// A page of the extents that have changed since some snapshot had them.
    pub(crate) fn kept(&self, after: Option<(Inode, u64, SnapshotId)>) -> Result<Vec<Kept>, NodeError> {
        let first =
            |(inode, end, until): (_, _, SnapshotId)| RowKey::Extent(inode, end).of_version(until.next());
        let (from, mut page) = (after.map_or(vec![VERSION, EXTENT], first), Vec::<Kept>::new());
        for row in self.kv.entries::<Version>(&from, &[VERSION, EXTENT + 1])? {
            let (key, Version { until, row: Row::Extent(extent) }) = row? else { continue };
            debug_assert_eq!(key.len(), 2 + 16 + VERSION_SUFFIX_BYTES);
            let inode = Inode(
                key.get(2..).and_then(<[u8]>::first_chunk).map_or(0, |inode| u64::from_be_bytes(*inode)),
            );
            let path = match (page.last(), self.snapshots.before(until.next())) {
                (Some(last), _) if (last.inode, last.until) == (inode, until) => last.path.clone(),
                (_, Some(id)) if self.tree(Some(id)).attr(inode)?.is_some() => {
                    let (name, within) =
                        (self.snapshots.live[&id].name.as_str(), self.tree(Some(id)).paths().of(inode)?);
                    Some([b"/", DIRECTORY, b"/", name.as_bytes(), &within].concat().into())
                }
                _ => None,
            };
            page.push(Kept { inode, extent, until, path });
            if page.len() == KEPT_PER_PAGE {
                break;
            }
        }
        Ok(page)
    }
}

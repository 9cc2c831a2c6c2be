//! What the store holds, for repair and the scrub to look at.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use casfs_protocol::namespace::Timestamp;
use casfs_protocol::register::{Digest, Request};
use casfs_protocol::repair::Summary;
use casfs_protocol::wire::MAX_CALL_BYTES;
use casfs_protocol::{BlockId, Bucket, Fence, GroupId};
use serde::{Deserialize, Serialize};

use super::{Event, Requester, Store};
use crate::NodeError;

/// A place in the index, which is sorted by bucket and then by block.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Cursor {
    pub(crate) bucket: Bucket,
    pub(crate) after: Option<BlockId>,
}

/// How far the scrub and the sweep have come, so that a restart does not set them back.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct ScanProgress {
    /// Where the scrub under way has got to.
    pub(crate) scrubbing: Option<Cursor>,
    /// When the last scrub ended.
    pub(crate) scrubbed: Timestamp,
    /// No block is left over from a client that this fence shuts out.
    pub(crate) swept: Fence,
}

impl Store {
    pub(crate) fn groups(&self) -> BTreeMap<GroupId, Summary> {
        self.index.lock().groups.clone()
    }

    pub(crate) fn buckets(&self, groups: &[GroupId]) -> BTreeMap<Bucket, Summary> {
        let index = self.index.lock();
        groups
            .iter()
            .flat_map(|group| index.buckets.range(group.buckets()))
            .map(|(&bucket, &sum)| (bucket, sum))
            .collect()
    }

    /// Up to `most` registers from `from` on, to the end of bucket `last` or else of the index.
    pub(crate) fn list(
        &self,
        from: Cursor,
        last: Option<Bucket>,
        most: usize,
    ) -> Result<Vec<(BlockId, Digest)>, NodeError> {
        let rows = self.index.lock().rows(from, last, most)?;
        Ok(rows.into_iter().map(|(block, row)| (block, row.register.digest())).collect())
    }

    /// The cursor that continues after `block`.
    pub(crate) fn after(&self, block: BlockId) -> Cursor {
        Cursor { bucket: self.map().bucket_of(block), after: Some(block) }
    }

    pub(crate) fn digests(&self, blocks: &[BlockId]) -> Result<BTreeMap<BlockId, Digest>, NodeError> {
        let index = self.index.lock();
        blocks.iter().map(|&block| Ok((block, index.row(block)?.register.digest()))).collect()
    }

    /// Reads the blocks' current elements, and drops those that are damaged. Returns how many were,
    /// and the bytes read.
    pub(crate) async fn verify(self: &Arc<Self>, blocks: &[BlockId]) -> Result<(u64, usize), NodeError> {
        let mut fetches = Vec::new();
        for (block, digest) in self.digests(blocks)? {
            let held = digest.versions.iter().filter(|version| version.element.is_some());
            fetches.extend(held.map(|version| (block, Request::Fetch { tag: version.tag, part: None })));
        }
        let (mut damaged, mut bytes) = (0, 0);
        for some in fetches.chunks(MAX_CALL_BYTES / self.map().layout.block_bytes() as usize) {
            for handled in self.serve(Requester::Node, some).await?.unwrap_or_default() {
                damaged += u64::from(handled.found_damage);
                bytes += handled.reply.element().map_or(0, |element| element.data.bytes().len());
            }
            tokio::task::yield_now().await;
        }
        Ok((damaged, bytes))
    }

    pub(crate) fn scans(&self) -> ScanProgress {
        self.index.lock().header.scans.clone()
    }

    pub(crate) fn update_scans(&self, change: impl FnOnce(&mut ScanProgress)) {
        let scans = &mut self.index.lock().header.scans;
        change(scans);
        self.append(&Event::Scanned(scans.clone()), Bytes::new());
    }
}

//! The store's background work: checkpoints, and giving the space of dead elements back.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use super::index::Live;
use super::{Event, Store};
use crate::NodeError;
use crate::log::{Position, Record, SegmentId, record_bytes};

const PERIOD: Duration = Duration::from_secs(1);
/// These two bound the index's memory, and what a restart has to replay.
const CHECKPOINT_INDEX_BYTES: usize = 8 << 20;
const CHECKPOINT_SEGMENTS: u32 = 8;
/// A segment is rewritten once less than this share of it is in use. A busy store waits longer,
/// since more of the segment is likely to die by itself.
const IDLE_PERCENT: u64 = 85;
const BUSY_PERCENT: u64 = 30;
/// A generous allowance for the meta parts of an element's records.
const META_BYTES: usize = 160;
/// The current segment is not worth closing for less.
const MIN_WASTE_BYTES: u64 = 1 << 20;
/// With less free space than this, only segments that need no copying go.
const ROOM_TO_COPY_BYTES: u64 = 2 * super::SEGMENT_BYTES as u64;
const REWRITES_PER_ROUND: usize = 4;

impl Store {
    pub(crate) async fn maintain(self: Arc<Self>) -> Result<Infallible, NodeError> {
        let mut damaged = BTreeSet::new();
        loop {
            let before = self.position();
            tokio::time::sleep(PERIOD).await;
            self.tidy(self.position() == before, &mut damaged).await?;
        }
    }

    /// One round. `damaged` collects the segments whose elements could not all be copied.
    pub(super) async fn tidy(
        self: &Arc<Self>,
        idle: bool,
        damaged: &mut BTreeSet<SegmentId>,
    ) -> Result<(), NodeError> {
        let mut wasteful = self.wasteful_segments(idle);

        if wasteful.contains(&self.position().segment) {
            self.close_segment();
        }
        let is_used = |segment: &SegmentId| self.index.lock().live.contains_key(segment);
        damaged.retain(is_used);
        let worth_copying =
            wasteful.iter().copied().filter(|segment| is_used(segment) && !damaged.contains(segment));
        for segment in worth_copying.take(REWRITES_PER_ROUND).collect::<Vec<_>>() {
            if !self.disk.space().is_ok_and(|space| space.free_bytes > ROOM_TO_COPY_BYTES) {
                break;
            }
            self.rewrite(segment).await?;
            if is_used(&segment) {
                tracing::warn!(file = self.log.file_name(segment), "a damaged segment cannot be compacted");
                damaged.insert(segment);
            }
        }
        // No element is ever added to these again, so once the checkpoint is past them they can go.
        wasteful.retain(|segment| !is_used(segment));
        if !wasteful.is_empty() || self.is_checkpoint_due(idle) {
            self.checkpoint().await?;
        }
        for segment in wasteful {
            self.log.remove(segment).await?;
        }
        Ok(())
    }

    pub(super) fn close_segment(&self) {
        // Whoever holds the index has worked out where its next record will go.
        let _index = self.index.lock();
        self.log.roll();
    }

    fn is_checkpoint_due(&self, idle: bool) -> bool {
        let index = self.index.lock();
        let now = self.position();
        (idle && now != index.checkpointed)
            || index.fresh_bytes() > CHECKPOINT_INDEX_BYTES
            || now.segment.0 - index.checkpointed.segment.0 >= CHECKPOINT_SEGMENTS
    }

    fn wasteful_segments(&self, idle: bool) -> Vec<SegmentId> {
        let index = self.index.lock();
        let (current, percent) = (self.position().segment, if idle { IDLE_PERCENT } else { BUSY_PERCENT });
        let wasteful = self.log.segments().into_iter().filter(|&(segment, size)| {
            let Live { elements, element_bytes } = index.live.get(&segment).copied().unwrap_or_default();
            let used = element_bytes + elements * record_bytes(META_BYTES, 1) as u64;
            used * 100 < size * percent && (segment < current || idle && size - used > MIN_WASTE_BYTES)
        });
        wasteful.map(|(segment, _)| segment).collect()
    }

    /// Copies the live elements of a closed segment to the end of the log.
    async fn rewrite(self: &Arc<Self>, segment: SegmentId) -> Result<(), NodeError> {
        self.log.sync(self.log.end()).await?;
        let log = self.log.clone();
        let Ok(records) = self.disk.run(move || log.records::<Event>(segment)).await else { return Ok(()) };
        let mut end = Position::default();
        for Record { place, meta, data, .. } in records {
            let block = match meta {
                Event::Served(block, request) if request.element().is_some() => block,
                Event::Moved(block, _) => block,
                _ => continue,
            };
            let mut index = self.index.lock();
            let row = index.row(block)?;
            let live = row.register.elements().find(|(_, element)| element.data == place);
            if let (Some((tag, _)), Some(data)) = (live, data) {
                let (to, moved_end) = self.log.append(&Event::Moved(block, tag), data);
                index.relocate(block, tag, to, moved_end)?;
                end = moved_end;
            }
        }
        self.log.sync(end).await
    }
}

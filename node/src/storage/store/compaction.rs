//! The store's background work: checkpoints, and giving the space of dead elements back.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use casfs_net::Clock;
use casfs_protocol::BlockId;
use casfs_protocol::level::Level;
use tokio::time::Instant;

use super::index::Live;
use super::{Cursor, Event, Store};
use crate::NodeError;
use crate::storage::log::{Place, Position, ReadMode, Record, SegmentId, Step, record_bytes};

const PERIOD: Duration = Duration::from_secs(1);
/// These two bound the index's memory, and what a restart has to replay.
pub(super) const CHECKPOINT_INDEX_BYTES: usize = 8 << 20;
const CHECKPOINT_SEGMENTS: u32 = 8;
/// A segment is rewritten once less than this share of it is in use. A store with room to spare waits longer while it is
/// busy, or has only paused, since more of the segment is likely to die by itself.
const THOROUGH_PERCENT: u64 = 85;
const PAUSE_PERCENT: u64 = 60;
const BUSY_PERCENT: u64 = 30;
/// A store that has not been busy for this long has more than paused.
pub(super) const LONG_CALM: Duration = Duration::from_secs(20);
/// A generous allowance for the meta parts of an element's records.
const META_BYTES: usize = 160;
/// The current segment is not worth closing for less.
const MIN_WASTE_BYTES: u64 = 1 << 20;
/// A segment is copied only if twice its live bytes, and this much, are free.
const SPARE_BYTES: u64 = 1 << 20;
const SALVAGE_STEP_ROWS: usize = 1024;
/// A mount's write waits behind no more than this of a segment that is being copied.
const REWRITE_STEP_BYTES: usize = 1 << 20;
const RECORDS_PER_YIELD: usize = 256;
/// At leisure, each step is followed by a rest of this many times its length.
const REST_FACTOR: u32 = 7;
const MAX_REST: Duration = Duration::from_millis(50);
const REWRITES_PER_ROUND: usize = 4;
const TRICKLE_BYTES: u64 = 128 << 10;

/// How much the log has grown in the last period.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Pace {
    Idle,
    Slow,
    Busy,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Haste {
    /// Nobody waits for the room, and no more is being wasted, so other work comes first.
    Leisurely,
    Prompt,
}

impl Store {
    /// To be run only once the cluster knows of any loss here. Until then, nothing is deleted.
    pub(crate) async fn maintain(self: Arc<Self>, clock: &dyn Clock) -> Result<Infallible, NodeError> {
        let mut calm = LONG_CALM;
        loop {
            let (before, stored_before) = (self.position(), self.log.stored_bytes());
            clock.next_beat(PERIOD).await;
            let appended_bytes = self.log.stored_bytes().saturating_sub(stored_before);
            let pace = match appended_bytes {
                _ if self.position() == before => Pace::Idle,
                ..TRICKLE_BYTES => Pace::Slow,
                _ => Pace::Busy,
            };
            calm = if pace == Pace::Busy { Duration::ZERO } else { calm.saturating_add(PERIOD) };
            self.tidy(pace, calm).await?;
        }
    }

    /// One round of compaction, with a checkpoint if one is due. The store has not been busy for `calm`.
    pub(super) async fn tidy(self: &Arc<Self>, pace: Pace, calm: Duration) -> Result<(), NodeError> {
        let (idle, disk) = (pace == Pace::Idle, self.usage()?);
        let waste_bytes = disk.stored_bytes.saturating_sub(disk.element_bytes);
        let needs_room = disk.free_bytes < disk.reserve_bytes() + waste_bytes;
        let (percent, haste) = match pace {
            _ if needs_room => (THOROUGH_PERCENT, Haste::Prompt),
            Pace::Busy => (BUSY_PERCENT, Haste::Prompt),
            _ if calm < LONG_CALM => (PAUSE_PERCENT, Haste::Leisurely),
            _ => (THOROUGH_PERCENT, Haste::Leisurely),
        };
        self.clear_out(self.wasteful_segments(percent), idle, haste).await
    }

    /// Moves what is in use of a segment that the scrub has found damaged, and removes it.
    pub(crate) async fn replace_segment(self: &Arc<Self>, segment: SegmentId) -> Result<(), NodeError> {
        self.clear_out(vec![segment], false, Haste::Prompt).await
    }

    async fn clear_out(
        self: &Arc<Self>,
        mut wasteful: Vec<SegmentId>,
        idle: bool,
        haste: Haste,
    ) -> Result<(), NodeError> {
        let (_alone, disk) = (self.one_compaction.lock().await, self.disk.room()?);
        if self.is_rebuilding() && disk.free_bytes > disk.reserve_bytes() {
            return if self.is_checkpoint_due(idle) { self.checkpoint().await } else { Ok(()) };
        }
        let on_disk = self.log.segments();
        wasteful.retain(|segment| on_disk.contains_key(segment));
        if wasteful.contains(&self.position().segment) {
            self.close_segment();
        }
        let is_used = |segment: &SegmentId| self.index.lock().live.contains_key(segment);
        let mut damaged = BTreeSet::new();
        for segment in wasteful.iter().copied().filter(is_used).take(REWRITES_PER_ROUND).collect::<Vec<_>>() {
            let live_bytes = self.index.lock().live.get(&segment).map_or(0, |live| live.element_bytes);
            if self.disk.room()?.free_bytes > 2 * live_bytes + SPARE_BYTES {
                self.rewrite(segment, haste).await?;
                damaged.extend(is_used(&segment).then_some(segment));
            }
        }
        self.salvage(&damaged).await?;
        // No element is ever added to these again, so once the checkpoint is past them they can go.
        self.remove_dead_segments().await?;
        let on_disk = self.log.segments();
        wasteful.retain(|segment| !is_used(segment) && on_disk.contains_key(segment));
        if !wasteful.is_empty() || self.is_checkpoint_due(idle) {
            self.checkpoint().await?;
        }
        for segment in wasteful {
            debug_assert!(!is_used(&segment), "an element has been added to a closed segment");
            debug_assert!(
                segment < self.index.lock().checkpointed.segment,
                "a restart would replay the segment"
            );
            self.log.remove(segment).await?;
        }
        Ok(())
    }

    /// Removes the unused segments that a restart would not replay. That takes no checkpoint, and so no room.
    pub(super) async fn remove_dead_segments(&self) -> Result<(), NodeError> {
        let (dead, end) = {
            let index = self.index.lock();
            let is_dead =
                |segment: &_| *segment < index.checkpointed.segment && !index.live.contains_key(segment);
            (Vec::from_iter(self.log.segments().into_keys().filter(is_dead)), self.log.end())
        };
        for segment in dead {
            self.log.sync(end).await?;
            self.log.remove(segment).await?;
        }
        Ok(())
    }

    pub(super) fn close_segment(&self) {
        // Whoever holds the lock may have put the place of its next record in the index, so wait for it.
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

    /// The cheapest to copy come first.
    fn wasteful_segments(&self, percent: u64) -> Vec<SegmentId> {
        let index = self.index.lock();
        let (current, may_close) = (self.position().segment, percent > BUSY_PERCENT);
        let wasteful = self.log.segments().into_iter().filter(|&(segment, size)| {
            let Live { elements, element_bytes } = index.live.get(&segment).copied().unwrap_or_default();
            let used = element_bytes + elements * record_bytes(META_BYTES, 1) as u64;
            used * 100 < size * percent && (segment < current || may_close && size - used > MIN_WASTE_BYTES)
        });
        let mut segments: Vec<_> = wasteful.map(|(segment, _)| segment).collect();
        segments.sort_by_key(|segment| index.live.get(segment).map(|live| live.element_bytes));
        segments
    }

    /// Copies the live elements of a closed segment to the end of the log, as far as its records can be read.
    async fn rewrite(self: &Arc<Self>, segment: SegmentId, haste: Haste) -> Result<(), NodeError> {
        debug_assert!(segment < self.position().segment, "the segment is still appended to");
        self.log.sync(self.log.end()).await?;
        let mut next = Some(Position::start_of(segment));
        while let Some(from) = next.filter(|_| self.index.lock().live.contains_key(&segment)) {
            let (log, began) = (self.log.clone(), Instant::now());
            let Ok(step) = self.disk.run(move || log.step::<Event>(from, REWRITE_STEP_BYTES)).await else {
                break;
            };
            next = step.next;
            self.move_elements(step).await?;
            // Writes that have begun meanwhile may need a checkpoint, which comes only after this.
            if haste == Haste::Leisurely && !self.is_checkpoint_due(false) {
                tokio::time::sleep(MAX_REST.min(REST_FACTOR * began.elapsed())).await;
            }
        }
        Ok(())
    }

    async fn move_elements(&self, Step { records, .. }: Step<Event>) -> Result<(), NodeError> {
        let mut end = Position::default();
        for (count, Record { place, meta, data, .. }) in records.into_iter().enumerate() {
            // A step of tiny elements has tens of thousands of records.
            if count % RECORDS_PER_YIELD == RECORDS_PER_YIELD - 1 {
                tokio::task::yield_now().await;
            }
            let block = match meta {
                Event::Served(block, request) if request.element().is_some() => block,
                Event::Moved(block, _) | Event::Copied { block, .. } => block,
                _ => continue,
            };
            if let Some(data) = data {
                end = end.max(self.move_element(block, place, data)?);
            }
        }
        self.log.sync(end).await
    }

    /// Appends an element again, if it still lives at `from`. Returns the end of the new record.
    fn move_element(&self, block: BlockId, from: Place, data: Bytes) -> Result<Position, NodeError> {
        let mut index = self.index.lock();
        let row = index.row(block)?;
        let Some((tag, element)) = row.register.elements().find(|(_, element)| element.data == from) else {
            return Ok(Position::default());
        };
        let event = if index.levels.cluster >= Level::TWO {
            let finalized = row.register.is_finalized(tag).then(|| row.register.digest().holders);
            Event::Copied { block, tag, finalized, element: element.with_data(()) }
        } else {
            Event::Moved(block, tag)
        };
        let (to, end) = self.append(&event, data);
        index.relocate(block, tag, to, end).map(|()| end)
    }

    /// Empties damaged or missing segments. Their records cannot be read, so this scans the whole index.
    pub(super) async fn salvage(self: &Arc<Self>, segments: &BTreeSet<SegmentId>) -> Result<(), NodeError> {
        let mut from = Cursor::default();
        while segments.iter().any(|segment| self.index.lock().live.contains_key(segment)) {
            let rows = self.index.lock().rows(from, None, SALVAGE_STEP_ROWS)?;
            let Some(&(last, _)) = rows.last() else { break };
            for (block, row) in rows {
                let places = row.register.elements().map(|(tag, element)| (tag, element.data));
                for (tag, place) in
                    places.filter(|(_, place)| segments.contains(&place.record.segment)).collect::<Vec<_>>()
                {
                    let log = self.log.clone();
                    match self
                        .disk
                        .run(move || log.read(place, 0..place.data_bytes as usize, ReadMode::Blocking))
                        .await
                    {
                        Ok(data) => _ = self.move_element(block, place, data)?,
                        Err(error) => _ = self.discard_unreadable(block, tag, place, error)?,
                    }
                }
            }
            self.sync().await?;
            tokio::task::yield_now().await;
            from = self.after(last);
        }
        Ok(())
    }
}

//! An append-only log of checksummed records in segment files, with group commit.
//!
//! Appending only queues a record. One writer takes all that has queued, writes it and syncs once.
//! The element store and Raft each keep one such log.
//!
//! A sync that extends a file has to write the filesystem's own records too. So under a run of small
//! commits the last segment is padded with zeros, which the commits that follow overwrite.

mod commit;
mod format;
#[cfg(fuzzing)]
pub(crate) mod fuzz;
mod recovery;
mod steps;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use casfs_codec::checksum::{self, CHUNK_BYTES, SUM_BYTES};
use casfs_protocol::wire::LogEnd;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use self::commit::Queued;
pub(crate) use self::commit::ReadBack;
pub(crate) use self::format::record_bytes;
use self::format::{HEAD_BYTES, HEADER_BYTES, Salt};
pub(crate) use self::recovery::{Record, Scrubbed};
pub(crate) use self::steps::Step;
use super::note::Note;
use crate::{Disk, DiskFile, NodeError};

const OPEN_FILES: usize = 128;
/// So many bytes between a part of a record and its checksums are read along, since a second read would cost more.
const MAX_GAP_BYTES: usize = 16 << 10;
const SMALL_COMMIT_BYTES: u32 = 96 << 10;
const SMALL_COMMITS_BEFORE_PADDING: u32 = 32;
const FREE_BYTES_FOR_PADDING: u64 = 256 << 20;
static PADDING: [u8; 512 << 10] = [0; _];

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct SegmentId(pub(crate) u32);

impl SegmentId {
    pub(crate) const FIRST: Self = Self(1);

    fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Position {
    pub(crate) segment: SegmentId,
    offset: u32,
}

impl Position {
    pub(crate) fn start_of(segment: SegmentId) -> Self {
        Self { segment, offset: HEADER_BYTES as u32 }
    }

    fn as_end(self) -> LogEnd {
        LogEnd(u64::from(self.segment.0) << 32 | u64::from(self.offset))
    }
}

/// Where a record's data is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Place {
    pub(crate) record: Position,
    pub(crate) data_bytes: u32,
}

/// Whether a read may wait for the device.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum ReadMode {
    CachedOnly,
    Blocking,
}

struct Tail {
    /// Where the next record goes.
    next: Position,
    salt: Salt,
    /// The end of the last record.
    end: Position,
    queued: Vec<Queued>,
    /// Stays set after a failed write: what a failed fsync left on the disk is unknown.
    writing: bool,
    /// The segments on disk, with their sizes.
    segments: BTreeMap<SegmentId, u64>,
}

/// The state of the zero padding. Only the writer uses it.
#[derive(Default)]
struct Padding {
    /// The end of the zeros, while there may be any.
    end: Option<Position>,
    /// How many commits in a row have been small.
    small_commits: u32,
}

pub(crate) struct Log {
    disk: Arc<dyn Disk>,
    name: &'static str,
    segment_bytes: u32,
    tail: Mutex<Tail>,
    padding: Mutex<Padding>,
    /// The end of what is on disk.
    synced: watch::Sender<Result<Position, NodeError>>,
    /// The same, in a file of its own, so that a log which has lost its end is noticed. It is written after
    /// each commit and never synced, so power loss may set it back.
    mark: Note<Position>,
    files: quick_cache::sync::Cache<SegmentId, Arc<dyn DiskFile>>,
}

impl Log {
    /// Where the next record goes.
    pub(crate) fn next(&self) -> Position {
        self.tail.lock().next
    }

    /// The end of the last record.
    pub(crate) fn end(&self) -> Position {
        self.tail.lock().end
    }

    /// Queues a record. Returns where its data will be, and its end.
    pub(crate) fn append(
        &self,
        meta: &impl Serialize,
        data: Bytes,
        read_back: ReadBack,
    ) -> (Place, Position) {
        let meta = casfs_codec::encode(meta);
        let mut tail = self.tail.lock();
        let (at, salt) = (tail.next, tail.salt);
        let place = Place { record: at, data_bytes: data.len() as u32 };
        tail.next.offset += record_bytes(meta.len(), data.len()) as u32;
        tail.end = tail.next;
        tail.queued.push(Queued { read_back, at, salt, meta, data });
        if tail.next.offset >= self.segment_bytes {
            tail.roll();
        }
        (place, tail.end)
    }

    /// Makes the next record start a new segment.
    pub(crate) fn roll(&self) {
        self.tail.lock().roll();
    }

    /// Adds an empty commit, so that damage to the last real one is not mistaken for a torn write.
    pub(crate) async fn seal(self: &Arc<Self>) -> Result<(), NodeError> {
        self.sync(self.end()).await?;
        self.sync(self.append(&(), Bytes::new(), ReadBack::Unlikely).1).await
    }

    /// Starts writing what is queued.
    pub(crate) fn flush(self: &Arc<Self>) {
        let mut tail = self.tail.lock();
        if !tail.writing && !tail.queued.is_empty() {
            tail.writing = true;
            drop(tail);
            let log = self.clone();
            self.disk.spawn(Box::new(move || log.write_queued()));
        }
    }

    /// Returns once all up to `end` is on disk.
    pub(crate) async fn sync(self: &Arc<Self>, end: Position) -> Result<(), NodeError> {
        let mut synced = self.synced.subscribe();
        while synced.borrow_and_update().clone()? < end {
            self.flush();
            // It cannot fail while `self` holds the sender.
            let _ = synced.changed().await;
        }
        Ok(())
    }

    /// The end of what is on disk. It only rises, unless records are lost.
    pub(crate) fn synced_end(&self) -> Result<LogEnd, NodeError> {
        self.synced.borrow().clone().map(Position::as_end)
    }

    /// Resolves once [`Self::synced_end`] is another than `end`.
    pub(crate) async fn moves_from(&self, end: LogEnd) {
        let has_moved = |synced: &Result<Position, _>| !synced.as_ref().is_ok_and(|at| at.as_end() == end);
        // It cannot fail while `self` holds the sender.
        let _ = self.synced.subscribe().wait_for(has_moved).await;
    }

    /// Whether the record at `place` has yet to reach the disk. After a failed write, none ever will.
    pub(crate) fn is_pending(&self, place: Place) -> bool {
        self.synced.borrow().as_ref().is_ok_and(|&synced| synced <= place.record)
    }

    fn write_queued(&self) {
        loop {
            let queued = {
                let mut tail = self.tail.lock();
                tail.writing = !tail.queued.is_empty();
                std::mem::take(&mut tail.queued)
            };
            if queued.is_empty() {
                return;
            }
            for commit in queued.chunk_by(|a, b| a.at.segment == b.at.segment) {
                let result =
                    self.write_commit(commit).map_err(|cause| self.disk_error(commit[0].at.segment, cause));
                let failed = result.is_err();
                _ = self.synced.send_replace(result);
                if failed {
                    return;
                }
            }
        }
    }

    /// Writes and syncs consecutive records of one segment, and returns their end.
    fn write_commit(&self, records: &[Queued]) -> io::Result<Position> {
        let Queued { at: start, salt, .. } = records[0];
        debug_assert!(
            self.synced.borrow().as_ref().is_ok_and(|&synced| synced <= start),
            "a commit neither overwrites synced records nor follows a failed write"
        );
        debug_assert!(
            records.is_sorted_by(|a, b| {
                let offset = a.at.offset + a.bytes() as u32;
                b.at == Position { offset, ..a.at }
            }),
            "the records of a commit are adjacent"
        );
        if !self.tail.lock().segments.contains_key(&start.segment) {
            self.cut_padding()?;
            // The header is synced alone, so that a bad one with records behind it is never a torn write.
            let file = self.disk.create(&self.file_name(start.segment))?;
            file.write_at(&[&format::header(start.segment, salt)], 0)?;
            file.sync()?;
            self.files.insert(start.segment, file);
        }
        let last = &records[records.len() - 1];
        let end = Position { offset: last.at.offset + last.bytes() as u32, ..start };
        let file = self.file(start.segment)?;
        commit::write(&*file, records, self.padding_behind(start..end)?)?;
        file.sync()?;
        self.mark.write(&end);
        self.tail.lock().segments.insert(start.segment, end.offset.into());
        Ok(end)
    }

    /// The zeros to write along with a commit.
    fn padding_behind(&self, Range { start, end }: Range<Position>) -> io::Result<&'static [u8]> {
        let mut padding = self.padding.lock();
        let is_small = end.offset - start.offset < SMALL_COMMIT_BYTES;
        padding.small_commits = if is_small { padding.small_commits.saturating_add(1) } else { 0 };
        padding.end.take_if(|padded| *padded <= end);
        if padding.end.is_some()
            || padding.small_commits < SMALL_COMMITS_BEFORE_PADDING
            || self.disk.space()?.free_bytes < FREE_BYTES_FOR_PADDING
        {
            return Ok(&[]);
        }
        let len = self.segment_bytes.saturating_sub(end.offset).min(PADDING.len() as u32);
        padding.end = (len > 0).then_some(Position { offset: end.offset + len, ..end });
        Ok(&PADDING[..len as usize])
    }

    /// Zeros at the end of any segment but the last are damage, so they go before another begins.
    fn cut_padding(&self) -> io::Result<()> {
        let Some(Position { segment, .. }) = self.padding.lock().end.take() else { return Ok(()) };
        let Some(len) = self.tail.lock().segments.get(&segment).copied() else { return Ok(()) };
        match self.file(segment) {
            // Compaction is just removing it.
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            file => file.and_then(|file| file.truncate(len).and_then(|()| file.sync())),
        }
    }

    /// Reads `range`, which must lie within the data of a synced record, and verifies it.
    pub(crate) fn read(&self, place: Place, range: Range<usize>, mode: ReadMode) -> io::Result<Bytes> {
        debug_assert!(range.start <= range.end && range.end <= place.data_bytes as usize);
        let file = self.file(place.record.segment)?;
        let read = |buffer: &mut [u8], offset: usize| {
            let offset = u64::from(place.record.offset) + (HEAD_BYTES + offset) as u64;
            if mode == ReadMode::Blocking {
                file.read_at(buffer, offset)
            } else {
                file.read_cached_at(buffer, offset)
            }
        };
        let data_bytes = place.data_bytes as usize;
        let start = range.start / CHUNK_BYTES * CHUNK_BYTES;
        let len = range.end.next_multiple_of(CHUNK_BYTES).min(data_bytes) - start;
        // The table of checksums comes first in the record, and then the data.
        let (sums_at, sums_bytes) = (start / CHUNK_BYTES * SUM_BYTES, checksum::table_bytes(len));
        let data_at = checksum::table_bytes(data_bytes) + start;
        let is_one_read = data_at - sums_at <= sums_bytes + MAX_GAP_BYTES;
        let lead = if is_one_read { data_at - sums_at } else { sums_bytes };
        let mut buffer = vec![0; lead + len];
        if is_one_read {
            read(&mut buffer, sums_at)?;
        } else {
            read(&mut buffer[..lead], sums_at)?;
            read(&mut buffer[lead..], data_at)?;
        }
        if !checksum::table_matches(&buffer[lead..], &buffer[..sums_bytes]) {
            return Err(io::Error::new(io::ErrorKind::InvalidData, "the checksum does not match"));
        }
        Ok(Bytes::from(buffer).slice(lead + range.start - start..lead + range.end - start))
    }

    /// The segments on disk, with their sizes.
    pub(crate) fn segments(&self) -> BTreeMap<SegmentId, u64> {
        self.tail.lock().segments.clone()
    }

    pub(crate) fn stored_bytes(&self) -> u64 {
        self.tail.lock().segments.values().sum()
    }

    /// Removes a segment that is no longer appended to.
    pub(crate) async fn remove(self: &Arc<Self>, segment: SegmentId) -> Result<(), NodeError> {
        debug_assert!(segment < self.next().segment, "the segment is still appended to");
        self.tail.lock().segments.remove(&segment);
        let log = self.clone();
        let removed = self.disk.run(move || {
            let removed = log.disk.remove_if_there(&log.file_name(segment));
            log.files.remove(&segment);
            removed
        });
        removed.await
    }

    /// Like [`Self::remove`], but keeps the file under another name. This blocks.
    pub(crate) fn set_segment_aside(&self, segment: SegmentId) -> Result<(), NodeError> {
        self.tail.lock().segments.remove(&segment);
        self.disk.set_aside(&self.file_name(segment))
    }

    fn file(&self, segment: SegmentId) -> io::Result<Arc<dyn DiskFile>> {
        self.files.get_or_insert_with(&segment, || self.disk.open(&self.file_name(segment)))
    }

    pub(crate) fn file_name(&self, segment: SegmentId) -> String {
        format!("{}-{:010}.log", self.name, segment.0)
    }

    pub(crate) fn disk_error(&self, segment: SegmentId, cause: io::Error) -> NodeError {
        NodeError::disk(&self.file_name(segment), cause)
    }

    /// Tells a file that is damaged, cut or gone from a device that fails.
    pub(crate) fn read_error(&self, segment: SegmentId, cause: io::Error) -> NodeError {
        match cause.kind() {
            io::ErrorKind::InvalidData | io::ErrorKind::UnexpectedEof | io::ErrorKind::NotFound => {
                NodeError::damaged(&self.file_name(segment), cause)
            }
            _ => self.disk_error(segment, cause),
        }
    }
}

impl Tail {
    fn roll(&mut self) {
        if self.next != Position::start_of(self.next.segment) {
            self.next = Position::start_of(self.next.segment.next());
            self.salt = Salt(rand::random());
        }
    }
}

//! Reads whole segments back: at start, to replay the log's tail, and later, to scrub them.
//!
//! Only the last commit can be torn, and it is cut at its first bad record. Any other bad record is damage,
//! and is reported: one with a later commit behind it, one that the log's mark shows to have been synced,
//! and one that does not look torn.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use casfs_codec::FormatError;
use parking_lot::Mutex;
use serde::de::DeserializeOwned;

use super::format::{self, HEADER_BYTES, Parsed, Salt};
use super::{Log, OPEN_FILES, PADDING, Place, Position, SegmentId, Tail};
use crate::storage::note::Note;
use crate::{Disk, DiskFile, NodeError};

/// No segment is nearly this large, so one that is has been damaged.
const MAX_SEGMENT_BYTES: u64 = 256 << 20;

pub(crate) struct Record<M> {
    pub(crate) place: Place,
    pub(crate) end: Position,
    pub(crate) meta: M,
    /// `None` where the data fails its checksums.
    pub(crate) data: Option<Bytes>,
}

/// What the scrub has found in a segment.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Scrubbed {
    Sound,
    /// The records can be replayed, but the data of some fails its checksums.
    BadData,
    BadRecord,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Source {
    Cache,
    /// All that is read is durable.
    Device,
}

fn segment_of(log: &str, file: &str) -> Option<SegmentId> {
    file.strip_prefix(log)?.strip_prefix('-')?.strip_suffix(".log")?.parse().ok().map(SegmentId)
}

impl Log {
    /// Whether the disk has a segment of the log `name`.
    pub(crate) fn exists(disk: &dyn Disk, name: &str) -> Result<bool, NodeError> {
        Ok(disk.names()?.iter().any(|file| segment_of(name, file).is_some()))
    }

    /// Opens the log and replays its records from `from` on, or else from the oldest segment. Where
    /// synced records are lost, `replay` is given the damage; if it accepts that, the rest follows.
    pub(crate) fn open<M: DeserializeOwned>(
        disk: Arc<dyn Disk>,
        name: &'static str,
        segment_bytes: u32,
        from: Option<Position>,
        mut replay: impl FnMut(Result<Record<M>, NodeError>) -> Result<(), NodeError>,
    ) -> Result<Arc<Self>, NodeError> {
        let files = disk.list().map_err(|cause| NodeError::disk("the data folder", cause))?;
        let segments: BTreeMap<_, _> =
            files.iter().filter_map(|(file, len)| Some((segment_of(name, file)?, *len))).collect();
        let mark = Note::open(&*disk, Self::mark_name(name));
        let marked: Position = mark.read().unwrap_or_default();
        // Only a log that has been set aside is marked at the start of a segment.
        let fresh = Some(marked.segment).filter(|&segment| marked == Position::start_of(segment));
        let oldest = segments.keys().next().copied().or(fresh).unwrap_or(SegmentId::FIRST);
        let from = from.unwrap_or(Position::start_of(oldest));
        let marked = if fresh.is_some() { Position::default() } else { marked };
        let last =
            segments.keys().copied().chain([marked.segment]).max().filter(|&last| last >= from.segment);
        let tail = Tail {
            next: from,
            salt: Salt(rand::random()),
            end: from,
            queued: Vec::new(),
            writing: false,
            segments,
        };
        let synced = tokio::sync::watch::Sender::new(Ok(from));
        let files = quick_cache::sync::Cache::new(OPEN_FILES);
        let log = Self {
            disk,
            name,
            segment_bytes,
            tail: Mutex::new(tail),
            padding: Mutex::default(),
            synced,
            mark,
            files,
        };

        if last.is_some() || from != Position::start_of(from.segment) {
            let last = last.unwrap_or(from.segment);
            for segment in (from.segment.0..=last.0).map(SegmentId) {
                match log.recover(
                    from.max(Position::start_of(segment)),
                    segment == last,
                    marked,
                    &mut replay,
                )? {
                    None => {}
                    Some(damage) => log.skip_damaged(segment, damage, &mut replay, from)?,
                }
            }
        }
        Ok(Arc::new(log))
    }

    fn mark_name(name: &str) -> String {
        format!("{name}.mark")
    }

    /// Keeps the segments under other names. The next [`Self::open`] finds an empty log, which goes on after
    /// them, so that an old copy of them is seen to be older.
    pub(crate) fn set_aside(disk: &dyn Disk, name: &str) -> Result<(), NodeError> {
        let (files, mark) = (disk.names()?, Note::<Position>::open(disk, Self::mark_name(name)));
        let mut last = mark.read().unwrap_or_default().segment;
        for (file, segment) in files.iter().filter_map(|file| Some((file, segment_of(name, file)?))) {
            last = last.max(segment);
            disk.set_aside(file)?;
        }
        disk.remove_if_there(&Self::mark_name(name))?;
        let mark = Note::open(disk, Self::mark_name(name));
        mark.write(&Position::start_of(last.next()));
        mark.sync();
        Ok(())
    }

    /// Replays what is left of a damaged segment, and goes on in a new one.
    fn skip_damaged<M: DeserializeOwned>(
        &self,
        segment: SegmentId,
        damage: NodeError,
        replay: &mut impl FnMut(Result<Record<M>, NodeError>) -> Result<(), NodeError>,
        from: Position,
    ) -> Result<(), NodeError> {
        replay(Err(damage))?;
        if let Ok(records) = self.records(segment) {
            records
                .into_iter()
                .filter(|record| record.place.record >= from)
                .try_for_each(|record| replay(Ok(record)))?;
        }
        let (mut tail, next) = (self.tail.lock(), Position::start_of(segment.next()));
        (tail.next, tail.end, tail.salt) = (next, next, Salt(rand::random()));
        _ = self.synced.send_replace(Ok(next));
        Ok(())
    }

    /// Replays one segment, unless it is damaged. Then it returns the damage, and has changed nothing.
    fn recover<M: DeserializeOwned>(
        &self,
        from: Position,
        is_last: bool,
        marked: Position,
        replay: &mut impl FnMut(Result<Record<M>, NodeError>) -> Result<(), NodeError>,
    ) -> Result<Option<NodeError>, NodeError> {
        let (segment, name) = (from.segment, self.file_name(from.segment));
        let disk_error = |cause| NodeError::disk(&name, cause);
        let unless_fatal =
            |error| if matches!(error, NodeError::Damaged { .. }) { Ok(Some(error)) } else { Err(error) };
        let file = match self.load(segment, Source::Device) {
            Ok(file) => file,
            Err(error) => return unless_fatal(error),
        };
        let synced_bytes =
            from.offset.max(if marked.segment == segment { marked.offset } else { 0 }) as usize;
        if is_last && file.len().max(synced_bytes) <= HEADER_BYTES {
            // The crash came while the segment was being created.
            self.files.remove(&segment);
            let mut tail = self.tail.lock();
            tail.segments.remove(&segment);
            (tail.next, tail.salt) = (from, Salt(rand::random()));
            return self.disk.remove(&name).map(|()| None).map_err(disk_error);
        }
        let salt = match format::parse_header(segment, &file) {
            Ok(salt) => salt,
            Err(cause) => return unless_fatal(NodeError::format(&name, cause)),
        };
        if file.len() < synced_bytes {
            return Ok(Some(NodeError::damaged(&name, "it is shorter than what was synced")));
        }
        let mut records = parse_from(&file, salt, from.offset as usize);
        let mut end = records.last().map_or(from.offset as usize, |last| last.meta.end);
        let written = without_padding(&file[end..]).len();
        let later = (end + 1..end + written).filter_map(|offset| Parsed::at(&file, salt, offset));
        let last_commit =
            later.chain(records.last().cloned()).map(|record| record.commit_start).max().unwrap_or(end);
        let may_be_torn = |offset| is_last && offset >= last_commit.max(synced_bytes);
        let is_torn = |offset| may_be_torn(offset) && format::is_torn(&file, salt, offset);
        // A record that was once whole keeps its place, though its data is bad.
        let has_torn_data = |record: &Parsed| {
            may_be_torn(record.offset) && !record.has_good_data(&file) && is_torn(record.offset)
        };
        if let Some(first_torn) = records.iter().position(has_torn_data) {
            end = records[first_torn].offset;
            records.truncate(first_torn);
        }
        if end < file.len() && !is_torn(end) {
            return Ok(Some(NodeError::damaged(
                &name,
                format!("the synced record at byte {end} fails its checksum"),
            )));
        }
        if is_last {
            let handle = self.file(segment).map_err(disk_error)?;
            if !without_padding(&file[end..]).is_empty() {
                tracing::warn!(file = name, "cutting off a write that was never finished");
            }
            if end < file.len() {
                handle.truncate(end as u64).map_err(disk_error)?;
            }
            handle.sync().map_err(disk_error)?;
        }
        for parsed in records.into_iter().filter(|parsed| !parsed.meta.is_empty()) {
            replay(Ok(self.record(Position { segment, offset: 0 }, &file, &parsed)?))?;
        }
        let mut tail = self.tail.lock();
        let end_position = Position { segment, offset: end as u32 };
        (tail.next, tail.end, tail.salt) = (end_position, end_position, salt);
        tail.segments.insert(segment, end as u64);
        _ = self.synced.send_replace(Ok(end_position));
        Ok(None)
    }

    /// The records of a segment that is no longer appended to, but for the damaged ones.
    pub(super) fn records<M: DeserializeOwned>(
        &self,
        segment: SegmentId,
    ) -> Result<Vec<Record<M>>, NodeError> {
        let file = self.load(segment, Source::Cache)?;
        let salt = format::parse_header(segment, &file)
            .or_else(|cause| {
                format::guess_salt(segment, &file).filter(|_| cause == FormatError::Checksum).ok_or(cause)
            })
            .map_err(|cause| NodeError::format(&self.file_name(segment), cause))?;
        let next_from = |offset| (offset..file.len()).find_map(|offset| Parsed::at(&file, salt, offset));
        std::iter::successors(next_from(HEADER_BYTES), |previous| next_from(previous.meta.end))
            .filter(|parsed| !parsed.meta.is_empty())
            .map(|parsed| self.record(Position { segment, offset: 0 }, &file, &parsed))
            .collect()
    }

    /// Reads what is synced of a segment, and checks each record. This blocks.
    pub(crate) fn scrub(&self, segment: SegmentId) -> Result<Scrubbed, NodeError> {
        let file = match self.load(segment, Source::Device) {
            Ok(file) => file,
            Err(_) if !self.tail.lock().segments.contains_key(&segment) => return Ok(Scrubbed::Sound),
            Err(NodeError::Damaged { .. }) => return Ok(Scrubbed::BadRecord),
            Err(error) => return Err(error),
        };
        let Ok(salt) = format::parse_header(segment, &file) else { return Ok(Scrubbed::BadRecord) };
        let records = parse_from(&file, salt, HEADER_BYTES);
        Ok(if records.last().map_or(HEADER_BYTES, |last| last.meta.end) < file.len() {
            Scrubbed::BadRecord
        } else if records.iter().all(|record| record.has_good_data(&file)) {
            Scrubbed::Sound
        } else {
            Scrubbed::BadData
        })
    }

    pub(super) fn segment_size(&self, segment: SegmentId) -> Result<usize, NodeError> {
        match self.tail.lock().segments.get(&segment) {
            None => Err(NodeError::damaged(&self.file_name(segment), "the file is missing")),
            Some(&len) if len > MAX_SEGMENT_BYTES => {
                Err(NodeError::damaged(&self.file_name(segment), "it is too long"))
            }
            Some(&len) => Ok(len as usize),
        }
    }

    fn load(&self, segment: SegmentId, source: Source) -> Result<Bytes, NodeError> {
        let mut content = vec![0; self.segment_size(segment)?];
        // A handle of its own, since each handle hears of a failed sync once, and the writer has to.
        let file = self.disk.open(&self.file_name(segment));
        let read = |file: Arc<dyn DiskFile>| {
            if source == Source::Device {
                file.drop_cache()?;
            }
            file.read_at(&mut content, 0)
        };
        file.and_then(read).map_err(|cause| self.read_error(segment, cause))?;
        Ok(content.into())
    }

    /// `file` has the segment's bytes from `base` on.
    pub(super) fn record<M: DeserializeOwned>(
        &self,
        Position { segment, offset: base }: Position,
        file: &Bytes,
        parsed: &Parsed,
    ) -> Result<Record<M>, NodeError> {
        let meta = casfs_codec::decode(&file[parsed.meta.clone()]);
        Ok(Record {
            place: Place {
                record: Position { segment, offset: base + parsed.offset as u32 },
                data_bytes: parsed.data.len() as u32,
            },
            end: Position { segment, offset: base + parsed.meta.end as u32 },
            meta: meta.map_err(|cause| NodeError::format(&self.file_name(segment), cause))?,
            data: parsed.has_good_data(file).then(|| file.slice(parsed.data.clone())),
        })
    }
}

fn without_padding(mut bytes: &[u8]) -> &[u8] {
    for zeros in [&PADDING[..1024], &PADDING[..1]] {
        while let Some(rest) = bytes.strip_suffix(zeros) {
            bytes = rest;
        }
    }
    bytes
}

fn parse_from(file: &[u8], salt: Salt, offset: usize) -> Vec<Parsed> {
    std::iter::successors(Parsed::at(file, salt, offset), |previous| {
        Parsed::at(file, salt, previous.meta.end)
    })
    .collect()
}

//! The body of the `segments` fuzz target: no segment makes the log panic or return wrong bytes.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use futures::FutureExt;
use parking_lot::Mutex;

use super::format::{self, HEADER_BYTES, Salt};
use super::{Log, Place, ReadMode, Record, SegmentId};
use crate::{Disk, DiskFile, DiskSpace, NodeError};

const NAME: &str = "fuzz";
const SEGMENT_BYTES: u32 = 1 << 20;
/// Fixed, so that an input replays.
const SALT: Salt = Salt(*b"saltsalt");
/// The data bytes of each record, by commit. A record's meta part is its number.
const COMMITS: [&[usize]; 3] = [&[0, 1], &[4096, 100], &[4200, 7, 300]];

/// A valid segment.
struct Sample {
    file_name: String,
    bytes: Vec<u8>,
    records: Vec<(Place, Bytes)>,
}

static SAMPLE: LazyLock<Sample> = LazyLock::new(|| {
    let disk = Arc::new(MemoryDisk::default());
    let log = open(&disk).unwrap().0;
    log.tail.lock().salt = SALT;
    let mut records = Vec::new();
    for commit in COMMITS {
        for &len in commit {
            let number = records.len();
            let data: Bytes = (0..len).map(|i| (i % 251 + number) as u8).collect();
            records.push((log.append(&(number as u32), data.clone(), super::ReadBack::Likely).0, data));
        }
        log.sync(log.end()).now_or_never().unwrap().unwrap();
    }
    let file_name = log.file_name(SegmentId::FIRST);
    let bytes = disk.0.lock()[&file_name].0.lock().clone();
    Sample { file_name, bytes, records }
});

/// Takes the input as a segment, as records with true checksums, and as damage to a valid segment.
pub fn fuzz_segments(input: &[u8]) {
    let header = format::header(SegmentId::FIRST, SALT);
    for segment in [input.to_vec(), [&header, input].concat(), with_checksums(header, input)] {
        replay(&MemoryDisk::holding(segment));
    }
    check_damage(&damaged(input));
}

/// Each record takes three bytes of the input for its shape, and then its meta part and data.
fn with_checksums(mut segment: Vec<u8>, mut input: &[u8]) -> Vec<u8> {
    while let Some((&[meta_bytes, data_bytes, commit_back], rest)) = input.split_first_chunk()
        && let Some((meta, rest)) = rest.split_at_checked(usize::from(meta_bytes % 8))
        && let Some((data, rest)) = rest.split_at_checked(data_bytes.into())
    {
        let offset = segment.len() as u32;
        segment.extend(format::record_head(
            SALT,
            offset,
            offset.wrapping_sub(commit_back.into()),
            meta,
            data,
        ));
        segment.extend([data, meta].concat());
        input = rest;
    }
    segment.extend(input);
    segment
}

/// Each six bytes of the input make one change. There are few, and none writes chosen bytes in bulk,
/// because a CRC stands up to accidents, not to a fuzzer that learns the sum from a comparison.
fn damaged(input: &[u8]) -> Vec<u8> {
    let mut segment = SAMPLE.bytes.clone();
    for &[kind, at0, at1, from0, from1, value] in input.as_chunks().0.iter().take(3) {
        let [at, from] = [[at0, at1], [from0, from1]]
            .map(|bytes| usize::from(u16::from_le_bytes(bytes)) % segment.len().max(1));
        let len = usize::from(value).min(segment.len() - at.max(from));
        match kind % 5 {
            0 => segment.iter_mut().skip(at).take(1).for_each(|byte| *byte ^= value),
            1 => segment[at..at + len].fill(0),
            2 => segment.copy_within(from..from + len, at),
            3 => segment.truncate(at),
            _ => segment.extend_from_within(from..from + len),
        }
    }
    segment
}

fn check_damage(segment: &[u8]) {
    // Damage that comes while the log is open.
    let disk = MemoryDisk::holding(SAMPLE.bytes.clone());
    let log = open(&disk).unwrap().0;
    *disk.0.lock()[&SAMPLE.file_name].0.lock() = segment.to_vec();
    for (place, data) in &SAMPLE.records {
        for range in [0..data.len(), data.len() / 3..data.len() / 2, data.len().saturating_sub(1)..data.len()]
        {
            if let Ok(read) = log.read(*place, range.clone(), ReadMode::Blocking) {
                assert!(read == data[range], "a read gave wrong bytes");
            }
        }
    }
    log.records(SegmentId::FIRST).iter().flatten().for_each(check_record);

    // The element store goes on after damage, with all the records that it can find.
    let salvage = |found: Result<Record<u32>, NodeError>| {
        found.iter().for_each(check_record);
        Ok(())
    };
    let _ = Log::open(MemoryDisk::holding(segment.to_vec()), NAME, SEGMENT_BYTES, None, salvage);

    // Damage that is there at the start.
    if let Some(records) = replay(&MemoryDisk::holding(segment.to_vec())) {
        records.iter().for_each(check_record);
        assert!(records.is_sorted_by(|a, b| a.meta < b.meta), "records came twice or out of order");
        if segment.starts_with(&SAMPLE.bytes) {
            let intact = records.iter().filter(|record| record.data.is_some());
            assert_eq!(intact.count(), SAMPLE.records.len(), "an intact record was lost");
        }
    }
}

fn check_record(record: &Record<u32>) {
    let (place, data) = &SAMPLE.records[record.meta as usize];
    assert_eq!(record.place, *place);
    assert!(record.data.as_ref().is_none_or(|found| found == data), "a record has wrong bytes");
}

/// Returns the records, unless the log refuses to open. All ways of reading them must agree.
fn replay(disk: &Arc<MemoryDisk>) -> Option<Vec<Record<u32>>> {
    let (log, records) = open(disk).ok()?;
    for record in &records {
        let read = log.read(record.place, 0..record.place.data_bytes as usize, ReadMode::Blocking);
        assert!(read.ok() == record.data, "a read and the replay disagree");
    }
    let digest = |records: &[Record<u32>]| -> Vec<_> {
        records.iter().map(|record| (record.place, record.meta, record.data.clone())).collect()
    };
    if log.stored_bytes() > HEADER_BYTES as u64 {
        let listed = log.records(SegmentId::FIRST).unwrap();
        assert!(digest(&listed) == digest(&records), "the listing and the replay disagree");
    }
    // A second start may cut more, since another commit has become the last, but it must invent nothing.
    let again = open(disk).expect("recovery left a log that does not open").1;
    assert!(digest(&records).starts_with(&digest(&again)), "a second start found other records");
    Some(records)
}

fn open(disk: &Arc<MemoryDisk>) -> Result<(Arc<Log>, Vec<Record<u32>>), NodeError> {
    let mut records = Vec::new();
    let log = Log::open(disk.clone(), NAME, SEGMENT_BYTES, None, |found| {
        records.push(found?);
        Ok(())
    })?;
    Ok((log, records))
}

#[derive(Default)]
struct MemoryDisk(Mutex<BTreeMap<String, Arc<MemoryFile>>>);

#[derive(Default)]
struct MemoryFile(Mutex<Vec<u8>>);

impl MemoryDisk {
    fn holding(segment: Vec<u8>) -> Arc<Self> {
        let files = BTreeMap::from([(SAMPLE.file_name.clone(), Arc::new(MemoryFile(segment.into())))]);
        Arc::new(Self(files.into()))
    }
}

impl Disk for MemoryDisk {
    fn list(&self) -> io::Result<Vec<(String, u64)>> {
        Ok(self.0.lock().iter().map(|(name, file)| (name.clone(), file.0.lock().len() as u64)).collect())
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        self.0.lock().insert(name.into(), Arc::default());
        self.open(name)
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        Ok(self.0.lock().get(name).ok_or(io::ErrorKind::NotFound)?.clone())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.0.lock().remove(name).map(drop).ok_or(io::ErrorKind::NotFound.into())
    }

    fn rename(&self, _: &str, _: &str) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn cache_bytes(&self) -> u64 {
        0
    }

    fn space(&self) -> io::Result<DiskSpace> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn spawn(&self, work: Box<dyn FnOnce() + Send>) {
        work();
    }
}

impl DiskFile for MemoryFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        io::Read::read_exact(&mut self.0.lock().get(offset as usize..).unwrap_or_default(), buffer)
    }

    fn read_cached_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.read_at(buffer, offset)
    }

    fn write_at(&self, pieces: &[&[u8]], offset: u64) -> io::Result<()> {
        let mut bytes = self.0.lock();
        let mut cursor = io::Cursor::new(&mut *bytes);
        cursor.set_position(offset);
        io::Write::write_all(&mut cursor, &pieces.concat())
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        self.0.lock().resize(len as usize, 0);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.0.lock().len() as u64)
    }

    fn drop_cache(&self) -> io::Result<()> {
        Ok(())
    }

    fn discard(&self, _: std::ops::Range<u64>) {}
}

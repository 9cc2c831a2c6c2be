//! Recovery: what is cut, what is reported, and what is kept.

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use rand::{Rng, SeedableRng, rngs::SmallRng};
use tempfile::TempDir;

use super::ReadBack::{Likely, Unlikely};
use super::{Log, Position, ReadMode, SegmentId};
use crate::{LocalDisk, NodeError};

/// Each record's number, and whether its data was intact.
type Replayed = Vec<(u32, bool)>;

fn open(folder: &TempDir) -> Result<(Arc<Log>, Replayed), NodeError> {
    let (disk, mut replayed) = (Arc::new(LocalDisk::new(folder.path().into()).unwrap()), Vec::new());
    let log = Log::open(disk, "test", 1 << 20, None, |found| {
        let record: super::Record<u32> = found?;
        assert!(record.data.as_ref().is_none_or(|data| *data == data_of(record.meta)), "wrong bytes");
        replayed.push((record.meta, record.data.is_some()));
        Ok(())
    })?;
    Ok((log, replayed))
}

/// As power loss may.
fn lose_the_mark(folder: &TempDir) {
    fs::remove_file(folder.path().join("test.mark")).unwrap();
}

fn data_of(number: u32) -> Bytes {
    (0..number * 2500).map(|i| (i % 251) as u8).collect()
}

/// Commits [1], [2] and [3, 4]. Returns the file, its bytes, and where each record ends.
async fn three_commits(folder: &TempDir) -> (PathBuf, Vec<u8>, Vec<usize>) {
    let (log, mut ends) = (open(folder).unwrap().0, Vec::new());
    for commit in [&[1][..], &[2], &[3, 4]] {
        ends.extend(
            commit.iter().map(|number| log.append(number, data_of(*number), Likely).1.offset as usize),
        );
        log.sync(log.end()).await.unwrap();
    }
    let path = folder.path().join(log.file_name(SegmentId::FIRST));
    (path.clone(), fs::read(path).unwrap(), ends)
}

#[tokio::test]
async fn a_torn_tail_is_cut_and_the_log_goes_on() {
    let folder = TempDir::new().unwrap();
    let (path, whole, ends) = three_commits(&folder).await;
    let mark = fs::read(folder.path().join("test.mark")).unwrap();
    for len in (0..40).chain((40..whole.len()).step_by(997)) {
        fs::write(&path, &whole[..len]).unwrap();
        assert!(matches!(open(&folder), Err(NodeError::Damaged { .. })), "the mark shows a cut at {len}");
        lose_the_mark(&folder);
        let (log, mut expected) = open(&folder).unwrap();
        assert_eq!(expected.len(), ends.iter().filter(|&&end| end <= len).count(), "cut at {len}");
        log.sync(log.append(&5_u32, data_of(5), Likely).1).await.unwrap();
        expected.push((5, true));
        assert_eq!(open(&folder).unwrap().1, expected);
        fs::write(folder.path().join("test.mark"), &mark).unwrap();
    }
    // A hole in the last commit takes the records behind it too.
    let mut holed = whole.clone();
    holed[ends[1].next_multiple_of(512)..][512..1024].fill(0);
    lose_the_mark(&folder);
    fs::write(&path, holed).unwrap();
    assert_eq!(open(&folder).unwrap().1, [(1, true), (2, true)]);
}

#[tokio::test]
async fn damage_before_the_last_commit_is_never_skipped_in_silence() {
    let folder = TempDir::new().unwrap();
    let (path, whole, ends) = three_commits(&folder).await;
    let (mut refused, mut flagged) = (0, 0);
    for at in (0..80).chain((80..ends[1]).step_by(101)).chain(ends[0] - 2..ends[0] + 40) {
        let mut damaged = whole.clone();
        damaged[at] ^= 0x10;
        fs::write(&path, &damaged).unwrap();
        match open(&folder) {
            Err(_) => refused += 1,
            Ok((_, replayed)) => {
                assert!(
                    replayed.len() == 4 && replayed.iter().filter(|(_, intact)| !intact).count() == 1,
                    "byte {at}"
                );
                flagged += 1;
            }
        }
        assert!(fs::read(&path).unwrap() == damaged, "nothing was cut");
    }
    assert!(refused > 0 && flagged > 0);
}

#[tokio::test]
async fn a_flipped_bit_in_the_last_commit_does_not_pass_for_a_torn_write() {
    let folder = TempDir::new().unwrap();
    let (path, whole, ends) = three_commits(&folder).await;
    lose_the_mark(&folder);
    for at in (ends[1]..whole.len()).step_by(97).chain(ends[2] - 2..ends[2] + 40).chain([whole.len() - 1]) {
        let mut damaged = whole.clone();
        damaged[at] ^= 0x10;
        fs::write(&path, &damaged).unwrap();
        let intact = |(_, replayed): (_, Replayed)| {
            (replayed.len(), replayed.iter().filter(|record| record.1).count())
        };
        assert!(
            matches!(open(&folder).map(intact), Ok((4, 3)) | Err(NodeError::Damaged { .. })),
            "byte {at}"
        );
    }
}

#[tokio::test]
async fn a_flipped_bit_among_zeros_does_not_pass_for_a_torn_write() {
    let folder = TempDir::new().unwrap();
    let log = open(&folder).unwrap().0;
    log.sync(log.append(&1_u32, vec![0; 6000].into(), Likely).1).await.unwrap();
    let path = folder.path().join(log.file_name(SegmentId::FIRST));
    let whole = fs::read(&path).unwrap();
    for at in (100..6000).step_by(59) {
        let mut damaged = whole.clone();
        damaged[at] ^= 1 << (at % 8);
        fs::write(&path, &damaged).unwrap();
        lose_the_mark(&folder);
        assert_eq!(open(&folder).unwrap().1, [(1, false)], "byte {at}");
    }
}

#[tokio::test]
async fn a_sealed_log_has_no_commit_that_could_pass_for_torn() {
    let folder = TempDir::new().unwrap();
    let (path, _, ends) = three_commits(&folder).await;
    open(&folder).unwrap().0.seal().await.unwrap();
    assert_eq!(open(&folder).unwrap().1.len(), 4);
    let mut damaged = fs::read(&path).unwrap();
    damaged[ends[3] - 1] ^= 1;
    fs::write(&path, damaged).unwrap();
    assert!(matches!(open(&folder), Err(NodeError::Damaged { .. })));
}

#[tokio::test]
async fn mangled_segments_never_panic_or_give_wrong_bytes() {
    let (folder, mut random) = (TempDir::new().unwrap(), SmallRng::seed_from_u64(1));
    let (path, whole, _) = three_commits(&folder).await;
    let mut opened = 0;
    for _ in 0..300 {
        let mut mangled = whole.clone();
        for _ in 0..random.random_range(1..4) {
            let (len, from, to) = (
                random.random_range(1..3000),
                random.random_range(0..22_000),
                random.random_range(0..22_000),
            );
            if random.random() {
                mangled.copy_within(from..from + len, to)
            } else {
                random.fill(&mut mangled[to..to + len])
            }
        }
        fs::write(&path, mangled).unwrap();
        opened += u32::from(open(&folder).is_ok());
    }
    assert!((1..300).contains(&opened));
}

#[tokio::test]
async fn a_read_verifies_just_the_chunks_that_it_touches() {
    let folder = TempDir::new().unwrap();
    let log = open(&folder).unwrap().0;
    let (place, end) = log.append(&5_u32, data_of(5), Likely);
    log.sync(end).await.unwrap();
    let path = folder.path().join(log.file_name(SegmentId::FIRST));
    let mut bytes = fs::read(&path).unwrap();
    bytes[6000] ^= 1;
    fs::write(path, bytes).unwrap();
    for range in [0..4096, 8192..12_500, 12_499..12_500, 9000..9000] {
        assert_eq!(log.read(place, range.clone(), ReadMode::Blocking).unwrap(), data_of(5).slice(range));
    }
    assert!(
        [0..12_500, 4095..4097].into_iter().all(|range| log.read(place, range, ReadMode::Blocking).is_err())
    );
}

#[tokio::test]
async fn padding_is_neither_a_record_nor_left_in_a_closed_segment() {
    let folder = TempDir::new().unwrap();
    let mut log = open(&folder).unwrap().0;
    let first = folder.path().join(log.file_name(SegmentId::FIRST));
    let file_bytes = || fs::metadata(&first).unwrap().len();
    for round in 1..=2 {
        for _ in 0..40 {
            log.sync(log.append(&1_u32, data_of(1), Likely).1).await.unwrap();
        }
        assert!(file_bytes() > log.stored_bytes(), "it should be padded");
        if round == 1 {
            log = open(&folder).unwrap().0;
        }
    }
    let records_bytes = log.stored_bytes();
    log.roll();
    log.sync(log.append(&1_u32, data_of(1), Likely).1).await.unwrap();
    assert_eq!((file_bytes(), open(&folder).unwrap().1), (records_bytes, vec![(1, true); 81]));
}

#[tokio::test]
async fn a_segment_of_a_later_version_is_refused_and_left_alone() {
    let folder = TempDir::new().unwrap();
    let (path, mut later, _) = three_commits(&folder).await;
    later[8] = 2;
    let sum = casfs_codec::checksum::of(&[&later[..24]]);
    later[24..28].copy_from_slice(&sum.to_le_bytes());
    fs::write(&path, &later).unwrap();
    let refusal = open(&folder).err().unwrap().to_string();
    assert!(
        refusal.contains("version 2") && refusal.contains("upgrade") && fs::read(path).unwrap() == later,
        "{refusal}"
    );
}

#[test]
fn the_segment_format_is_pinned() {
    use super::format::{Salt, header, record_head};
    let salt = Salt(*b"saltsalt");
    assert_eq!(header(SegmentId(7), salt), b"casfslog\x01\0\0\0\x07\0\0\0saltsalt\x30\xa1\x1d\x13");
    assert_eq!(
        record_head(salt, 28, 28, b"m", b"123456789"),
        b"\x20\xfe\x43\x87\xde\x16\xa7\x27\x01\0\0\0\x09\0\0\0\x1c\0\0\0\x83\x92\x06\xe3"
    );
}

#[tokio::test]
async fn a_commit_is_whole_whichever_parts_of_it_go_around_the_page_cache() {
    // The large records are written directly if they are unlikely to be read, and so are two middling ones in a row.
    let numbers = [110, 1, 61, 59, 0, 120_u32];
    for choices in 0..1 << numbers.len() {
        let folder = TempDir::new().unwrap();
        let log = open(&folder).unwrap().0;
        let append = |(at, number)| {
            let read_back = if choices >> at & 1 == 0 { Likely } else { Unlikely };
            (log.append(&number, data_of(number), read_back).0, data_of(number))
        };
        let records: Vec<_> = numbers.into_iter().enumerate().map(append).collect();
        log.sync(log.end()).await.unwrap();
        for (place, data) in records {
            assert!(log.read(place, 0..data.len(), ReadMode::Blocking).unwrap() == data, "{choices:b}");
        }
        assert_eq!(open(&folder).unwrap().1, numbers.map(|number| (number, true)), "{choices:b}");
    }
}

#[tokio::test]
async fn steps_of_any_size_give_each_record_once_and_end_at_damage() {
    let folder = TempDir::new().unwrap();
    let (path, mut whole, ends) = three_commits(&folder).await;
    let log = open(&folder).unwrap().0;
    let read = |step_bytes| {
        let (mut next, mut found) = (Some(Position::start_of(SegmentId::FIRST)), Vec::new());
        while let Some(from) = next {
            let step = log.step::<u32>(from, step_bytes).unwrap();
            assert!(step.records.iter().all(|record| record.data == Some(data_of(record.meta))));
            found.extend(step.records.iter().map(|record| (record.meta, record.end.offset as usize)));
            next = step.next;
        }
        found
    };
    let all = Vec::from_iter((1..).zip(ends.iter().copied()));
    let sizes = [1, 3000, ends[1] - 29, ends[1] - 28, 1 << 20];
    sizes.into_iter().for_each(|step_bytes| assert_eq!(read(step_bytes), all, "steps of {step_bytes}"));
    whole[ends[1] + 1] ^= 1;
    fs::write(path, whole).unwrap();
    sizes.into_iter().for_each(|step_bytes| assert_eq!(read(step_bytes), all[..2], "steps of {step_bytes}"));
}

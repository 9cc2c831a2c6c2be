//! The bytes of a segment file: a header, then records.
//!
//! ```text
//! header  "casfslog" (8) | version (4) | segment number (4) | salt (8) | CRC32C of all that (4)
//! record  head CRC (4) | body CRC (4) | meta bytes (4) | data bytes (4) | commit start (4)
//!         | chunk checksums | data | meta
//! ```
//!
//! The head CRC covers the salt, the record's offset and the next 16 bytes; the body CRC covers the
//! chunk checksums and the meta part; the chunk checksums cover the data. A record with no meta part
//! is a seal, which says only that the commit before it was finished.
//!
//! The salt is random, so file content cannot pose as a record. The commit
//! start is where the write that carried this record began: all before it had been synced by then.

use std::ops::Range;

use casfs_codec::{FormatError, checksum};

use super::SegmentId;

const MAGIC: &[u8; 8] = b"casfslog";
const VERSION: u8 = 1;
pub(super) const HEADER_BYTES: usize = 28;
pub(super) const HEAD_BYTES: usize = 20;

#[derive(Debug, Clone, Copy)]
pub(super) struct Salt(pub(super) [u8; 8]);

pub(super) fn header(segment: SegmentId, salt: Salt) -> Vec<u8> {
    let mut bytes = [MAGIC, &[VERSION, 0, 0, 0][..], &segment.0.to_le_bytes(), &salt.0].concat();
    bytes.extend(checksum::of(&[&bytes]).to_le_bytes());
    bytes
}

pub(super) fn parse_header(segment: SegmentId, file: &[u8]) -> Result<Salt, FormatError> {
    let bytes: &[u8; HEADER_BYTES] = file.first_chunk().ok_or(FormatError::Length)?;
    let salt = Salt(std::array::from_fn(|i| bytes[16 + i]));
    // The checksum tells a newer version from a damaged one.
    if bytes[8] > VERSION && bytes.ends_with(&checksum::of(&[&bytes[..HEADER_BYTES - 4]]).to_le_bytes()) {
        return Err(FormatError::Version { found: bytes[8], known: VERSION });
    }
    if header(segment, salt) == bytes { Ok(salt) } else { Err(FormatError::Checksum) }
}

/// The salt in a damaged header: the one that a single flipped bit explains, or else what it says. A wrong one
/// does no harm, since no record passes with it.
pub(super) fn guess_salt(segment: SegmentId, file: &[u8]) -> Option<Salt> {
    let stored = u64::from_le_bytes(*file.get(16..)?.first_chunk()?);
    let sum = HEADER_BYTES - checksum::SUM_BYTES..HEADER_BYTES;
    let mut flips = (0..u64::BITS).map(|bit| Salt((stored ^ (1 << bit)).to_le_bytes()));
    flips
        .find(|&salt| file.get(sum.clone()) == header(segment, salt).get(sum.clone()))
        .or(Some(Salt(stored.to_le_bytes())))
}

pub(crate) fn record_bytes(meta_bytes: usize, data_bytes: usize) -> usize {
    HEAD_BYTES + checksum::table_bytes(data_bytes) + data_bytes + meta_bytes
}

/// All of a record that comes before its data.
pub(super) fn record_head(salt: Salt, offset: u32, commit_start: u32, meta: &[u8], data: &[u8]) -> Vec<u8> {
    let mut head = Vec::with_capacity(HEAD_BYTES + checksum::table_bytes(data.len()));
    head.extend(
        [0, 0, meta.len() as u32, data.len() as u32, commit_start].into_iter().flat_map(u32::to_le_bytes),
    );
    checksum::append_table(data, &mut head);
    let body_sum = checksum::of(&[&head[HEAD_BYTES..], meta]);
    head[4..8].copy_from_slice(&body_sum.to_le_bytes());
    let sum = head_sum(salt, offset, &head);
    head[..4].copy_from_slice(&sum.to_le_bytes());
    head
}

fn head_sum(salt: Salt, offset: u32, head: &[u8]) -> u32 {
    checksum::of(&[&salt.0, &offset.to_le_bytes(), &head[4..HEAD_BYTES]])
}

/// A record whose own checksum is good. The ranges are within the segment.
#[derive(Debug, Clone)]
pub(super) struct Parsed {
    pub(super) offset: usize,
    pub(super) commit_start: usize,
    pub(super) data: Range<usize>,
    pub(super) meta: Range<usize>,
}

/// The unit in which a write reaches the device, or does not.
const SECTOR_BYTES: usize = 512;

impl Parsed {
    pub(super) fn at(file: &[u8], salt: Salt, offset: usize) -> Option<Self> {
        Self::in_window((0, file), salt, offset)
    }

    /// The same in a `window` on the file that begins at byte `base`. The offset and the ranges are within that.
    pub(super) fn in_window((base, window): (usize, &[u8]), salt: Salt, offset: usize) -> Option<Self> {
        let (parsed, body_sum) = Self::head_at((base, window), salt, offset)?;
        let body = [window.get(parsed.table())?, window.get(parsed.meta.clone())?];
        (checksum::of(&body) == body_sum).then_some(parsed)
    }

    /// What a good head says, and its body CRC. The record may reach beyond the file.
    fn head_at((base, window): (usize, &[u8]), salt: Salt, offset: usize) -> Option<(Self, u32)> {
        let head: &[u8; HEAD_BYTES] = window.get(offset..)?.first_chunk()?;
        let [sum, body_sum, meta_bytes, data_bytes, commit_start] = [0, 4, 8, 12, 16]
            .map(|at| u32::from_le_bytes([head[at], head[at + 1], head[at + 2], head[at + 3]]) as usize);
        // Recovery tries every offset behind a bad record, so a false start has to be cheap.
        if !(HEADER_BYTES..=base + offset).contains(&commit_start)
            || head_sum(salt, (base + offset) as u32, head) as usize != sum
        {
            return None;
        }
        let data_start = offset + HEAD_BYTES + checksum::table_bytes(data_bytes);
        let data = data_start..data_start + data_bytes;
        let meta = data.end..data.end + meta_bytes;
        Some((Self { offset, commit_start, data, meta }, body_sum as u32))
    }

    fn table(&self) -> Range<usize> {
        self.offset + HEAD_BYTES..self.data.start
    }

    pub(super) fn has_good_data(&self, file: &[u8]) -> bool {
        checksum::table_matches(&file[self.data.clone()], &file[self.table()])
    }
}

/// Whether a write that was cut short explains the bad record at `offset`.
///
/// Records are written over zeros, or at the end of the file. So where such a write stopped, or a sector of it
/// was lost, there are zeros up to the end of that sector. A part that fails its checksum without such a gap
/// was once whole, and so may have been acknowledged.
pub(super) fn is_torn(file: &[u8], salt: Salt, offset: usize) -> bool {
    let has_gap = |part: Range<usize>, piece_start: usize| {
        let sectors =
            (part.start / SECTOR_BYTES..part.end.div_ceil(SECTOR_BYTES)).map(|at| at * SECTOR_BYTES);
        sectors
            .map(|start| start.max(piece_start)..start + SECTOR_BYTES)
            .any(|rest| file.iter().take(rest.end).skip(rest.start).all(|&byte| byte == 0))
    };
    let Some((record, _)) = Parsed::head_at((0, file), salt, offset) else {
        return offset + HEAD_BYTES > file.len() || has_gap(offset..offset + HEAD_BYTES, offset);
    };
    if record.meta.end > file.len() {
        return true;
    }
    if Parsed::at(file, salt, offset).is_none() {
        return has_gap(record.table(), offset) || has_gap(record.meta.clone(), record.meta.start);
    }
    let starts = record.data.clone().step_by(checksum::CHUNK_BYTES);
    let chunks = starts.map(|start| start..record.data.end.min(start + checksum::CHUNK_BYTES));
    chunks.zip(file[record.table()].as_chunks().0).all(|(chunk, &sum)| {
        let syndrome = checksum::of(&[&file[chunk.clone()]]) ^ u32::from_le_bytes(sum);
        // The data may have gaps of its own. If one bit explains the mismatch, it has to be in a gap itself.
        let suspect = flipped_byte(syndrome, chunk.len()).map(|at| chunk.start + at..chunk.start + at + 1);
        syndrome == 0 || has_gap(suspect.unwrap_or(chunk), record.data.start)
    })
}

/// The byte in which one flipped bit would change the CRC32C of `len` bytes by `syndrome`.
fn flipped_byte(syndrome: u32, len: usize) -> Option<usize> {
    const POLYNOMIAL: u32 = 0x82f6_3b78;
    // The last bit changes the checksum by the polynomial, and each earlier one by that after one more shift.
    let effects =
        std::iter::successors(Some(POLYNOMIAL), |effect| Some((effect >> 1) ^ ((effect & 1) * POLYNOMIAL)));
    effects.take(8 * len).position(|effect| effect == syndrome).map(|bits_behind| len - 1 - bits_behind / 8)
}

//! Writes the records of one commit into their segment: through the page cache, or around it.

use std::io;

use bytes::Bytes;

use super::Position;
use super::format::{self, Salt, record_bytes};
use crate::DiskFile;

/// So many bytes in a row that are unlikely to be read are worth a write of their own.
const UNCACHED_RUN_BYTES: usize = 256 << 10;

/// Whether a record may well be read, and so deserves room in the page cache.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum ReadBack {
    Likely,
    Unlikely,
}

pub(super) struct Queued {
    pub(super) at: Position,
    pub(super) salt: Salt,
    pub(super) meta: Vec<u8>,
    pub(super) data: Bytes,
    pub(super) read_back: ReadBack,
}

impl Queued {
    pub(super) fn bytes(&self) -> usize {
        record_bytes(self.meta.len(), self.data.len())
    }
}

/// Writes adjacent records, and `padding` behind them. It does not sync.
pub(super) fn write(file: &dyn DiskFile, records: &[Queued], padding: &[u8]) -> io::Result<()> {
    let Queued { at: start, salt, .. } = records[0];
    let head = |record: &Queued| {
        format::record_head(salt, record.at.offset, start.offset, &record.meta, &record.data)
    };
    let heads: Vec<_> = records.iter().map(head).collect();
    let mut pieces = records.iter().zip(&heads).map(|(record, head)| [head, &record.data[..], &record.meta]);
    // What has yet to be written through the cache, and where.
    let (mut cached, mut cached_at) = (Vec::<&[u8]>::new(), u64::from(start.offset));
    for run in records.chunk_by(|a, b| a.read_back == b.read_back) {
        let (at, bytes) = (u64::from(run[0].at.offset), run.iter().map(Queued::bytes).sum::<usize>());
        let pieces = pieces.by_ref().take(run.len()).flatten();
        // Over padding, the write would not be an append.
        if run[0].read_back == ReadBack::Likely || bytes < UNCACHED_RUN_BYTES || file.size()? > at {
            cached.extend(pieces);
            continue;
        }
        if !cached.is_empty() {
            file.write_at(&std::mem::take(&mut cached), cached_at)?;
        }
        file.append_uncached(&Vec::from_iter(pieces), at)?;
        cached_at = at + bytes as u64;
    }
    cached.extend(Some(padding).filter(|padding| !padding.is_empty()));
    if cached.is_empty() { Ok(()) } else { file.write_at(&cached, cached_at) }
}

//! Reads a closed segment a few records at a time, so that compaction needs little memory.

use bytes::Bytes;
use serde::de::DeserializeOwned;

use super::format::{self, HEADER_BYTES, Parsed};
use super::{Log, Position, Record};
use crate::NodeError;

/// Records that follow each other in a segment.
pub(crate) struct Step<M> {
    pub(crate) records: Vec<Record<M>>,
    /// Where to go on. `None` at the end of the segment, and at a record that is damaged.
    pub(crate) next: Option<Position>,
}

impl Log {
    /// The records that lie within `step_bytes` of `from`, and one at least. This blocks.
    pub(crate) fn step<M: DeserializeOwned>(
        &self,
        from: Position,
        mut step_bytes: usize,
    ) -> Result<Step<M>, NodeError> {
        let (segment, start) = (from.segment, from.offset as usize);
        let left_bytes = self.segment_size(segment)?.saturating_sub(start);
        let read = |offset: usize, len: usize| {
            let mut bytes = vec![0; len];
            let read = self.file(segment).and_then(|file| file.read_at(&mut bytes, offset as u64));
            read.map(|()| Bytes::from(bytes)).map_err(|cause| self.read_error(segment, cause))
        };
        let salt = format::parse_header(segment, &read(0, HEADER_BYTES)?)
            .map_err(|cause| NodeError::format(&self.file_name(segment), cause))?;
        loop {
            let window = read(start, step_bytes.min(left_bytes))?;
            let parse = |offset| Parsed::in_window((start, &window), salt, offset);
            let parsed: Vec<_> = std::iter::successors(parse(0), |last| parse(last.meta.end)).collect();
            if parsed.is_empty() && step_bytes < left_bytes {
                step_bytes *= 2;
                continue;
            }
            let end = parsed.last().map(|last| last.meta.end).filter(|&end| end < left_bytes);
            let records = parsed.iter().filter(|parsed| !parsed.meta.is_empty());
            return Ok(Step {
                records: records
                    .map(|parsed| self.record(from, &window, parsed))
                    .collect::<Result<_, _>>()?,
                next: end.map(|end| Position { offset: from.offset + end as u32, segment }),
            });
        }
    }
}

//! CRC32C, over whole values and over 4 KiB chunks, so that a small read verifies only what it reads.

use crc_fast::{CrcAlgorithm, Digest, crc32_iscsi};

pub const CHUNK_BYTES: usize = 4096;
pub const SUM_BYTES: usize = 4;

/// The checksum of `parts` laid end to end.
pub fn of(parts: &[&[u8]]) -> u32 {
    if let [whole] = parts {
        return crc32_iscsi(whole);
    }
    let mut digest = Digest::new(CrcAlgorithm::Crc32Iscsi);
    parts.iter().for_each(|part| digest.update(part));
    digest.finalize() as u32
}

/// The size of the table of chunk checksums for `data_bytes` of data.
pub fn table_bytes(data_bytes: usize) -> usize {
    data_bytes.div_ceil(CHUNK_BYTES) * SUM_BYTES
}

/// Appends one checksum for each chunk of `data`.
pub fn append_table(data: &[u8], out: &mut Vec<u8>) {
    for chunk in data.chunks(CHUNK_BYTES) {
        out.extend(crc32_iscsi(chunk).to_le_bytes());
    }
}

/// Whether `table` holds exactly the checksums of the chunks of `data`.
pub fn table_matches(data: &[u8], table: &[u8]) -> bool {
    table.len() == table_bytes(data.len())
        && (data.chunks(CHUNK_BYTES).zip(table.chunks(SUM_BYTES)))
            .all(|(chunk, sum)| crc32_iscsi(chunk).to_le_bytes() == sum)
}

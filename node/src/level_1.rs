//! What the tests that pin Raft's and the store's formats of level 1 have in common.

#[path = "../../protocol/tests/level_1/later.rs"]
mod later;
#[path = "../../protocol/tests/level_1/pins.rs"]
pub(crate) mod pins;
#[path = "../../protocol/tests/level_1/trace.rs"]
pub(crate) mod trace;
#[path = "../../protocol/tests/level_1/values.rs"]
pub(crate) mod values;

use std::collections::BTreeSet;
use std::sync::Arc;

use casfs_codec::record;
use serde::{Serialize, de::DeserializeOwned};
use tempfile::TempDir;

use self::pins::{Pins, hex};
use self::trace::Trace;
use crate::storage::kv::{Image, Row};
use crate::{Disk, LocalDisk};

pub(crate) fn disk(folder: &TempDir) -> Arc<dyn Disk> {
    Arc::new(LocalDisk::new(folder.path().into()).unwrap())
}

pub(crate) fn rows(image: &Image) -> Vec<Row> {
    image.rows(&[]).unwrap().map(Result::unwrap).collect()
}

/// FNV-1a. A CRC would not do: over a row that ends in its own CRC, it is blind to the content.
pub(crate) fn digest(rows: &[Row]) -> String {
    let step = |sum: u64, byte| (sum ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    format!("{:016x}", casfs_codec::encode(&rows).into_iter().fold(0xcbf2_9ce4_8422_2325, step))
}

/// The trace of stored bytes, once they have decoded to a value that encodes to them again.
pub(crate) fn read_as<T: Serialize + DeserializeOwned>(bytes: &[u8]) -> Trace {
    assert_eq!(casfs_codec::encode(&casfs_codec::decode::<T>(bytes).unwrap()), bytes);
    Trace::of::<T>(bytes)
}

/// The letter of a kind of row, and [`read_as`] for its value.
pub(crate) type RowKind = (u8, fn(&[u8]) -> Trace);

/// Pins a table, which must have rows of all these kinds and of no other.
pub(crate) fn pin_rows(pins: &mut Pins, name: &str, rows: &[Row], kinds: &[RowKind]) {
    let letters: BTreeSet<_> = rows.iter().map(|(key, _)| key[0]).collect();
    assert_eq!(letters, kinds.iter().map(|(letter, _)| *letter).collect());
    for (key, value) in rows {
        let (letter, read) = kinds.iter().find(|(letter, _)| *letter == key[0]).unwrap();
        let types = read(record::verify(key, value).unwrap()).types;
        pins.line(
            &format!("{name}/{}", char::from(*letter)),
            &format!("{} {} {types}", hex(key), hex(value)),
        );
    }
}

/// Pins the records of a segment file, whose meta parts are of type `M`. It leaves out the head's checksum,
/// which covers the random salt, and the commit start, which depends on timing.
pub(crate) fn pin_segment<M: Serialize + DeserializeOwned>(
    pins: &mut Pins,
    name: &str,
    folder: &TempDir,
    file: &str,
) {
    let bytes = std::fs::read(folder.path().join(file)).unwrap();
    pins.line(&format!("{name}/{file}"), &hex(&bytes[..16]));
    let mut rest = &bytes[28..];
    while let Some((head, body)) = rest.split_first_chunk::<20>().filter(|(head, _)| **head != [0; 20]) {
        let length = |at: usize| u32::from_le_bytes(head[at..at + 4].try_into().unwrap()) as usize;
        let meta_at = 4 * length(12).div_ceil(4096) + length(12);
        let record;
        (record, rest) = body.split_at(meta_at + length(8));
        let types = read_as::<M>(&record[meta_at..]).types;
        pins.line(&format!("{name}/record"), &format!("{} {} {types}", hex(&head[4..16]), hex(record)));
    }
}

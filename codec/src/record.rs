//! A stored value: `version (1) | value | CRC32C (4)`.
//!
//! The checksum also covers the key, so a value found under the wrong key is detected too.

use serde::{Serialize, de::DeserializeOwned};

use crate::error::FormatError;
use crate::{NEWEST_VERSION, checksum, value};

pub fn seal<T: Serialize>(key: &[u8], content: &T) -> Vec<u8> {
    seal_as(1, key, content)
}

/// A record that programs older than `version` refuse to read.
pub fn seal_as<T: Serialize>(version: u8, key: &[u8], content: &T) -> Vec<u8> {
    let mut out = Vec::with_capacity(96);
    out.push(version);
    value::encode_into(content, &mut out);
    let sum = checksum::of(&[key, &out]);
    out.extend(sum.to_le_bytes());
    out
}

/// Checks a record without decoding it, and returns the encoded value.
pub fn verify<'a>(key: &[u8], record: &'a [u8]) -> Result<&'a [u8], FormatError> {
    let (covered, sum) = record.split_last_chunk().ok_or(FormatError::Length)?;
    if checksum::of(&[key, covered]) != u32::from_le_bytes(*sum) {
        return Err(FormatError::Checksum);
    }
    match covered.split_first() {
        Some((1..=NEWEST_VERSION, content)) => Ok(content),
        Some((&found, _)) => Err(FormatError::Version { found, known: NEWEST_VERSION }),
        None => Err(FormatError::Length),
    }
}

pub fn open<T: DeserializeOwned>(key: &[u8], record: &[u8]) -> Result<T, FormatError> {
    value::decode(verify(key, record)?)
}

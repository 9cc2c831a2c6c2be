//! How every structured value is encoded: bincode, little-endian, with variable-length integers.

use serde::{Serialize, de::DeserializeOwned};

use crate::error::FormatError;
use crate::limits::MAX_FRAME_BYTES;

pub(crate) fn encode_into<T: Serialize>(value: &T, out: &mut Vec<u8>) {
    bincode::serde::encode_into_std_write(value, out, bincode::config::standard())
        .expect("derived serializers cannot fail when writing to memory");
}

pub fn encode<T: Serialize>(value: &T) -> Vec<u8> {
    let mut out = Vec::with_capacity(64);
    encode_into(value, &mut out);
    out
}

/// Decodes all of `bytes`. A length inside them cannot cause a large allocation.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, FormatError> {
    // bincode counts an integer's full width against the limit, which is up to eight times its encoded size.
    let config = bincode::config::standard().with_limit::<{ 8 * MAX_FRAME_BYTES }>();
    match bincode::serde::decode_from_slice(bytes, config) {
        Ok((value, used)) if used == bytes.len() => Ok(value),
        Ok(_) => Err(FormatError::Length),
        Err(error) => Err(FormatError::Malformed(error.to_string())),
    }
}

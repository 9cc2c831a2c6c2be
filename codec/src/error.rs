//! The error that frames, records and values share.

use crate::limits::MAX_FRAME_BYTES;

/// Why bytes cannot be decoded, or a message cannot be framed.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum FormatError {
    #[error(
        "format version {found} is not the version {known} that this casfs knows; upgrade casfs {}",
        if found > known { "here" } else { "where it came from" }
    )]
    Version { found: u8, known: u8 },
    #[error("{0} bytes exceed the limit of {MAX_FRAME_BYTES} for one frame")]
    TooLarge(u64),
    #[error("the checksum does not match")]
    Checksum,
    #[error("the lengths do not add up")]
    Length,
    #[error("malformed value: {0}")]
    Malformed(String),
}

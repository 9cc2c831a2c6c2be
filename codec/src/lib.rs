//! Bytes in, bytes out: Reed–Solomon coding, checksums, wire frames and stored records.
//!
//! This is the only crate that uses bincode and reed-solomon-erasure. Tests compare their output with
//! golden bytes, so either can be replaced without changing a format.

pub mod checksum;
mod erasure;
mod error;
pub mod frame;
mod limits;
pub mod record;
mod value;

pub use erasure::{Code, CodeError, check_cpu, element_bytes};
pub use error::FormatError;
pub use frame::{Blob, Message};
pub use value::{decode, encode};

/// The highest version of frames and records that this program reads. It reads all earlier ones too.
pub const NEWEST_VERSION: u8 = 2;

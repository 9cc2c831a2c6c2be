//! Bytes in, bytes out: Reed–Solomon coding, checksums, wire frames and stored records.
//!
//! This is the only crate that names bincode and reed-solomon-erasure. Golden bytes pin both, so
//! either can be replaced without changing a format.

pub mod checksum;
mod erasure;
pub mod frame;
pub mod record;
mod value;

pub use erasure::{Code, CodeError, check_cpu, element_bytes};
pub use frame::{Blob, Message};
pub use value::{FormatError, decode, encode};

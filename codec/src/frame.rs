//! A message on the wire: `version (1) | header bytes (4) | blob bytes (4) | header | blobs`.
//!
//! The header is the encoded message, in which each [`Blob`] is only a length. The blobs follow raw,
//! so bulk data is never copied through the encoder.
//!
//! A frame has the oldest version that knows its message. So a message keeps its bytes in every release, and
//! a peer that is too old for one sees a version that it does not know.

use bytes::Bytes;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::error::FormatError;
pub use crate::limits::MAX_FRAME_BYTES;
use crate::{NEWEST_VERSION, value};

pub const PREFIX_BYTES: usize = 9;

/// Bulk bytes inside a [`Message`].
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Blob {
    len: u64,
    #[serde(skip)]
    bytes: Bytes,
}

impl Blob {
    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }
}

impl From<Bytes> for Blob {
    fn from(bytes: Bytes) -> Self {
        Self { len: bytes.len() as u64, bytes }
    }
}

impl std::fmt::Debug for Blob {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "<{} bytes>", self.len)
    }
}

pub trait Message: Serialize + DeserializeOwned + Send {
    /// The version of the wire protocol that introduced this message.
    fn version(&self) -> u8 {
        1
    }

    /// Every blob in the message, always in the same order.
    fn blobs(&mut self) -> Vec<&mut Blob> {
        Vec::new()
    }
}

/// The frame of `message`, as pieces to send one after the other.
pub fn encode(mut message: impl Message) -> Result<Vec<Bytes>, FormatError> {
    let mut head = vec![0; PREFIX_BYTES];
    value::encode_into(&message, &mut head);
    let mut pieces = vec![Bytes::new()];
    pieces.extend(message.blobs().into_iter().map(|blob| std::mem::take(&mut blob.bytes)));
    let blob_bytes: usize = pieces.iter().map(Bytes::len).sum();
    if head.len() + blob_bytes > MAX_FRAME_BYTES {
        return Err(FormatError::TooLarge((head.len() + blob_bytes) as u64));
    }
    let header_bytes = head.len() - PREFIX_BYTES;
    head[0] = message.version();
    head[1..5].copy_from_slice(&(header_bytes as u32).to_le_bytes());
    head[5..9].copy_from_slice(&(blob_bytes as u32).to_le_bytes());
    pieces[0] = head.into();
    pieces.retain(|piece| !piece.is_empty());
    Ok(pieces)
}

/// Returns the header's size and the whole frame's.
fn parse_prefix(prefix: &[u8; PREFIX_BYTES]) -> Result<(usize, usize), FormatError> {
    let [version, h0, h1, h2, h3, b0, b1, b2, b3] = *prefix;
    if !(1..=NEWEST_VERSION).contains(&version) {
        return Err(FormatError::Version { found: version, known: NEWEST_VERSION });
    }
    let header_bytes = u64::from(u32::from_le_bytes([h0, h1, h2, h3]));
    let total = PREFIX_BYTES as u64 + header_bytes + u64::from(u32::from_le_bytes([b0, b1, b2, b3]));
    if total > MAX_FRAME_BYTES as u64 {
        return Err(FormatError::TooLarge(total));
    }
    Ok((header_bytes as usize, total as usize))
}

/// The size of the frame that starts with `prefix`, the prefix included.
pub fn total_bytes(prefix: &[u8; PREFIX_BYTES]) -> Result<usize, FormatError> {
    Ok(parse_prefix(prefix)?.1)
}

/// Decodes one whole frame. The message's blobs share its memory.
pub fn decode<M: Message>(mut frame: Bytes) -> Result<M, FormatError> {
    let (header_bytes, total) = parse_prefix(frame.first_chunk().ok_or(FormatError::Length)?)?;
    if total != frame.len() {
        return Err(FormatError::Length);
    }
    let head = frame.split_to(PREFIX_BYTES + header_bytes);
    let mut message: M = value::decode(&head[PREFIX_BYTES..])?;
    if message.version() != head[0] {
        return Err(FormatError::Malformed(format!("version {} has no such message", head[0])));
    }
    for blob in message.blobs() {
        if blob.len > frame.len() as u64 {
            return Err(FormatError::Length);
        }
        blob.bytes = frame.split_to(blob.len as usize);
    }
    if frame.is_empty() { Ok(message) } else { Err(FormatError::Length) }
}

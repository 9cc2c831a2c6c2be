//! Limits on the size of what is encoded.

/// The size of the largest frame, including its prefix. It also bounds what decoding a value may allocate.
pub const MAX_FRAME_BYTES: usize = 8 << 20;

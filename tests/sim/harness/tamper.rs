//! Rewrites messages in flight, to plant a flaw without changing the product.

use bytes::Bytes;
use casfs_codec::{Message, frame};

/// Applies `change` if the frame is an `M`. The frame stays as it was unless `change` returns true.
pub(crate) fn rewritten<M: Message>(bytes: Bytes, change: impl FnOnce(&mut M) -> bool) -> Bytes {
    let changed =
        frame::decode(bytes.clone()).ok().and_then(|mut message| change(&mut message).then_some(message));
    changed.map_or(bytes, |message| frame::encode(message).unwrap().concat().into())
}

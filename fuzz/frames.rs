//! Any bytes are refused as a frame, or give a message that survives a round trip.

#![no_main]

use std::fmt::Debug;

use bytes::Bytes;
use casfs_codec::Message;
use casfs_codec::{NEWEST_VERSION, frame};
use casfs_protocol::session::{ToClient, ToLeader};
use casfs_protocol::wire::{Answer, Call};

fn round_trip<M: Message + Clone + PartialEq + Debug>(input: &Bytes) {
    let Ok(message) = frame::decode::<M>(input.clone()) else { return };
    assert_eq!(frame::total_bytes(input.first_chunk().unwrap()).unwrap(), input.len());
    let encoded = frame::encode(message.clone()).unwrap().concat();
    assert_eq!(frame::decode::<M>(encoded.into()).unwrap(), message);
}

/// Puts a true prefix before the input, whose first byte says how much of the rest is blobs.
fn framed(version: u8, input: &[u8]) -> Option<Vec<u8>> {
    let (&blob_bytes, body) = input.split_first()?;
    let header_bytes = body.len().checked_sub(blob_bytes.into())? as u32;
    Some(
        [&[version][..], &header_bytes.to_le_bytes(), &u32::from(blob_bytes).to_le_bytes(), body]
            .concat(),
    )
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let framed = (1..=NEWEST_VERSION).filter_map(|version| framed(version, input));
    for frame in framed.chain([input.to_vec()]).map(Bytes::from) {
        round_trip::<Call>(&frame);
        round_trip::<Answer>(&frame);
        round_trip::<ToLeader>(&frame);
        round_trip::<ToClient>(&frame);
    }
});

//! Golden bytes pin each format; seeded properties cover round trips and hostile input.

use bytes::Bytes;
use casfs_codec::{Blob, Code, CodeError, FormatError, Message, checksum, frame, record};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct Sample {
    number: u64,
    text: String,
    parts: Vec<Blob>,
}

impl Message for Sample {
    fn blobs(&mut self) -> Vec<&mut Blob> {
        self.parts.iter_mut().collect()
    }
}

fn sample() -> Sample {
    Sample { number: 300, text: "hi".into(), parts: vec![Bytes::from("abc").into(), Bytes::from("d").into()] }
}

const FRAME: &[u8] = b"\x01\x09\0\0\0\x04\0\0\0\xfb\x2c\x01\x02hi\x02\x03\x01abcd";

#[test]
fn frame_bytes_are_pinned() {
    assert_eq!(frame::encode(sample()).unwrap().concat(), FRAME);
    assert_eq!(frame::decode(Bytes::from(FRAME)), Ok(sample()));
}

#[test]
fn newer_oversized_and_short_frames_are_refused() {
    assert_eq!(frame::total_bytes(b"\x03\0\0\0\0\0\0\0\0"), Err(FormatError::Version { found: 3, known: 2 }));
    assert!(matches!(
        frame::total_bytes(b"\x01\xff\xff\xff\xff\xff\xff\xff\xff"),
        Err(FormatError::TooLarge(_))
    ));
    for keep in 0..FRAME.len() {
        assert_eq!(frame::decode::<Sample>(Bytes::from(&FRAME[..keep])), Err(FormatError::Length));
    }
    let huge = Sample { parts: vec![Bytes::from(vec![0; frame::MAX_FRAME_BYTES]).into()], ..sample() };
    assert!(matches!(frame::encode(huge), Err(FormatError::TooLarge(_))));
}

#[test]
fn a_huge_inner_length_is_refused() {
    assert!(casfs_codec::decode::<String>(b"\xfd\xff\xff\xff\xff\xff\xff\xff\x7f").is_err());
}

#[test]
fn the_checksum_is_crc32c() {
    assert_eq!(checksum::of(&[b"1234", b"56789"]), 0xe306_9283);
}

#[test]
fn record_bytes_are_pinned_and_every_flipped_bit_is_caught() {
    let sealed = record::seal(b"key", &300u64);
    assert_eq!(sealed[..4], *b"\x01\xfb\x2c\x01");
    assert_eq!(sealed[4..], checksum::of(&[b"key\x01\xfb\x2c\x01"]).to_le_bytes());
    assert_eq!(record::open(b"key", &sealed), Ok(300u64));
    assert_eq!(record::open::<u64>(b"other", &sealed), Err(FormatError::Checksum));
    for bit in 0..sealed.len() * 8 {
        let mut damaged = sealed.clone();
        damaged[bit / 8] ^= 1 << (bit % 8);
        assert_eq!(record::open::<u64>(b"key", &damaged), Err(FormatError::Checksum));
    }
}

#[test]
fn parity_is_pinned() {
    // The identity as the value shows the parity rows of the generator matrix.
    let identity = Bytes::from(&[1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1][..]);
    let elements = Code::new(6, 4).unwrap().encode(&identity);
    assert_eq!(elements[..4].concat(), identity);
    assert_eq!(elements[4..].concat(), [0x1b, 0x1c, 0x12, 0x14, 0x1c, 0x1b, 0x14, 0x12]);
}

#[test]
fn too_few_or_misshapen_elements_are_refused() {
    let code = Code::new(3, 2).unwrap();
    let element = |text: &'static str| Some(Bytes::from(text));
    assert_eq!(code.decode(&[element("ab"), None, None], 4), Err(CodeError::Elements));
    assert_eq!(code.decode(&[element("ab"), element("c"), None], 4), Err(CodeError::Elements));
    assert!(Code::new(3, 0).is_err() && Code::new(3, 4).is_err());
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, cases: 2000, ..Default::default() })]

    #[test]
    fn any_k_elements_give_the_value(
        (n, kept) in (1..11usize).prop_flat_map(|n| (Just(n), prop::sample::subsequence((0..n).collect::<Vec<_>>(), 1..=n))),
        value in prop::collection::vec(any::<u8>(), 0..600),
    ) {
        let (code, value) = (Code::new(n, kept.len()).unwrap(), Bytes::from(value));
        let elements = code.encode(&value).into_iter().enumerate();
        let elements: Vec<_> = elements.map(|(slot, e)| kept.contains(&slot).then_some(e)).collect();
        prop_assert_eq!(code.decode(&elements, value.len()), Ok(value));
    }

    #[test]
    fn a_mangled_frame_is_refused_or_survives_a_round_trip(edits in prop::collection::vec((0..FRAME.len(), any::<u8>()), 1..4)) {
        let mut bytes = FRAME.to_vec();
        edits.into_iter().for_each(|(at, byte)| bytes[at] = byte);
        if let Ok(message) = frame::decode::<Sample>(bytes.into()) {
            let again = frame::encode(message.clone()).unwrap().concat();
            prop_assert_eq!(frame::decode(again.into()), Ok(message));
        }
    }
}

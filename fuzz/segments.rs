//! The segment decoder is private, so the body of this target is in `node/src/log/fuzz.rs`.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| casfs_node::fuzz_segments(input));

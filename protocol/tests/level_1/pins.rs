//! Compares samples with a file in `tests/fixtures/level-1`, and checks that no variant lacks one.

use std::collections::BTreeSet;
use std::fmt::Debug;

use casfs_codec::{Message, frame};

use super::later::LATER_VARIANTS;
use super::trace::{Trace, Variants};

const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/fixtures/level-1");

#[derive(Default)]
pub(crate) struct Pins {
    lines: Vec<String>,
    used: Variants,
    declared: Variants,
    /// The variants that frames can hold, and those that a frame of level 2 has held.
    sendable: BTreeSet<String>,
    sent_later: BTreeSet<String>,
}

pub(crate) fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// The frame of `message` and the trace of its header, once the frame has decoded to the message.
fn round_trip<M: Message + Debug>(message: M) -> (Vec<u8>, Trace) {
    let shown = format!("{message:?}");
    let bytes = frame::encode(message).unwrap().concat();
    let decoded: M = frame::decode(bytes.clone().into()).unwrap();
    assert_eq!(format!("{decoded:?}"), shown);
    assert_eq!(frame::encode(decoded).unwrap().concat(), bytes, "the blobs of {shown}");
    let header_bytes = u32::from_le_bytes(bytes[1..5].try_into().unwrap()) as usize;
    let trace = Trace::of::<M>(&bytes[frame::PREFIX_BYTES..][..header_bytes]);
    (bytes, trace)
}

impl Pins {
    pub(crate) fn line(&mut self, name: &str, content: &str) {
        self.lines.push(format!("{name} {content}"));
    }

    /// Counts the variants in a value as sampled, and returns the letters of its types.
    pub(crate) fn cover(&mut self, trace: Trace) -> String {
        self.declared.extend(trace.declared);
        for (full_type, used) in trace.used {
            self.used.entry(full_type).or_default().extend(used);
        }
        trace.types
    }

    pub(crate) fn frame<M: Message + Debug>(&mut self, name: &str, message: M) {
        let (bytes, trace) = round_trip(message);
        assert_eq!(bytes[0], 1, "the version of {name}");
        self.sendable.extend(trace.declared.values().flatten().cloned());
        let types = self.cover(trace);
        self.line(name, &format!("{} {types}", hex(&bytes)));
    }

    /// Checks that a message which holds a later `variant` has version 2. Its bytes are not pinned.
    pub(crate) fn later_frame<M: Message + Debug>(&mut self, variant: &str, message: M) {
        let (bytes, trace) = round_trip(message);
        assert!(trace.used.values().any(|used| used.contains(variant)), "the sample has no {variant}");
        assert_eq!(bytes[0], 2, "the version of a frame with {variant}");
        self.sent_later.insert(variant.into());
    }

    /// The lines must be exactly those of `file`, and must have every variant of every enum in them.
    pub(crate) fn check(self, file: &str) {
        compare(file, &self.lines);
        for (full_type, declared) in &self.declared {
            for variant in declared {
                let is_later = LATER_VARIANTS.contains(&variant.as_str());
                assert!(
                    self.used[full_type].contains(variant) != is_later,
                    "{variant} of {full_type} must either be in {file} or in LATER_VARIANTS"
                );
                assert!(
                    !is_later || !self.sendable.contains(variant) || self.sent_later.contains(variant),
                    "{variant} needs a sample for `later_frame`"
                );
            }
        }
    }
}

fn compare(file: &str, lines: &[String]) {
    let pinned = std::fs::read_to_string(format!("{FOLDER}/{file}")).unwrap();
    for (number, (line, pinned)) in (1..).zip(lines.iter().zip(pinned.lines())) {
        assert_eq!(line, pinned, "line {number} of {file}: this program (left) differs from release 0.1");
    }
    assert_eq!(lines.len(), pinned.lines().count(), "the number of lines in {file}");
}

//! A grant of any size, in frames that are small enough for a slow link.
//!
//! All but the last part hold only leases, and answer no request. The mount puts them together again. One of
//! release 0.1 takes each part's leases as they come, and keeps only those of the last part from being recalled
//! before it has used them. So the first leases, which are the requested ones, travel last.

use super::{Grant, Lease};
use crate::RequestId;

const PART_BYTES: usize = 256 << 10;
/// The parts of a huge grant are larger instead, so that they fit the leader's outbox.
const MAX_PARTS: usize = 512;
const EXTENT_BYTES: usize = 56;
/// A mount numbers its requests from 1.
const NO_REQUEST: RequestId = RequestId(0);

impl Lease {
    fn weight_bytes(&self) -> usize {
        self.attr.weight_bytes() + self.extents.extents.len() * EXTENT_BYTES
    }
}

impl Grant {
    /// The messages to send, in order and with nothing between them.
    pub fn into_parts(mut self) -> Vec<Self> {
        let total_bytes: usize = self.leases.iter().map(Lease::weight_bytes).sum();
        let (part_bytes, mut parts, mut bytes) =
            (PART_BYTES.max(total_bytes / MAX_PARTS), Vec::<Self>::new(), 0);
        for lease in std::mem::take(&mut self.leases) {
            if bytes >= part_bytes {
                let (leases, pins, gone, names, listing) = Default::default();
                parts.push(Self { id: NO_REQUEST, leases, pins, gone, names, listing, ..self });
                bytes = 0;
            }
            bytes += lease.weight_bytes();
            parts.last_mut().unwrap_or(&mut self).leases.push(lease);
        }
        parts.push(self);
        parts
    }
}

/// The leases of a grant whose last part has not come yet.
#[derive(Default)]
pub struct GrantParts(Vec<Lease>);

impl GrantParts {
    /// Returns the whole grant, if this is its last part.
    pub fn add(&mut self, mut part: Grant) -> Option<Grant> {
        if part.id == NO_REQUEST {
            self.0.append(&mut part.leases);
            return None;
        }
        part.leases.extend(std::mem::take(&mut self.0));
        Some(part)
    }

    /// Whether the parts hold more leases than any request can be granted.
    pub fn is_overfull(&self) -> bool {
        self.0.len() > 2 * super::lease::MAX_REQUESTED
    }
}

//! Finds the grants that crossed a release on the wire.
//!
//! Both ends count the `Release` messages of a stream, and a grant says how many the leader had seen. If a
//! later one named the inode, the leader takes the lease for released, and the granted state may be stale.

use std::collections::HashMap;

use casfs_protocol::Inode;
use casfs_protocol::session::{Released, ToLeader};

const RELEASES_PER_MESSAGE: usize = 50_000;

#[derive(Default)]
pub(super) struct SentReleases {
    count: u64,
    /// For each inode, the last message that named it, until the leader is known to have seen that.
    last_named_in: HashMap<Inode, u64>,
}

impl SentReleases {
    pub(super) fn record(&mut self, released: &[Released]) -> Vec<ToLeader> {
        let message = |part: &[Released]| {
            self.count += 1;
            self.last_named_in.extend(part.iter().map(|one| (one.inode, self.count)));
            ToLeader::Release(part.to_vec())
        };
        released.chunks(RELEASES_PER_MESSAGE).map(message).collect()
    }

    pub(super) fn has_crossed(&self, inode: Inode, seen: u64) -> bool {
        self.last_named_in.get(&inode).is_some_and(|&message| message > seen)
    }

    pub(super) fn forget_up_to(&mut self, seen: u64) {
        self.last_named_in.retain(|_, message| *message > seen);
    }
}

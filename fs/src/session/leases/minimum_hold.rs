//! The minimum hold time: a mount that streams into a file keeps its lease for a while after a recall. Each
//! handover costs a flush and several rounds, which two such mounts would otherwise pay for every write.

use std::collections::HashMap;
use std::time::Duration;

use casfs_protocol::{Inode, Moment};

/// Smaller writes are no part of a stream.
pub(in crate::session) const LARGE_WRITE_BYTES: usize = 256 << 10;
/// A stream has ended when no large write has followed within this time.
pub(in crate::session) const STREAM_PAUSE: Duration = Duration::from_millis(20);
/// A recall waits for this many times [`STREAM_PAUSE`] at most.
pub(in crate::session) const MAX_HOLD_PAUSES: u32 = 10;

#[derive(Default)]
struct Stream {
    writes_under_way: u32,
    last_ended: Moment,
}

impl Stream {
    fn is_active(&self, now: Moment) -> bool {
        self.writes_under_way > 0 || now.since(self.last_ended) < STREAM_PAUSE
    }
}

/// The files that have had large writes lately.
#[derive(Default)]
pub(super) struct WriteStreams(HashMap<Inode, Stream>);

impl WriteStreams {
    pub(super) fn begin(&mut self, inode: Inode) {
        self.0.entry(inode).or_default().writes_under_way += 1;
    }

    pub(super) fn end(&mut self, inode: Inode, now: Moment) {
        if let Some(stream) = self.0.get_mut(&inode) {
            stream.writes_under_way -= 1;
            stream.last_ended = now;
        }
    }

    pub(super) fn is_active(&self, inode: Inode, now: Moment) -> bool {
        self.0.get(&inode).is_some_and(|stream| stream.is_active(now))
    }

    pub(super) fn prune(&mut self, now: Moment) {
        self.0.retain(|_, stream| stream.is_active(now));
    }
}

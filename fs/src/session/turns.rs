//! Lets a mount that streams into a file keep its lease for a while. Each change of hands costs a
//! flush and several rounds, which two such mounts would otherwise pay for every write.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use casfs_protocol::session::lease::LeaseMode;
use casfs_protocol::{Inode, Moment};

use super::Session;

const LARGE_WRITE_BYTES: usize = 256 << 10;
/// A stream has ended when no large write has followed within this.
const GAP: Duration = Duration::from_millis(20);
const GAPS_PER_TURN: u32 = 10;

/// The files with large writes: how many are under way, and when the last one ended.
#[derive(Default)]
pub(super) struct Streams(HashMap<Inode, (u32, Moment)>);

fn flows(&(writes, ended): &(u32, Moment), now: Moment) -> bool {
    writes > 0 || now.since(ended) < GAP
}

impl Streams {
    fn has(&self, inode: Inode, now: Moment) -> bool {
        self.0.get(&inode).is_some_and(|stream| flows(stream, now))
    }

    pub(super) fn prune(&mut self, now: Moment) {
        self.0.retain(|_, stream| flows(stream, now));
    }
}

/// A large write under way. It must not be dropped under the state's lock.
pub(crate) struct Streaming<'a>(&'a Session, Inode);

impl Drop for Streaming<'_> {
    fn drop(&mut self) {
        let (streams, now) = (&mut self.0.state.lock().streams, self.0.host.clock.now());
        streams.0.entry(self.1).and_modify(|stream| *stream = (stream.0 - 1, now));
    }
}

impl Session {
    pub(crate) fn begin_write(&self, inode: Inode, bytes: usize) -> Option<Streaming<'_>> {
        (bytes >= LARGE_WRITE_BYTES).then(|| {
            self.state.lock().streams.0.entry(inode).or_default().0 += 1;
            Streaming(self, inode)
        })
    }

    /// The leader wants leases back.
    pub(super) fn on_recall(self: &Arc<Self>, recalls: Vec<(Inode, LeaseMode)>) {
        let (mut state, now) = (self.state.lock(), self.host.clock.now());
        let (later, at_once): (Vec<_>, Vec<_>) = recalls.into_iter().partition(|&(inode, keep)| {
            // A write that still waits for the lease gains nothing by it.
            let is_held =
                state.cache.inodes.get(&inode).is_some_and(|cached| cached.mode == LeaseMode::Exclusive);
            // Whoever only wants to look is not kept waiting.
            is_held && keep < LeaseMode::Shared && state.streams.has(inode, now)
        });
        self.recall(&mut state, at_once);
        later.into_iter().for_each(|recall| self.spawn(self.clone().finish_turn(recall)));
    }

    async fn finish_turn(self: Arc<Self>, (inode, keep): (Inode, LeaseMode)) {
        for _ in 0..GAPS_PER_TURN {
            tokio::time::sleep(GAP).await;
            if !self.state.lock().streams.has(inode, self.host.clock.now()) {
                break;
            }
        }
        self.recall(&mut self.state.lock(), [(inode, keep)]);
    }
}

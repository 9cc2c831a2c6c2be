//! Raft's background work: it seals the log, checkpoints the namespace and purges entries.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use casfs_net::Clock;
use casfs_protocol::NodeId;
use casfs_protocol::wire::DiskUsage;
use openraft::async_runtime::WatchReceiver;
use openraft::{LogIdOptionExt, RaftMetrics};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::log_store::LogStore;
use super::{Consensus, StateMachine, Types, stopped};
use crate::NodeError;
use crate::storage::kv::Backing;
use crate::storage::log::{Log, Scrubbed, SegmentId};

const PERIOD: Duration = Duration::from_millis(500);
const SNAPSHOT_EVERY_ENTRIES: u64 = 5000;
const SNAPSHOT_MEMORY_BYTES: u64 = 8 << 20;
/// A checkpoint copies each page that it changes, which may take this many times the memory of the changes.
const COPYING_FACTOR: u64 = 16;
/// Bulk work waits this long at most for a checkpoint, since on a full disk there may be none.
const CHECKPOINT_WAIT: Duration = Duration::from_secs(2);
const ENTRIES_KEPT_BEHIND_SNAPSHOT: u64 = 500;
/// The log grows no further than this for the sake of a node that is catching up.
const MAX_HELD_LOG_BYTES: u64 = 4 << 30;
/// Nor is it held for one that makes no progress for this long.
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(60);

/// Whether the volume is nearly full, as far as this disk decides that.
pub(super) fn is_nearly_full(room: DiskUsage) -> bool {
    room.free_bytes < room.reserve_bytes() / 2 * 3
}

/// The nodes that have been sent a snapshot, and still need the entries after it. If those were purged
/// meanwhile, they would need another snapshot, and so on for ever.
#[derive(Clone, Default)]
pub(super) struct CatchUps(Arc<Mutex<BTreeMap<NodeId, CatchUp>>>);

struct CatchUp {
    /// How many entries the node has, or will have with the snapshot.
    entries: u64,
    /// When that last rose. `None` while the snapshot is on its way.
    since: Option<Instant>,
}

/// A snapshot on its way.
pub(super) struct Transfer(CatchUps, NodeId);

impl Drop for Transfer {
    fn drop(&mut self) {
        self.0.0.lock().entry(self.1).and_modify(|catch_up| catch_up.since = Some(Instant::now()));
    }
}

impl CatchUps {
    pub(super) fn begin(&self, node: NodeId, entries: u64) -> Transfer {
        self.0.lock().insert(node, CatchUp { entries, since: None });
        Transfer(self.clone(), node)
    }

    /// How many entries every one of them has.
    fn slowest(&self, metrics: &RaftMetrics<Types>) -> Option<u64> {
        let mut catch_ups = self.0.lock();
        catch_ups.retain(|node, CatchUp { entries, since }| {
            let matched = metrics.replication.as_ref().and_then(|matched| *matched.get(&node.0.into())?);
            if matched.next_index() > *entries {
                (*entries, *since) = (matched.next_index(), Some(Instant::now()));
            }
            matched < metrics.snapshot && since.is_none_or(|since| since.elapsed() < CATCH_UP_TIMEOUT)
        });
        catch_ups.values().map(|catch_up| catch_up.entries).min()
    }
}

impl Consensus {
    /// Returns only if Raft stops.
    pub(crate) async fn maintain(&self, clock: &dyn Clock) -> NodeError {
        tokio::select! {
            Err(error) = self.keep_up(clock) => error,
            Err(error) = self.keep_repacking(clock) => error,
            never = self.tick_only_when_needed() => match never {},
        }
    }

    /// For whoever makes many changes, between two steps. A checkpoint that outgrows redb's cache takes many times
    /// longer for each row, so the next would be larger still.
    pub(crate) async fn let_checkpoints_catch_up(&self) {
        let began = Instant::now();
        while self.machine.read().kv.fresh_bytes() as u64 > SNAPSHOT_MEMORY_BYTES
            && began.elapsed() < CHECKPOINT_WAIT
        {
            self.has_grown.notify_one();
            tokio::time::sleep(PERIOD / 20).await;
        }
    }

    /// Whether the room that Raft's files take matters.
    pub(super) fn is_cramped(&self, room: DiskUsage) -> Result<bool, NodeError> {
        let bytes = self.files().table().file_bytes()? + self.log.stored_bytes();
        Ok(is_nearly_full(room) || bytes > room.free_bytes / 4)
    }

    async fn keep_up(&self, clock: &dyn Clock) -> Result<Infallible, NodeError> {
        let mut sealed = None;
        loop {
            let end = self.log.end();
            tokio::select! { biased; () = self.has_grown.notified() => {}, () = clock.next_beat(PERIOD) => {} }
            let metrics = self.raft.metrics().borrow_watched().clone();
            metrics.running_state.clone().map_err(stopped)?;
            // While a node has no log, release 0.1 refuses its folder, and so cannot vote without a memory.
            let is_at_rest = self.log.end() == end && (self.takes_full_part() || self.log.stored_bytes() > 0);
            if is_at_rest && sealed != Some(end) {
                self.log.seal().await?;
                sealed = Some(self.log.end());
            }
            if metrics.last_applied > metrics.purged {
                let room = self.disk.room()?;
                let is_cramped = self.is_cramped(room)?;
                if self.is_snapshot_due(&metrics, room, is_at_rest && is_cramped) {
                    self.raft.trigger().snapshot().await.map_err(stopped)?;
                }
                if let Some(last) = self.entries_to_purge(&metrics, room, is_cramped).checked_sub(1)
                    && Some(last) > metrics.purged.index()
                {
                    self.raft.trigger().purge_log(last).await.map_err(stopped)?;
                }
            }
        }
    }

    /// With little room, checkpoints are smaller, so that each fits and removals give their space back. One that
    /// cannot fit waits, since the log is the cheaper place for a change.
    fn is_snapshot_due(
        &self,
        metrics: &RaftMetrics<Types>,
        room: DiskUsage,
        is_any_change_due: bool,
    ) -> bool {
        let entries = metrics.last_applied.next_index().saturating_sub(metrics.snapshot.next_index());
        let bytes = self.machine.read().kv.fresh_bytes() as u64;
        let is_due = entries >= SNAPSHOT_EVERY_ENTRIES
            || bytes > SNAPSHOT_MEMORY_BYTES.min(room.free_bytes / COPYING_FACTOR)
            || is_any_change_due && bytes > 0;
        is_due && 2 * bytes + (1 << 20) < room.free_bytes
    }

    /// How many entries may go.
    fn entries_to_purge(&self, metrics: &RaftMetrics<Types>, room: DiskUsage, is_cramped: bool) -> u64 {
        let (in_snapshot, slowest) = (metrics.snapshot.next_index(), self.catch_ups.slowest(metrics));
        let may_hold = self.log.stored_bytes() < MAX_HELD_LOG_BYTES.min(room.free_bytes);
        let kept = if is_cramped { 0 } else { ENTRIES_KEPT_BEHIND_SNAPSHOT };
        in_snapshot.saturating_sub(kept).min(slowest.filter(|_| may_hold).unwrap_or(u64::MAX))
    }

    pub(crate) fn files(&self) -> RaftFiles {
        RaftFiles { machine: self.machine.clone(), log: self.log.clone(), store: self.store.clone() }
    }
}

/// Raft's files, for the scrub.
#[derive(Clone)]
pub(crate) struct RaftFiles {
    machine: StateMachine,
    pub(crate) log: Arc<Log>,
    store: LogStore,
}

impl RaftFiles {
    pub(crate) fn table(&self) -> Backing {
        self.machine.read().kv.backing()
    }

    /// Fails if the segment has damage that a start would meet. This blocks.
    pub(crate) fn scrub(&self, segment: SegmentId) -> Result<(), NodeError> {
        let file = self.log.file_name(segment);
        match self.log.scrub(segment)? {
            Scrubbed::Sound => Ok(()),
            Scrubbed::BadData => self
                .store
                .verify()
                .map(|()| tracing::warn!(file, "an entry that is no longer needed is damaged")),
            Scrubbed::BadRecord => Err(NodeError::damaged(&file, "a record fails its checksum")),
        }
    }
}

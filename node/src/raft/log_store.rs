//! Raft's log and vote, as records of a [`Log`]. The whole of it is replayed at start.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::io;
use std::ops::RangeBounds;
use std::sync::Arc;

use bytes::Bytes;
use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::type_config::alias::{EntryOf, LogIdOf, VoteOf};
use openraft::{LogState, RaftLogReader};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

use super::Types;
use super::stored::{Entry, LogId, Vote};
use crate::storage::log::{Log, Place, Position, ReadMode};
use crate::{Disk, NodeError};

const SEGMENT_BYTES: u32 = 4 << 20;
const MAX_READ_BYTES: usize = 2 << 20;
const MAX_UNSYNCED_APPENDS: usize = 256;

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(super) enum Event {
    /// The record's data is the payload.
    Entry(LogId),
    Vote(Vote),
    Committed(Option<LogId>),
    TruncateAfter(Option<LogId>),
    Purge(LogId),
}

#[derive(Clone)]
struct Slot {
    id: LogId,
    place: Place,
    /// The payload, until it is on disk: Raft reads an entry as soon as it has appended it.
    unsynced: Option<Bytes>,
}

#[derive(Default)]
struct State {
    entries: BTreeMap<u64, Slot>,
    vote: Option<Vote>,
    committed: Option<LogId>,
    purged: Option<LogId>,
}

impl State {
    fn apply(&mut self, event: Event, place: Place, unsynced: Option<Bytes>) {
        match event {
            Event::Entry(id) => _ = self.entries.insert(id.index, Slot { id, place, unsynced }),
            Event::Vote(vote) => self.vote = Some(vote),
            Event::Committed(id) => self.committed = id,
            Event::TruncateAfter(id) => _ = self.entries.split_off(&id.map_or(0, |id| id.index + 1)),
            Event::Purge(id) => {
                self.entries = self.entries.split_off(&(id.index + 1));
                self.purged = Some(id);
            }
        }
    }
}

#[derive(Clone)]
pub(super) struct LogStore {
    log: Arc<Log>,
    state: Arc<Mutex<State>>,
    flushes: mpsc::Sender<(Position, IOFlushed<Types>)>,
}

impl LogStore {
    pub(super) fn open(disk: Arc<dyn Disk>) -> Result<Self, NodeError> {
        let mut state = State::default();
        let log = Log::open(disk, "raft", SEGMENT_BYTES, None, |found| {
            // A voter that has forgotten a vote or an entry could undo a commit, so it does not start.
            let record = found?;
            state.apply(record.meta, record.place, None);
            Ok(())
        })?;
        let state = Arc::new(Mutex::new(state));
        let (flushes, pending) = mpsc::channel(MAX_UNSYNCED_APPENDS);
        tokio::spawn(report_flushes(log.clone(), state.clone(), pending));
        Ok(Self { log, state, flushes })
    }

    pub(super) fn log(&self) -> Arc<Log> {
        self.log.clone()
    }

    fn record(&self, event: Event, data: Bytes) -> Position {
        let (place, end) = self.log.append(&event, data.clone());
        self.state.lock().apply(event, place, Some(data));
        end
    }

    async fn record_durably(&self, event: Event) -> io::Result<()> {
        Ok(self.log.sync(self.record(event, Bytes::new())).await?)
    }

    fn load(&self, slot: Slot) -> Result<EntryOf<Types>, NodeError> {
        debug_assert!(
            slot.unsynced.is_some() || !self.log.is_pending(slot.place),
            "the payload is neither in memory nor on disk"
        );
        let segment = slot.place.record.segment;
        let read = || self.log.read(slot.place, 0..slot.place.data_bytes as usize, ReadMode::Blocking);
        let bytes =
            slot.unsynced.map_or_else(read, Ok).map_err(|cause| self.log.disk_error(segment, cause))?;
        let payload = casfs_codec::decode(&bytes)
            .map_err(|cause| NodeError::format(&self.log.file_name(segment), cause))?;
        Ok(Entry { id: slot.id, payload }.theirs())
    }

    /// Stops after the entry that reaches `most_bytes`.
    fn read(&self, range: impl RangeBounds<u64>, most_bytes: usize) -> io::Result<Vec<EntryOf<Types>>> {
        // The lock is held throughout, so that a purge cannot remove the segment under the read.
        let state = self.state.lock();
        let from = state.entries.range((range.start_bound(), std::ops::Bound::Unbounded));
        let mut bytes = 0_usize;
        let wanted = from.take_while(|(index, slot)| {
            let before = bytes;
            bytes += slot.place.data_bytes as usize;
            range.contains(index) && before < most_bytes
        });
        wanted.map(|(_, slot)| Ok(self.load(slot.clone())?)).collect()
    }
}

/// Tells Raft about finished appends, in order.
async fn report_flushes(
    log: Arc<Log>,
    state: Arc<Mutex<State>>,
    mut pending: mpsc::Receiver<(Position, IOFlushed<Types>)>,
) {
    while let Some((end, callback)) = pending.recv().await {
        let result = log.sync(end).await;
        if result.is_ok() {
            let mut state = state.lock();
            let unsynced = state.entries.values_mut().rev().take_while(|slot| slot.unsynced.is_some());
            unsynced.filter(|slot| slot.place.record < end).for_each(|slot| slot.unsynced = None);
        }
        callback.io_completed(result.map_err(io::Error::from));
    }
}

impl RaftLogReader<Types> for LogStore {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> io::Result<Vec<EntryOf<Types>>> {
        self.read(range, usize::MAX)
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<EntryOf<Types>>> {
        self.read(start..end, MAX_READ_BYTES)
    }

    async fn read_vote(&mut self) -> io::Result<Option<VoteOf<Types>>> {
        Ok(self.state.lock().vote.map(Vote::theirs))
    }
}

impl RaftLogStorage<Types> for LogStore {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let state = self.state.lock();
        let last = state.entries.values().next_back().map(|slot| slot.id).or(state.purged);
        Ok(LogState {
            last_purged_log_id: state.purged.map(LogId::theirs),
            last_log_id: last.map(LogId::theirs),
        })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &VoteOf<Types>) -> io::Result<()> {
        self.record_durably(Event::Vote(Vote::of(vote))).await
    }

    /// It reaches the disk with the next append. An older value only delays what a restart applies.
    async fn save_committed(&mut self, committed: Option<LogIdOf<Types>>) -> io::Result<()> {
        self.record(Event::Committed(committed.map(LogId::of)), Bytes::new());
        Ok(())
    }

    async fn read_committed(&mut self) -> io::Result<Option<LogIdOf<Types>>> {
        Ok(self.state.lock().committed.map(LogId::theirs))
    }

    async fn append<I>(&mut self, entries: I, callback: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = EntryOf<Types>> + Send,
        I::IntoIter: Send,
    {
        for Entry { id, payload } in entries.into_iter().map(Entry::of) {
            self.record(Event::Entry(id), casfs_codec::encode(&payload).into());
        }
        self.log.flush();
        self.flushes
            .send((self.log.end(), callback))
            .await
            .map_err(|_| io::Error::other("the node is stopping"))
    }

    async fn truncate_after(&mut self, last: Option<LogIdOf<Types>>) -> io::Result<()> {
        self.record_durably(Event::TruncateAfter(last.map(LogId::of))).await
    }

    async fn purge(&mut self, id: LogIdOf<Types>) -> io::Result<()> {
        // The old segments may have the only record of the vote and the committed id, so both are logged again.
        let logged_again_in = self.log.next().segment;
        let (vote, committed) = {
            let state = self.state.lock();
            (state.vote, state.committed)
        };
        for event in vote.map(Event::Vote).into_iter().chain([Event::Committed(committed)]) {
            self.record(event, Bytes::new());
        }
        self.record_durably(Event::Purge(LogId::of(id))).await?;
        let oldest_entry = self.state.lock().entries.values().next().map(|slot| slot.place.record.segment);
        let keep_from = oldest_entry.map_or(logged_again_in, |segment| segment.min(logged_again_in));
        for segment in self.log.segments().into_keys().filter(|&segment| segment < keep_from) {
            self.log.remove(segment).await?;
        }
        Ok(())
    }
}

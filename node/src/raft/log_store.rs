//! Raft's log and vote, as records of a [`Log`]. The whole of it is replayed at start.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::io;
use std::ops::RangeBounds;
use std::sync::Arc;

use bytes::Bytes;
use casfs_protocol::NodeId;
use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::type_config::alias::{EntryOf, LogIdOf, VoteOf};
use openraft::{LogState, RaftLogReader};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

use super::Types;
use super::stored::{Entry, LogId, Vote};
use crate::error::Alarm;
use crate::storage::log::{Log, Place, Position, ReadBack, ReadMode, Record, SegmentId, record_bytes};
use crate::{Disk, NodeError, namespace};

pub(super) const NAME: &str = "raft";
/// The log's segments, in messages.
pub(super) const FILES: &str = "raft-*.log";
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
    /// Whether the payload failed its checksums at start.
    is_damaged: bool,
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
            Event::Entry(id) => {
                _ = self.entries.insert(id.index, Slot { id, place, unsynced, is_damaged: false })
            }
            Event::Vote(vote) => self.vote = Some(vote),
            Event::Committed(id) => self.committed = id,
            Event::TruncateAfter(id) => _ = self.entries.split_off(&id.map_or(0, |id| id.index + 1)),
            Event::Purge(id) => self.purge(id),
        }
    }

    fn purge(&mut self, id: LogId) {
        self.entries = self.entries.split_off(&(id.index + 1));
        self.purged = Some(id);
    }

    fn last(&self) -> Option<LogId> {
        self.entries.values().next_back().map(|slot| slot.id).or(self.purged)
    }

    /// The index of the first entry that is damaged, or is missing before a later one.
    fn first_lost(&self) -> Option<u64> {
        let mut expected = (self.purged.map_or(0, |id| id.index + 1)..).zip(self.entries.values());
        expected.find(|(index, slot)| slot.id.index != *index || slot.is_damaged).map(|(index, _)| index)
    }
}

#[derive(Clone)]
pub(super) struct LogStore {
    disk: Arc<dyn Disk>,
    alarm: Alarm,
    log: Arc<Log>,
    state: Arc<Mutex<State>>,
    flushes: mpsc::Sender<(Position, IOFlushed<Types>)>,
}

impl LogStore {
    /// Fails if a record is damaged or missing. [`Self::check`] has to follow.
    pub(super) fn open(disk: Arc<dyn Disk>, alarm: Alarm) -> Result<Self, NodeError> {
        Self::replay(disk, alarm, Err)
    }

    /// Whether the log has every entry that there has been.
    pub(super) fn is_complete(&self) -> bool {
        let state = self.state.lock();
        state.purged.is_none() && state.first_lost().is_none()
    }

    /// Fails unless the log goes on, without a gap, from a namespace that has come as far as `applied`.
    pub(super) fn check(&self, applied: Option<LogId>) -> Result<(), NodeError> {
        let mut state = self.state.lock();
        if applied < state.purged {
            return Err(NodeError::damaged(namespace::FILE, "it lacks changes that it once had"));
        }
        // Entries that the namespace has are not needed, but a segment that is gone may have had the vote too.
        if let Some(applied) = applied.filter(|id| state.first_lost().is_some_and(|lost| lost <= id.index))
            && state.vote.is_some()
        {
            state.purge(applied);
        }
        let lost = state
            .first_lost()
            .or(state.committed.filter(|&id| Some(id) > state.last().max(applied)).map(|id| id.index));
        lost.map_or(Ok(()), |index| Err(NodeError::damaged(FILES, format!("entry {index} is lost"))))
    }

    /// Opens a damaged log with its entries from `applied` up to the first that is lost. `None` if not even the
    /// first entry is left, which says who votes. [`Self::rewrite`] has to follow.
    pub(super) fn salvage(
        disk: Arc<dyn Disk>,
        alarm: Alarm,
        applied: Option<LogId>,
        me: NodeId,
    ) -> Result<Option<Self>, NodeError> {
        let store = Self::replay(disk, alarm, |_| Ok(()))?;
        let mut state = store.state.lock();
        state.entries = state.entries.split_off(&applied.map_or(0, |id| id.index + 1));
        (state.purged, state.committed) = (applied, applied);
        if let Some(lost) = state.first_lost() {
            state.entries.split_off(&lost);
        }
        let Some(last) = state.last() else { return Ok(None) };
        let term = state.vote.map_or(last.term, |vote| vote.term.max(last.term));
        state.vote = Some(Vote::for_itself(me, term.next()));
        drop(state);
        Ok(Some(store))
    }

    /// Writes what was salvaged to a new segment, and sets the old ones aside.
    pub(super) async fn rewrite(&self) -> Result<(), NodeError> {
        self.copy_to_new_segment()?;
        self.unneeded_segments()
            .await?
            .into_iter()
            .try_for_each(|segment| self.log.set_segment_aside(segment))
    }

    fn replay(
        disk: Arc<dyn Disk>,
        alarm: Alarm,
        on_damage: impl Fn(NodeError) -> Result<(), NodeError>,
    ) -> Result<Self, NodeError> {
        let mut state = State::default();
        let log = Log::open(disk.clone(), NAME, SEGMENT_BYTES, None, |found| match found {
            Ok(Record { meta, place, data, .. }) => {
                state.apply(meta, place, None);
                if let (Event::Entry(id), None) = (meta, data) {
                    state.entries.entry(id.index).and_modify(|slot| slot.is_damaged = true);
                }
                Ok(())
            }
            Err(damage) => on_damage(damage),
        })?;
        let state = Arc::new(Mutex::new(state));
        let (flushes, pending) = mpsc::channel(MAX_UNSYNCED_APPENDS);
        tokio::spawn(report_flushes(log.clone(), state.clone(), pending, alarm.clone()));
        Ok(Self { disk, log, state, flushes, alarm })
    }

    /// Reads all entries, to see that they are intact. This blocks.
    pub(super) fn verify(&self) -> Result<(), NodeError> {
        self.state.lock().entries.values().try_for_each(|slot| self.payload(slot).map(drop))
    }

    pub(super) fn log(&self) -> Arc<Log> {
        self.log.clone()
    }

    fn record(&self, event: Event, data: Bytes) -> Position {
        let (place, end) = self.log.append(&event, data.clone(), ReadBack::Likely);
        self.state.lock().apply(event, place, Some(data));
        end
    }

    async fn record_durably(&self, event: Event) -> io::Result<()> {
        self.alarm.pass_on(self.log.sync(self.record(event, Bytes::new())).await)
    }

    /// Logs the vote, the committed id and the purge again, and returns the segments that nothing else needs.
    async fn unneeded_segments(&self) -> Result<Vec<SegmentId>, NodeError> {
        let logged_again_in = self.log.next().segment;
        let (vote, committed, purged) = {
            let state = self.state.lock();
            (state.vote, state.committed, state.purged)
        };
        for event in [vote.map(Event::Vote), Some(Event::Committed(committed)), purged.map(Event::Purge)] {
            event.into_iter().for_each(|event| _ = self.record(event, Bytes::new()));
        }
        self.log.sync(self.log.end()).await?;
        let oldest_entry = self.state.lock().entries.values().next().map(|slot| slot.place.record.segment);
        let keep_from = oldest_entry.map_or(logged_again_in, |segment| segment.min(logged_again_in));
        Ok(self.log.segments().into_keys().filter(|&segment| segment < keep_from).collect())
    }

    fn copy_to_new_segment(&self) -> Result<(), NodeError> {
        let slots: Vec<_> = self.state.lock().entries.values().cloned().collect();
        self.log.roll();
        slots
            .into_iter()
            .try_for_each(|slot| self.payload(&slot).map(|data| _ = self.record(Event::Entry(slot.id), data)))
    }

    /// Whether the disk is full, and the log is mostly entries that have been purged.
    fn is_worth_moving(&self) -> Result<bool, NodeError> {
        let size = |slot: &Slot| record_bytes(size_of::<LogId>(), slot.place.data_bytes as usize) as u64;
        let (room, bytes) = (self.disk.room()?, self.state.lock().entries.values().map(size).sum::<u64>());
        Ok(room.is_full()
            && 2 * bytes < room.free_bytes.min(self.log.stored_bytes()).min(SEGMENT_BYTES.into()))
    }

    fn payload(&self, slot: &Slot) -> Result<Bytes, NodeError> {
        debug_assert!(
            slot.unsynced.is_some() || !self.log.is_pending(slot.place),
            "the payload is neither in memory nor on disk"
        );
        let read = || self.log.read(slot.place, 0..slot.place.data_bytes as usize, ReadMode::Blocking);
        slot.unsynced
            .clone()
            .map_or_else(read, Ok)
            .map_err(|cause| self.log.read_error(slot.place.record.segment, cause))
    }

    fn load(&self, slot: &Slot) -> Result<EntryOf<Types>, NodeError> {
        let payload = casfs_codec::decode(&self.payload(slot)?)
            .map_err(|cause| NodeError::format(&self.log.file_name(slot.place.record.segment), cause))?;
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
        self.alarm.pass_on(wanted.map(|(_, slot)| self.load(slot)).collect())
    }
}

/// Tells Raft about finished appends, in order.
async fn report_flushes(
    log: Arc<Log>,
    state: Arc<Mutex<State>>,
    mut pending: mpsc::Receiver<(Position, IOFlushed<Types>)>,
    alarm: Alarm,
) {
    while let Some((end, callback)) = pending.recv().await {
        let result = log.sync(end).await;
        if result.is_ok() {
            let mut state = state.lock();
            let unsynced = state.entries.values_mut().rev().take_while(|slot| slot.unsynced.is_some());
            unsynced.filter(|slot| slot.place.record < end).for_each(|slot| slot.unsynced = None);
        }
        callback.io_completed(alarm.pass_on(result));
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
        Ok(LogState {
            last_purged_log_id: state.purged.map(LogId::theirs),
            last_log_id: state.last().map(LogId::theirs),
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
        self.state.lock().purge(LogId::of(id));
        let purge = async {
            if self.is_worth_moving()? {
                self.copy_to_new_segment()?;
            }
            for segment in self.unneeded_segments().await? {
                self.log.remove(segment).await?;
            }
            Ok(())
        };
        self.alarm.pass_on(purge.await)
    }
}

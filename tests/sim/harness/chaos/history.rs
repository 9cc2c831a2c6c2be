//! What the mounts saw, and the check that one disk could have shown them that.
//!
//! The volume is a set of cells: byte ranges of files, and names. A write that a later sync confirmed
//! must take effect. Any other may be lost with its mount, but its fate is sealed by the next read.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::Mutex;
use porcupine_rs::{Model, Operation, check_operations};

use super::copies::Copies;
use crate::common::file_history::FileHistory;
use crate::harness::world::Sequence;

/// Starts the message of a failure in which a read missed a write that a sync had confirmed.
pub(crate) const SYNCED_DATA_LOST: &str = "synced data was lost";

pub(crate) const NO_INSTANT: &str = "a snapshot has what the volume had at no instant";

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Cell {
    Bytes { file: usize, index: usize },
    Name(usize),
}

/// Names one write. Zero is the initial value of every cell.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Stamp(pub(crate) u32);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Kind {
    Read,
    Write,
    MaybeWrite,
}

#[derive(Debug, Clone)]
struct Event {
    mount: u32,
    cell: Cell,
    kind: Kind,
    stamp: Stamp,
    span: (i64, Option<i64>),
}

/// What a snapshot has turned out to hold, and between which two moments it was taken.
struct Instant {
    cells: Vec<(Cell, Stamp)>,
    span: (i64, i64),
}

#[derive(Clone, Default)]
pub(crate) struct History {
    instants: Arc<Mutex<Vec<Instant>>>,
    pub(super) copies: Arc<Mutex<Copies>>,
    events: Arc<Mutex<Vec<Event>>>,
    sequence: Sequence,
    /// The shared file changes its size, so it is checked as a whole and not by cells.
    pub(crate) shared_file: Arc<Mutex<FileHistory>>,
}

impl History {
    pub(crate) fn now(&self) -> i64 {
        self.sequence.next()
    }

    pub(crate) fn begin_write(&self, mount: u32, cells: impl IntoIterator<Item = Cell>) -> Stamp {
        let (called, mut events) = (self.now(), self.events.lock());
        let stamp = Stamp(events.len() as u32 + 1);
        events.extend(cells.into_iter().map(|cell| Event {
            mount,
            cell,
            kind: Kind::MaybeWrite,
            stamp,
            span: (called, None),
        }));
        stamp
    }

    /// The mount's write has returned, or the mount has died.
    pub(crate) fn end_write(&self, mount: u32) {
        let now = self.now();
        self.events
            .lock()
            .iter_mut()
            .filter(|event| event.mount == mount)
            .for_each(|event| _ = event.span.1.get_or_insert(now));
    }

    pub(crate) fn confirm(&self, stamps: &[Stamp]) {
        let mut events = self.events.lock();
        events
            .iter_mut()
            .filter(|event| event.kind == Kind::MaybeWrite && stamps.contains(&event.stamp))
            .for_each(|event| event.kind = Kind::Write);
    }

    pub(crate) fn read(&self, mount: u32, cell: Cell, stamp: Stamp, called: i64) {
        let span = (called, Some(self.now()));
        self.events.lock().push(Event { mount, cell, kind: Kind::Read, stamp, span });
    }

    /// A snapshot counts as a mount that has read all its cells at one instant.
    pub(crate) fn read_at_once(&self, mount: u32, cells: Vec<(Cell, Stamp)>, span: (i64, i64)) {
        let read =
            |&(cell, stamp): &_| Event { mount, cell, kind: Kind::Read, stamp, span: (span.0, Some(span.1)) };
        self.events.lock().extend(cells.iter().map(read));
        self.instants.lock().push(Instant { cells, span });
    }

    /// A read has found too few elements of these cells' blocks.
    pub(crate) fn fail_as_unreadable(&self, cells: &[Cell]) -> ! {
        let events = self.events.lock();
        match events.iter().find(|event| event.kind == Kind::Write && cells.contains(&event.cell)) {
            Some(synced) => panic!("{SYNCED_DATA_LOST}: {cells:?} cannot be read after {synced:?}"),
            None => panic!("{cells:?} cannot be read"),
        }
    }

    pub(crate) fn confirmed_of(&self, mount: u32) -> usize {
        self.events.lock().iter().filter(|event| (event.mount, event.kind) == (mount, Kind::Write)).count()
    }

    /// The confirmed writes and the reads.
    pub(crate) fn counts(&self) -> [usize; 2] {
        [Kind::Write, Kind::Read]
            .map(|kind| self.events.lock().iter().filter(|event| event.kind == kind).count())
    }

    pub(crate) fn check(&self) {
        let events = self.events.lock();
        self.instants.lock().iter().for_each(|instant| instant.check(&events));
        let unconfirmed: BTreeSet<_> = events
            .iter()
            .filter(|event| event.kind == Kind::MaybeWrite)
            .map(|event| (event.mount, event.stamp))
            .collect();
        let mut cells = BTreeMap::<Cell, Vec<&Event>>::new();
        // A mount sees its own writes before their fate is known.
        for event in events
            .iter()
            .filter(|event| event.kind != Kind::Read || !unconfirmed.contains(&(event.mount, event.stamp)))
        {
            cells.entry(event.cell).or_default().push(event);
        }
        for (cell, events) in cells {
            let operation = |event: &&Event| Operation::<Possible> {
                client_id: Some(event.mount),
                call_time: event.span.0,
                return_time: event.span.1.unwrap_or(i64::MAX),
                op: (event.kind, event.stamp),
                metadata: None,
            };
            let lines = || events.iter().map(|event| format!("\n{event:?}")).collect::<String>();
            assert!(
                check_operations(&events.iter().map(operation).collect::<Vec<_>>()),
                "{}{cell:?} is not linearizable:{}",
                if misses_a_synced_write(&events) { format!("{SYNCED_DATA_LOST}: ") } else { String::new() },
                lines()
            );
        }
    }
}

impl Instant {
    /// It is after the start of each write that the snapshot has, and before the end of each later one that was not lost.
    fn check(&self, events: &[Event]) {
        let (mut earliest, mut latest) = self.span;
        for &(cell, stamp) in &self.cells {
            let writes = || events.iter().filter(|event| event.cell == cell && event.kind != Kind::Read);
            let (began, ended) =
                writes().find(|write| write.stamp == stamp).map_or((0, Some(0)), |write| write.span);
            let is_later =
                |write: &&Event| write.kind == Kind::Write && ended.is_some_and(|ended| ended < write.span.0);
            earliest = earliest.max(began);
            latest = writes().filter(is_later).filter_map(|write| write.span.1).fold(latest, i64::min);
        }
        assert!(earliest < latest, "{NO_INSTANT}: {:?}, taken in {:?}", self.cells, self.span);
    }
}

/// Whether a read of one cell returned a value that a confirmed write had replaced before the read began.
fn misses_a_synced_write(events: &[&Event]) -> bool {
    let of_kind = |kind| events.iter().filter(move |event| event.kind == kind);
    let precedes = |first: &Event, second: &Event| first.span.1.is_some_and(|end| end < second.span.0);
    of_kind(Kind::Read).any(|read| {
        let source = events.iter().find(|event| event.kind != Kind::Read && event.stamp == read.stamp);
        of_kind(Kind::Write).any(|synced| {
            precedes(synced, read) && source.map_or(read.stamp == Stamp(0), |source| precedes(source, synced))
        })
    })
}

/// The model of one cell. Its state is the set of values that the cell may have.
#[derive(Debug, Clone)]
struct Possible;

impl Model for Possible {
    type State = BTreeSet<Stamp>;
    type Op = (Kind, Stamp);
    type Metadata = ();

    fn init() -> Self::State {
        [Stamp(0)].into()
    }

    fn step(state: &Self::State, &(kind, stamp): &Self::Op) -> (bool, Self::State) {
        match kind {
            Kind::Read => (state.contains(&stamp), [stamp].into()),
            Kind::Write => (true, [stamp].into()),
            Kind::MaybeWrite => (true, state.iter().copied().chain([stamp]).collect()),
        }
    }
}

//! The blocks that this mount has changed and the nodes do not have yet.
//!
//! A block is *incomplete* while a write has changed a part of it and the rest is still being read. It has no value
//! here until then, but takes its room and holds the journal back like any other.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use bytes::Bytes;
use casfs_net::Task;
use casfs_protocol::BlockId;
use casfs_protocol::register::Tag;

use super::Seq;
use crate::session::leases::LeaseGeneration;

/// New writes wait while this much is dirty.
pub(super) const MAX_DIRTY_BYTES: usize = 32 << 20;
/// With this much of it incomplete, a write reads the rest of its blocks before it returns.
pub(super) const MAX_INCOMPLETE_BYTES: usize = 2 << 20;
/// What even the shortest block counts as.
const MIN_BLOCK_BYTES: usize = 4096;
/// A block that keeps changing is written after this many ticks all the same.
pub(super) const MAX_AGE_TICKS: u32 = 5;

/// What the nodes have of a dirty block.
#[derive(Clone, Copy)]
pub(in crate::session) enum Basis {
    /// Nothing. No file maps the block until its first write has finished.
    Hole,
    /// An older value, with its tag if that is known.
    Mapped(Option<Tag>),
}

/// The bytes of a dirty block.
pub(crate) struct BlockValue {
    pub(crate) bytes: Bytes,
    /// Whether they are a part of a larger buffer, which caching them would keep alive.
    pub(crate) is_slice: bool,
}

struct Dirty {
    generation: LeaseGeneration,
    value: BlockValue,
    basis: Basis,
    /// The first change that no write under way carries.
    unsent_since: Option<Seq>,
    /// The first change that the write under way carries.
    in_flight_since: Option<Seq>,
    counted_bytes: usize,
    /// Whether a write has reached the block's end, so that a sequential writer is done with it.
    is_finished: bool,
    changed_this_tick: bool,
    age_ticks: u32,
}

struct Incomplete {
    generation: LeaseGeneration,
    /// The change that has written to it.
    since: Seq,
    counted_bytes: usize,
}

/// Which blocks to write now, beside those that somebody waits for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::session) enum Due {
    /// Nothing, unless somebody waits for a block. The finished ones then go along with it.
    Requested,
    /// The finished ones.
    Finished,
    /// The finished ones, those that have not changed for a tick, and the old ones.
    Tick,
}

#[derive(Default)]
pub(super) struct DirtyBlocks {
    blocks: HashMap<BlockId, Dirty>,
    /// The blocks that could be written now.
    ready: BTreeSet<(Seq, BlockId)>,
    /// The blocks with a write under way. One that has changed meanwhile is ready only after that write.
    in_flight: BTreeSet<(Seq, BlockId)>,
    /// None of these is in `blocks`.
    incomplete: BTreeMap<BlockId, Incomplete>,
    /// The same, in the order of their changes.
    incomplete_since: BTreeSet<(Seq, BlockId)>,
    incomplete_bytes: usize,
    /// Those of the incomplete blocks are included.
    bytes: usize,
    finished_bytes: usize,
}

impl DirtyBlocks {
    pub(super) fn is_full(&self) -> bool {
        self.bytes >= MAX_DIRTY_BYTES
    }

    pub(super) fn bytes(&self) -> u64 {
        self.bytes as u64
    }

    /// The dirty bytes of the file whose lease has this generation.
    pub(super) fn bytes_under(&self, generation: LeaseGeneration) -> u64 {
        let complete = self.blocks.values().map(|dirty| (dirty.generation, dirty.counted_bytes));
        let all =
            complete.chain(self.incomplete.values().map(|block| (block.generation, block.counted_bytes)));
        all.filter(|&(under, _)| under == generation).map(|(_, bytes)| bytes as u64).sum()
    }

    /// The size of the blocks that have been finished since any were last taken.
    pub(super) fn finished_bytes(&self) -> usize {
        self.finished_bytes
    }

    pub(super) fn value(&self, block: BlockId) -> Option<&Bytes> {
        self.blocks.get(&block).map(|dirty| &dirty.value.bytes)
    }

    /// The change that has mapped the block, if nothing of it has been sent yet.
    pub(super) fn new_since(&self, block: BlockId) -> Option<Seq> {
        let is_new = |dirty: &&Dirty| matches!(dirty.basis, Basis::Hole) && dirty.in_flight_since.is_none();
        self.blocks.get(&block).filter(is_new)?.unsent_since
    }

    /// The first change whose data is not yet durable. The journal may not pass it.
    pub(super) fn barrier(&self) -> Option<Seq> {
        [&self.ready, &self.in_flight, &self.incomplete_since]
            .iter()
            .filter_map(|set| Some(set.first()?.0))
            .min()
    }

    pub(super) fn has_room_for_incomplete(&self) -> bool {
        self.incomplete_bytes < MAX_INCOMPLETE_BYTES
    }

    /// The incomplete blocks, each with the change that has written to it.
    pub(super) fn incomplete(&self) -> impl Iterator<Item = (Seq, BlockId)> {
        self.incomplete_since.iter().copied()
    }

    /// Change `since` has written to a part of a block, whose rest is not here yet.
    pub(super) fn add_incomplete(
        &mut self,
        (generation, block): (LeaseGeneration, BlockId),
        since: Seq,
        block_bytes: usize,
    ) {
        debug_assert!(!self.blocks.contains_key(&block) && !self.incomplete.contains_key(&block));
        self.incomplete.insert(block, Incomplete { generation, since, counted_bytes: block_bytes });
        self.incomplete_since.insert((since, block));
        self.incomplete_bytes += block_bytes;
        self.bytes += block_bytes;
    }

    /// Returns the change that has written to it.
    pub(super) fn remove_incomplete(&mut self, block: BlockId) -> Option<Seq> {
        let Incomplete { since, counted_bytes, .. } = self.incomplete.remove(&block)?;
        self.incomplete_since.remove(&(since, block));
        self.incomplete_bytes -= counted_bytes;
        self.bytes -= counted_bytes;
        Some(since)
    }

    /// Changes a block as part of change `seq`. `clean` gives its value and basis if it is not dirty yet.
    pub(super) fn change(
        &mut self,
        (generation, block): (LeaseGeneration, BlockId),
        seq: Seq,
        finishes: bool,
        clean: impl FnOnce() -> (Bytes, Basis),
        edit: impl FnOnce(&mut BlockValue),
    ) {
        debug_assert!(!self.incomplete.contains_key(&block), "a write has overtaken an earlier one");
        let dirty = self.blocks.entry(block).or_insert_with(|| {
            let (bytes, basis) = clean();
            Dirty {
                generation,
                value: BlockValue { bytes, is_slice: false },
                basis,
                unsent_since: None,
                in_flight_since: None,
                counted_bytes: 0,
                is_finished: false,
                changed_this_tick: true,
                age_ticks: 0,
            }
        });
        debug_assert_eq!(dirty.generation, generation, "a dirty block outlived its lease");
        edit(&mut dirty.value);
        let bytes = dirty.value.bytes.len().max(MIN_BLOCK_BYTES);
        self.bytes = self.bytes + bytes - std::mem::replace(&mut dirty.counted_bytes, bytes);
        self.finished_bytes += if finishes && !dirty.is_finished { bytes } else { 0 };
        dirty.is_finished |= finishes;
        dirty.changed_this_tick = true;
        let since = *dirty.unsent_since.get_or_insert(seq);
        if dirty.in_flight_since.is_none() {
            self.ready.insert((since, block));
        }
        debug_assert_eq!(self.blocks.len(), self.ready.len() + self.in_flight.len());
    }

    /// Takes out what is to be written now: all up to change `requested`, and what else is `due`.
    pub(super) fn take(&mut self, requested: Seq, due: Due) -> Vec<(BlockId, Task)> {
        let mut writes = Vec::new();
        let has_requested =
            |set: &BTreeSet<(Seq, _)>| set.first().is_some_and(|(since, _)| *since <= requested);
        // An incomplete block would need a round of its own, so the others wait for it.
        if due == Due::Requested && (!has_requested(&self.ready) || has_requested(&self.incomplete_since)) {
            return writes;
        }
        self.finished_bytes = 0;
        self.ready.retain(|&(since, block)| {
            let Some(dirty) = self.blocks.get_mut(&block) else { return false };
            debug_assert!(dirty.in_flight_since.is_none(), "a block has one write under way at most");
            let has_waited_enough = due == Due::Tick && {
                dirty.age_ticks += 1;
                !std::mem::take(&mut dirty.changed_this_tick) || dirty.age_ticks >= MAX_AGE_TICKS
            };
            let goes = since <= requested || dirty.is_finished || has_waited_enough;
            if goes {
                dirty.in_flight_since = dirty.unsent_since.take();
                (dirty.is_finished, dirty.age_ticks) = (false, 0);
                self.in_flight.insert((since, block));
                let task = match (dirty.basis, dirty.value.bytes.clone()) {
                    (Basis::Hole, value) => Task::Fill { value },
                    (Basis::Mapped(known), value) => Task::Write { value, known },
                };
                writes.push((block, task));
            }
            !goes
        });
        writes
    }

    /// A write has finished. Returns the block's value if that leaves it clean.
    pub(super) fn on_written(&mut self, block: BlockId, tag: Tag) -> Option<(LeaseGeneration, BlockValue)> {
        let dirty = self.blocks.get_mut(&block)?;
        dirty.basis = Basis::Mapped(Some(tag));
        self.in_flight.remove(&(dirty.in_flight_since.take()?, block));
        if let Some(since) = dirty.unsent_since {
            self.ready.insert((since, block));
            return None;
        }
        self.bytes -= dirty.counted_bytes;
        self.blocks.remove(&block).map(|dirty| (dirty.generation, dirty.value))
    }
}

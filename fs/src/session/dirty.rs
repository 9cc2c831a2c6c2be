//! The blocks that this mount has changed and the nodes do not have yet.
//!
//! Each holds back the journal from the first change whose data it carries, so no size or extent
//! commits before the bytes that it exposes are durable.

use std::collections::{BTreeSet, HashMap};

use bytes::Bytes;
use casfs_net::Task;
use casfs_protocol::BlockId;
use casfs_protocol::register::Tag;

use super::Seq;
use super::cache::Tenure;

/// New writes wait while this much is dirty.
const MAX_BYTES: usize = 32 << 20;
/// What even the shortest block counts as.
const MIN_BLOCK_BYTES: usize = 4096;
/// A block that keeps changing is written after this many ticks all the same.
const MAX_AGE_TICKS: u32 = 5;

/// What the nodes have of a dirty block.
#[derive(Clone, Copy)]
pub(super) enum Basis {
    /// Nothing, and no file maps it before its first write has finished.
    Hole,
    /// With its tag, if that is known.
    Mapped(Option<Tag>),
}

pub(super) struct Dirty {
    pub(super) tenure: Tenure,
    pub(super) value: Bytes,
    /// Whether `value` is a part of a larger buffer, which caching it would keep alive.
    pub(super) borrowed: bool,
    basis: Basis,
    /// The first change that is not in a write under way, and the first that is.
    waiting: Option<Seq>,
    flying: Option<Seq>,
    counted_bytes: usize,
    /// Whether a write has reached the block's end, so that a sequential writer is done with it.
    finished: bool,
    touched: bool,
    age_ticks: u32,
}

/// Which blocks to write now, beside those that somebody waits for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Due {
    /// None, unless somebody waits; and then the finished ones too.
    Urged,
    /// The finished ones.
    Finished,
    /// Also those that have rested for a tick, or are old.
    Tick,
}

#[derive(Default)]
pub(super) struct DirtyBlocks {
    blocks: HashMap<BlockId, Dirty>,
    /// The blocks that could be written now.
    ready: BTreeSet<(Seq, BlockId)>,
    /// The blocks with a write under way. One that changed meanwhile is ready only after that write.
    flying: BTreeSet<(Seq, BlockId)>,
    bytes: usize,
    /// Finished since blocks were last taken.
    pub(super) finished_bytes: usize,
}

impl DirtyBlocks {
    pub(super) fn is_full(&self) -> bool {
        self.bytes >= MAX_BYTES
    }

    pub(super) fn bytes(&self) -> u64 {
        self.bytes as u64
    }

    pub(super) fn value(&self, block: BlockId) -> Option<&Bytes> {
        self.blocks.get(&block).map(|dirty| &dirty.value)
    }

    /// The first change whose data is not yet durable.
    pub(super) fn gate(&self) -> Option<Seq> {
        self.ready.first().into_iter().chain(self.flying.first()).map(|(seq, _)| *seq).min()
    }

    /// Changes a block as part of change `seq`. `clean` gives its value and basis if it is not dirty yet.
    pub(super) fn change(
        &mut self,
        (tenure, block): (Tenure, BlockId),
        seq: Seq,
        finishes: bool,
        clean: impl FnOnce() -> (Bytes, Basis),
        edit: impl FnOnce(&mut Dirty),
    ) {
        let dirty = self.blocks.entry(block).or_insert_with(|| {
            let (value, basis) = clean();
            let (waiting, flying) = (None, None);
            Dirty {
                tenure,
                value,
                borrowed: false,
                basis,
                waiting,
                flying,
                counted_bytes: 0,
                finished: false,
                touched: true,
                age_ticks: 0,
            }
        });
        edit(dirty);
        let bytes = dirty.value.len().max(MIN_BLOCK_BYTES);
        self.bytes = self.bytes + bytes - std::mem::replace(&mut dirty.counted_bytes, bytes);
        self.finished_bytes += if finishes && !dirty.finished { bytes } else { 0 };
        (dirty.finished, dirty.touched) = (dirty.finished || finishes, true);
        let since = *dirty.waiting.get_or_insert(seq);
        if dirty.flying.is_none() {
            self.ready.insert((since, block));
        }
    }

    /// Takes out what is to be written now: all up to change `urged`, and what else is `due`.
    pub(super) fn take(&mut self, urged: Seq, due: Due) -> Vec<(BlockId, Task)> {
        let mut writes = Vec::new();
        if due == Due::Urged && self.ready.first().is_none_or(|(since, _)| *since > urged) {
            return writes;
        }
        self.finished_bytes = 0;
        self.ready.retain(|&(since, block)| {
            let Some(dirty) = self.blocks.get_mut(&block) else { return false };
            let rested = due == Due::Tick && {
                dirty.age_ticks += 1;
                !std::mem::take(&mut dirty.touched) || dirty.age_ticks >= MAX_AGE_TICKS
            };
            let goes = since <= urged || dirty.finished || rested;
            if goes {
                (dirty.flying, dirty.finished, dirty.age_ticks) = (dirty.waiting.take(), false, 0);
                self.flying.insert((since, block));
                let task = match (dirty.basis, dirty.value.clone()) {
                    (Basis::Hole, value) => Task::Fill { value },
                    (Basis::Mapped(known), value) => Task::Write { value, known },
                };
                writes.push((block, task));
            }
            !goes
        });
        writes
    }

    /// A write has finished. Returns the block if that leaves it clean.
    pub(super) fn on_written(&mut self, block: BlockId, tag: Tag) -> Option<Dirty> {
        let dirty = self.blocks.get_mut(&block)?;
        dirty.basis = Basis::Mapped(Some(tag));
        self.flying.remove(&(dirty.flying.take()?, block));
        if let Some(since) = dirty.waiting {
            self.ready.insert((since, block));
            return None;
        }
        self.bytes -= dirty.counted_bytes;
        self.blocks.remove(&block)
    }
}

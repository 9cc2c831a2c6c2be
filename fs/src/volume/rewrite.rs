//! Carries out a change to a file's bytes.
//!
//! Each is one change to the inode plus patches to some blocks, and takes effect in one step once
//! the blocks that are only partly replaced have been loaded, or [before](Loading). A block's value may be shorter than the
//! block, the rest being zeros, or may run past the end of the file, the rest being junk; so whoever
//! extends a file first cuts its last block to size.
//!
//! A frozen block is never changed. A new one takes its place.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use casfs_protocol::namespace::{Attr, Extent, Op, Timestamp};
use casfs_protocol::session::lease::LeaseMode;
use casfs_protocol::{BlockId, Inode};

use crate::session::{Access, BlockChange, BlockValue, LoadError, PartialWrite, Session, Stop, Txn};
use crate::uses::Open;
use crate::{Durability, Error};

/// A block at least this long is sent straight from the writer's buffer, and not cached.
const ZERO_COPY_BYTES: usize = 64 << 10;

/// When the blocks that a change replaces only in part are loaded.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Loading {
    First,
    /// After the call has returned, where that can be. If one turns out to be unreadable, the change is reported as lost.
    Behind,
}

impl Loading {
    /// A program that writes once, or waits for each write, has nothing to gain, and hears of an error at once. The kernel
    /// would go on showing a write that has gone through its pages and been lost.
    pub(super) fn for_write(open: &Open, durability: Option<Durability>) -> Self {
        let waits = durability.is_some() || open.mode.is_cached;
        if open.has_written && !waits { Self::Behind } else { Self::First }
    }
}

/// New bytes for a range within one block, or zeros.
pub(super) struct Patch {
    pub(super) index: u64,
    pub(super) within: Range<usize>,
    pub(super) data: Option<Bytes>,
}

pub(super) struct Rewrite {
    pub(super) op: Op,
    pub(super) new_size: u64,
    pub(super) patches: Vec<Patch>,
}

/// Carries out a change. `plan` works it out from the file's size and the time of day. Returns the new attributes.
pub(super) async fn rewrite(
    session: &Arc<Session>,
    access: &Arc<Access>,
    plan: impl Fn(&mut Txn, u64, Timestamp) -> Result<Rewrite, Stop>,
) -> Result<Attr, Error> {
    rewrite_loading(session, access, Loading::First, plan).await
}

pub(super) async fn rewrite_loading(
    session: &Arc<Session>,
    access: &Arc<Access>,
    loading: Loading,
    plan: impl Fn(&mut Txn, u64, Timestamp) -> Result<Rewrite, Stop>,
) -> Result<Attr, Error> {
    let mut loaded = HashMap::new();
    loop {
        let attempted = session.with(Some(&access.lease), |txn| {
            let (size, now) = (txn.peek(access.inode, LeaseMode::Exclusive)?.size(), txn.wall());
            let planned = plan(txn, size, now)?;
            attempt(txn, access, (size, now), planned, (loading, &loaded))
        });
        let missing: Vec<_> = match attempted.await? {
            Ok(attr) => return Ok(attr),
            Err(missing) => missing.into_iter().map(|block| (block, None)).collect(),
        };
        let pieces = session.load(access, &missing).await.map_err(LoadError::for_a_writer)?;
        loaded.extend(missing.into_iter().zip(pieces).map(|((block, _), piece)| (block, piece.data)));
    }
}

/// Makes the change, or names the blocks that have to be loaded before it is tried again.
fn attempt(
    txn: &mut Txn,
    access: &Arc<Access>,
    (size, now): (u64, Timestamp),
    Rewrite { mut op, new_size, mut patches }: Rewrite,
    (loading, loaded): (Loading, &HashMap<BlockId, Bytes>),
) -> Result<Result<Attr, Vec<BlockId>>, Stop> {
    let (inode, block_bytes) = (access.inode, txn.session.block_bytes);
    // How much of a block lies within the file.
    let valid = |index: u64| size.saturating_sub(index * block_bytes).min(block_bytes) as usize;
    let last = size / block_bytes;
    let drops_last =
        matches!(&op, Op::Replace { dropped, .. } if dropped.iter().any(|blocks| blocks.contains(&last)));
    if new_size > size && valid(last) > 0 && !drops_last && patches.iter().all(|patch| patch.index != last) {
        patches.push(Patch { index: last, within: valid(last)..block_bytes as usize, data: None });
    }
    let maps_new_blocks = matches!(op, Op::Write { .. } | Op::Replace { .. });
    // The blocks that must not change, and that `op` cannot replace, are replaced by changes of their own first.
    for patch in &patches {
        let Some((block, is_frozen)) = mapping(txn, inode, patch.index)? else { continue };
        if if is_frozen { maps_new_blocks } else { txn.lift_cut(block) } {
            continue;
        }
        let Some(old) = txn.block(access, block, true).or(loaded.get(&block)) else {
            // A block that is replaced whole need not be readable.
            if !is_frozen && patch.within.start == 0 && patch.within.end >= valid(patch.index) {
                txn.await_cut(block)?;
            }
            return Ok(Err(vec![block]));
        };
        let kept = old.slice(..old.len().min(valid(patch.index)));
        match is_frozen {
            true if patch.changes_nothing_in(old) => continue,
            true => txn.thaw_block(access, (now, patch.index), kept)?,
            false => txn.replace_block(access, (now, block), kept)?,
        }
        return Ok(Err(Vec::new()));
    }
    // A write that extends the file locks its whole end, so the next would wait for it anyway. And a `close` does not
    // wait for a file of one block, so it could not report a loss.
    let loads_behind = |txn: &Txn| {
        loading == Loading::Behind
            && new_size == size
            && size > block_bytes
            && txn.has_room_for_incomplete_blocks()
            && txn.session.reaches_all_nodes()
    };
    let (mut changes, mut partial, mut missing) = (Vec::new(), Vec::new(), Vec::new());
    for patch in patches {
        let (index, valid_bytes) = (patch.index, valid(patch.index));
        let mapped = mapping(txn, inode, index)?;
        let old = mapped.map(|(block, _)| txn.block(access, block, true).or(loaded.get(&block)));
        let replaces_all = patch.within.start == 0 && patch.within.end >= valid_bytes;
        let finishes = patch.data.is_some() && patch.within.end as u64 == block_bytes;
        let (block, fills_hole, loaded) = match mapped.zip(old) {
            None if patch.data.is_none() => continue,
            None => (BlockId { object: txn.fill_object(inode)?, index }, true, None),
            Some(((block, false), None)) if !replaces_all && loads_behind(txn) => {
                // A slice would keep the whole request in memory.
                let patch = Patch { data: patch.data.as_deref().map(Bytes::copy_from_slice), ..patch };
                let edit = Box::new(move |value: &mut BlockValue| patch.apply(value, valid_bytes));
                partial.push(PartialWrite { block, finishes, edit });
                continue;
            }
            Some(((block, _), None)) if !replaces_all => {
                missing.push(block);
                continue;
            }
            Some((_, Some(old))) if patch.changes_nothing_in(old) => continue,
            Some(((block, false), _)) => (block, false, loaded.get(&block).cloned()),
            Some((_, old)) => {
                let (old, object) = (old.filter(|_| !replaces_all).cloned(), txn.fill_object(inode)?);
                op = replacing(op, Extent::own(index..index + 1, object));
                (BlockId { object, index }, true, old)
            }
        };
        changes.push(BlockChange {
            block,
            fills_hole,
            loaded,
            finishes,
            edit: move |value: &mut BlockValue| patch.apply(value, valid_bytes),
        });
    }
    if !missing.is_empty() {
        return Ok(Err(missing));
    }

    let mode = txn.peek(inode, LeaseMode::Exclusive)?.mode;
    let cut = (new_size < size && !new_size.is_multiple_of(block_bytes)).then_some(new_size / block_bytes);
    let cut = cut.map(|index| txn.mapped(inode, index)).transpose()?.flatten();
    txn.commit_blocks(access, (now, op), changes, partial)?;
    cut.into_iter().for_each(|block| txn.note_cut(block));
    let attr = txn.changed(inode)?;
    if attr.mode != mode {
        txn.drop_kernel_attributes(inode);
    }
    Ok(Ok(attr))
}

/// The register of a file's block, and whether that is frozen.
fn mapping(txn: &mut Txn, inode: Inode, index: u64) -> Result<Option<(BlockId, bool)>, Stop> {
    let extent = txn.extent_map(inode, index..index + 1)?.at(index);
    Ok(extent.and_then(|extent| Some((extent.blocks().next()?, extent.is_frozen()))))
}

/// A write that also maps `new` in the place of what is there.
fn replacing(op: Op, new: Extent) -> Op {
    match op {
        Op::Write { inode, min_size, filled, drop_setid } => {
            replacing(Op::Replace { inode, min_size, dropped: Vec::new(), filled, drop_setid }, new)
        }
        Op::Replace { inode, min_size, mut dropped, mut filled, drop_setid } => {
            match dropped.last_mut().zip(filled.last_mut()) {
                Some((blocks, last))
                    if blocks.end == new.start && *last == Extent::own(blocks.clone(), new.object) =>
                {
                    (blocks.end, last.end) = (new.end, new.end)
                }
                _ => {
                    dropped.push(new.indices());
                    filled.push(new);
                }
            }
            Op::Replace { inode, min_size, dropped, filled, drop_setid }
        }
        _ => unreachable!("the frozen blocks of any other change have been thawed"),
    }
}

impl Patch {
    /// Whether the block ends before the zeros would begin.
    fn changes_nothing_in(&self, old: &Bytes) -> bool {
        self.data.is_none() && old.len() <= self.within.start
    }

    /// Only the first `valid_bytes` of the old value lie within the file.
    fn apply(self, BlockValue { bytes, is_slice }: &mut BlockValue, valid_bytes: usize) {
        bytes.truncate(valid_bytes);
        let covers_the_rest = self.within.end >= bytes.len();
        *is_slice = true;
        match self.data {
            None if covers_the_rest => bytes.truncate(self.within.start),
            Some(data) if covers_the_rest && self.within.start == 0 && data.len() >= ZERO_COPY_BYTES => {
                *bytes = data
            }
            data => {
                let mut copy = BytesMut::from(std::mem::take(bytes));
                copy.resize(copy.len().max(self.within.end), 0);
                match data {
                    Some(data) => copy[self.within].copy_from_slice(&data),
                    None => copy[self.within].fill(0),
                }
                (*bytes, *is_slice) = (copy.freeze(), false);
            }
        }
    }
}

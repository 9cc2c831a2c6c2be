//! Everything that changes a file's bytes: writing, truncating, allocating and punching.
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
use casfs_protocol::namespace::{
    Attr, Extent, MAX_DROPPED_EXTENTS, MAX_FILE_BYTES, Op, Refusal, SetAttr, Timestamp,
};
use casfs_protocol::quota::Usage;
use casfs_protocol::session::lease::LeaseMode;
use casfs_protocol::{BlockId, Inode};

use super::Volume;
use super::read::split;
use crate::flags::Flags;
use crate::kernel_cache::Reply;
use crate::session::{
    Access, BlockChange, BlockValue, Intent, LoadError, PartialWrite, Session, Stop, Txn, Urgency,
};
use crate::uses::Open;
use crate::{Durability, Error, Handle};

/// A block at least this long is sent straight from the writer's buffer, and not cached.
const ZERO_COPY_BYTES: usize = 64 << 10;
/// A change that is worth fewer cuts than this is made at once.
const FEWEST_CUTS: usize = 4;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum WriteAt {
    Offset(u64),
    /// The end of the file, whichever mount last moved it.
    End,
    /// An offset, but never past the end: for the pages of a mapping.
    Within(u64),
}

impl WriteAt {
    /// The blocks to lock in order to write `len` bytes to a file of `size`. Whoever extends a file locks all from its
    /// last block on.
    pub(super) fn blocks(self, len: usize, size: u64, block_bytes: u64) -> Range<u64> {
        let start = if let Self::Offset(offset) | Self::Within(offset) = self { offset } else { size };
        let end = start.saturating_add(len as u64);
        start.min(size) / block_bytes..if end > size { u64::MAX } else { end.div_ceil(block_bytes) }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Allocation {
    pub offset: u64,
    pub len: u64,
    /// Whether the range is to read as zeros afterwards.
    pub zero: bool,
    /// Whether the file grows to cover the range.
    pub extend: bool,
}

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
    index: u64,
    within: Range<usize>,
    data: Option<Bytes>,
}

pub(super) struct Rewrite {
    pub(super) op: Op,
    pub(super) new_size: u64,
    pub(super) patches: Vec<Patch>,
}

impl Volume {
    /// Writes all of `data`, atomically. `drop_setid` clears the setuid and setgid bits, as a write by
    /// an unprivileged process must.
    pub async fn write(
        &self,
        handle: Handle,
        at: WriteAt,
        data: Bytes,
        drop_setid: bool,
    ) -> Result<(), Error> {
        let (data, _timing) = (&data, self.0.host.meters.writes.start());
        self.in_session(|session| async move {
            let (inode, _) = self.0.host.uses.lock().for_writing(handle)?;
            if data.is_empty() {
                return Ok(());
            }
            let loading = Loading::for_write(self.0.host.uses.lock().get(handle)?, None);
            let _large_write = session.begin_write(inode, data.len());
            let blocks = |size| at.blocks(data.len(), size, session.block_bytes);
            let access = session.access_to_write(inode, false, blocks).await?;
            // A truncate may have come first.
            let size = session.with(Some(&access.lease), |txn| {
                let size = txn.peek(inode, LeaseMode::Exclusive)?.size();
                if let WriteAt::Offset(offset) = at {
                    txn.prefetch_for_writer(
                        (inode, handle),
                        offset..offset.saturating_add(data.len() as u64),
                    )?;
                }
                Ok(size)
            });
            let size = size.await?;
            let access = Arc::new(access.widened_to(blocks(size)).await);
            write(&session, &access, (at, loading), data, drop_setid).await?;
            self.0.host.uses.lock().note_write(handle);
            Ok(())
        })
        .await
    }

    /// Zeroes a range of a file, or extends it, or one after the other. No space is set aside: what is added is a hole.
    pub async fn allocate(&self, handle: Handle, allocation: Allocation) -> Result<(), Error> {
        self.in_session(|session| async move {
            let (inode, _) = self.0.host.uses.lock().for_writing(handle)?;
            allocate(&session, &Arc::new(session.access(inode, Intent::Write).await?), allocation).await
        })
        .await
    }

    pub(super) async fn truncate(
        &self,
        inode: Inode,
        through: Option<Handle>,
        new_size: u64,
        set: &(impl Fn(Timestamp) -> SetAttr + Sync),
    ) -> Result<Attr, Error> {
        self.in_session(|session| async move {
            through.map(|handle| self.0.host.uses.lock().for_writing(handle)).transpose()?;
            let _resize = session.begin_resize(inode);
            let access = Arc::new(session.access_urgently(inode, Intent::Write, Urgency::Resize).await?);
            let steps = session.begin_steps(inode);
            let dropped = new_size.div_ceil(session.block_bytes)..u64::MAX;
            for cut in cuts(&session, &access, dropped).await?.into_iter().rev() {
                let size = Some(cut * session.block_bytes);
                step(&session, &access, |now| Op::SetAttr { inode, set: SetAttr { size, ..set(now) } })
                    .await?;
            }
            let attr = rewrite(&session, &access, |txn, _, now| {
                txn.note_reply(inode, Reply::Truncates);
                Ok(Rewrite { op: Op::SetAttr { inode, set: set(now) }, new_size, patches: Vec::new() })
            })
            .await?;
            steps.finish();
            // The kernel takes the attributes in this reply whatever else has happened.
            let _ = session
                .with(Some(&access.lease), |txn| {
                    txn.mark_fresh_in_kernel(inode);
                    Ok(())
                })
                .await;
            if new_size == 0 {
                self.0.host.uses.lock().losses.on_emptied(inode);
            }
            Ok(attr)
        })
        .await
    }
}

/// Returns the bytes of the file that were written.
pub(super) async fn write(
    session: &Arc<Session>,
    access: &Arc<Access>,
    (at, loading): (WriteAt, Loading),
    data: &Bytes,
    drop_setid: bool,
) -> Result<Range<u64>, Error> {
    let inode = access.inode;
    let written = rewrite_loading(session, access, loading, |txn, size, _| {
        let (offset, len) = match at {
            WriteAt::Offset(offset) => (offset, data.len() as u64),
            WriteAt::End => (size, data.len() as u64),
            WriteAt::Within(offset) => (offset.min(size), size.saturating_sub(offset).min(data.len() as u64)),
        };
        if matches!(at, WriteAt::Within(_)) {
            Flags::of(txn.peek(inode, LeaseMode::Exclusive)?).allow_writing(false)?;
        }
        let end = end_of(offset, len)?;
        txn.reserve(len)?;
        let mut rest = data.clone();
        let patch = |(index, within): (u64, Range<usize>)| Patch {
            index,
            data: Some(rest.split_to(within.len())),
            within,
        };
        let patches: Vec<_> = split(offset..end, session.block_bytes).map(patch).collect();
        let blocks =
            patches.first().zip(patches.last()).map_or(0..0, |(first, last)| first.index..last.index + 1);
        let object = txn.fill_object(inode)?;
        let filled = txn
            .extent_map(inode, blocks.clone())?
            .holes(blocks)
            .map(|hole| Extent::own(hole, object))
            .collect();
        Ok(Rewrite {
            op: Op::Write { inode, min_size: end, filled, drop_setid },
            new_size: size.max(end),
            patches,
        })
    });
    let (size, len) = (written.await?.size(), data.len() as u64);
    session.host.meters.written_bytes.add(len);
    Ok(match at {
        WriteAt::End => size - len..size,
        WriteAt::Offset(offset) | WriteAt::Within(offset) => {
            offset.min(size)..size.min(offset.saturating_add(len))
        }
    })
}

pub(super) async fn allocate(
    session: &Arc<Session>,
    access: &Arc<Access>,
    Allocation { offset, len, zero, extend }: Allocation,
) -> Result<(), Error> {
    let (inode, end) = (access.inode, end_of(offset, len)?);
    let check_room = |txn: &Txn, size: u64| {
        let bytes = if extend { end.saturating_sub(size.max(offset)) } else { 0 };
        if bytes > txn.space().free_bytes {
            return Err(Error::Full.into());
        }
        txn.need_quota_room(inode, Usage { bytes, files: 0 }).map(drop)
    };
    if zero {
        let size = |txn: &mut Txn| txn.peek(inode, LeaseMode::Exclusive).map(Attr::size);
        session.with(Some(&access.lease), |txn| size(txn).and_then(|size| check_room(txn, size))).await?;
        let mut from = offset.div_ceil(session.block_bytes);
        for cut in cuts(session, access, from..end / session.block_bytes).await? {
            step(session, access, |_| Op::Punch { inode, blocks: from..cut }).await?;
            from = cut;
        }
        rewrite(session, access, |_, size, _| Ok(punch(inode, offset..end, size, session.block_bytes)))
            .await?;
    }
    if extend {
        let extended = rewrite(session, access, |txn, size, _| {
            check_room(txn, size)?;
            let op = Op::Write { inode, min_size: end, filled: Vec::new(), drop_setid: false };
            Ok(Rewrite { op, new_size: size.max(end), patches: Vec::new() })
        });
        extended.await?;
    }
    Ok(())
}

pub(super) fn end_of(offset: u64, len: u64) -> Result<u64, Refusal> {
    offset.checked_add(len).filter(|&end| end <= MAX_FILE_BYTES).ok_or(Refusal::FileTooLarge)
}

/// The blocks at which to cut `blocks` into steps, in order. There are none if one change may drop all its extents.
///
/// The voters apply nothing else during a change, so many extents are dropped in steps. The caller keeps the lease
/// throughout, so other mounts see none of them, unless this mount dies between two.
async fn cuts(session: &Arc<Session>, access: &Access, blocks: Range<u64>) -> Result<Vec<u64>, Error> {
    let cuts = session.with(Some(&access.lease), |txn| {
        let extents = txn.extent_map(access.inode, blocks.clone())?.overlapping(blocks.clone());
        Ok(Vec::from_iter(extents.step_by(MAX_DROPPED_EXTENTS).skip(1).map(|extent| extent.start)))
    });
    cuts.await.map(|cuts| if cuts.len() < FEWEST_CUTS { Vec::new() } else { cuts })
}

/// Makes one such step, and waits for it to commit, so that it has a Raft entry of its own.
async fn step(session: &Arc<Session>, access: &Access, op: impl Fn(Timestamp) -> Op) -> Result<(), Error> {
    let goal = session.with(Some(&access.lease), |txn| {
        let now = txn.wall();
        txn.commit(now, op(now))?;
        txn.goal(access.inode, Durability::All)
    });
    session.sync(goal.await?).await
}

/// Drops the blocks that `range` covers, and zeroes the parts of blocks at its two ends.
fn punch(inode: Inode, range: Range<u64>, size: u64, block_bytes: u64) -> Rewrite {
    let start = range.start.min(size);
    let end = if range.end >= size { size.next_multiple_of(block_bytes) } else { range.end };
    let blocks = start.div_ceil(block_bytes)..end / block_bytes;
    let head_end = end.min(blocks.start * block_bytes);
    let ends = [start..head_end.min(size), head_end.max(blocks.end * block_bytes)..end];
    let patches = ends.into_iter().flat_map(|part| split(part, block_bytes)).map(|(index, within)| Patch {
        index,
        within,
        data: None,
    });
    Rewrite { op: Op::Punch { inode, blocks }, new_size: size, patches: patches.collect() }
}

/// Carries out a change. `plan` works it out from the file's size and the time of day. Returns the new attributes.
pub(super) async fn rewrite(
    session: &Arc<Session>,
    access: &Arc<Access>,
    plan: impl Fn(&mut Txn, u64, Timestamp) -> Result<Rewrite, Stop>,
) -> Result<Attr, Error> {
    rewrite_loading(session, access, Loading::First, plan).await
}

async fn rewrite_loading(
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

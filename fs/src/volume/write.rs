//! Everything that changes a file's bytes: writing, truncating, allocating and punching. Each is a [`Rewrite`].

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use casfs_protocol::Inode;
use casfs_protocol::namespace::{
    Attr, Extent, MAX_DROPPED_EXTENTS, MAX_FILE_BYTES, Op, Refusal, SetAttr, Timestamp,
};
use casfs_protocol::quota::Usage;
use casfs_protocol::session::lease::LeaseMode;

use super::Volume;
use super::read::split;
use super::rewrite::{Loading, Patch, Rewrite, rewrite, rewrite_loading};
use crate::flags::Flags;
use crate::kernel_cache::Reply;
use crate::session::{Access, Intent, Session, Txn, Urgency};
use crate::{Durability, Error, Handle};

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

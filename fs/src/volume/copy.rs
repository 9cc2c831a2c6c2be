//! `copy_file_range`. Blocks that are copied whole are shared, and the rest is read and written.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use casfs_protocol::Inode;
use casfs_protocol::level::Level;
use casfs_protocol::namespace::{MAX_DROPPED_EXTENTS, Op};
use casfs_protocol::session::lease::LeaseMode;

use super::Volume;
use super::rewrite::{Loading, Rewrite, rewrite};
use super::write::{self, WriteAt};
use crate::session::{Access, Session, Stop, Txn};
use crate::{Error, Handle};

const MAX_COPIED_BYTES: u64 = 4 << 20;
const MAX_SHARED_BYTES: u64 = 1 << 31;
/// Each step is one change, of at most [`MAX_DROPPED_EXTENTS`] in each file.
const MAX_STEPS: usize = 8;

/// An open file, and an offset in it.
type Position = (Handle, u64);

impl Volume {
    /// Copies a part of one file into another, and returns how many bytes. A long copy comes back short.
    /// Within one file, the two ranges must not overlap.
    pub async fn copy(&self, from: Position, to: Position, len: u64) -> Result<u32, Error> {
        let block_bytes = self.block_bytes().await?;
        if self.levels().current < Level::TWO || from.1 % block_bytes != to.1 % block_bytes {
            return self.copy_bytes(from, to, len).await.map(|copied| copied as u32);
        }
        let (len, mut done) = (len.min(MAX_SHARED_BYTES), 0);
        for _ in 0..MAX_STEPS {
            let [from, to] = [from, to].map(|(handle, offset)| (handle, offset.saturating_add(done)));
            let step = async {
                let shared =
                    if to.1 % block_bytes == 0 { self.share(from, to, len - done).await? } else { 0 };
                let to_next_block = block_bytes - to.1 % block_bytes;
                if shared > 0 {
                    Ok(shared)
                } else {
                    self.copy_bytes(from, to, to_next_block.min(len - done)).await
                }
            };
            match step.await {
                Ok(bytes @ 1..) if done + bytes < len => done += bytes,
                Ok(bytes) => return Ok((done + bytes) as u32),
                Err(error) if done == 0 => return Err(error),
                Err(_) => break,
            }
        }
        Ok(done as u32)
    }

    async fn copy_bytes(&self, from: Position, to: Position, len: u64) -> Result<u64, Error> {
        let data = &self.read(from.0, from.1, len.min(MAX_COPIED_BYTES) as u32).await?;
        if !data.is_empty() {
            let _timing = self.0.host.meters.writes.start();
            let write = |session: Arc<Session>, access: Arc<Access>| async move {
                let _large_write = session.begin_write(access.inode, data.len());
                write::write(&session, &access, (WriteAt::Offset(to.1), Loading::First), data, false).await
            };
            self.change_for_kernel((to.0, None), write, false).await?;
        }
        Ok(data.len() as u64)
    }

    /// Both offsets are at the start of a block. Returns how many bytes are now shared, which may be none.
    async fn share(&self, from: Position, to: Position, len: u64) -> Result<u64, Error> {
        let source = self.0.host.uses.lock().get(from.0)?.inode;
        // This spares the target's lease and pages where there is nothing to copy.
        if len == 0 || self.peek(source).await?.size() <= from.1 {
            return Ok(0);
        }
        let (shared, _timing) = (&AtomicU64::new(0), self.0.host.meters.writes.start());
        let share = |session: Arc<Session>, access: Arc<Access>| async move {
            self.0.host.uses.lock().get(from.0)?;
            let plan = |txn: &mut Txn, size, _| {
                let planned = plan(txn, (source, from.1), (access.inode, to.1), (len, size))?;
                shared.store(planned.as_ref().map_or(0, |(bytes, _)| *bytes), Relaxed);
                Ok(planned.ok_or(Error::PastEnd)?.1)
            };
            match rewrite(&session, &access, plan).await {
                Ok(_) | Err(Error::PastEnd) => Ok(to.1..to.1 + shared.load(Relaxed)),
                Err(error) => Err(error),
            }
        };
        self.change_for_kernel((to.0, Some(source)), share, false).await?;
        Ok(shared.load(Relaxed))
    }
}

/// The change that shares the first blocks of `len` bytes, and how many bytes that is. `size` is that of the target.
fn plan(
    txn: &mut Txn,
    (source, from): (Inode, u64),
    (target, to): (Inode, u64),
    (len, size): (u64, u64),
) -> Result<Option<(u64, Rewrite)>, Stop> {
    let (block_bytes, left) =
        (txn.session.block_bytes, txn.peek(source, LeaseMode::Shared)?.size().saturating_sub(from));
    // A last block that is not full can only become another last block.
    let takes_the_end = len >= left && write::end_of(to, left)? >= size;
    let bytes = if takes_the_end { left } else { len.min(left) / block_bytes * block_bytes };
    if bytes == 0 {
        return Ok(None);
    }
    let (firsts, mut blocks) = ([from / block_bytes, to / block_bytes], bytes.div_ceil(block_bytes));
    for (inode, first) in [source, target].into_iter().zip(firsts) {
        blocks = txn.first_extents(inode, first..first + blocks, MAX_DROPPED_EXTENTS)?.end - first;
    }
    let bytes = bytes.min(blocks * block_bytes);
    let min_size = write::end_of(to, bytes)?;
    let [taken, dropped] = firsts.map(|first| first..first + blocks);
    let extents = txn.freeze(source, taken.clone())?.into_iter();
    let filled = extents.map(|extent| extent.cloned_to(extent.start - taken.start + dropped.start)).collect();
    let op = Op::Replace { inode: target, min_size, dropped: vec![dropped], filled, drop_setid: false };
    Ok(Some((bytes, Rewrite { op, new_size: size.max(min_size), patches: Vec::new() })))
}

//! Reading, reading ahead, and finding holes.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use casfs_protocol::Inode;
use casfs_protocol::register::Span;
use casfs_protocol::session::lease::LeaseMode;

use super::{Pieces, Volume};
use crate::kernel_cache::Reply;
use crate::session::{Access, Intent, LoadError, Piece, READ_AHEAD_STEP_BYTES, Session, Stop, Txn, Urgency};
use crate::{Error, Handle};

/// Read-ahead keeps the file's lease, for blocks that nobody may ever ask for. So it gives up after this long.
const READ_AHEAD_TIMEOUT: Duration = Duration::from_secs(20);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Seek {
    Data,
    Hole,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Reader {
    Program,
    PageCache,
}

impl Reader {
    /// The right to make a read, and whether the kernel may have other attributes of the file.
    async fn access(
        self,
        inode: Inode,
        intent: Intent,
        read: &Read<'_>,
    ) -> Result<(Arc<Access>, bool), Error> {
        let Read { session, range, ahead, .. } = read;
        let (host, mut is_stale) = (&session.host, false);
        if self == Self::PageCache {
            host.uses.lock().note_pages(inode);
        }
        let mut waiting = (self == Self::PageCache).then(|| host.pages.begin_read(inode, range.clone()));
        let mode = |txn: &mut Txn| {
            if self == Self::Program {
                return Ok(txn.mode_for_attributes(inode));
            }
            txn.hurry(inode, Urgency::PageRead);
            txn.need_listening_kernel(inode).map(|()| txn.mode_for_pages(inode))
        };
        let leased = |txn: &mut Txn, _| {
            is_stale = txn.is_stale_in_kernel(inode);
            if let Some(waiting) = waiting.take() {
                waiting.admit();
            }
            session.blocks_to_read(range.start..range.end.max(ahead.end))
        };
        let access = session.access_with(inode, intent, mode, leased).await?;
        if self == Self::PageCache {
            host.pages.begin_load(inode, range.clone());
        }
        Ok((Arc::new(access), is_stale))
    }
}

/// Cuts a range of a file at its block boundaries: each block's index, with the range within it.
pub(super) fn split(range: Range<u64>, block_bytes: u64) -> impl Iterator<Item = (u64, Range<usize>)> {
    let blocks =
        if range.is_empty() { 0..0 } else { range.start / block_bytes..range.end.div_ceil(block_bytes) };
    blocks.map(move |index| {
        let start = index * block_bytes;
        (index, range.start.saturating_sub(start) as usize..(range.end - start).min(block_bytes) as usize)
    })
}

impl Volume {
    /// Fewer bytes than `len` only at the end of the file.
    pub async fn read(&self, handle: Handle, offset: u64, len: u32) -> Result<Bytes, Error> {
        self.read_as(Reader::Program, handle, offset, len).await.map(Pieces::joined)
    }

    pub(super) async fn read_as(
        &self,
        reader: Reader,
        handle: Handle,
        offset: u64,
        len: u32,
    ) -> Result<Pieces, Error> {
        let meters = &self.0.host.meters;
        let _timing = meters.reads.start();
        self.in_session(|session| async move {
            let range = offset..offset.saturating_add(len.into());
            let (inode, (sequential, ahead)) = {
                let mut uses = self.0.host.uses.lock();
                let open = uses.get(handle)?;
                (open.inode, open.read_ahead.observe(&range, self.0.host.options.cache_bytes))
            };
            let mut read = Read { session: &session, range, sequential, ahead, reader };
            let mut intent = Intent::Read;
            loop {
                let (access, is_stale) = reader.access(inode, intent, &read).await?;
                if is_stale
                    && !session.refresh_kernel(inode, &access.lease).await?
                    && reader == Reader::PageCache
                {
                    continue;
                }
                let result = read.run(access.clone()).await;
                if reader == Reader::PageCache && result.is_ok() {
                    self.0.host.note_reply(inode, Reply::Plain);
                }
                drop(access);
                match result {
                    Ok(data) => {
                        match reader {
                            // With the old size, the kernel would fill a short page up with zeros, and show them.
                            Reader::PageCache => self.0.host.await_replies(inode, Reply::Truncates).await,
                            // Once this has shown a write, no page may show what was there before.
                            Reader::Program => self.0.host.pages.await_overwritten(inode).await,
                        }
                        meters.read_bytes.add(data.len() as u64);
                        return Ok(data);
                    }
                    Err(LoadError::Unsettled) if self.0.host.options.read_only => {
                        read.ahead = 0..0;
                        // Settling recalls this mount's lease, which must not wait for these pages.
                        let _waiting = (reader == Reader::PageCache)
                            .then(|| self.0.host.pages.begin_read(inode, read.range.clone()));
                        self.have_settled(inode, read.range.clone()).await?;
                    }
                    Err(LoadError::Failed(error)) => return Err(error),
                    Err(LoadError::Unsettled) => {
                        (intent, read.sequential, read.ahead) = (Intent::Write, true, 0..0)
                    }
                }
            }
        })
        .await
    }

    /// The first offset from `offset` on that has data, or is in a hole. The end of the file is a hole.
    pub async fn seek(&self, handle: Handle, offset: u64, seek: Seek) -> Result<u64, Error> {
        self.with(|txn| {
            let inode = self.0.host.uses.lock().get(handle)?.inode;
            let (size, block_bytes) = (txn.peek(inode, LeaseMode::Shared)?.size(), txn.session.block_bytes);
            let block = txn.find_block(inode, offset / block_bytes, |map, blocks| match seek {
                Seek::Data => map.overlapping(blocks).next().map(|extent| extent.start),
                Seek::Hole => map.holes(blocks).next().map(|hole| hole.start),
            })?;
            let block = block.filter(|_| offset < size).ok_or(Error::PastEnd)?;
            Ok((block * block_bytes).clamp(offset, size))
        })
        .await
    }
}

struct Read<'a> {
    session: &'a Arc<Session>,
    range: Range<u64>,
    sequential: bool,
    ahead: Range<u64>,
    reader: Reader,
}

impl Read<'_> {
    async fn run(&self, access: Arc<Access>) -> Result<Pieces, LoadError> {
        let (session, inode) = (self.session, access.inode);
        let (mut pieces, mut missing, mut places, mut hits) = (Vec::new(), Vec::new(), Vec::new(), 0);
        let (mut to_probe, mut passed) = (Vec::new(), Vec::new());
        let planned = session.with(Some(&access.lease), |txn| {
            let size = txn.peek(inode, LeaseMode::Shared)?.size();
            // These come first, since the attempt must not stop once it has begun to collect pieces.
            for bytes in [&self.range, &self.ahead] {
                txn.extent_map(
                    inode,
                    bytes.start / session.block_bytes..bytes.end.min(size).div_ceil(session.block_bytes),
                )?;
            }
            // Whole blocks are worth fetching where they are likely to be cached when next wanted.
            let in_parts = !self.sequential && size > session.host.options.cache_bytes / 2;
            let is_passed_on = self.reader == Reader::PageCache && txn.leaves_blocks_to_kernel(inode, size);
            for (index, within) in split(self.range.start..self.range.end.min(size), session.block_bytes) {
                let mut piece = Piece::default();
                if let Some(block) = txn.mapped(inode, index)? {
                    let is_read_to_its_end = self.range.end >= size.min((index + 1) * session.block_bytes);
                    passed.extend((is_passed_on && is_read_to_its_end).then_some(block));
                    if let Some(value) = txn.block(&access, block, !self.sequential) {
                        piece.data = value.clone();
                        hits += 1;
                    } else {
                        missing.push((
                            block,
                            in_parts
                                .then_some(Span { offset: within.start as u32, len: within.len() as u32 }),
                        ));
                        places.push(pieces.len());
                        to_probe.extend(in_parts.then_some(index));
                    }
                }
                pieces.push((piece, within));
            }
            if self.range.start == 0 && self.sequential {
                txn.prefetch_neighbours(inode, missing.is_empty());
            }
            self.start_ahead(txn, &access, size)
        });
        planned.await?;
        session.host.meters.cache_hits.add(hits);
        session.host.meters.cache_misses.add(missing.len() as u64);
        for index in to_probe {
            session.probe_run(&access, index).await?;
        }
        if !missing.is_empty() {
            for (place, piece) in places.into_iter().zip(session.load(&access, &missing).await?) {
                pieces[place].0 = piece;
            }
            // The blocks belong together only if the lease has held throughout.
            session.with(None, |_| Ok(())).await?;
        }
        session.drop_cached(&passed);
        let mut data = Pieces::default();
        pieces.into_iter().for_each(|(piece, within)| data.push(&piece, within));
        Ok(data)
    }

    fn start_ahead(&self, txn: &mut Txn, access: &Arc<Access>, size: u64) -> Result<(), Stop> {
        let block_bytes = self.session.block_bytes;
        let ahead = self.ahead.start.div_ceil(block_bytes)..self.ahead.end.min(size).div_ceil(block_bytes);
        let extents = txn.extent_map(access.inode, ahead.clone())?.overlapping(ahead.clone());
        let mut blocks: Vec<_> = extents.flat_map(|extent| extent.within(&ahead).blocks()).collect();
        blocks.retain(|&block| txn.is_worth_fetching(access.inode, block));
        blocks.chunks((READ_AHEAD_STEP_BYTES / block_bytes) as usize).for_each(|step| {
            txn.prefetch(step.iter().map(|&block| (access.clone(), block)).collect(), READ_AHEAD_TIMEOUT)
        });
        Ok(())
    }
}

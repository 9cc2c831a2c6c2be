//! Gets a file's blocks under a lease: from the cache, or from the nodes, settled if they need it.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use casfs_net::{Halt, Task};
use casfs_protocol::register::{Outcome, Span, Tag};
use casfs_protocol::session::lease::LeaseMode;
use casfs_protocol::{BlockId, Inode};
use tokio::sync::watch;

use super::{ALL_BLOCKS, Access, BlockCache, Intent, Key};
use crate::Error;
use crate::session::{Session, Stop, Txn, Urgency};

/// A block's bytes from `offset` on. Whatever was asked for beyond them is zeros.
#[derive(Debug, Clone, Default)]
pub(crate) struct Piece {
    pub(crate) offset: u32,
    pub(crate) data: Bytes,
}

pub(crate) enum LoadError {
    Failed(Error),
    /// A write was left half-done. Loading the block with the intent to write settles it.
    Unsettled,
}

impl LoadError {
    /// Loading whole blocks with the intent to write leaves none unsettled.
    pub(crate) fn for_a_writer(self) -> Error {
        if let Self::Failed(error) = self { error } else { Error::Damaged }
    }
}

impl From<Error> for LoadError {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

/// Blocks that are to be loaded into the cache before anybody asks for them.
pub(in crate::session) struct Prefetch {
    blocks: Vec<(Arc<Access>, BlockId)>,
    timeout: Duration,
    /// Dropping this wakes the reads that wait for these blocks.
    done: watch::Sender<()>,
}

impl Prefetch {
    pub(in crate::session) fn new(
        cache: &mut BlockCache,
        blocks: Vec<(Arc<Access>, BlockId)>,
        timeout: Duration,
    ) -> Self {
        let done = cache.begin_prefetch(blocks.iter().map(|(access, block)| access.key(*block)));
        Self { blocks, timeout, done }
    }
}

impl Session {
    pub(crate) async fn access(self: &Arc<Self>, inode: Inode, intent: Intent) -> Result<Access, Error> {
        self.access_with(inode, intent, |_| Ok(LeaseMode::Shared), |_, _| ALL_BLOCKS).await
    }

    pub(crate) async fn access_urgently(
        self: &Arc<Self>,
        inode: Inode,
        intent: Intent,
        urgency: Urgency,
    ) -> Result<Access, Error> {
        let prepare = |txn: &mut Txn| {
            txn.hurry(inode, urgency);
            Ok(LeaseMode::Shared)
        };
        self.access_with(inode, intent, prepare, |_, _| ALL_BLOCKS).await
    }

    /// `prepare` runs before each try for the lease, and gives the least mode that will do. `leased` runs in the same
    /// step as the try that succeeds. It is given the file's size, and returns the blocks to lock.
    pub(crate) async fn access_with(
        self: &Arc<Self>,
        inode: Inode,
        intent: Intent,
        prepare: impl Fn(&mut Txn) -> Result<LeaseMode, Stop>,
        mut leased: impl FnMut(&mut Txn, u64) -> Range<u64>,
    ) -> Result<Access, Error> {
        let attempt = |txn: &mut Txn| {
            let least = prepare(txn)?;
            let mode = if intent == Intent::Write { LeaseMode::Exclusive } else { least };
            let size = txn.peek(inode, mode)?.size();
            Ok((txn.lease_file(inode, mode)?, leased(txn, size)))
        };
        let ((generation, io, lease), blocks) = self.with(None, attempt).await?;
        Ok(Access { inode, generation, io: io.lock(intent, blocks).await, lease })
    }

    /// The blocks to lock in order to read `bytes`: whole runs, since their tags may be queried together.
    pub(crate) fn blocks_to_read(&self, bytes: Range<u64>) -> Range<u64> {
        let run_blocks = self.registers.map().run_blocks();
        let run_bytes = run_blocks * self.block_bytes;
        bytes.start / run_bytes * run_blocks..bytes.end.div_ceil(run_bytes) * run_blocks
    }

    pub(in crate::session) async fn run_tasks(
        self: &Arc<Self>,
        tasks: Vec<(BlockId, Task)>,
    ) -> Result<Vec<Outcome>, Error> {
        self.unless_halted(self.registers.run(tasks)).await
    }

    /// Ends the session if the nodes will not serve it any more.
    async fn unless_halted<T>(
        self: &Arc<Self>,
        work: impl Future<Output = Result<T, Halt>>,
    ) -> Result<T, Error> {
        match self.ended.run_until_cancelled(work).await {
            Some(Ok(value)) => return Ok(value),
            // Nothing behind these writes could commit, not even the removals that would make room.
            Some(Err(Halt::Full)) => {
                tracing::error!("giving up the unsynced changes: {}", Halt::Full);
                self.end_for(Error::LostForRoom);
            }
            Some(Err(Halt::Fenced)) | None => self.end(),
        }
        Err(Error::Expelled)
    }

    /// Reads blocks that are not dirty: each whole, or only the span that is given with it.
    pub(crate) async fn load(
        self: &Arc<Self>,
        access: &Arc<Access>,
        blocks: &[(BlockId, Option<Span>)],
    ) -> Result<Vec<Piece>, LoadError> {
        self.await_prefetches(access, blocks).await?;
        for (block, _) in blocks.iter().filter(|(_, part)| part.is_some()) {
            self.probe_run(access, *block).await?;
        }
        self.revalidate(blocks.iter().map(|(block, _)| access.key(*block))).await?;
        let mut pieces = vec![Piece::default(); blocks.len()];
        let (mut tasks, mut asked) = (Vec::new(), Vec::new());
        {
            let mut state = self.state();
            let cache = state.block_cache();
            for (at, &(block, part)) in blocks.iter().enumerate() {
                if let Some(value) = cache.value(access.key(block), false) {
                    pieces[at].data = value.clone();
                } else {
                    let known = cache.tag(access.key(block));
                    tasks.push((block, Task::Read { known, part: part.filter(|_| known.is_some()) }));
                    asked.push(at);
                }
            }
        }
        for (at, outcome) in asked.into_iter().zip(self.run_tasks(tasks).await?) {
            pieces[at] = self.settle_and_cache(access, blocks[at].0, outcome).await?;
        }
        Ok(pieces)
    }

    async fn await_prefetches(
        self: &Arc<Self>,
        access: &Access,
        blocks: &[(BlockId, Option<Span>)],
    ) -> Result<(), Error> {
        loop {
            let pending = {
                let mut state = self.state();
                blocks.iter().find_map(|(block, _)| state.block_cache().prefetch_of(access.key(*block)))
            };
            let Some(mut pending) = pending else { return Ok(()) };
            let _ = pending.changed().await;
            if self.has_ended() {
                return Err(Error::Expelled);
            }
        }
    }

    /// Writes the blocks' values again, which settles them even where this mount sees no need.
    pub(crate) async fn write_again(
        self: &Arc<Self>,
        access: &Arc<Access>,
        blocks: Vec<BlockId>,
    ) -> Result<(), Error> {
        debug_assert!(access.may_write());
        let whole: Vec<_> = blocks.iter().map(|&block| (block, None)).collect();
        let pieces = self.load(access, &whole).await.map_err(LoadError::for_a_writer)?;
        let writes = pieces.into_iter().map(|piece| Task::Write { value: piece.data, known: None });
        self.run_tasks(blocks.into_iter().zip(writes).collect()).await.map(drop)
    }

    async fn settle_and_cache(
        self: &Arc<Self>,
        access: &Arc<Access>,
        block: BlockId,
        outcome: Outcome,
    ) -> Result<Piece, LoadError> {
        let (mut tag, mut data, offset, whole, highest) = match outcome {
            // Data is durable before it is mapped, so a mapped block that was never written has been lost.
            Outcome::Read { tag, data, offset, whole, highest } if tag != Tag::INITIAL => {
                (tag, data, offset, whole, highest)
            }
            Outcome::Unsettled => return Err(LoadError::Unsettled),
            _ => {
                tracing::error!(
                    inode = access.inode.0,
                    block = block.index,
                    "too few intact elements of a block are left"
                );
                Err(Error::Damaged)?
            }
        };
        if highest > tag {
            if !access.may_write() || !whole {
                return Err(LoadError::Unsettled);
            }
            data = self.unless_halted(self.registers.rescue(block, tag)).await?.unwrap_or(data);
            // The half-done write can never take effect once the value stands under a higher tag.
            let rewrite = Task::Settle { value: data.clone(), highest };
            // The rewrite is a task of its own and keeps the lease. If it ended with a caller that gives up,
            // it would be left half-done itself.
            let (session, access) = (self.clone(), access.clone());
            let rewriting = tokio::spawn(async move {
                let outcomes = session.run_tasks(vec![(block, rewrite)]).await;
                drop(access);
                outcomes
            });
            if let [Outcome::Written(settled)] = rewriting.await.map_err(|_| Error::Closed)??[..] {
                tag = settled;
            }
        }
        self.state().block_cache().insert(access.key(block), tag, whole.then(|| data.clone()));
        Ok(Piece { offset, data })
    }

    /// If the tag of `block` is not known, learns those of its whole run with one query.
    async fn probe_run(self: &Arc<Self>, access: &Access, block: BlockId) -> Result<(), Error> {
        let blocks = self.state().untagged_run(access, block, || self.registers.map().run_blocks());
        self.probe(blocks.into_iter().map(|block| access.key(block)).collect()).await
    }

    /// Learns the tags of those blocks that are cached from an earlier lease. The unchanged ones then serve again.
    async fn revalidate(self: &Arc<Self>, keys: impl Iterator<Item = Key>) -> Result<(), Error> {
        let outdated = {
            let mut state = self.state();
            keys.filter(|&key| state.block_cache().has_earlier_value(key)).collect()
        };
        self.probe(outdated).await
    }

    async fn probe(self: &Arc<Self>, keys: Vec<Key>) -> Result<(), Error> {
        if keys.is_empty() {
            return Ok(());
        }
        let tags = self.unless_halted(self.registers.probe(keys.iter().map(|key| key.1).collect())).await?;
        let mut state = self.state();
        for (key, tag) in keys.into_iter().zip(tags) {
            tag.into_iter().for_each(|tag| state.block_cache().insert(key, tag, None));
        }
        Ok(())
    }

    /// Errors and unsettled blocks are left for the read that needs the block.
    pub(in crate::session) async fn prefetch(self: Arc<Self>, Prefetch { blocks, timeout, done }: Prefetch) {
        let keys: Vec<_> = blocks.iter().map(|(access, block)| access.key(*block)).collect();
        let fetch = async {
            self.revalidate(keys.iter().copied()).await?;
            let (missing, reads): (Vec<_>, _) = {
                let mut state = self.state();
                let cache = state.block_cache();
                let missing = keys.iter().filter(|&&key| cache.value(key, false).is_none());
                missing.map(|&key| (key, (key.1, Task::Read { known: cache.tag(key), part: None }))).unzip()
            };
            self.run_tasks(reads).await.map(|outcomes| missing.into_iter().zip(outcomes))
        };
        let fetched = tokio::time::timeout(timeout, fetch).await;
        let mut state = self.state();
        keys.iter().for_each(|&key| state.block_cache().end_prefetch(key));
        for (key, outcome) in fetched.into_iter().flatten().flatten() {
            if let Outcome::Read { tag, data, highest, .. } = outcome
                && tag == highest
                && tag != Tag::INITIAL
            {
                state.block_cache().insert(key, tag, Some(data));
            }
        }
        drop(state);
        drop((blocks, done));
    }
}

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

use super::settle::Rewrite;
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
        self.access_beside(inode, intent, urgency, None).await
    }

    /// The access also keeps the shared lease of `source`.
    pub(crate) async fn access_beside(
        self: &Arc<Self>,
        inode: Inode,
        intent: Intent,
        urgency: Urgency,
        source: Option<Inode>,
    ) -> Result<Access, Error> {
        let prepare = |txn: &mut Txn| {
            txn.hurry(inode, urgency);
            if let Some(source) = source {
                txn.peek(inode, LeaseMode::Exclusive)?;
                txn.peek(source, LeaseMode::Shared)?;
            }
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
    pub(super) async fn unless_halted<T>(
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
        self.revalidate(blocks.iter().map(|(block, _)| access.key(*block))).await?;
        let mut pieces = vec![Piece::default(); blocks.len()];
        let (mut tasks, mut asked) = (Vec::new(), Vec::new());
        {
            let mut state = self.state();
            for (at, &(block, part)) in blocks.iter().enumerate() {
                if let Some(value) = state.block_cache().value(access.key(block), false) {
                    pieces[at].data = value.clone();
                } else {
                    // If the write that follows would need a query, that goes along with this read.
                    let known = state.known_tag(access, block);
                    tasks.push((block, Task::Read { known, part: part.filter(|_| known.is_some()) }));
                    asked.push((at, known.is_some()));
                }
            }
        }
        let (has_queries, mut unsettled) = (asked.iter().any(|(_, is_known)| !is_known), Vec::new());
        let (turn, outcomes) = self.query_in_turn(has_queries, || self.run_tasks(tasks.clone())).await?;
        for ((at, was_known), outcome) in asked.into_iter().zip(outcomes) {
            match self.settle_and_cache(access, (blocks[at].0, was_known), outcome).await? {
                Some(piece) => pieces[at] = piece,
                None => unsettled.push(at),
            }
        }
        drop(turn);
        let values = self.settle_frozen(
            access,
            unsettled.iter().map(|&at| blocks[at].0).collect(),
            Rewrite::IfUnsettled,
        );
        unsettled.iter().zip(values.await?).for_each(|(&at, value)| pieces[at].data = value);
        Ok(pieces)
    }

    /// Takes blocks out of the cache, since nobody is likely to ask the mount for them again.
    pub(crate) fn drop_cached(self: &Arc<Self>, blocks: &[BlockId]) {
        if !blocks.is_empty() {
            let mut state = self.state();
            blocks.iter().for_each(|&block| state.block_cache().drop_value(block));
        }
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

    /// If the tag of the file's block `index` is not known, learns those of its whole run with one query.
    pub(crate) async fn probe_run(self: &Arc<Self>, access: &Access, index: u64) -> Result<(), Error> {
        let blocks = self.state().untagged_run(access, index, || self.registers.map().run_blocks());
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
        let probe = || self.unless_halted(self.registers.probe(keys.iter().map(|key| key.1).collect()));
        let (_turn, tags) = self.query_in_turn(true, probe).await?;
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
            let turn = self.turn_to_query(true).await?;
            self.run_tasks(reads).await.map(|outcomes| (turn, missing.into_iter().zip(outcomes)))
        };
        let (_turn, fetched) = tokio::time::timeout(timeout, fetch).await.ok().and_then(Result::ok).unzip();
        let mut state = self.state();
        keys.iter().for_each(|&key| state.block_cache().end_prefetch(key));
        for (key, outcome) in fetched.into_iter().flatten() {
            if let Outcome::Read { tag, data, highest, .. } = outcome
                && tag == highest
                && tag != Tag::INITIAL
            {
                state.block_cache().insert_unconfirmed(key, tag, Some(data));
            }
        }
        drop(state);
        drop((blocks, done));
    }
}

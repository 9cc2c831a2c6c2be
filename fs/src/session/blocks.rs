//! Gets a file's blocks under a lease: from the cache, or from the nodes, settled if they need it.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use casfs_net::{Halt, Task};
use casfs_protocol::namespace::{Kind, Refusal};
use casfs_protocol::register::{Outcome, Span, Tag};
use casfs_protocol::session::lease::LeaseMode;
use casfs_protocol::{BlockId, Inode};
use tokio::sync::{OwnedRwLockReadGuard, OwnedRwLockWriteGuard, watch};

use super::cache::Tenure;
use super::clean::Key;
use super::{Session, State, Ticket, Txn};
use crate::Error;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Intent {
    Read,
    Write,
}

enum Guard {
    Read { _held: OwnedRwLockReadGuard<()> },
    Write { _held: OwnedRwLockWriteGuard<()> },
}

/// The right to read or write one file's blocks. While it lasts, nobody else changes the file's data.
pub(crate) struct Access {
    pub(crate) inode: Inode,
    pub(super) tenure: Tenure,
    guard: Guard,
    pub(crate) ticket: Ticket,
}

/// A block's bytes from `offset` on. What lies beyond them is zeros, as far as they were asked for.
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

impl Session {
    pub(crate) async fn access(self: &Arc<Self>, inode: Inode, intent: Intent) -> Result<Access, Error> {
        let mode = if intent == Intent::Write { LeaseMode::Exclusive } else { LeaseMode::Shared };
        let leased = self.with(None, |txn| {
            let cached = txn.cached(inode, mode)?;
            let (tenure, io) = (cached.tenure, cached.file.io.clone());
            match cached.attr.kind() {
                Kind::File => txn.extent_map(inode)?,
                Kind::Directory => Err(Refusal::IsDirectory)?,
                _ => Err(Refusal::Invalid)?,
            };
            Ok((tenure, io, Ticket::new(txn.session, txn.state, [(inode, mode)].into(), Vec::new())))
        });
        let (tenure, io, ticket) = leased.await?;
        let guard = match intent {
            Intent::Read => Guard::Read { _held: io.read_owned().await },
            Intent::Write => Guard::Write { _held: io.write_owned().await },
        };
        Ok(Access { inode, tenure, guard, ticket })
    }

    pub(super) async fn run_tasks(&self, tasks: Vec<(BlockId, Task)>) -> Result<Vec<Outcome>, Error> {
        self.unless_halted(self.registers.run(tasks)).await
    }

    async fn unless_halted<T>(&self, work: impl Future<Output = Result<T, Halt>>) -> Result<T, Error> {
        match self.ended.run_until_cancelled(work).await {
            Some(Ok(value)) => return Ok(value),
            // Nothing behind these writes could commit, not even the removals that would make room.
            Some(Err(Halt::Full)) => tracing::error!("giving up the unsynced changes: {}", Halt::Full),
            Some(Err(Halt::Fenced)) | None => {}
        }
        self.end();
        Err(Error::Expelled)
    }

    /// Reads blocks that are not dirty, each whole or in the part beside it.
    pub(crate) async fn load(
        self: &Arc<Self>,
        access: &Arc<Access>,
        blocks: &[(BlockId, Option<Span>)],
    ) -> Result<Vec<Piece>, LoadError> {
        let key = |block| (access.tenure, block);
        loop {
            let coming = {
                let state = self.state.lock();
                blocks.iter().find_map(|(block, _)| state.clean.coming.get(&key(*block)).cloned())
            };
            let Some(mut coming) = coming else { break };
            let _ = coming.changed().await;
            if self.has_ended() {
                Err(Error::Expelled)?;
            }
        }
        for (block, _) in blocks.iter().filter(|(_, part)| part.is_some()) {
            self.probe_run(access, *block).await?;
        }
        let (mut pieces, mut tasks, mut asked) =
            (vec![Piece::default(); blocks.len()], Vec::new(), Vec::new());
        {
            let clean = &self.state.lock().clean;
            for (at, &(block, part)) in blocks.iter().enumerate() {
                if let Some(value) = clean.values.peek(&key(block)) {
                    pieces[at].data = value.clone();
                } else {
                    let known = clean.tags.get(&key(block)).copied();
                    tasks.push((block, Task::Read { known, part: part.filter(|_| known.is_some()) }));
                    asked.push(at);
                }
            }
        }
        for (at, outcome) in asked.into_iter().zip(self.run_tasks(tasks).await?) {
            pieces[at] = self.accept(access, blocks[at].0, outcome).await?;
        }
        Ok(pieces)
    }

    /// Writes the blocks' values again, which settles them even where this mount sees no need.
    pub(crate) async fn write_again(
        self: &Arc<Self>,
        access: &Arc<Access>,
        blocks: Vec<BlockId>,
    ) -> Result<(), Error> {
        let whole: Vec<_> = blocks.iter().map(|&block| (block, None)).collect();
        let pieces = self.load(access, &whole).await.map_err(LoadError::for_a_writer)?;
        let writes = pieces.into_iter().map(|piece| Task::Write { value: piece.data, known: None });
        self.run_tasks(blocks.into_iter().zip(writes).collect()).await.map(drop)
    }

    /// Settles what a read found, if it needs that, and caches it.
    async fn accept(
        self: &Arc<Self>,
        access: &Arc<Access>,
        block: BlockId,
        outcome: Outcome,
    ) -> Result<Piece, LoadError> {
        let (mut tag, data, offset, whole, highest) = match outcome {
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
            if matches!(access.guard, Guard::Read { .. }) || !whole {
                return Err(LoadError::Unsettled);
            }
            // The half-done write can never take effect once the value stands under a higher tag.
            let rewrite = Task::Settle { value: data.clone(), highest };
            // It goes on, and keeps the lease, even if the caller gives up: else it would be half-done itself.
            let (session, access) = (self.clone(), access.clone());
            let rewriting =
                tokio::spawn(
                    async move { (session.run_tasks(vec![(block, rewrite)]).await, drop(access)).0 },
                );
            if let [Outcome::Written(settled)] = rewriting.await.map_err(|_| Error::Closed)??[..] {
                tag = settled;
            }
        }
        self.state.lock().clean.insert((access.tenure, block), tag, whole.then(|| data.clone()));
        Ok(Piece { offset, data })
    }

    /// If the tag of `block` is not known, learns those of its whole run with one query.
    async fn probe_run(&self, access: &Access, block: BlockId) -> Result<(), Error> {
        let blocks: Vec<_> = {
            let state = self.state.lock();
            let is_unknown = |block: &BlockId| {
                !state.clean.tags.contains_key(&(access.tenure, *block))
                    && state.dirty.value(*block).is_none()
            };
            let Some(cached) = state.cache.inodes.get(&access.inode).filter(|_| is_unknown(&block)) else {
                return Ok(());
            };
            let run_blocks = self.registers.map().run_blocks();
            let first = block.index / run_blocks * run_blocks;
            let run = first..first + run_blocks;
            cached
                .file
                .extents
                .overlapping(run.clone())
                .flat_map(|extent| extent.within(&run).blocks())
                .filter(is_unknown)
                .collect()
        };
        let tags = self.unless_halted(self.registers.probe(blocks)).await?;
        let mut state = self.state.lock();
        tags.into_iter().for_each(|(block, tag)| state.clean.insert((access.tenure, block), tag, None));
        Ok(())
    }
}

impl Txn<'_> {
    /// The block's value, if it is dirty or cached. `reuse` tells the cache that it is worth keeping.
    pub(crate) fn block(&self, access: &Access, block: BlockId, reuse: bool) -> Option<&Bytes> {
        let (values, key) = (&self.state.clean.values, (access.tenure, block));
        self.state.dirty.value(block).or_else(|| if reuse { values.get(&key) } else { values.peek(&key) })
    }

    /// Whether a block is neither here nor on its way, and the file's lease is staying.
    pub(crate) fn is_worth_fetching(&self, inode: Inode, block: BlockId) -> bool {
        let State { cache, clean, dirty, leases, .. } = &*self.state;
        let is_absent = |key| !clean.values.contains_key(&key) && !clean.coming.contains_key(&key);
        cache.inodes.get(&inode).is_some_and(|cached| is_absent((cached.tenure, block)))
            && dirty.value(block).is_none()
            && !leases.recalled.contains_key(&inode)
    }

    /// The right to read a file whose lease is held, if that needs no wait. It has to go to [`Self::read_ahead`].
    pub(super) fn try_access(&mut self, inode: Inode) -> Option<Access> {
        let cached = self.state.cache.inodes.get(&inode)?;
        let (tenure, guard) =
            (cached.tenure, Guard::Read { _held: cached.file.io.clone().try_read_owned().ok()? });
        let ticket = Ticket::new(self.session, self.state, [(inode, LeaseMode::Shared)].into(), Vec::new());
        Some(Access { inode, tenure, guard, ticket })
    }

    /// Starts to load blocks into the cache. Errors are left for the read that needs the block to meet.
    pub(crate) fn read_ahead(&mut self, blocks: Vec<(Arc<Access>, BlockId)>, patience: Duration) {
        let keys: Vec<_> = blocks.iter().map(|(access, block)| (access.tenure, *block)).collect();
        let clean = &mut self.state.clean;
        let (done, coming) = watch::channel(());
        clean.coming.extend(keys.iter().map(|&key| (key, coming.clone())));
        let read = |key: &Key| (key.1, Task::Read { known: clean.tags.get(key).copied(), part: None });
        let (tasks, session) = (keys.iter().map(read).collect(), self.session.clone());
        self.session.spawn(async move {
            let outcomes = tokio::time::timeout(patience, session.run_tasks(tasks))
                .await
                .into_iter()
                .flatten()
                .flatten();
            let mut state = session.state.lock();
            keys.iter().for_each(|key| _ = state.clean.coming.remove(key));
            for (key, outcome) in keys.into_iter().zip(outcomes) {
                if let Outcome::Read { tag, data, highest, .. } = outcome
                    && tag == highest
                    && tag != Tag::INITIAL
                {
                    state.clean.insert(key, tag, Some(data));
                }
            }
            drop((state, blocks, done));
        });
    }
}

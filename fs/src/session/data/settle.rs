//! Settles blocks that may hide a half-done write of a mount that has died.
//!
//! Nobody may read a block while it is being settled, or the two could come to different values. For a file's own block,
//! its exclusive lease sees to that. A frozen block may be read through any number of files and snapshots. So a query of a
//! block that may be frozen is made under the shared lease of one token, and whoever settles one takes that exclusively.
//!
//! A mount waits for the token while it keeps other leases. That is safe, since whoever has it waits for no other.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use casfs_net::Task;
use casfs_protocol::namespace::Refusal;
use casfs_protocol::register::{Outcome, Tag};
use casfs_protocol::session::lease::LeaseMode;
use casfs_protocol::{BlockId, Inode};
use tokio::sync::RwLockReadGuard;

use super::{Access, LoadError, Piece};
use crate::Error;
use crate::session::{LeaseGuard, Session};

const QUERY_PATIENCE: Duration = Duration::from_secs(1);

/// While this lasts, no frozen block is being settled.
pub(super) type QueryTurn<'a> = Option<(RwLockReadGuard<'a, ()>, LeaseGuard)>;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Rewrite {
    IfUnsettled,
    Always,
}

fn lost(access: &Access, block: BlockId) -> Error {
    tracing::error!(
        inode = access.inode.0,
        block = block.index,
        "too few intact elements of a block are left"
    );
    Error::Damaged
}

impl Session {
    pub(super) async fn turn_to_query(self: &Arc<Self>, is_needed: bool) -> Result<QueryTurn<'_>, Error> {
        if !is_needed || !self.state().has_tokens() {
            return Ok(None);
        }
        let here = self.settling.read().await;
        match self.with(None, |txn| txn.hold(Inode::SETTLING, LeaseMode::Shared)).await {
            // A leader of release 0.1 has taken over, so nothing is frozen.
            Err(Error::Refused(Refusal::Gone)) => Ok(None),
            lease => Ok(Some((here, lease?))),
        }
    }

    /// Runs `query` in a turn, if it needs one. A query that waits for nodes steps aside for whoever wants to settle, and starts again,
    /// so that it does not hold up the queries of other blocks.
    pub(super) async fn query_in_turn<T, F: Future<Output = Result<T, Error>>>(
        self: &Arc<Self>,
        is_needed: bool,
        query: impl Fn() -> F,
    ) -> Result<(QueryTurn<'_>, T), Error> {
        loop {
            let turn = self.turn_to_query(is_needed).await?;
            let in_the_way = async {
                tokio::time::sleep(QUERY_PATIENCE).await;
                while turn.is_none()
                    || self.settling.try_read().is_ok() && !self.state().is_recalled(Inode::SETTLING)
                {
                    tokio::time::sleep(QUERY_PATIENCE).await;
                }
            };
            let answer = tokio::select! { biased; answer = query() => answer?, () = in_the_way => continue };
            return Ok((turn, answer));
        }
    }

    /// Writes the blocks' values again, which settles them even where this mount sees no need.
    pub(crate) async fn write_again(
        self: &Arc<Self>,
        access: &Arc<Access>,
        blocks: Vec<BlockId>,
    ) -> Result<(), Error> {
        let (frozen, own): (Vec<_>, Vec<_>) =
            blocks.into_iter().partition(|&block| self.state().is_frozen(access, block));
        debug_assert!(access.may_write() || own.is_empty());
        self.settle_frozen(access, frozen, Rewrite::Always).await?;
        let whole: Vec<_> = own.iter().map(|&block| (block, None)).collect();
        let pieces = self.load(access, &whole).await.map_err(LoadError::for_a_writer)?;
        let writes = pieces.into_iter().map(|piece| Task::Write { value: piece.data, known: None });
        self.run_tasks(own.into_iter().zip(writes).collect()).await.map(drop)
    }

    /// `None` if the block is frozen and has to be settled.
    pub(super) async fn settle_and_cache(
        self: &Arc<Self>,
        access: &Arc<Access>,
        (block, was_known): (BlockId, bool),
        outcome: Outcome,
    ) -> Result<Option<Piece>, LoadError> {
        let (mut tag, mut data, offset, whole, highest) = match outcome {
            // Data is durable before it is mapped, so a mapped block that was never written has been lost.
            Outcome::Read { tag, data, offset, whole, highest } if tag != Tag::INITIAL => {
                (tag, data, offset, whole, highest)
            }
            Outcome::Unsettled => return Err(LoadError::Unsettled),
            _ => Err(lost(access, block))?,
        };
        if highest > tag {
            if !self.host.options.read_only && self.state().is_frozen(access, block) {
                return Ok(None);
            } else if !access.may_write() || !whole {
                return Err(LoadError::Unsettled);
            }
            let (session, access) = (self.clone(), access.clone());
            let rewriting = async move {
                let settled = session.rewrite(block, (tag, highest), data).await;
                drop(access);
                settled
            };
            (tag, data) = to_the_end(rewriting).await?;
        }
        let (key, value, mut state) = (access.key(block), whole.then(|| data.clone()), self.state());
        if was_known {
            state.block_cache().insert_unconfirmed(key, tag, value);
        } else {
            state.block_cache().insert(key, tag, value);
        }
        Ok(Some(Piece { offset, data }))
    }

    /// The tag and the value of a block that has been read whole. The caller must be the only one who can settle it.
    pub(super) async fn settled_value(
        self: &Arc<Self>,
        access: &Access,
        block: BlockId,
        outcome: Outcome,
    ) -> Result<(Tag, Bytes), Error> {
        match outcome {
            Outcome::Read { tag: Tag::INITIAL, .. } => Err(lost(access, block)),
            Outcome::Read { tag, data, highest, .. } if highest > tag => {
                self.rewrite(block, (tag, highest), data).await
            }
            Outcome::Read { tag, data, .. } => Ok((tag, data)),
            _ => Err(lost(access, block)),
        }
    }

    /// Returns the blocks' values.
    pub(super) async fn settle_frozen(
        self: &Arc<Self>,
        access: &Arc<Access>,
        blocks: Vec<BlockId>,
        rewrite: Rewrite,
    ) -> Result<Vec<Bytes>, Error> {
        if blocks.is_empty() {
            return Ok(Vec::new());
        }
        let (session, access) = (self.clone(), access.clone());
        to_the_end(async move {
            let _here = session.settling.write().await;
            let _everywhere =
                session.with(None, |txn| txn.hold(Inode::SETTLING, LeaseMode::Exclusive)).await?;
            let reads = blocks.iter().map(|&block| (block, Task::Read { known: None, part: None })).collect();
            let settle = async |(block, outcome)| match outcome {
                Outcome::Read { tag, data, highest, .. }
                    if rewrite == Rewrite::Always && tag != Tag::INITIAL && highest <= tag =>
                {
                    let write = Task::Write { value: data.clone(), known: None };
                    session.run_tasks(vec![(block, write)]).await.map(|_| data)
                }
                outcome => session.settled_value(&access, block, outcome).await.map(|(_, value)| value),
            };
            let outcomes = session.run_tasks(reads).await?;
            let values = futures::future::join_all(blocks.into_iter().zip(outcomes).map(settle)).await;
            session.registers.finalize();
            values.into_iter().collect()
        })
        .await
    }

    /// The half-done write under `highest` can never take effect once the value stands under a higher tag.
    async fn rewrite(
        self: &Arc<Self>,
        block: BlockId,
        (tag, highest): (Tag, Tag),
        data: Bytes,
    ) -> Result<(Tag, Bytes), Error> {
        let value = self.unless_halted(self.registers.rescue(block, tag)).await?.unwrap_or(data);
        let outcomes = self.run_tasks(vec![(block, Task::Settle { value: value.clone(), highest })]).await?;
        Ok((if let [Outcome::Written(settled)] = outcomes[..] { settled } else { tag }, value))
    }
}

/// A rewrite is a task of its own, and keeps its leases. If it ended with a caller that gives up, it would be left
/// half-done itself.
async fn to_the_end<T: Send + 'static>(
    work: impl Future<Output = Result<T, Error>> + Send + 'static,
) -> Result<T, Error> {
    tokio::spawn(work).await.map_err(|_| Error::Closed)?
}

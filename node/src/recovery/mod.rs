//! What a node does between its start and serving, to find out whether it has lost anything and to make up for it.
//!
//! Its own files show damage, and that is dealt with as they are opened. But an old copy of the folder looks
//! sound, so the node also asks its [witnesses]. What it finds out takes effect through a restart.

mod witnesses;

use std::convert::Infallible;
use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use casfs_protocol::FencedMap;
use casfs_protocol::wire::{Answer, Call};
use tokio::time::{Instant, sleep};

pub(crate) use self::witnesses::Witness;
use self::witnesses::Witnesses;
use crate::NodeError;
use crate::membership::Membership;
use crate::raft::Consensus;

const RETRY_PAUSE: Duration = Duration::from_millis(200);
const LEADER_TIMEOUT: Duration = Duration::from_secs(30);
const COMPLAINT_PERIOD: Duration = Duration::from_secs(30);
/// So many mounts may have registered in entries that are lost, and written nothing here.
const UNSEEN_CLIENTS: u32 = 64;

/// Puts on record that the folder has gone back in time, and returns why the node has to start again. If it has
/// lost elements, `generation` is the highest data-loss generation that it is known to have had.
async fn went_back(
    membership: &Membership,
    consensus: &Consensus,
    generation: Option<u32>,
    lost_entries: bool,
) -> NodeError {
    membership.withdraw_vouching();
    let record = async {
        // A folder that is old in one log may be old in the other, even if that seems to have come as far.
        if lost_entries || !membership.is_only_voter() {
            consensus.note_loss()?;
        }
        let Some(generation) = generation else { return Ok(()) };
        membership.store.set_identity((membership.profile.disk_id, generation.saturating_add(1))).await
    };
    record.await.err().unwrap_or(NodeError::NewIdentity(
        "its folder is older than it once was, so it learns from the other nodes again",
    ))
}

pub(crate) struct Recovery {
    membership: Arc<Membership>,
    witnesses: Witnesses,
    accept_loss: bool,
}

impl Recovery {
    /// To be called before anything is appended to either log.
    pub(crate) fn new(
        membership: Arc<Membership>,
        consensus: &Consensus,
        accept_loss: bool,
    ) -> Result<Self, NodeError> {
        Ok(Self {
            witnesses: Witnesses::new(membership.clone(), consensus, accept_loss)?,
            membership,
            accept_loss,
        })
    }

    /// Returns only when the node has to stop.
    pub(crate) async fn run(&self, consensus: &Consensus) -> Result<Infallible, NodeError> {
        tokio::select! {
            stopped = self.witnesses.run(consensus) => stopped,
            stopped = self.learn_identity(), if self.membership.store.is_nameless() => stopped,
            error = self.compare_with_maps(consensus), if !self.membership.store.is_nameless() => Err(error),
            stopped = self.join_raft(consensus) => stopped,
        }
    }

    /// A map that knows of a loss which this folder does not shows an old copy too, even if no witness does.
    async fn compare_with_maps(&self, consensus: &Consensus) -> NodeError {
        let Membership { me, profile, store, .. } = &*self.membership;
        let mut maps = store.maps();
        loop {
            let known = maps.borrow_and_update().profile(*me).cloned();
            if let Some(known) = known
                && known.disk_id == profile.disk_id
                && known.loss_generation > profile.loss_generation
            {
                return went_back(&self.membership, consensus, Some(known.loss_generation), false).await;
            }
            // It cannot fail while the store holds the sender.
            let _ = maps.changed().await;
        }
    }

    async fn join_raft(&self, consensus: &Consensus) -> Result<Infallible, NodeError> {
        self.membership.await_vouching().await;
        if !consensus.is_forgetful() || self.accept_loss {
            consensus.take_full_part();
        }
        if consensus.is_forgetful() {
            let seen = if self.accept_loss { Some(self.all_seen().await?) } else { None };
            let answer = |answer| if let Answer::Rejoin(rejoin) = answer { Some(rejoin) } else { None };
            let rejoin = self.ask_leader(Call::Rejoin(seen), answer, "its vote").await;
            consensus.rejoin(rejoin).await?;
            tracing::warn!("this node has the namespace again");
        } else if !self.membership.is_only_voter() {
            consensus.remove_damaged_files()?;
        }
        pending().await
    }

    /// The newest map, epoch and client that the store has met.
    async fn all_seen(&self) -> Result<FencedMap, NodeError> {
        let store = &self.membership.store;
        let mut seen = store.fenced_map().await?;
        seen.fence.newest.0 =
            seen.fence.newest.max(store.newest_writer().await?).0.saturating_add(UNSEEN_CLIENTS);
        Ok(seen)
    }

    /// Takes the disk id that was lost with the index from the leader's map, since the store's may be old.
    async fn learn_identity(&self) -> Result<Infallible, NodeError> {
        let Membership { me, store, .. } = &*self.membership;
        let identity = |answer| {
            let Answer::FencedMap(fenced_map, _) = answer else { return None };
            self.membership.adopt(fenced_map);
            let known = store.map().profile(*me).cloned()?;
            Some((known.disk_id, known.loss_generation + u32::from(!self.accept_loss)))
        };
        store.set_identity(self.ask_leader(Call::FencedMap, identity, "its place").await).await?;
        Err(NodeError::NewIdentity("the index has been rebuilt"))
    }

    /// Asks until `understand` can make something of an answer.
    async fn ask_leader<T>(&self, call: Call, understand: impl Fn(Answer) -> Option<T>, for_what: &str) -> T {
        let mut complained = Instant::now();
        loop {
            if let Some(leader) = self.membership.leader()
                && let Ok(answer) =
                    self.membership.transport.call_within(LEADER_TIMEOUT, leader, call.clone()).await
                && let Some(understood) = understand(answer)
            {
                return understood;
            }
            if complained.elapsed() > COMPLAINT_PERIOD {
                tracing::warn!(
                    "after its loss, this node needs a leader of version 0.2 or later to give it back {for_what}. If a \
                     majority of the voters has lost the namespace, see `casfs node --help`"
                );
                complained = Instant::now();
            }
            sleep(RETRY_PAUSE).await;
        }
    }
}

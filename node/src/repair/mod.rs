//! Keeps this node's data complete, with no command: it compares with the other nodes and restores
//! what it lacks, takes over the shards that the map gives it, and scrubs and sweeps.
//!
//! A node only ever changes its own store, and the others just answer its questions. Recoding is the one exception.

mod backfills;
mod files;
mod heal;
mod peers;
mod recode;
mod scrub;
mod survey;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use casfs_protocol::repair::{Finding, Inquiry, MAX_INQUIRED_GROUPS, MAX_LISTED_BLOCKS, ScrubReport};
use casfs_protocol::wire::Answer;
use casfs_protocol::{BackfillTask, Epoch, NodeId, Revision};
use parking_lot::Mutex;
use tokio::sync::watch;

use self::heal::Progress;
use crate::membership::Membership;
use crate::raft::RaftFiles;
use crate::storage::store::{Cursor, Store};
use crate::{Disk, NodeError};

pub(crate) struct Repair {
    me: NodeId,

    membership: Arc<Membership>,
    store: Arc<Store>,
    disk: Arc<dyn Disk>,
    raft: RaftFiles,
    /// Counts the requests for a fresh comparison.
    asked: watch::Sender<u64>,
    progress: watch::Sender<Progress>,
    restored_blocks: AtomicU64,
    done: Mutex<BTreeSet<BackfillTask>>,
    recoded: Mutex<BTreeSet<BackfillTask>>,
    scrub: watch::Sender<ScrubReport>,
}

impl Repair {
    pub(crate) fn new(membership: Arc<Membership>, disk: Arc<dyn Disk>, raft: RaftFiles) -> Self {
        let (me, store) = (membership.me, membership.store.clone());
        let (asked, progress, restored_blocks, done, recoded, scrub) = Default::default();
        Self { me, membership, store, disk, raft, asked, progress, restored_blocks, done, recoded, scrub }
    }

    /// Returns only when the store fails.
    pub(crate) async fn run(&self) -> NodeError {
        self.membership.await_trust().await;
        // It cannot fail while the store holds the sender.
        let _ = self.store.maps().wait_for(|map| map.revision > Revision::FOUNDING).await;
        tokio::select! {
                    Err(error) = self.heal() => error,
                    Err(error) = self.do_backfills() => error,
                    Err(error) = self.do_recodings() => error,
        Err(error) = self.follow_layouts() => error,
        Err(error) = self.keep_scrubbing() => error,
                    Err(error) = self.keep_sweeping() => error,
                }
    }

    /// Answers only if `revision` is this node's and is on disk. From then on, no mount with an older map
    /// can change what the answer shows.
    pub(crate) async fn answer(
        &self,
        revision: Revision,
        inquiry: Inquiry,
    ) -> Result<Option<Answer>, NodeError> {
        let epoch = if let Inquiry::List { epoch, .. } = inquiry { epoch } else { Epoch(0) };
        if !self.membership.catch_up(epoch, revision).await || !self.membership.is_trusted() {
            return Ok(None);
        }
        let finding = match inquiry {
            Inquiry::Groups => Finding::Groups(self.store.groups()),
            Inquiry::Buckets(groups) if groups.len() <= MAX_INQUIRED_GROUPS => {
                Finding::Buckets(self.store.buckets(&groups))
            }
            Inquiry::List { bucket, after, .. } => {
                let listing = self.store.list(Cursor { bucket, after }, Some(bucket), MAX_LISTED_BLOCKS)?;
                self.store.sync().await?;
                Finding::Digests(listing.into_iter().collect())
            }
            Inquiry::Verify(blocks) if blocks.len() <= MAX_LISTED_BLOCKS => {
                self.store.verify(&blocks).await?;
                Finding::Digests(self.store.digests(&blocks)?)
            }
            Inquiry::Buckets(_) | Inquiry::Verify(_) => return Ok(None),
        };
        let map = self.store.fenced_map().await?.map;
        Ok(Some(if map.revision == revision { Answer::Finding(finding) } else { Answer::Outdated(map) }))
    }
}

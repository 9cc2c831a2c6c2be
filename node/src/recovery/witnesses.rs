//! Each node tells a few others, its witnesses, how far its logs have come. At its next start it asks them, and
//! so finds out if its folder has gone back in time.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use casfs_net::NetError;
use casfs_protocol::wire::{Answer, Call, Mark};
use casfs_protocol::{ClusterMap, NodeId};
use futures::stream::{FuturesUnordered, StreamExt};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use super::went_back;
use crate::membership::Membership;
use crate::raft::Consensus;
use crate::storage::note::Note;
use crate::{Disk, NodeError};

/// A node's witnesses are the members with the next names, in a ring.
const WITNESSES: usize = 4;
/// While a node stays busy, the pause between its reports doubles from the first of these up to the second. A copy
/// of its folder that is any older is noticed.
const REPORT_PAUSES: [Duration; 2] = [Duration::from_millis(5), Duration::from_millis(250)];
const CALL_TIMEOUT: Duration = Duration::from_secs(3);
/// The pause after a failed call doubles from the first of these up to the second.
const RETRY_PAUSES: [Duration; 2] = [Duration::from_millis(50), Duration::from_secs(2)];
/// Once one witness has answered, the others have this long. A later answer still counts when it comes.
const STRAGGLER_WAIT: Duration = Duration::from_millis(300);
const SAVE_PERIOD: Duration = Duration::from_secs(1);

/// The members after `node`, in a ring.
fn successors(map: &ClusterMap, node: NodeId) -> impl DoubleEndedIterator<Item = NodeId> {
    map.members.range(node.next()..).chain(map.members.range(..node)).map(|(&other, _)| other)
}

/// The side that reports.
pub(super) struct Witnesses {
    membership: Arc<Membership>,
    at_start: Mark,
    /// Whether a loss from each log would be news: from that of the elements, and from Raft's.
    would_be_news: (bool, bool),
    /// Those that have said what they remember of earlier runs.
    heard: watch::Sender<BTreeSet<NodeId>>,
}

fn mark(membership: &Membership, consensus: &Consensus) -> Result<Mark, NodeError> {
    Ok(Mark {
        loss_generation: membership.profile.loss_generation,
        elements: membership.store.log().synced_end()?,
        raft: consensus.log.synced_end()?,
    })
}

impl Witnesses {
    pub(super) fn new(
        membership: Arc<Membership>,
        consensus: &Consensus,
        accept_loss: bool,
    ) -> Result<Self, NodeError> {
        // A new folder under an old name is stopped by its disk id.
        let has_past = !membership.store.is_new();
        let would_be_news = (
            has_past && !accept_loss && !membership.store.is_nameless(),
            has_past && !consensus.is_forgetful(),
        );
        Ok(Self {
            at_start: mark(&membership, consensus)?,
            membership,
            would_be_news,
            heard: Default::default(),
        })
    }

    fn choose(&self, map: &ClusterMap) -> Vec<NodeId> {
        successors(map, self.membership.me).take(WITNESSES).collect()
    }

    pub(super) async fn run(&self, consensus: &Consensus) -> Result<Infallible, NodeError> {
        if self.membership.store.is_new() {
            self.membership.vouch();
        }
        // It cannot fail while the store holds the sender.
        let _ = self.membership.store.maps().wait_for(|map| self.membership.is_enrolled_in(map)).await;
        tokio::select! {
            stopped = self.report_to_all(consensus) => stopped,
            never = self.vouch_once_heard() => match never {},
        }
    }

    /// One answer has to do, since the others may be down for good. If no witness answers, but the cluster works
    /// without them, the node goes on too.
    async fn vouch_once_heard(&self) -> Infallible {
        let (map, mut heard) = (self.membership.store.map(), self.heard.subscribe());
        let count = self.choose(&map).len();
        while timeout(CALL_TIMEOUT, heard.wait_for(|heard| heard.len() >= count.min(1))).await.is_err()
            && !self.membership.has_leader()
            && !self.membership.is_only_voter()
        {}
        let _ = timeout(STRAGGLER_WAIT, heard.wait_for(|heard| heard.len() >= count)).await;
        self.membership.vouch();
        pending().await
    }

    async fn report_to_all(&self, consensus: &Consensus) -> Result<Infallible, NodeError> {
        let mut maps = self.membership.store.maps();
        loop {
            let witnesses = self.choose(&maps.borrow_and_update());
            let mut reports: FuturesUnordered<_> =
                witnesses.iter().map(|&witness| self.report_to(witness, consensus)).collect();
            tokio::select! {
                Some(stopped) = reports.next() => return stopped,
                () = async { _ = maps.wait_for(|map| self.choose(map) != witnesses).await } => {}
            }
        }
    }

    async fn report_to(&self, witness: NodeId, consensus: &Consensus) -> Result<Infallible, NodeError> {
        if !self.heard.borrow().contains(&witness) {
            if let Some(remembered) = self.call(witness, || Ok(None)).await? {
                self.compare(remembered, consensus).await?;
            }
            self.heard.send_modify(|heard| _ = heard.insert(witness));
        }
        if self.membership.store.is_nameless() {
            // Its data-loss generation is not known, and it starts again once it is.
            return pending().await;
        }
        let [shortest, longest] = REPORT_PAUSES;
        let mut pause = shortest;
        loop {
            let told = mark(&self.membership, consensus)?;
            self.call(witness, || mark(&self.membership, consensus).map(Some)).await?;
            sleep(pause).await;
            let rested_since = Instant::now();
            tokio::select! {
                () = self.membership.store.log().moves_from(told.elements) => {}
                () = consensus.log.moves_from(told.raft) => {}
            }
            pause = if rested_since.elapsed() > longest { shortest } else { longest.min(2 * pause) };
        }
    }

    /// Calls until the witness answers. One that runs release 0.1 remembers nothing.
    async fn call(
        &self,
        witness: NodeId,
        report: impl Fn() -> Result<Option<Mark>, NodeError>,
    ) -> Result<Option<Mark>, NodeError> {
        let [mut pause, longest] = RETRY_PAUSES;
        loop {
            match self.membership.transport.call_within(CALL_TIMEOUT, witness, Call::Witness(report()?)).await
            {
                Ok(Answer::Witnessed(remembered)) => return Ok(remembered),
                Err(NetError::PeerTooOld) => return Ok(None),
                _ => sleep(pause).await,
            }
            pause = longest.min(2 * pause);
        }
    }

    /// Fails, once the loss is on record, if the node has started with less than it had.
    async fn compare(&self, remembered: Mark, consensus: &Consensus) -> Result<(), NodeError> {
        let start = self.at_start;
        let lost_elements = self.would_be_news.0
            && (start.loss_generation, start.elements) < (remembered.loss_generation, remembered.elements);
        let lost_entries = self.would_be_news.1 && start.raft < remembered.raft;
        if !lost_elements && !lost_entries {
            return Ok(());
        }
        let generation = lost_elements.then_some(remembered.loss_generation);
        Err(went_back(&self.membership, consensus, generation, lost_entries).await)
    }
}

/// The side that remembers.
pub(crate) struct Witness {
    membership: Arc<Membership>,
    disk: Arc<dyn Disk>,
    note: Arc<Note<BTreeMap<NodeId, Mark>>>,
    marks: watch::Sender<BTreeMap<NodeId, Mark>>,
}

impl Witness {
    pub(crate) fn open(membership: Arc<Membership>, disk: Arc<dyn Disk>) -> Self {
        let note = Arc::new(Note::open(&*disk, "peers.mark".into()));
        Self { membership, disk, marks: watch::Sender::new(note.read().unwrap_or_default()), note }
    }

    /// Returns what was remembered of `node` before.
    pub(crate) fn answer(&self, node: NodeId, report: Option<Mark>) -> Option<Mark> {
        let remembered = self.marks.borrow().get(&node).copied();
        if let Some(mark) = report.filter(|&mark| Some(mark) != remembered) {
            let map = self.membership.store.map();
            // The two nodes may have different maps, so some more are kept than there should be.
            let near: Vec<_> = successors(&map, self.membership.me).rev().take(2 * WITNESSES).collect();
            self.marks.send_modify(|marks| {
                marks.retain(|other, _| near.contains(other));
                marks.insert(node, mark);
                // At once, so that it outlives a crash of the process. The sync comes later.
                self.note.write(marks);
            });
        }
        remembered
    }

    pub(crate) async fn keep_saving(&self) -> Infallible {
        let mut marks = self.marks.subscribe();
        loop {
            // It cannot fail while `self` holds the sender.
            let _ = marks.changed().await;
            self.save().await;
            sleep(SAVE_PERIOD).await;
        }
    }

    pub(crate) async fn save(&self) {
        let note = self.note.clone();
        self.disk.run(move || note.sync()).await;
    }
}

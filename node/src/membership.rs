//! The node's place in the cluster: it finds the fenced map, keeps up with it, and stops if the fenced map
//! says that this data folder is not the one that it knows under this name.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use casfs_net::{Clock, Transport};
use casfs_protocol::wire::{Answer, Call};
use casfs_protocol::{ClusterMap, Epoch, Fence, FencedMap, Moment, NodeId, Profile, Revision};
use futures::stream::{FuturesUnordered, StreamExt};
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::NodeError;
use crate::storage::store::Store;

const TIMEOUT: Duration = Duration::from_secs(2);
const FORMING_PAUSE: Duration = Duration::from_millis(50);
/// A node that no leader has called for this long asks around: it may have been removed.
const LEADER_SILENCE: Duration = Duration::from_secs(4);

pub(crate) struct Membership {
    pub(crate) me: NodeId,
    pub(crate) profile: Profile,
    /// Whether the profile's disk id only stands in for one that was lost. It is copied from the store, whose lock
    /// must not be taken by whoever is looking at a map.
    is_nameless: bool,
    pub(crate) store: Arc<Store>,
    pub(crate) transport: Arc<dyn Transport>,
    pub(crate) clock: Arc<dyn Clock>,
    /// Which leader last sent a heartbeat, and when.
    last_heartbeat: Mutex<Option<(NodeId, Moment)>>,
    /// Held while other nodes are asked for the fenced map, so that one question serves all who wait.
    asking: tokio::sync::Mutex<()>,
    /// Whether the witnesses have been asked, and know of nothing that this folder lacks.
    is_vouched_for: watch::Sender<bool>,
}

impl Membership {
    pub(crate) fn new(
        me: NodeId,
        profile: Profile,
        store: Arc<Store>,
        transport: Arc<dyn Transport>,
        clock: Arc<dyn Clock>,
    ) -> Result<Arc<Self>, NodeError> {
        transport.introduce_members(&store.map());
        let (last_heartbeat, asking, is_vouched_for) = Default::default();
        let membership = Self {
            me,
            profile,
            is_nameless: store.is_nameless(),
            store,
            transport,
            clock,
            last_heartbeat,
            asking,
            is_vouched_for,
        };
        membership.check(&membership.store.map()).map(|()| Arc::new(membership))
    }

    /// Whether the cluster knows this very data folder under this name.
    pub(crate) fn is_enrolled(&self) -> bool {
        self.is_enrolled_in(&self.store.map())
    }

    pub(crate) fn is_enrolled_in(&self, map: &ClusterMap) -> bool {
        map.profile(self.me).is_some_and(|known| known.disk_id == self.profile.disk_id || self.is_nameless)
    }

    pub(crate) fn is_only_voter(&self) -> bool {
        let map = self.store.map();
        map.voters().eq([self.me]) || map.members.len() == 1
    }

    pub(crate) fn vouch(&self) {
        self.is_vouched_for.send_replace(true);
    }

    pub(crate) fn withdraw_vouching(&self) {
        self.is_vouched_for.send_replace(false);
    }

    pub(crate) async fn await_vouching(&self) {
        // It cannot fail while `self` holds the sender.
        let _ = self.is_vouched_for.subscribe().wait_for(|is_vouched_for| *is_vouched_for).await;
    }

    /// Whether the cluster also knows of every loss of data here. Until it does, registers are not served.
    pub(crate) fn is_trusted(&self) -> bool {
        *self.is_vouched_for.borrow() && self.store.map().knows(self.me, &self.profile)
    }

    pub(crate) async fn await_trust(&self) {
        self.await_vouching().await;
        // It cannot fail while the store holds the sender.
        let _ = self.store.maps().wait_for(|map| map.knows(self.me, &self.profile)).await;
    }

    fn check(&self, map: &ClusterMap) -> Result<(), NodeError> {
        match map.profile(self.me) {
            Some(_) if !self.is_enrolled_in(map) => Err(NodeError::Wiped(self.me)),
            None if map.has_retired(self.me) => Err(NodeError::Retired(self.me)),
            _ => Ok(()),
        }
    }

    pub(crate) fn adopt(&self, fenced_map: FencedMap) {
        let current = self.store.map();
        if fenced_map.map.revision > current.revision {
            if !fenced_map.map.supersedes(&current) {
                return tracing::error!(
                    "ignoring a cluster map that does not fit the layout in this node's settings"
                );
            }
            self.transport.introduce_members(&fenced_map.map);
        }
        self.store.adopt(fenced_map);
    }

    pub(crate) fn note_heartbeat(&self, leader: NodeId) {
        *self.last_heartbeat.lock() = Some((leader, self.clock.now()));
    }

    /// Whether a leader has called lately.
    pub(crate) fn has_leader(&self) -> bool {
        self.last_heartbeat.lock().is_some_and(|(_, at)| self.clock.now().since(at) < LEADER_SILENCE)
    }

    /// The last known leader.
    pub(crate) fn leader(&self) -> Option<NodeId> {
        self.last_heartbeat.lock().map(|(leader, _)| leader)
    }

    /// Fetches the fenced map if the store's is older than this, and returns whether it is new enough now.
    /// Any node can supply it, since nodes have only committed ones.
    pub(crate) async fn catch_up(&self, epoch: Epoch, revision: Revision) -> bool {
        let is_there = || self.store.epoch() >= epoch && self.store.map().revision >= revision;
        if !is_there() {
            self.ask(self.store.map().voters().chain(self.leader()).collect(), &is_there).await;
        }
        is_there()
    }

    async fn ask(&self, nodes: Vec<NodeId>, is_enough: &(dyn Fn() -> bool + Sync)) {
        let ask = async {
            let _alone = self.asking.lock().await;
            let mut answers: FuturesUnordered<_> =
                nodes.into_iter().map(|node| self.transport.call(node, Call::FencedMap)).collect();
            while !is_enough()
                && let Some(answer) = answers.next().await
            {
                if let Ok(Answer::FencedMap(fenced_map, _)) = answer {
                    self.adopt(fenced_map);
                }
            }
        };
        let _ = tokio::time::timeout(TIMEOUT, ask).await;
    }

    /// Returns only when the node has to stop. Only the first nodes of a cluster `may_found` it.
    pub(crate) async fn watch(&self, may_found: bool) -> NodeError {
        let mut maps = self.store.maps();
        if self.store.map().revision == Revision::UNFORMED {
            tokio::select! {
                _ = maps.wait_for(|map| map.revision != Revision::UNFORMED) => {}
                () = self.form_cluster(may_found) => {}
            }
        }
        loop {
            let map = maps.borrow_and_update().clone();
            if let Err(error) = self.check(&map) {
                return error;
            }
            let is_heard = || self.has_leader();
            tokio::select! {
                biased;
                _ = maps.changed() => continue,
                () = self.clock.next_beat(LEADER_SILENCE / 4) => {}
            }
            if !is_heard() {
                self.ask(map.members.keys().copied().collect(), &is_heard).await;
            }
        }
    }

    /// A new data folder cannot tell whether it replaces a lost one. It is the first under its name only if no
    /// node has a map yet, so it has to hear from all of them.
    async fn form_cluster(&self, may_found: bool) {
        let unformed = self.store.map();
        let warned = std::sync::Once::new();
        let meet = async |node: NodeId| loop {
            if let Ok(Answer::FencedMap(fenced_map, profile)) =
                self.transport.call(node, Call::FencedMap).await
            {
                let ours = (unformed.layout, Revision::UNFORMED);
                let agrees = (fenced_map.map.layout, fenced_map.map.revision) == ours
                    && fenced_map.map.members.keys().eq(unformed.members.keys());
                if may_found && agrees {
                    return (node, profile);
                }
                if may_found && fenced_map.map.revision == Revision::UNFORMED {
                    warned.call_once(|| {
                        tracing::warn!(%node, "the cluster cannot form: that node has another layout, or other [nodes]")
                    });
                }
                self.adopt(fenced_map);
            }
            tokio::time::sleep(FORMING_PAUSE).await;
        };
        let others = unformed.members.keys().copied().filter(|&node| node != self.me);
        let mut profiles = BTreeMap::from_iter(futures::future::join_all(others.map(meet)).await);
        profiles.insert(self.me, self.profile.clone());
        if may_found && !self.is_nameless {
            self.adopt(FencedMap {
                map: (*unformed).clone().founded(profiles).into(),
                fence: Fence::default(),
            });
        }
    }
}

//! One client's peer queues to the nodes of one revision of the cluster map.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use casfs_protocol::register::{Client, Request, Slot, SlotSet};
use casfs_protocol::{Algorithm, BlockId, ClusterMap, Coding, NodeId, Shard};
use tokio::sync::mpsc;

use crate::Transport;
use crate::peer_queue::{
    BATCH_REQUESTS, Batch, CALL_BYTES, Delivery, LATE, Link, PeerQueue, Persistence, Sent,
};

/// New writes wait while a working node is this far behind, so that it is not left without its elements.
const PACE_BYTES: usize = 16 << 20;
const REQUEST_OVERHEAD_BYTES: usize = 64;

/// Writes wait for the node's disk, so reads travel apart from them.
struct PeerQueues {
    reads: Arc<PeerQueue>,
    writes: Arc<PeerQueue>,
}

pub(crate) struct Routes {
    pub(crate) map: Arc<ClusterMap>,
    link: Arc<Link>,
    queues: BTreeMap<NodeId, PeerQueues>,
    clients: BTreeMap<Coding, Arc<Client>>,
}

impl Routes {
    pub(crate) fn new(
        transport: &Arc<dyn Transport>,
        client: &Arc<Client>,
        map: Arc<ClusterMap>,
    ) -> Arc<Self> {
        transport.introduce_members(&map);
        let link = Arc::new(Link {
            transport: transport.clone(),
            client: client.clone(),
            revision: map.revision,
            closed: false.into(),
            drained: Default::default(),
        });
        let writes = if map.layout.algorithm() == Algorithm::Ccoas {
            Persistence::UntilDelivered
        } else {
            Persistence::WhileNodeIsUp
        };
        let queues = |node| PeerQueues {
            reads: PeerQueue::new(node, link.clone(), Persistence::None),
            writes: PeerQueue::new(node, link.clone(), writes),
        };
        let queues = map.members.keys().map(|&node| (node, queues(node))).collect();
        let clients = map.layouts().map(|(coding, layout)| (coding, client.with_layout(layout))).collect();
        Arc::new(Self { map, link, queues, clients })
    }

    /// The client in the layout that the block has now.
    pub(crate) fn client(&self, block: BlockId) -> &Arc<Client> {
        &self.clients[&Coding::of(self.map.stored(block))]
    }

    pub(crate) fn shards(&self, block: BlockId) -> &[Shard] {
        self.map.shards_of(self.map.stored(block))
    }

    /// The block's servers that are closed, or seem slow or down.
    pub(crate) fn to_avoid(&self, block: BlockId, for_writing: bool) -> SlotSet {
        let shards = (0..).map(Slot).zip(self.shards(block));
        let avoided =
            shards.filter(|(_, shard)| !shard.is_open() || self.queue(shard.node, for_writing).is_suspect());
        avoided.map(|(slot, _)| slot).collect()
    }

    /// Whether a quorum of the block's servers is open and answers reads promptly.
    pub(crate) fn has_quorum_for(&self, block: BlockId) -> bool {
        self.shards(block).len() - self.to_avoid(block, false).count() >= self.client(block).layout().quorum()
    }

    /// Whether a node of the block is full, and the others that work are no quorum.
    pub(crate) fn lacks_room_for(&self, block: BlockId) -> bool {
        let (shards, writes) = (self.shards(block), |shard: &Shard| &self.queues[&shard.node].writes);
        let working = shards.iter().filter(|shard| !writes(shard).has_failed()).count();
        working < self.client(block).layout().quorum() && shards.iter().any(|shard| writes(shard).is_full())
    }

    /// The nodes that the last call to did not reach.
    pub(crate) fn unreachable_nodes(&self) -> impl Iterator<Item = NodeId> {
        let failing = self
            .queues
            .iter()
            .filter(|(_, queues)| queues.reads.is_unreachable() || queues.writes.is_unreachable());
        failing.map(|(&node, _)| node)
    }

    fn queue(&self, node: NodeId, for_writing: bool) -> &Arc<PeerQueue> {
        if for_writing { &self.queues[&node].writes } else { &self.queues[&node].reads }
    }

    /// Hands requests to the peer queues, in as few batches as will hold them. A closed shard gets none.
    pub(crate) fn send(&self, requests: impl Iterator<Item = Sent>, inbox: &mpsc::Sender<Delivery>) {
        let mut open: BTreeMap<(NodeId, bool), Batch> = BTreeMap::new();
        let post = |(node, write): (NodeId, bool), batch| self.queue(node, write).push(batch);
        for (reply_to, block, request) in requests {
            debug_assert!(
                request.is_known_to(self.map.layout.algorithm()),
                "no node would serve this request"
            );
            let block = self.map.stored(block);
            let shard = self.map.shards_of(block)[reply_to.slot.index()];
            if !shard.is_open() {
                continue;
            }
            let key = (shard.node, request.is_write());
            let batch = open.entry(key).or_insert_with(|| Batch {
                requests: Vec::new(),
                bytes: 0,
                inbox: inbox.clone(),
            });
            batch.bytes += REQUEST_OVERHEAD_BYTES + self.element_bytes(block, &request);
            batch.requests.push((reply_to, block, request));
            if (batch.bytes >= CALL_BYTES || batch.requests.len() >= BATCH_REQUESTS)
                && let Some(full) = open.remove(&key)
            {
                post(key, full);
            }
        }
        open.into_iter().for_each(|(key, batch)| post(key, batch));
    }

    /// The most element bytes that a request and its reply carry.
    fn element_bytes(&self, stored: BlockId, request: &Request) -> usize {
        request.reply_bytes(self.clients[&Coding::of(stored)].layout())
            + request.element().map_or(0, |element| element.data.bytes().len())
    }

    pub(crate) async fn keep_pace(&self) {
        self.until_all(|queues| queues.writes.backlog_bytes() <= PACE_BYTES || queues.writes.is_suspect())
            .await;
    }

    pub(crate) async fn drain(&self) {
        self.until_all(|queues| queues.writes.backlog_bytes() == 0 || queues.writes.has_failed()).await;
    }

    pub(crate) async fn flush(&self) {
        self.until_all(|queues| queues.writes.backlog_bytes() + queues.reads.backlog_bytes() == 0).await;
    }

    async fn until_all(&self, ready: impl Fn(&PeerQueues) -> bool) {
        loop {
            let drained = self.link.drained.notified();
            if self.queues.values().all(&ready) {
                return;
            }
            // A node also becomes suspect by staying silent. Nothing signals that, so look again after a while.
            let _ = tokio::time::timeout(LATE, drained).await;
        }
    }
}

impl Drop for Routes {
    fn drop(&mut self) {
        self.link.closed.store(true, Ordering::Relaxed);
    }
}

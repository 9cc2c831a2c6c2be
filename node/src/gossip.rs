//! Tells the other servers of a register which tags are finalized here, in batches.
//!
//! Gossip only speeds things up, so what cannot be delivered is dropped.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use casfs_net::Transport;
use casfs_protocol::register::Request;
use casfs_protocol::wire::{Call, MAX_CALL_REQUESTS};
use casfs_protocol::{BlockId, ClusterMap, NodeId};
use tokio::sync::mpsc;
use tokio::task::JoinSet;

const BATCHING_DELAY: Duration = Duration::from_millis(200);
const MAX_QUEUED: usize = 32_768;

pub(crate) struct Gossip {
    map: Arc<ClusterMap>,
    peers: BTreeMap<NodeId, mpsc::Sender<(BlockId, Request)>>,
    _senders: JoinSet<()>,
}

impl Gossip {
    pub(crate) fn start(me: NodeId, map: Arc<ClusterMap>, transport: &Arc<dyn Transport>) -> Self {
        let (mut peers, mut senders) = (BTreeMap::new(), JoinSet::new());
        for &peer in map.members.keys().filter(|&&peer| peer != me) {
            let (queue, queued) = mpsc::channel(MAX_QUEUED);
            peers.insert(peer, queue);
            senders.spawn(send_batches(transport.clone(), peer, queued));
        }
        Self { map, peers, _senders: senders }
    }

    pub(crate) fn spread(&self, block: BlockId, item: &Request) {
        for queue in self.map.nodes_of(block).iter().filter_map(|node| self.peers.get(node)) {
            let _ = queue.try_send((block, item.clone()));
        }
    }
}

async fn send_batches(
    transport: Arc<dyn Transport>,
    peer: NodeId,
    mut queued: mpsc::Receiver<(BlockId, Request)>,
) {
    while let Some(first) = queued.recv().await {
        if queued.len() < MAX_CALL_REQUESTS {
            tokio::time::sleep(BATCHING_DELAY).await;
        }
        let rest = std::iter::from_fn(|| queued.try_recv().ok());
        let requests = std::iter::once(first).chain(rest).take(MAX_CALL_REQUESTS).collect();
        if let Err(error) = transport.call(peer, Call::Upkeep { requests }).await {
            tracing::debug!(%peer, %error, "gossip was lost");
        }
    }
}

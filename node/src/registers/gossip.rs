//! Tells the other servers of a register which tags are finalized here, in batches.
//!
//! Gossip only speeds things up, so what cannot be delivered is dropped. Repair makes up for it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use casfs_net::Transport;
use casfs_protocol::register::Request;
use casfs_protocol::wire::{Call, MAX_CALL_REQUESTS};
use casfs_protocol::{BlockId, ClusterMap, NodeId};
use tokio::sync::mpsc;

const BATCHING_DELAY: Duration = Duration::from_millis(500);
const MAX_QUEUED: usize = 32_768;

pub(crate) struct Gossip {
    me: NodeId,
    transport: Arc<dyn Transport>,
    peers: BTreeMap<NodeId, mpsc::Sender<(BlockId, Request)>>,
}

impl Gossip {
    pub(crate) fn new(me: NodeId, transport: Arc<dyn Transport>) -> Self {
        Self { me, transport, peers: BTreeMap::new() }
    }

    pub(crate) fn spread(&mut self, map: &ClusterMap, block: BlockId, item: &Request) {
        if self.peers.len() > map.members.len() {
            self.peers.retain(|peer, _| map.members.contains_key(peer));
        }
        for peer in map.shards_of(block).iter().map(|shard| shard.node).filter(|&node| node != self.me) {
            let queue = self.peers.entry(peer).or_insert_with(|| {
                let (queue, queued) = mpsc::channel(MAX_QUEUED);
                tokio::spawn(send_batches(self.transport.clone(), peer, queued));
                queue
            });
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

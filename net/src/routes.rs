//! One client's lanes to the nodes of one revision of the cluster map.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use casfs_protocol::register::{Client, Request, Slot, SlotSet};
use casfs_protocol::{Algorithm, BlockId, ClusterMap, NodeId};
use tokio::sync::mpsc;

use crate::Transport;
use crate::lane::{CALL_BYTES, Delivery, LATE, Lane, Link, PARCEL_REQUESTS, Parcel, Persistence, Sent};

/// New writes wait while a working node is this far behind, so that it is not left without its elements.
const PACE_BYTES: usize = 16 << 20;
const REQUEST_OVERHEAD_BYTES: usize = 64;

/// Writes wait for the node's disk, so reads travel apart from them.
struct Lanes {
    reads: Arc<Lane>,
    writes: Arc<Lane>,
}

pub(crate) struct Routes {
    pub(crate) map: Arc<ClusterMap>,
    link: Arc<Link>,
    lanes: BTreeMap<NodeId, Lanes>,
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
        let lanes = |node| Lanes {
            reads: Lane::new(node, link.clone(), Persistence::None),
            writes: Lane::new(node, link.clone(), writes),
        };
        let lanes = map.members.keys().map(|&node| (node, lanes(node))).collect();
        Arc::new(Self { map, link, lanes })
    }

    /// The block's servers that are closed, or seem slow or down.
    pub(crate) fn to_avoid(&self, block: BlockId, for_writing: bool) -> SlotSet {
        let shards = (0..).map(Slot).zip(self.map.shards_of(block));
        let avoided =
            shards.filter(|(_, shard)| !shard.is_open() || self.lane(shard.node, for_writing).is_suspect());
        avoided.map(|(slot, _)| slot).collect()
    }

    fn lane(&self, node: NodeId, for_writing: bool) -> &Arc<Lane> {
        if for_writing { &self.lanes[&node].writes } else { &self.lanes[&node].reads }
    }

    /// Hands requests to the lanes, in as few parcels as will hold them. A closed shard gets none.
    pub(crate) fn send(&self, requests: impl Iterator<Item = Sent>, inbox: &mpsc::Sender<Delivery>) {
        let mut open: BTreeMap<(NodeId, bool), Parcel> = BTreeMap::new();
        let post = |(node, write): (NodeId, bool), parcel| self.lane(node, write).push(parcel);
        for (ticket, block, request) in requests {
            debug_assert!(
                request.is_known_to(self.map.layout.algorithm()),
                "no node would serve this request"
            );
            let shard = self.map.shards_of(block)[ticket.slot.index()];
            if !shard.is_open() {
                continue;
            }
            let lane = (shard.node, request.is_write());
            let parcel = open.entry(lane).or_insert_with(|| Parcel {
                requests: Vec::new(),
                bytes: 0,
                inbox: inbox.clone(),
            });
            parcel.bytes += REQUEST_OVERHEAD_BYTES + self.element_bytes(&request);
            parcel.requests.push((ticket, block, request));
            if (parcel.bytes >= CALL_BYTES || parcel.requests.len() >= PARCEL_REQUESTS)
                && let Some(full) = open.remove(&lane)
            {
                post(lane, full);
            }
        }
        open.into_iter().for_each(|(lane, parcel)| post(lane, parcel));
    }

    /// The most element bytes that a request and its reply carry.
    fn element_bytes(&self, request: &Request) -> usize {
        request.reply_bytes(&self.map.layout)
            + request.element().map_or(0, |element| element.data.bytes().len())
    }

    pub(crate) async fn keep_pace(&self) {
        self.until_all(|lanes| lanes.writes.backlog_bytes() <= PACE_BYTES || lanes.writes.is_suspect()).await;
    }

    pub(crate) async fn drain(&self) {
        self.until_all(|lanes| lanes.writes.backlog_bytes() == 0 || lanes.writes.has_failed()).await;
    }

    pub(crate) async fn flush(&self) {
        self.until_all(|lanes| lanes.writes.backlog_bytes() + lanes.reads.backlog_bytes() == 0).await;
    }

    async fn until_all(&self, ready: impl Fn(&Lanes) -> bool) {
        loop {
            let drained = self.link.drained.notified();
            if self.lanes.values().all(&ready) {
                return;
            }
            // A node turns suspect by silence, which nothing announces.
            let _ = tokio::time::timeout(LATE, drained).await;
        }
    }
}

impl Drop for Routes {
    fn drop(&mut self) {
        self.link.closed.store(true, Ordering::Relaxed);
    }
}

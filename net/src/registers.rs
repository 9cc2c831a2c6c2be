//! Runs register operations over the network, many at a time.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use casfs_codec::CodeError;
use casfs_protocol::register::{
    Client, Operation, Outcome, Outgoing, ReadHints, Reply, Request, Shortcuts, Slot, Span, Tag,
};
use casfs_protocol::{Algorithm, BlockId, ClientId, ClusterMap, Epoch, NodeId};
use tokio::sync::mpsc;

use crate::Transport;
use crate::lane::{
    CALL_BYTES, Delivery, LATE, Lane, Link, PARCEL_REQUESTS, Parcel, Persistence, Sent, Ticket,
};

/// New writes wait while a working node is this far behind, so that it is not left without its elements.
const PACE_BYTES: usize = 16 << 20;
/// A node that is merely slow is given this long at the end.
const DRAIN_PATIENCE: Duration = Duration::from_secs(10);
const REQUEST_OVERHEAD_BYTES: usize = 64;
const INBOX_DELIVERIES: usize = 64;

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("the nodes have fenced this client off")]
pub struct Fenced;

/// What to do with one register. `known` lets the query be skipped; see [`ReadHints`].
#[derive(Debug, Clone)]
pub enum Task {
    Read { known: Option<Tag>, part: Option<Span> },
    Write { value: Bytes, known: Option<Tag> },
}

/// Writes wait for the node's disk, so reads travel apart from them.
struct Lanes {
    reads: Arc<Lane>,
    writes: Arc<Lane>,
}

/// One client's access to all registers.
pub struct Registers {
    map: ClusterMap,
    link: Arc<Link>,
    lanes: BTreeMap<NodeId, Lanes>,
}

impl Registers {
    /// `map` must be sound.
    pub fn new(
        transport: Arc<dyn Transport>,
        map: ClusterMap,
        client: ClientId,
        shortcuts: Shortcuts,
    ) -> Result<Self, CodeError> {
        let client = Client::new(client, map.layout, shortcuts)?;
        let link = Arc::new(Link { transport, client, closed: false.into(), drained: Default::default() });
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
        Ok(Self { map, link, lanes })
    }

    pub fn map(&self) -> &ClusterMap {
        &self.map
    }

    /// Later requests are answered only by nodes that have caught up with `epoch`.
    pub fn enter_epoch(&self, epoch: Epoch) {
        self.link.client.enter_epoch(epoch);
    }

    /// Runs the tasks side by side, and returns their outcomes in order. Without a quorum, it waits.
    pub async fn run(&self, tasks: Vec<(BlockId, Task)>) -> Result<Vec<Outcome>, Fenced> {
        if tasks.iter().any(|(_, task)| matches!(task, Task::Write { .. })) {
            self.until_all_lanes(|lanes| {
                lanes.writes.backlog_bytes() <= PACE_BYTES || lanes.writes.is_suspect()
            })
            .await;
        }
        self.drive(tasks.into_iter().map(|(block, task)| (block, self.start(block, task))).collect()).await
    }

    /// Queries many blocks at once. Returns the tags that later reads can be given as known.
    pub async fn probe(&self, blocks: Vec<BlockId>) -> Result<Vec<(BlockId, Tag)>, Fenced> {
        let probes = blocks.iter().map_while(|&block| Some((block, self.link.client.probe()?))).collect();
        let outcomes = blocks.into_iter().zip(self.drive(probes).await?);
        Ok(outcomes
            .filter_map(
                |(block, outcome)| {
                    if let Outcome::Probed(tag) = outcome { Some((block, tag?)) } else { None }
                },
            )
            .collect())
    }

    async fn drive(&self, mut operations: Vec<(BlockId, Operation)>) -> Result<Vec<Outcome>, Fenced> {
        let mut again = Vec::new();
        let mut outcomes = vec![None; operations.len()];
        let mut unfinished = operations.len();
        let (inbox, mut deliveries) = mpsc::channel(INBOX_DELIVERIES);
        while unfinished > 0 {
            let fresh = operations.iter_mut().enumerate().flat_map(|(operation, (block, machine))| {
                let block = *block;
                machine.outgoing().into_iter().map(move |Outgoing { to, round, request }| {
                    (Ticket { operation, slot: to, round }, block, request)
                })
            });
            self.send(fresh.chain(again.drain(..)), &inbox);
            match tokio::time::timeout(LATE, deliveries.recv()).await {
                Ok(Some(Delivery::Replies(replies))) => {
                    for (sent @ (Ticket { operation, slot, round }, ..), reply) in replies {
                        let machine = &mut operations[operation].1;
                        if reply == Reply::Waiting && machine.awaits(slot, round) {
                            machine.on_late();
                            again.push(sent);
                        } else if let Some(outcome) = machine.on_reply(slot, round, reply) {
                            outcomes[operation] = Some(outcome);
                            unfinished -= 1;
                        }
                    }
                }
                Ok(Some(Delivery::Fenced)) => return Err(Fenced),
                _ => operations.iter_mut().for_each(|(_, operation)| operation.on_late()),
            }
        }
        Ok(outcomes.into_iter().flatten().collect())
    }

    /// Waits until finished writes have also reached the working nodes outside their quorums.
    pub async fn drain(&self) {
        let drained =
            self.until_all_lanes(|lanes| lanes.writes.backlog_bytes() == 0 || lanes.writes.has_failed());
        let _ = tokio::time::timeout(DRAIN_PATIENCE, drained).await;
    }

    /// Waits until every request has been answered, however long a node takes.
    pub async fn flush(&self) {
        self.until_all_lanes(|lanes| lanes.writes.backlog_bytes() + lanes.reads.backlog_bytes() == 0).await;
    }

    async fn until_all_lanes(&self, ready: impl Fn(&Lanes) -> bool) {
        loop {
            let drained = self.link.drained.notified();
            if self.lanes.values().all(&ready) {
                return;
            }
            // A node turns suspect by silence, which nothing announces.
            let _ = tokio::time::timeout(LATE, drained).await;
        }
    }

    fn start(&self, block: BlockId, task: Task) -> Operation {
        match task {
            Task::Write { value, known } => self.link.client.write(value, known),
            Task::Read { known, part } => {
                let slots = self.map.nodes_of(block).iter().zip(0..);
                let suspects = slots.filter(|(node, _)| self.lanes[node].reads.is_suspect());
                self.link.client.read(ReadHints {
                    known,
                    part,
                    avoid: suspects.map(|(_, slot)| Slot(slot)).collect(),
                })
            }
        }
    }

    /// Hands requests to the lanes, in as few parcels as will hold them.
    fn send(&self, requests: impl Iterator<Item = Sent>, inbox: &mpsc::Sender<Delivery>) {
        let mut open: BTreeMap<(NodeId, bool), Parcel> = BTreeMap::new();
        let post = |(node, write): (NodeId, bool), parcel| {
            let lanes = &self.lanes[&node];
            if write { &lanes.writes } else { &lanes.reads }.push(parcel);
        };
        for (ticket, block, request) in requests {
            let lane = (self.map.nodes_of(block)[ticket.slot.index()], request.is_write());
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
}

impl Drop for Registers {
    fn drop(&mut self) {
        self.link.closed.store(true, Ordering::Relaxed);
    }
}

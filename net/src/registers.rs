//! Runs register operations over the network, many at a time.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use casfs_codec::CodeError;
use casfs_protocol::register::{Client, Operation, Outcome, ReadHints, Request, Shortcuts, Slot, Span, Tag};
use casfs_protocol::{BlockId, ClientId, ClusterMap, Epoch, NodeId};
use tokio::sync::mpsc;

use crate::Transport;
use crate::lane::{CALL_BYTES, Delivery, LATE, Lane, Link, PARCEL_REQUESTS, Parcel, Ticket};

/// New writes wait while a working node is this far behind, so that it is not left without its elements.
const PACE_BYTES: usize = 16 << 20;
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
    Probe,
}

/// Writes wait for the node's disk, so reads travel apart from them.
struct Lanes {
    reads: Arc<Lane>,
    writes: Arc<Lane>,
}

/// One client's access to all registers.
pub struct Registers {
    client: Arc<Client>,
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
        let link = Arc::new(Link {
            transport,
            client,
            epoch: 0.into(),
            closed: false.into(),
            drained: Default::default(),
        });
        let lanes = |node| Lanes {
            reads: Lane::new(node, link.clone(), false),
            writes: Lane::new(node, link.clone(), true),
        };
        let lanes = map.members.keys().map(|&node| (node, lanes(node))).collect();
        Ok(Self { client: Client::new(client, map.layout, shortcuts)?, map, link, lanes })
    }

    pub fn map(&self) -> &ClusterMap {
        &self.map
    }

    /// Later requests are answered only by nodes that have caught up with `epoch`.
    pub fn enter_epoch(&self, epoch: Epoch) {
        self.link.epoch.fetch_max(epoch.0, Ordering::AcqRel);
    }

    /// Runs the tasks side by side, and returns their outcomes in order. Without a quorum, it waits.
    pub async fn run(&self, tasks: Vec<(BlockId, Task)>) -> Result<Vec<Outcome>, Fenced> {
        if tasks.iter().any(|(_, task)| matches!(task, Task::Write { .. })) {
            self.wait_for_backlogs(PACE_BYTES).await;
        }
        let mut operations: Vec<_> =
            tasks.into_iter().map(|(block, task)| (block, self.start(block, task))).collect();
        let mut outcomes = vec![None; operations.len()];
        let mut unfinished = operations.len();
        let (inbox, mut deliveries) = mpsc::channel(INBOX_DELIVERIES);
        while unfinished > 0 {
            self.send(&mut operations, &inbox);
            match tokio::time::timeout(LATE, deliveries.recv()).await {
                Ok(Some(Delivery::Replies(replies))) => {
                    for (Ticket { operation, slot, round }, reply) in replies {
                        if let Some(outcome) = operations[operation].1.on_reply(slot, round, reply) {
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
        self.wait_for_backlogs(0).await;
    }

    async fn wait_for_backlogs(&self, most_bytes: usize) {
        loop {
            let drained = self.link.drained.notified();
            if self
                .lanes
                .values()
                .all(|lanes| lanes.writes.backlog_bytes() <= most_bytes || lanes.writes.is_suspect())
            {
                return;
            }
            // A node turns suspect by silence, which nothing announces.
            let _ = tokio::time::timeout(LATE, drained).await;
        }
    }

    fn start(&self, block: BlockId, task: Task) -> Operation {
        match task {
            Task::Write { value, known } => self.client.write(value, known),
            Task::Probe => self.client.probe(),
            Task::Read { known, part } => {
                let slots = self.map.nodes_of(block).iter().zip(0..);
                let suspects = slots.filter(|(node, _)| self.lanes[node].reads.is_suspect());
                self.client.read(ReadHints {
                    known,
                    part,
                    avoid: suspects.map(|(_, slot)| Slot(slot)).collect(),
                })
            }
        }
    }

    /// Hands what the operations want sent to the lanes, in as few parcels as will hold it.
    fn send(&self, operations: &mut [(BlockId, Operation)], inbox: &mpsc::Sender<Delivery>) {
        let mut open: BTreeMap<(NodeId, bool), Parcel> = BTreeMap::new();
        let post = |(node, write): (NodeId, bool), parcel| {
            let lanes = &self.lanes[&node];
            if write { &lanes.writes } else { &lanes.reads }.push(parcel);
        };
        for (index, (block, operation)) in operations.iter_mut().enumerate() {
            for outgoing in operation.outgoing() {
                let lane = (self.map.nodes_of(*block)[outgoing.to.index()], outgoing.request.is_write());
                let parcel = open.entry(lane).or_insert_with(|| Parcel {
                    requests: Vec::new(),
                    bytes: 0,
                    inbox: inbox.clone(),
                });
                parcel.bytes += REQUEST_OVERHEAD_BYTES + self.element_bytes(&outgoing.request);
                let ticket = Ticket { operation: index, slot: outgoing.to, round: outgoing.round };
                parcel.requests.push((ticket, *block, outgoing.request));
                if (parcel.bytes >= CALL_BYTES || parcel.requests.len() >= PARCEL_REQUESTS)
                    && let Some(full) = open.remove(&lane)
                {
                    post(lane, full);
                }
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

//! The queue of register requests to one node.
//!
//! What queues while calls are in flight becomes the next call, so batches grow with the load and an
//! idle lane adds no delay. A failed call is sent again for as long as its operations need it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use casfs_protocol::register::{Client, Reply, Request, Round, Slot};
use casfs_protocol::wire::{Answer, Call, MAX_CALL_REQUESTS};
use casfs_protocol::{BlockId, ClusterMap, NodeId, Revision};
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc};
use tokio::time::Instant;

use crate::Transport;

/// A node that owes an answer for this long is avoided.
pub(crate) const LATE: Duration = Duration::from_millis(250);
/// A call, and so a parcel, is filled up to this.
pub(crate) const CALL_BYTES: usize = 1 << 20;
pub(crate) const PARCEL_REQUESTS: usize = MAX_CALL_REQUESTS / 4;
const CALLS_IN_FLIGHT: usize = 4;
/// Beyond this, requests whose operations have finished without this node are dropped.
const MAX_BACKLOG_BYTES: usize = 32 << 20;
const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// What all lanes of one client share.
pub(crate) struct Link {
    pub(crate) transport: Arc<dyn Transport>,
    pub(crate) client: Arc<Client>,
    pub(crate) revision: Revision,
    pub(crate) closed: AtomicBool,
    /// Told whenever a backlog shrinks.
    pub(crate) drained: Notify,
}

/// Says which server a reply is from, and which phase of which operation needs it, if any does.
#[derive(Clone, Copy)]
pub(crate) struct Ticket {
    pub(crate) slot: Slot,
    pub(crate) awaited_by: Option<(usize, Round)>,
}

pub(crate) type Sent = (Ticket, BlockId, Request);

#[derive(Clone)]
pub(crate) enum Delivery {
    Replies(Vec<(Sent, Reply)>),
    /// These two are hints; the lane goes on trying.
    Unreachable,
    Full(NodeId),
    Fenced,
    Outdated(Arc<ClusterMap>),
}

/// Requests from one caller to one node.
pub(crate) struct Parcel {
    pub(crate) requests: Vec<Sent>,
    /// The bytes of the requests and of their expected replies.
    pub(crate) bytes: usize,
    pub(crate) inbox: mpsc::Sender<Delivery>,
}

#[derive(Default)]
struct Queue {
    parcels: VecDeque<Parcel>,
    /// Queued and in flight.
    backlog_bytes: usize,
    workers: usize,
    /// Since when the node has had calls and answered none.
    silent_since: Option<Instant>,
    failed: bool,
}

impl Queue {
    fn is_suspect(&self) -> bool {
        self.failed || self.silent_since.is_some_and(|since| since.elapsed() > LATE)
    }

    fn drop_unawaited(&mut self) {
        self.parcels.retain(|parcel| {
            let awaited = !parcel.inbox.is_closed();
            self.backlog_bytes -= if awaited { 0 } else { parcel.bytes };
            awaited
        });
    }

    fn next_call(&mut self) -> Vec<Parcel> {
        let (mut call, mut bytes, mut requests) = (Vec::new(), 0, 0);
        while bytes < CALL_BYTES
            && requests + PARCEL_REQUESTS <= MAX_CALL_REQUESTS
            && let Some(parcel) = self.parcels.pop_front()
        {
            bytes += parcel.bytes;
            requests += parcel.requests.len();
            call.push(parcel);
        }
        call
    }
}

/// How long a request is still worth sending once its operation has finished without it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Persistence {
    None,
    WhileNodeIsUp,
    /// As long as the backlog has room: a CCOAS reader may need this very element.
    UntilDelivered,
}

pub(crate) struct Lane {
    node: NodeId,
    link: Arc<Link>,
    persistence: Persistence,
    queue: Mutex<Queue>,
}

impl Lane {
    pub(crate) fn new(node: NodeId, link: Arc<Link>, persistence: Persistence) -> Arc<Self> {
        Arc::new(Self { node, link, persistence, queue: Mutex::default() })
    }

    pub(crate) fn push(self: &Arc<Self>, parcel: Parcel) {
        let mut queue = self.queue.lock();
        if queue.backlog_bytes > MAX_BACKLOG_BYTES
            || (self.persistence == Persistence::None && queue.is_suspect())
        {
            queue.drop_unawaited();
        }
        queue.backlog_bytes += parcel.bytes;
        queue.parcels.push_back(parcel);
        if queue.workers < if queue.failed { 1 } else { CALLS_IN_FLIGHT } {
            queue.workers += 1;
            queue.silent_since.get_or_insert_with(Instant::now);
            tokio::spawn(self.clone().work());
        }
    }

    /// Whether the node seems slow or down.
    pub(crate) fn is_suspect(&self) -> bool {
        self.queue.lock().is_suspect()
    }

    /// Whether the last call to the node failed.
    pub(crate) fn has_failed(&self) -> bool {
        self.queue.lock().failed
    }

    pub(crate) fn backlog_bytes(&self) -> usize {
        self.queue.lock().backlog_bytes
    }

    async fn work(self: Arc<Self>) {
        while let Some(parcels) = self.take_work() {
            let requests = parcels.iter().flat_map(|parcel| &parcel.requests);
            let requests: Vec<_> = requests.map(|(_, block, request)| (*block, request.clone())).collect();
            let count = requests.len();
            let Link { transport, client, revision, .. } = &*self.link;
            let call =
                Call::Registers { client: client.id(), epoch: client.epoch(), revision: *revision, requests };
            match transport.call(self.node, call).await {
                Ok(Answer::Replies(replies)) if replies.len() == count => {
                    self.deliver(parcels, Ok(replies)).await
                }
                Ok(Answer::Fenced) => self.deliver(parcels, Err(Delivery::Fenced)).await,
                Ok(Answer::Outdated(map)) if map.revision > *revision => {
                    self.deliver(parcels, Err(Delivery::Outdated(map))).await
                }
                other => {
                    let hint = if other == Ok(Answer::Full) {
                        Delivery::Full(self.node)
                    } else {
                        Delivery::Unreachable
                    };
                    tracing::debug!(node = %self.node, error = ?other.err(), "a call failed");
                    self.requeue(parcels, &hint);
                    tokio::time::sleep(RETRY_PAUSE).await;
                }
            }
        }
    }

    /// After a failure the last worker goes on with empty calls, to notice when the node is back.
    fn take_work(&self) -> Option<Vec<Parcel>> {
        let mut queue = self.queue.lock();
        let parcels = queue.next_call();
        let probing = queue.failed && queue.workers == 1 && !self.link.closed.load(Ordering::Relaxed);
        if parcels.is_empty() && !probing {
            queue.workers -= 1;
            if queue.workers == 0 {
                queue.silent_since = None;
            }
            return None;
        }
        Some(parcels)
    }

    /// Hands each caller its replies, or else the refusal.
    async fn deliver(&self, parcels: Vec<Parcel>, replies: Result<Vec<Reply>, Delivery>) {
        {
            let mut queue = self.queue.lock();
            queue.backlog_bytes -= parcels.iter().map(|parcel| parcel.bytes).sum::<usize>();
            queue.silent_since = Some(Instant::now());
            queue.failed = false;
        }
        self.link.drained.notify_waiters();
        let mut replies = replies.map(Vec::into_iter);
        for Parcel { requests, inbox, .. } in parcels {
            let delivery = match &mut replies {
                Ok(all) => Delivery::Replies(requests.into_iter().zip(all).collect()),
                Err(refusal) => refusal.clone(),
            };
            // The operations may have finished without this node.
            let _ = inbox.send(delivery).await;
        }
    }

    fn requeue(&self, parcels: Vec<Parcel>, hint: &Delivery) {
        let mut queue = self.queue.lock();
        queue.failed = true;
        for parcel in parcels.into_iter().rev() {
            let _ = parcel.inbox.try_send(hint.clone());
            queue.parcels.push_front(parcel);
        }
        if self.persistence != Persistence::UntilDelivered || self.link.closed.load(Ordering::Relaxed) {
            queue.drop_unawaited();
        }
    }
}

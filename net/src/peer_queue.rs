//! The queue of register requests to one node.
//!
//! What queues while calls are in flight becomes the next call, so calls grow with the load and an
//! idle queue adds no delay. A failed call is sent again for as long as its operations need it.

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

use crate::{NetError, Transport};

/// A node that owes an answer for this long is avoided.
pub(crate) const LATE: Duration = Duration::from_millis(250);
/// A call or a batch takes no more once it has this many bytes.
pub(crate) const CALL_BYTES: usize = 1 << 20;
pub(crate) const BATCH_REQUESTS: usize = MAX_CALL_REQUESTS / 4;
const CALLS_IN_FLIGHT: usize = 4;
/// Beyond this, requests whose operations have finished without this node are dropped.
const MAX_BACKLOG_BYTES: usize = 32 << 20;
const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// What all peer queues of one client share.
pub(crate) struct Link {
    pub(crate) transport: Arc<dyn Transport>,
    pub(crate) client: Arc<Client>,
    pub(crate) revision: Revision,
    pub(crate) closed: AtomicBool,
    /// Notified whenever a backlog shrinks.
    pub(crate) drained: Notify,
}

/// Says which server a reply is from, and which phase of which operation needs it, if any does.
#[derive(Clone, Copy)]
pub(crate) struct ReplyTo {
    pub(crate) slot: Slot,
    pub(crate) awaited_by: Option<(usize, Round)>,
}

pub(crate) type Sent = (ReplyTo, BlockId, Request);

#[derive(Clone)]
pub(crate) enum Delivery {
    Replies(Vec<(Sent, Reply)>),
    /// This and `Full` are only hints: the peer queue goes on trying.
    Unreachable,
    Full,
    Fenced,
    Outdated(Arc<ClusterMap>),
}

/// Requests from one caller to one node.
pub(crate) struct Batch {
    pub(crate) requests: Vec<Sent>,
    /// The bytes of the requests and of their expected replies.
    pub(crate) bytes: usize,
    pub(crate) inbox: mpsc::Sender<Delivery>,
}

#[derive(Default)]
struct State {
    batches: VecDeque<Batch>,
    /// Queued and in flight.
    backlog_bytes: usize,
    workers: usize,
    /// Since when the node has had calls and answered none.
    silent_since: Option<Instant>,
    failed: bool,
    /// Whether the last call found no way to the node, or no key in common, as opposed to being turned down.
    is_unreachable: bool,
    /// Whether the last call was turned down for lack of room.
    is_full: bool,
}

impl State {
    fn is_suspect(&self) -> bool {
        self.failed || self.silent_since.is_some_and(|since| since.elapsed() > LATE)
    }

    fn drop_unawaited(&mut self) {
        self.batches.retain(|batch| {
            let awaited = !batch.inbox.is_closed();
            self.backlog_bytes -= if awaited { 0 } else { batch.bytes };
            awaited
        });
    }

    fn next_call(&mut self) -> Vec<Batch> {
        let (mut call, mut bytes, mut requests) = (Vec::new(), 0, 0);
        while bytes < CALL_BYTES
            && requests + BATCH_REQUESTS <= MAX_CALL_REQUESTS
            && let Some(batch) = self.batches.pop_front()
        {
            bytes += batch.bytes;
            requests += batch.requests.len();
            call.push(batch);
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

pub(crate) struct PeerQueue {
    node: NodeId,
    link: Arc<Link>,
    persistence: Persistence,
    state: Mutex<State>,
}

impl PeerQueue {
    pub(crate) fn new(node: NodeId, link: Arc<Link>, persistence: Persistence) -> Arc<Self> {
        Arc::new(Self { node, link, persistence, state: Mutex::default() })
    }

    pub(crate) fn push(self: &Arc<Self>, batch: Batch) {
        let mut state = self.state.lock();
        if state.backlog_bytes > MAX_BACKLOG_BYTES
            || (self.persistence == Persistence::None && state.is_suspect())
        {
            state.drop_unawaited();
        }
        state.backlog_bytes += batch.bytes;
        state.batches.push_back(batch);
        if state.workers < if state.failed { 1 } else { CALLS_IN_FLIGHT } {
            state.workers += 1;
            state.silent_since.get_or_insert_with(Instant::now);
            tokio::spawn(self.clone().work());
        }
    }

    /// Whether the node seems slow or down.
    pub(crate) fn is_suspect(&self) -> bool {
        self.state.lock().is_suspect()
    }

    /// Whether the last call to the node failed.
    pub(crate) fn has_failed(&self) -> bool {
        self.state.lock().failed
    }

    pub(crate) fn is_unreachable(&self) -> bool {
        self.state.lock().is_unreachable
    }

    pub(crate) fn is_full(&self) -> bool {
        self.state.lock().is_full
    }

    pub(crate) fn backlog_bytes(&self) -> usize {
        self.state.lock().backlog_bytes
    }

    async fn work(self: Arc<Self>) {
        while let Some(batches) = self.take_work() {
            let requests = batches.iter().flat_map(|batch| &batch.requests);
            let requests: Vec<_> = requests.map(|(_, block, request)| (*block, request.clone())).collect();
            let count = requests.len();
            let Link { transport, client, revision, .. } = &*self.link;
            let call =
                Call::Registers { client: client.id(), epoch: client.epoch(), revision: *revision, requests };
            match transport.call(self.node, call).await {
                Ok(Answer::Replies(replies)) if replies.len() == count => {
                    self.deliver(batches, Ok(replies)).await
                }
                Ok(Answer::Fenced) => self.deliver(batches, Err(Delivery::Fenced)).await,
                Ok(Answer::Outdated(map)) if map.revision > *revision => {
                    self.deliver(batches, Err(Delivery::Outdated(map))).await
                }
                other => {
                    {
                        let mut state = self.state.lock();
                        state.is_unreachable =
                            matches!(other, Err(NetError::Unreachable(_) | NetError::WrongKey));
                        state.is_full = other == Ok(Answer::Full);
                    }
                    let hint = if other == Ok(Answer::Full) { Delivery::Full } else { Delivery::Unreachable };
                    tracing::debug!(node = %self.node, error = ?other.err(), "a call failed");
                    self.requeue(batches, &hint);
                    tokio::time::sleep(RETRY_PAUSE).await;
                }
            }
        }
    }

    /// After a failure the last worker goes on with empty calls, to notice when the node is back.
    fn take_work(&self) -> Option<Vec<Batch>> {
        let mut state = self.state.lock();
        let batches = state.next_call();
        let probing = state.failed && state.workers == 1 && !self.link.closed.load(Ordering::Relaxed);
        if batches.is_empty() && !probing {
            state.workers -= 1;
            if state.workers == 0 {
                state.silent_since = None;
            }
            return None;
        }
        Some(batches)
    }

    /// Hands each caller its replies, or else the refusal.
    async fn deliver(&self, batches: Vec<Batch>, replies: Result<Vec<Reply>, Delivery>) {
        {
            let mut state = self.state.lock();
            state.backlog_bytes -= batches.iter().map(|batch| batch.bytes).sum::<usize>();
            state.silent_since = Some(Instant::now());
            (state.failed, state.is_unreachable, state.is_full) = (false, false, false);
        }
        self.link.drained.notify_waiters();
        let mut replies = replies.map(Vec::into_iter);
        for Batch { requests, inbox, .. } in batches {
            let delivery = match &mut replies {
                Ok(all) => Delivery::Replies(requests.into_iter().zip(all).collect()),
                Err(refusal) => refusal.clone(),
            };
            // The operations may have finished without this node.
            let _ = inbox.send(delivery).await;
        }
    }

    fn requeue(&self, batches: Vec<Batch>, hint: &Delivery) {
        let mut state = self.state.lock();
        state.failed = true;
        for batch in batches.into_iter().rev() {
            let _ = batch.inbox.try_send(hint.clone());
            state.batches.push_front(batch);
        }
        if self.persistence != Persistence::UntilDelivered || self.link.closed.load(Ordering::Relaxed) {
            state.drop_unawaited();
        }
    }
}

//! The node as a server of registers: it checks a call, has the store serve it, and gossips.

mod gossip;
mod waiting;

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use casfs_protocol::register::{Element, Reply, Request, TrimTracker};
use casfs_protocol::wire::{Answer, MAX_CALL_BYTES, MAX_CALL_REQUESTS, Pulse, Traffic};
use casfs_protocol::{Algorithm, BackfillTask, BlockId, ClientId, Coding, Epoch, NodeId, Revision};
use parking_lot::Mutex;

use crate::NodeError;

use self::gossip::Gossip;
use self::waiting::WaitingRoom;
use crate::membership::Membership;
use crate::storage::store::{Handled, Refusal, Requester, Store};

const TRIM_PERIOD: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, Copy)]
pub(crate) enum Caller {
    Client { client: ClientId, epoch: Epoch, revision: Revision },
    Node(NodeId),
    Recoder(BackfillTask),
}

pub(crate) struct RegisterService {
    membership: Arc<Membership>,
    algorithm: Algorithm,
    store: Arc<Store>,
    gossip: Mutex<Gossip>,
    trim_tracker: Mutex<TrimTracker>,
    waiting: WaitingRoom,
    bytes_in: AtomicU64,
    bytes_out: AtomicU64,
    pulse: Mutex<Pulse>,
}

impl RegisterService {
    pub(crate) fn new(membership: Arc<Membership>) -> Self {
        Self {
            algorithm: membership.store.map().layout.algorithm(),
            store: membership.store.clone(),
            gossip: Mutex::new(Gossip::new(membership.me, membership.transport.clone())),
            membership,
            trim_tracker: Mutex::default(),
            waiting: WaitingRoom::default(),
            bytes_in: 0.into(),
            bytes_out: 0.into(),
            pulse: Mutex::default(),
        }
    }

    /// Returns `None`, which closes the stream without an answer, if the call is out of bounds, has a
    /// request of another algorithm, or cannot be answered yet.
    pub(crate) async fn serve(
        &self,
        caller: Caller,
        requests: &[(BlockId, Request)],
    ) -> Result<Option<Answer>, NodeError> {
        let began = self.membership.clock.now();
        let requester = match caller {
            Caller::Client { epoch, revision, .. } if !self.membership.catch_up(epoch, revision).await => {
                return Ok(None);
            }
            Caller::Recoder(task) if !self.membership.catch_up(Epoch(0), task.since).await => {
                return Ok(None);
            }
            _ if !self.membership.is_trusted() || !self.is_within_bounds(caller, requests) => {
                return Ok(None);
            }
            Caller::Recoder(task) => Requester::Recoder(task),
            Caller::Client { client, revision, .. } => Requester::Client(client, revision),
            Caller::Node(_) => Requester::Node,
        };
        let handled = match self.serve_or_hold(requester, requests).await? {
            Ok(handled) => handled,
            Err(Refusal::Fenced) => return Ok(Some(Answer::Fenced)),
            Err(Refusal::Outdated) => return Ok(Some(Answer::Outdated(self.store.map()))),
            Err(Refusal::Full) => return Ok(Some(Answer::Full)),
            Err(Refusal::UnknownRequest(at)) => {
                let (request, algorithm) = (requests[at].1.map(|_| ()), self.algorithm.name());
                tracing::warn!(
                    ?caller,
                    ?request,
                    "refusing a call with a request that is not part of {algorithm}"
                );
                return Ok(None);
            }
        };

        let (now, map) = (self.membership.clock.now(), self.store.map());
        let (mut trim_tracker, mut gossip) = (self.trim_tracker.lock(), self.gossip.lock());
        let size = |element: Option<&Element>| element.map_or(0, |element| element.data.bytes().len() as u64);
        let bytes_in: u64 = requests.iter().map(|(_, request)| size(request.element())).sum();
        let bytes_out: u64 = handled.iter().map(|handled| size(handled.reply.element())).sum();
        self.bytes_in.fetch_add(bytes_in, Relaxed);
        self.bytes_out.fetch_add(bytes_out, Relaxed);
        if matches!(caller, Caller::Client { .. }) && bytes_in + bytes_out > 0 {
            let Pulse { reads, writes } = &mut *self.pulse.lock();
            let work = if bytes_in > 0 { writes } else { reads };
            work.calls += 1;
            work.element_bytes += bytes_in + bytes_out;
            work.nanos = work.nanos.saturating_add(now.since(began).as_nanos() as u64);
        }
        for ((block, request), handled) in requests.iter().zip(&handled) {
            let held_by = match (caller, request, handled.gossip) {
                (Caller::Node(peer), &Request::Gossip { tag, held }, _) => held.then_some((peer, tag)),
                (_, _, Some((tag, held))) => {
                    gossip.spread(&map, *block, &Request::Gossip { tag, held });
                    held.then_some((self.membership.me, tag))
                }
                _ => None,
            };
            if let Some((holder, tag)) =
                held_by.filter(|_| handled.has_older && self.algorithm == Algorithm::Casgc)
            {
                trim_tracker.note(*block, tag, holder, now);
            }
        }
        Ok(Some(Answer::Replies(handled.into_iter().map(|handled| handled.reply).collect())))
    }

    /// Under CCOAS, holds the call for a while if an element that it asks for is yet to arrive.
    async fn serve_or_hold(
        &self,
        requester: Requester,
        requests: &[(BlockId, Request)],
    ) -> Result<Result<Vec<Handled>, Refusal>, NodeError> {
        if self.algorithm != Algorithm::Ccoas {
            return self.store.serve(requester, requests).await;
        }
        let registration = self.waiting.register(requests);
        loop {
            let handled = self.store.serve(requester, requests).await?;
            self.waiting.announce(requests);
            if !handled.iter().flatten().any(|handled| handled.reply == Reply::Waiting)
                || !registration.wait().await
            {
                return Ok(handled);
            }
        }
    }

    /// The store refuses a coding that the map does not have, except to a node that fetches or deletes.
    fn is_within_bounds(&self, caller: Caller, requests: &[(BlockId, Request)]) -> bool {
        let (map, mut reply_bytes) = (self.store.map(), 0);
        for (block, request) in requests {
            reply_bytes += match map.layout_in(Coding::of(*block)) {
                Some(layout) if request.element().is_some_and(|element| !element.fits(&layout)) => {
                    return false;
                }
                Some(layout) => request.reply_bytes(&layout),
                None if matches!((caller, request), (Caller::Node(_), Request::Fetch { .. })) => {
                    map.layout.block_bytes() as usize
                }
                None => 0,
            };
        }
        requests.len() <= MAX_CALL_REQUESTS && reply_bytes <= MAX_CALL_BYTES
    }

    /// Drops the old versions of blocks that have gone idle.
    pub(crate) async fn trim_idle_blocks(&self) -> Result<Infallible, NodeError> {
        loop {
            self.membership.clock.next_beat(TRIM_PERIOD).await;
            let due = self.trim_tracker.lock().take_due(&self.store.map(), self.membership.clock.now());
            for blocks in due.chunks(MAX_CALL_REQUESTS) {
                let requests: Vec<_> =
                    blocks.iter().map(|&(block, tag)| (block, Request::Trim { tag })).collect();
                self.store.serve(Requester::Node, &requests).await?.ok();
            }
        }
    }

    pub(crate) fn pulse(&self) -> Pulse {
        *self.pulse.lock()
    }

    pub(crate) fn traffic(&self) -> Traffic {
        Traffic {
            element_bytes_in: self.bytes_in.load(Relaxed),
            element_bytes_out: self.bytes_out.load(Relaxed),
        }
    }
}

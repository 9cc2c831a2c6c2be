//! The node as a server of registers: it checks a call, has the store serve it, and gossips.

mod gossip;
mod waiting;

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use casfs_protocol::register::{Element, Reply, Request, TrimTracker};
use casfs_protocol::wire::{Answer, MAX_CALL_BYTES, MAX_CALL_REQUESTS, Traffic};
use casfs_protocol::{Algorithm, BlockId, ClientId, Epoch, Layout, NodeId, Revision};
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
}

pub(crate) struct RegisterService {
    membership: Arc<Membership>,
    layout: Layout,
    store: Arc<Store>,
    gossip: Mutex<Gossip>,
    trim_tracker: Mutex<TrimTracker>,
    waiting: WaitingRoom,
    bytes_in: AtomicU64,
    bytes_out: AtomicU64,
}

impl RegisterService {
    pub(crate) fn new(membership: Arc<Membership>) -> Self {
        Self {
            layout: membership.store.map().layout,
            store: membership.store.clone(),
            gossip: Mutex::new(Gossip::new(membership.me, membership.transport.clone())),
            membership,
            trim_tracker: Mutex::default(),
            waiting: WaitingRoom::default(),
            bytes_in: 0.into(),
            bytes_out: 0.into(),
        }
    }

    /// Returns `None`, which closes the stream without an answer, if the call is out of bounds, has a
    /// request of another algorithm, or cannot be answered yet.
    pub(crate) async fn serve(
        &self,
        caller: Caller,
        requests: &[(BlockId, Request)],
    ) -> Result<Option<Answer>, NodeError> {
        if !self.is_within_bounds(requests) {
            return Ok(None);
        }
        let requester = match caller {
            Caller::Client { epoch, revision, .. } if !self.membership.catch_up(epoch, revision).await => {
                return Ok(None);
            }
            _ if !self.membership.is_trusted() => return Ok(None),
            Caller::Client { client, revision, .. } => Requester::Client(client, revision),
            Caller::Node(_) => Requester::Node,
        };
        let handled = match self.serve_or_hold(requester, requests).await? {
            Ok(handled) => handled,
            Err(Refusal::Fenced) => return Ok(Some(Answer::Fenced)),
            Err(Refusal::Outdated) => return Ok(Some(Answer::Outdated(self.store.map()))),
            Err(Refusal::Full) => return Ok(Some(Answer::Full)),
            Err(Refusal::UnknownRequest(at)) => {
                let (request, algorithm) = (requests[at].1.map(|_| ()), self.layout.algorithm().name());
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
        for ((block, request), handled) in requests.iter().zip(&handled) {
            self.bytes_in.fetch_add(size(request.element()), Relaxed);
            self.bytes_out.fetch_add(size(handled.reply.element()), Relaxed);
            let held_by = match (caller, request, handled.gossip) {
                (Caller::Node(peer), &Request::Gossip { tag, held }, _) => held.then_some((peer, tag)),
                (_, _, Some((tag, held))) => {
                    gossip.spread(&map, *block, &Request::Gossip { tag, held });
                    held.then_some((self.membership.me, tag))
                }
                _ => None,
            };
            if let Some((holder, tag)) =
                held_by.filter(|_| handled.has_older && self.layout.algorithm() == Algorithm::Casgc)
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
        if self.layout.algorithm() != Algorithm::Ccoas {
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

    fn is_within_bounds(&self, requests: &[(BlockId, Request)]) -> bool {
        let layout = &self.layout;
        requests.len() <= MAX_CALL_REQUESTS
            && requests.iter().map(|(_, request)| request.reply_bytes(layout)).sum::<usize>()
                <= MAX_CALL_BYTES
            && requests
                .iter()
                .all(|(_, request)| request.element().is_none_or(|element| element.fits(layout)))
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

    pub(crate) fn traffic(&self) -> Traffic {
        Traffic {
            element_bytes_in: self.bytes_in.load(Relaxed),
            element_bytes_out: self.bytes_out.load(Relaxed),
        }
    }
}

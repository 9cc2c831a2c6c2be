//! The node as a server of registers: it checks a call, has the store serve it, and gossips.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use casfs_net::{Clock, Transport};
use casfs_protocol::register::{Element, Reply, Request, Witnesses};
use casfs_protocol::wire::{Answer, MAX_CALL_BYTES, MAX_CALL_REQUESTS, Traffic};
use casfs_protocol::{Algorithm, BlockId, ClientId, ClusterMap, Epoch, NodeId};
use parking_lot::Mutex;

use crate::NodeError;
use crate::fencing::Fencing;
use crate::gossip::Gossip;
use crate::store::{Handled, Store};
use crate::waiting::WaitingRoom;

const TRIM_PERIOD: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, Copy)]
pub(crate) enum Caller {
    Client(ClientId, Epoch),
    Node(NodeId),
}

pub(crate) struct RegisterService {
    me: NodeId,
    map: Arc<ClusterMap>,
    store: Arc<Store>,
    clock: Arc<dyn Clock>,
    fencing: Fencing,
    gossip: Gossip,
    witnesses: Mutex<Witnesses>,
    waiting: WaitingRoom,
    bytes_in: AtomicU64,
    bytes_out: AtomicU64,
}

impl RegisterService {
    pub(crate) fn new(
        me: NodeId,
        map: Arc<ClusterMap>,
        store: Arc<Store>,
        transport: &Arc<dyn Transport>,
        clock: Arc<dyn Clock>,
    ) -> Self {
        let fencing = Fencing::new(store.clone(), transport.clone(), map.voters().collect());
        let gossip = Gossip::start(me, map.clone(), transport);
        Self {
            me,
            map,
            store,
            clock,
            fencing,
            gossip,
            witnesses: Mutex::default(),
            waiting: WaitingRoom::default(),
            bytes_in: 0.into(),
            bytes_out: 0.into(),
        }
    }

    /// `None` where the call is out of bounds, or cannot be answered yet.
    pub(crate) async fn serve(
        &self,
        caller: Caller,
        requests: &[(BlockId, Request)],
    ) -> Result<Option<Answer>, NodeError> {
        if !self.is_within_bounds(requests) {
            return Ok(None);
        }
        let client = match caller {
            Caller::Client(_, epoch) if !self.fencing.catch_up(epoch).await => return Ok(None),
            Caller::Client(client, _) => Some(client),
            Caller::Node(_) => None,
        };
        let Some(handled) = self.serve_or_hold(client, requests).await? else {
            return Ok(Some(Answer::Fenced));
        };

        let (now, mut witnesses) = (self.clock.now(), self.witnesses.lock());
        let size = |element: Option<&Element>| element.map_or(0, |element| element.data.bytes().len() as u64);
        for ((block, request), handled) in requests.iter().zip(&handled) {
            self.bytes_in.fetch_add(size(request.element()), Relaxed);
            self.bytes_out.fetch_add(size(handled.reply.element()), Relaxed);
            let witness = match (caller, request, handled.gossip) {
                (Caller::Node(peer), &Request::Gossip { tag, held }, _) => held.then_some((peer, tag)),
                (_, _, Some((tag, held))) => {
                    self.gossip.spread(*block, &Request::Gossip { tag, held });
                    held.then_some((self.me, tag))
                }
                _ => None,
            };
            if let Some((holder, tag)) =
                witness.filter(|_| handled.has_older && self.map.layout.algorithm() == Algorithm::Casgc)
            {
                witnesses.note(*block, tag, holder, now);
            }
        }
        Ok(Some(Answer::Replies(handled.into_iter().map(|handled| handled.reply).collect())))
    }

    /// Under CCOAS, holds the call for a while if an element that it asks for is yet to arrive.
    async fn serve_or_hold(
        &self,
        client: Option<ClientId>,
        requests: &[(BlockId, Request)],
    ) -> Result<Option<Vec<Handled>>, NodeError> {
        if self.map.layout.algorithm() != Algorithm::Ccoas {
            return self.store.serve(client, requests).await;
        }
        let registration = self.waiting.register(requests);
        loop {
            let handled = self.store.serve(client, requests).await?;
            self.waiting.announce(requests);
            if !handled.iter().flatten().any(|handled| handled.reply == Reply::Waiting)
                || !registration.wait().await
            {
                return Ok(handled);
            }
        }
    }

    fn is_within_bounds(&self, requests: &[(BlockId, Request)]) -> bool {
        let layout = &self.map.layout;
        let fits = |element: &Element| {
            u64::from(element.value_bytes) <= layout.block_bytes()
                && element.data.bytes().len() == (element.value_bytes as usize).div_ceil(layout.k())
        };
        requests.len() <= MAX_CALL_REQUESTS
            && requests.iter().map(|(_, request)| request.reply_bytes(layout)).sum::<usize>()
                <= MAX_CALL_BYTES
            && requests.iter().all(|(_, request)| request.element().is_none_or(fits))
    }

    /// Drops the old versions of blocks that have gone idle.
    pub(crate) async fn trim_idle_blocks(&self) -> Result<Infallible, NodeError> {
        loop {
            tokio::time::sleep(TRIM_PERIOD).await;
            let due = self.witnesses.lock().take_due(self.map.layout.quorum(), self.clock.now());
            for blocks in due.chunks(MAX_CALL_REQUESTS) {
                let requests: Vec<_> =
                    blocks.iter().map(|&(block, tag)| (block, Request::Trim { tag })).collect();
                self.store.serve(None, &requests).await?;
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

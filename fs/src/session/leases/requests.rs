//! The lease requests that the leader has not granted yet.

use std::collections::BTreeMap;

use casfs_protocol::session::MAX_WAITING_REQUESTS;
use casfs_protocol::session::lease::LeaseRequest;
use casfs_protocol::{Moment, RequestId};

struct Pending<Waiter> {
    request: LeaseRequest,
    /// The operation that waits for it. A speculative request has none.
    waiter: Option<Waiter>,
    sent: Moment,
}

pub(in crate::session) struct Requests<Waiter>(BTreeMap<RequestId, Pending<Waiter>>);

impl<Waiter> Default for Requests<Waiter> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<Waiter> Requests<Waiter> {
    pub(in crate::session) fn is_full(&self) -> bool {
        self.0.len() >= MAX_WAITING_REQUESTS
    }

    /// Half of the room is kept for requests that somebody waits for.
    pub(in crate::session) fn has_room_to_speculate(&self) -> bool {
        self.0.len() < MAX_WAITING_REQUESTS / 2
    }

    /// The requests that an operation waits for.
    pub(in crate::session) fn awaited(&self) -> impl Iterator<Item = &LeaseRequest> {
        self.0.values().filter(|pending| pending.waiter.is_some()).map(|pending| &pending.request)
    }

    pub(in crate::session) fn add(
        &mut self,
        id: RequestId,
        request: LeaseRequest,
        waiter: Option<Waiter>,
        sent: Moment,
    ) {
        debug_assert!(!self.is_full() && request.is_sound(), "the leader would end the stream");
        self.0.insert(id, Pending { request, waiter, sent });
    }

    pub(in crate::session) fn get(&self, id: RequestId) -> Option<&LeaseRequest> {
        self.0.get(&id).map(|pending| &pending.request)
    }

    /// The request, and since when an operation has waited for it, if one has.
    pub(in crate::session) fn awaited_since(&self, id: RequestId) -> Option<(&LeaseRequest, Moment)> {
        let pending = self.0.get(&id).filter(|pending| pending.waiter.is_some())?;
        Some((&pending.request, pending.sent))
    }

    /// The request has been granted. Returns who waits for it.
    pub(in crate::session) fn remove(&mut self, id: RequestId) -> Option<Waiter> {
        self.0.remove(&id)?.waiter
    }

    /// A new stream repeats these.
    pub(in crate::session) fn all(&self) -> impl Iterator<Item = (RequestId, &LeaseRequest)> {
        self.0.iter().map(|(&id, pending)| (id, &pending.request))
    }
}

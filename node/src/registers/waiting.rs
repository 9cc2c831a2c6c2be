//! CCOAS's registered readers: a call that asks for an element which has not arrived is held until it does.

use std::sync::Arc;
use std::time::Duration;

use casfs_protocol::BlockId;
use casfs_protocol::register::{Request, Tag, WaitingReaders};
use parking_lot::Mutex;
use tokio::sync::Notify;

/// The other replies of the call wait too, so after this long the reader is told to ask again.
const TIMEOUT: Duration = Duration::from_millis(200);

#[derive(Default)]
pub(crate) struct WaitingRoom(Mutex<WaitingReaders<Arc<Notify>>>);

/// The elements that one call waits for. Dropping it ends the wait.
pub(crate) struct Registration<'a> {
    room: &'a WaitingRoom,
    awaited: Vec<(BlockId, Tag)>,
    arrival: Arc<Notify>,
}

impl WaitingRoom {
    /// Registers a call before it is served, so that no arrival slips in between.
    pub(crate) fn register(&self, requests: &[(BlockId, Request)]) -> Registration<'_> {
        let (arrival, mut readers) = (Arc::new(Notify::new()), self.0.lock());
        let mut awaited = Vec::new();
        for (block, request) in requests {
            if let Request::FinalizeRead { tag } | Request::Fetch { tag, .. } = *request
                && readers.register(*block, tag, arrival.clone())
            {
                awaited.push((*block, tag));
            }
        }
        Registration { room: self, awaited, arrival }
    }

    /// Wakes the calls that wait for the elements in `requests`, which have just been served.
    pub(crate) fn announce(&self, requests: &[(BlockId, Request)]) {
        let mut readers = self.0.lock();
        for (block, request) in requests {
            if let Request::PreWrite { tag, .. } = *request {
                readers.take(*block, tag, |_| true).iter().for_each(|reader| reader.notify_one());
            }
        }
    }
}

impl Registration<'_> {
    /// Returns whether one of the elements has arrived.
    pub(crate) async fn wait(&self) -> bool {
        tokio::time::timeout(TIMEOUT, self.arrival.notified()).await.is_ok()
    }
}

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        let mut readers = self.room.0.lock();
        for &(block, tag) in &self.awaited {
            readers.take(block, tag, |reader| Arc::ptr_eq(reader, &self.arrival));
        }
    }
}

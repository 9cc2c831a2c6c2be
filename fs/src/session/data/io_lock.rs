//! Makes one file's reads and writes atomic with respect to each other on this mount.
//!
//! Each call locks the blocks that it needs. Calls that conflict go in order of arrival, and others side by side.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::Intent;

pub(super) const ALL_BLOCKS: Range<u64> = 0..u64::MAX;

#[derive(Clone)]
struct Claim {
    ticket: u64,
    intent: Intent,
    blocks: Range<u64>,
}

impl Claim {
    fn conflicts_with(&self, other: &Self) -> bool {
        (self.intent == Intent::Write || other.intent == Intent::Write)
            && self.blocks.start < other.blocks.end
            && other.blocks.start < self.blocks.end
    }
}

#[derive(Default)]
struct Queue {
    /// Those that are held and those that wait, in order of arrival.
    claims: Vec<Claim>,
    last_ticket: u64,
}

#[derive(Default)]
pub(in crate::session) struct IoLock {
    queue: Mutex<Queue>,
    released: Notify,
}

pub(super) struct IoGuard {
    lock: Arc<IoLock>,
    claim: Claim,
}

impl IoLock {
    fn enqueue(self: Arc<Self>, intent: Intent, blocks: Range<u64>) -> IoGuard {
        let mut queue = self.queue.lock();
        queue.last_ticket += 1;
        let claim = Claim { ticket: queue.last_ticket, intent, blocks };
        queue.claims.push(claim.clone());
        drop(queue);
        IoGuard { lock: self, claim }
    }

    pub(super) async fn lock(self: Arc<Self>, intent: Intent, blocks: Range<u64>) -> IoGuard {
        let guard = self.enqueue(intent, blocks);
        loop {
            let released = guard.lock.released.notified();
            if guard.is_held() {
                break;
            }
            released.await;
        }
        guard
    }

    pub(super) fn try_lock(self: Arc<Self>, intent: Intent, blocks: Range<u64>) -> Option<IoGuard> {
        Some(self.enqueue(intent, blocks)).filter(IoGuard::is_held)
    }
}

impl IoGuard {
    fn is_held(&self) -> bool {
        let claims = &self.lock.queue.lock().claims;
        !claims
            .iter()
            .take_while(|other| other.ticket < self.claim.ticket)
            .any(|other| other.conflicts_with(&self.claim))
    }

    pub(super) fn intent(&self) -> Intent {
        self.claim.intent
    }

    pub(super) fn blocks(&self) -> Range<u64> {
        self.claim.blocks.clone()
    }

    /// Unlocks, waits for `event`, and locks `blocks`.
    pub(super) async fn relock(self, event: impl Future<Output = ()>, blocks: Range<u64>) -> Self {
        let (lock, intent) = (self.lock.clone(), self.intent());
        drop(self);
        event.await;
        lock.lock(intent, blocks).await
    }
}

impl Drop for IoGuard {
    fn drop(&mut self) {
        self.lock.queue.lock().claims.retain(|other| other.ticket != self.claim.ticket);
        self.lock.released.notify_waiters();
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[test]
    fn only_calls_on_the_same_blocks_wait_and_they_go_in_order() {
        let lock = Arc::<IoLock>::default();
        let attempt = |intent, blocks| lock.clone().try_lock(intent, blocks);
        let reader = attempt(Intent::Read, 0..4).unwrap();
        assert!(attempt(Intent::Read, 2..6).is_some() && attempt(Intent::Write, 4..5).is_some());

        let mut writer = Box::pin(lock.clone().lock(Intent::Write, 3..5));
        assert!((&mut writer).now_or_never().is_none());
        assert!(attempt(Intent::Read, 4..5).is_none(), "a later reader would starve the writer");
        drop(reader);
        assert!(writer.now_or_never().is_some());
        assert!(attempt(Intent::Write, ALL_BLOCKS).is_some());
    }
}

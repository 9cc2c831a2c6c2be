//! How a running operation gets leases, and keeps them from going back.
//!
//! The guards here lock the session when they are dropped, so they must not be dropped under its lock.
//! [`crate::lock_order`] checks that.

use std::sync::Arc;

use casfs_protocol::Inode;
use casfs_protocol::session::lease::{LeaseMode, LeaseRequest};
use tokio::sync::oneshot;

use super::Session;
use super::leases::{self, InUse};
use crate::Error;

/// Keeps leases from going back while one operation uses them.
pub(crate) struct LeaseGuard {
    session: Arc<Session>,
    leases: InUse,
}

impl LeaseGuard {
    pub(super) fn new(session: &Arc<Session>, leases: InUse) -> Self {
        Self { session: session.clone(), leases }
    }

    pub(crate) fn session(&self) -> &Arc<Session> {
        &self.session
    }

    pub(super) fn leases(&self) -> &InUse {
        &self.leases
    }
}

impl Drop for LeaseGuard {
    fn drop(&mut self) {
        self.session.state().stop_using(std::mem::take(&mut self.leases));
    }
}

/// A large write under way. It delays another writer's recall of the file's lease.
pub(crate) struct LargeWrite<'a>(&'a Arc<Session>, Inode);

impl Drop for LargeWrite<'_> {
    fn drop(&mut self) {
        self.0.state().end_large_write(self.1);
    }
}

impl Session {
    /// Asks the leader for leases, and waits for them.
    pub(super) async fn acquire(self: &Arc<Self>, request: LeaseRequest) -> Result<LeaseGuard, Error> {
        let (waiter, granted) = oneshot::channel();
        let mut unsent = Some((request, waiter));
        self.until(|state| {
            let (request, waiter) = unsent.take_if(|_| state.may_request_leases())?;
            state.request_leases(request, waiter);
            Some(())
        })
        .await?;
        granted.await.map_err(|_| Error::Expelled)
    }

    /// To be called as a write starts, and kept until it ends.
    pub(crate) fn begin_write(self: &Arc<Self>, inode: Inode, bytes: usize) -> Option<LargeWrite<'_>> {
        (bytes >= leases::LARGE_WRITE_BYTES).then(|| {
            self.state().begin_large_write(inode);
            LargeWrite(self, inode)
        })
    }

    /// Starts to give a lease back when the calls that use it pause, or the minimum hold time is over.
    pub(super) async fn delay_recall(self: Arc<Self>, inode: Inode, keep: LeaseMode) {
        let pause = async {
            while self.state().still_delays_recall(inode, keep) {
                // The timer rounds this up to its next tick.
                tokio::time::sleep(leases::JUST_NOW).await;
            }
        };
        let _ = tokio::time::timeout(leases::MAX_HOLD, pause).await;
        self.state().hand_over(vec![(inode, keep)]);
    }
}

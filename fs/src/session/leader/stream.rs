//! One stream to the leader: it hands the leader's messages to the session, and renews the leases.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use casfs_net::{NetError, Receiver, Stream};
use casfs_protocol::level::Level;
use casfs_protocol::session::{GrantParts, MAX_WAITING_REQUESTS, ToClient};
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};

use super::SILENCE;
use super::search::{Route, leads};
use crate::session::Session;

const RENEW_PERIOD: Duration = Duration::from_millis(500);
/// How often a mount that is being relayed tries to reach the leader by itself.
const DIRECT_RETRY_PERIOD: Duration = Duration::from_secs(5);
const OUTBOX_MESSAGES: usize = 8 * MAX_WAITING_REQUESTS;

impl Session {
    /// Returns `Ok` when the leader says that the client is no longer registered.
    pub(super) async fn run_stream(
        self: &Arc<Self>,
        (stream, route): (Stream, Route),
    ) -> Result<(), NetError> {
        let (outbox, outgoing) = mpsc::channel(OUTBOX_MESSAGES);
        self.state().on_stream_opened(outbox, stream.level);
        let result = tokio::select! {
            result = self.listen(stream.receiver) => result,
            result = stream.sender.forward(outgoing) => result.and(Err(NetError::Closed)),
            never = self.keep_renewing(route, stream.level) => never,
            () = self.await_direct_route(route) => Err(NetError::Closed),
        };
        self.state().on_stream_closed();
        result
    }

    async fn listen(self: &Arc<Self>, mut receiver: Receiver) -> Result<(), NetError> {
        let mut parts = GrantParts::default();
        loop {
            let message = timeout(SILENCE, receiver.receive()).await;
            match message.map_err(|_| NetError::Unreachable("the leader is silent".into()))?? {
                ToClient::Grant(_) if parts.is_overfull() => return Err(NetError::Unexpected),
                ToClient::Grant(part) => {
                    let Some(grant) = parts.add(*part) else { continue };
                    // Requests under these leases must carry their epoch, so that nodes fence earlier holders.
                    self.registers.enter_epoch(grant.epoch);
                    self.state().on_grant(grant);
                }
                ToClient::Recall(recalls) => self.state().on_recall(recalls),
                ToClient::Committed(number) => self.state().on_committed(number),
                ToClient::Lock { id, answer } => self.state().on_lock_answer(id, answer),
                ToClient::RecallLocks(inode) => self.state().on_lock_recall(inode),
                ToClient::Renewed { asked, releases_seen, space } => {
                    self.state().on_renewed(asked, releases_seen, space);
                }
                ToClient::Levels(levels) => {
                    self.registers.enter_level(levels.current);
                    *self.host.levels.lock() = levels;
                }
                ToClient::Policy(policy) => self.state().on_policy(policy),
                ToClient::Quota { id, answer } => self.state().on_quota_answer(id, answer),
                ToClient::Unlinked(orphans) => self.state().on_unlinked(orphans),
                ToClient::Moved(moves) => self.state().on_moved(moves),
                ToClient::Map(map) => self.registers.adopt(map),
                ToClient::Expelled => return Ok(()),
                ToClient::Welcome { .. } | ToClient::NotLeader => return Err(NetError::Unexpected),
            }
        }
    }

    /// Also tells a leader that knows `level` which nodes this mount cannot reach, whenever that changes.
    async fn keep_renewing<T>(self: &Arc<Self>, route: Route, level: Level) -> T {
        let mut reported = BTreeSet::new();
        loop {
            self.state().on_renewal_tick();
            let mut unreachable = self.registers.unreachable_nodes();
            unreachable.extend(route.relay.map(|_| route.leader));
            if level >= Level::TWO && unreachable != reported {
                self.state().report_unreachable(unreachable.clone());
                reported = unreachable;
            }
            sleep(RENEW_PERIOD).await;
        }
    }

    /// Resolves when a relay is no longer needed.
    async fn await_direct_route(&self, route: Route) {
        if route.relay.is_none() {
            return std::future::pending().await;
        }
        loop {
            sleep(DIRECT_RETRY_PERIOD).await;
            if let Ok(Ok(Some(_))) = timeout(SILENCE, leads(&self.host.transport, route.leader)).await {
                return;
            }
        }
    }
}

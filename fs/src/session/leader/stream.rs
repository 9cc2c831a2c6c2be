//! One stream to the leader: it hands the leader's messages to the session, and renews the leases.

use std::sync::Arc;
use std::time::Duration;

use casfs_net::{NetError, Receiver, Stream};
use casfs_protocol::session::{MAX_WAITING_REQUESTS, ToClient};
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};

use super::SILENCE;
use crate::session::Session;

const RENEW_PERIOD: Duration = Duration::from_millis(500);
const OUTBOX_MESSAGES: usize = 8 * MAX_WAITING_REQUESTS;

impl Session {
    /// Returns `Ok` when the leader says that the client is no longer registered.
    pub(super) async fn run_stream(self: &Arc<Self>, stream: Stream) -> Result<(), NetError> {
        let (outbox, outgoing) = mpsc::channel(OUTBOX_MESSAGES);
        self.state().on_stream_opened(outbox);
        let result = tokio::select! {
            result = self.listen(stream.receiver) => result,
            result = stream.sender.forward(outgoing) => result.and(Err(NetError::Closed)),
            never = self.keep_renewing() => never,
        };
        self.state().on_stream_closed();
        result
    }

    async fn listen(self: &Arc<Self>, mut receiver: Receiver) -> Result<(), NetError> {
        loop {
            let message = timeout(SILENCE, receiver.receive()).await;
            match message.map_err(|_| NetError::Unreachable("the leader is silent".into()))?? {
                ToClient::Grant(grant) => {
                    // Requests under these leases must carry their epoch, so that nodes fence earlier holders.
                    self.registers.enter_epoch(grant.epoch);
                    self.state().on_grant(*grant);
                }
                ToClient::Recall(recalls) => self.state().on_recall(recalls),
                ToClient::Committed(number) => self.state().on_committed(number),
                ToClient::Lock { id, answer } => self.state().on_lock_answer(id, answer),
                ToClient::RecallLocks(inode) => self.state().on_lock_recall(inode),
                ToClient::Renewed { asked, releases_seen, space } => {
                    self.state().on_renewed(asked, releases_seen, space);
                }
                ToClient::Map(map) => self.registers.adopt(map),
                ToClient::Expelled => return Ok(()),
                ToClient::Welcome { .. } | ToClient::NotLeader => return Err(NetError::Unexpected),
            }
        }
    }

    async fn keep_renewing<T>(self: &Arc<Self>) -> T {
        loop {
            self.state().on_renewal_tick();
            sleep(RENEW_PERIOD).await;
        }
    }
}

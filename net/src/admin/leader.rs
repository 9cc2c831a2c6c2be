//! Calls to the leader. Each is safe to repeat, so it is retried if a new leader takes over soon.

use std::sync::Arc;
use std::time::Duration;

use casfs_protocol::keyring::{KeyChange, KeyRefusal, Keyring};
use casfs_protocol::level::{Level, Obstacle};
use casfs_protocol::wire::{Answer, Call};
use casfs_protocol::{ChangeError, ClusterMap, Epoch, MemberChange, NodeId, health};
use tokio::time::{Instant, sleep};

use super::Survey;
use crate::{NetError, Transport};

const TIMEOUT: Duration = Duration::from_secs(30);
const RETRY_PAUSE: Duration = Duration::from_millis(500);

/// After a [`NetError`], the call may or may not have had its effect.
pub struct Leader {
    pub(super) transport: Arc<dyn Transport>,
    node: NodeId,
}

impl Leader {
    /// `node` is the one that led last.
    pub fn new(transport: Arc<dyn Transport>, node: NodeId) -> Self {
        Self { transport, node }
    }

    pub(super) async fn ask(&mut self, call: Call) -> Result<Answer, NetError> {
        let deadline = Instant::now() + 2 * TIMEOUT;
        loop {
            match self.transport.call_within(TIMEOUT, self.node, call.clone()).await {
                Err(error) if !error.is_permanent() && Instant::now() < deadline => {}
                answer => return answer,
            }
            sleep(RETRY_PAUSE).await;
            self.node = health::leader(&Survey::take(&self.transport).await.statuses).unwrap_or(self.node);
        }
    }

    /// Returns the map that has the change in it. Unless it `loses_data`, the leader refuses one that would.
    pub async fn change_members(
        &mut self,
        change: MemberChange,
        loses_data: bool,
    ) -> Result<Result<Arc<ClusterMap>, ChangeError>, NetError> {
        let call = if loses_data { Call::ChangeAcceptingLoss(change) } else { Call::Change(change) };
        let Answer::Changed(outcome) = self.ask(call).await? else {
            return Err(NetError::Unexpected);
        };
        Ok(outcome)
    }

    /// Raises the cluster's level to `target`, and returns the level that then holds.
    pub async fn upgrade(&mut self, target: Level) -> Result<Result<Level, Vec<Obstacle>>, NetError> {
        let Answer::Upgraded(outcome) = self.ask(Call::Upgrade(target)).await? else {
            return Err(NetError::Unexpected);
        };
        Ok(outcome)
    }

    /// Returns all keys, and an epoch that has the change in it.
    pub async fn keys_after(
        &mut self,
        change: Option<KeyChange>,
    ) -> Result<Result<(Keyring, Epoch), KeyRefusal>, NetError> {
        let Answer::Keys(outcome) = self.ask(Call::Keys(change)).await? else {
            return Err(NetError::Unexpected);
        };
        Ok(outcome)
    }
}

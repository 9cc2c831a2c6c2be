//! Brings a node up to the epoch that a request names, before it answers.

use std::sync::Arc;
use std::time::Duration;

use casfs_net::Transport;
use casfs_protocol::wire::{Answer, Call};
use casfs_protocol::{Epoch, NodeId};
use futures::stream::{FuturesUnordered, StreamExt};

use crate::store::Store;

const PATIENCE: Duration = Duration::from_secs(2);

pub(crate) struct Fencing {
    store: Arc<Store>,
    transport: Arc<dyn Transport>,
    voters: Vec<NodeId>,
    one_at_a_time: tokio::sync::Mutex<()>,
}

impl Fencing {
    pub(crate) fn new(store: Arc<Store>, transport: Arc<dyn Transport>, voters: Vec<NodeId>) -> Self {
        Self { store, transport, voters, one_at_a_time: Default::default() }
    }

    /// Returns whether the store has reached `epoch`. Any voter's word will do: it reports only what is committed.
    pub(crate) async fn catch_up(&self, epoch: Epoch) -> bool {
        let behind = || self.store.epoch() < epoch;
        let ask = async {
            let _alone = self.one_at_a_time.lock().await;
            let mut answers: FuturesUnordered<_> =
                self.voters.iter().map(|&voter| self.transport.call(voter, Call::Fence)).collect();
            while behind()
                && let Some(answer) = answers.next().await
            {
                if let Ok(Answer::Fence(fence)) = answer {
                    self.store.raise_fence(fence);
                }
            }
        };
        if behind() {
            let _ = tokio::time::timeout(PATIENCE, ask).await;
        }
        !behind()
    }
}

//! Who is in the consensus group.

use std::collections::BTreeSet;
use std::time::Duration;

use casfs_protocol::NodeId;
use openraft::async_runtime::WatchReceiver;
use openraft::{ChangeMembers, EmptyNode};
use tokio::time::timeout;

use super::Consensus;

/// After this long the leader checks again which voters it wants. A snapshot transfer continues.
const CHANGE_TIMEOUT: Duration = Duration::from_secs(5);

fn ids(nodes: impl IntoIterator<Item = NodeId>) -> BTreeSet<u64> {
    nodes.into_iter().map(|node| node.0.into()).collect()
}

impl Consensus {
    /// Every first voter proposes the same membership, which is safe. It does nothing once Raft has begun.
    pub(crate) async fn initialize(&self, voters: impl Iterator<Item = NodeId>) {
        let _ = self.raft.initialize(ids(voters)).await;
    }

    fn membership(&self) -> openraft::Membership<u64, EmptyNode> {
        self.raft.server_metrics().borrow_watched().membership_config.membership().clone()
    }

    /// During a change of voters, both the old and the new ones.
    pub(crate) fn voters(&self) -> BTreeSet<NodeId> {
        self.membership().voter_ids().map(|id| NodeId(id as u16)).collect()
    }

    /// The voters, and those that are catching up to be.
    pub(crate) fn participants(&self) -> BTreeSet<NodeId> {
        self.membership().nodes().map(|(&id, _)| NodeId(id as u16)).collect()
    }

    /// Whether it is committed that these vote, and that nobody else takes part.
    pub(crate) fn has_just(&self, voters: &BTreeSet<NodeId>) -> bool {
        let (wanted, latest) = (ids(voters.iter().copied()), self.membership());
        *latest.get_joint_config() == [wanted]
            && latest.learner_ids().next().is_none()
            && self.machine.membership() == latest
    }

    /// Whether it is committed that no others than these get entries.
    pub(crate) fn is_within(&self, nodes: &[NodeId]) -> bool {
        self.machine.membership() == self.membership()
            && self.participants().iter().all(|node| nodes.contains(node))
    }

    /// Takes the group towards `wanted`. New voters first catch up.
    pub(crate) async fn change_voters(&self, wanted: &BTreeSet<NodeId>) {
        let (wanted, current) = (ids(wanted.iter().copied()), self.membership());
        let change = async {
            let unwanted: BTreeSet<_> = current.learner_ids().filter(|id| !wanted.contains(id)).collect();
            if !unwanted.is_empty() {
                self.raft.change_membership(ChangeMembers::RemoveNodes(unwanted), false).await.ok()?;
            }
            for &id in wanted.iter().filter(|&&id| !current.voter_ids().any(|voter| voter == id)) {
                let added = self.raft.add_learner(id, EmptyNode {}, false).await.ok()?.log_id;
                let has_caught_up = |metrics: &openraft::RaftMetrics<super::Types>| {
                    metrics.replication.as_ref().and_then(|matched| *matched.get(&id)?) >= Some(added)
                };
                self.raft.wait(None).metrics(has_caught_up, "a new voter catches up").await.ok()?;
            }
            self.raft.change_membership(wanted.clone(), false).await.ok()
        };
        let _ = timeout(CHANGE_TIMEOUT, change).await;
    }
}

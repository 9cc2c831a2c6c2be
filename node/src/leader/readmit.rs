//! The leader's part in bringing back a voter that has forgotten something. `raft/rejoin.rs` has the other.

use casfs_protocol::wire::Rejoin;
use casfs_protocol::{ClusterMap, FencedMap, NodeId};

use super::Leader;
use crate::namespace::{Applied, Command};

impl Leader {
    /// Commits an entry, which `node` cannot have helped with, since it is silent until it has this answer.
    pub(crate) async fn readmit(&self, node: NodeId, seen: Option<FencedMap>) -> Option<Rejoin> {
        let consensus = &self.context.consensus;
        let commit = async {
            if let Some(seen) = seen {
                self.overtake(seen).await;
            }
            consensus.raft.write_blank().await.ok().map(|written| written.log_id)
        };
        let entry = tokio::select! { entry = commit => entry?, () = self.deposed() => return None };
        let takes_part = consensus.participants().contains(&node);
        (entry.leader_id.term == self.term.0).then_some(Rejoin {
            term: self.term,
            index: entry.index,
            takes_part,
        })
    }

    /// Takes a namespace that has gone back in time past all that a node has `seen`. Nodes ignore an older map
    /// or epoch, and a client id that was used again would give its new files the blocks of old ones.
    async fn overtake(&self, seen: FencedMap) {
        let fence = || self.context.consensus.machine.read().fence();
        for client in fence().registered {
            self.context.propose(Command::Expel(client)).await;
        }
        while (fence().newest < seen.fence.newest || fence().epoch <= seen.fence.epoch)
            && let Applied::Registered(client) = self.context.propose(Command::Register(None)).await
        {
            self.context.propose(Command::Expel(client)).await;
        }
        let step = |map: &ClusterMap| {
            let mut next = ClusterMap::clone(&seen.map);
            next.revision = map.revision.next();
            seen.map.supersedes(map).then_some(next).ok_or(())
        };
        while self.remap(step).await.is_ok() {}
    }
}

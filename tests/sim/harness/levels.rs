//! Old and new programs in one cluster, and the upgrade between them.
//!
//! An old program is the shipping code on links that agree on level 1. The network and the disks check that it
//! is never sent, and never finds, anything that release 0.1 could not read.

use casfs_net::NetError;
use casfs_net::admin::Versions;
use casfs_protocol::NodeId;
use casfs_protocol::level::{Level, Obstacle, obstacles};
use casfs_protocol::wire::{Answer, Call};
use tokio::task::JoinHandle;
use tokio::time::sleep;

use super::admin::{PAUSE, claimant};
use super::network::Address;
use super::world::{TIMEOUT, World};

pub(crate) type Upgraded = Result<Level, Vec<Obstacle>>;

impl World {
    /// Makes the cluster one that release 0.1 has set up. To be called before any node starts.
    pub(crate) fn begin_at_level_one(&mut self) {
        self.format_of_new_folders = Level::ONE;
    }

    pub(crate) fn runs_old(&self, address: Address) -> bool {
        self.network.0.lock().old.contains(&address)
    }

    /// Whether the node's settings keep the old program out.
    pub(crate) fn is_marked(&self, node: NodeId) -> bool {
        self.network.0.lock().formats.get(&node).copied().unwrap_or(self.format_of_new_folders) > Level::ONE
    }

    /// Kills the node, and installs the old or the new program for its next start.
    pub(crate) fn install(&mut self, node: NodeId, old: bool) {
        self.crash_node(node, false);
        let mut switch = self.network.0.lock();
        _ = if old {
            switch.old.insert(Address::Node(node))
        } else {
            switch.old.remove(&Address::Node(node))
        };
    }

    /// Asks until a leader answers.
    pub(crate) fn begin_upgrade(&self) -> JoinHandle<Upgraded> {
        self.as_admin(async |transport| {
            loop {
                let leader = claimant(&transport).await;
                match transport.call_within(TIMEOUT / 4, leader, Call::Upgrade(Level::NEWEST)).await {
                    Ok(Answer::Upgraded(outcome)) => return outcome,
                    Err(error @ NetError::PeerTooOld) => {
                        return Err(obstacles(
                            Level::NEWEST,
                            [(leader, Versions::program_behind(&error))],
                            [],
                        ));
                    }
                    _ => sleep(PAUSE).await,
                }
            }
        })
    }

    #[track_caller]
    pub(crate) fn upgrade(&mut self) -> Upgraded {
        let task = self.begin_upgrade();
        self.finish(task)
    }

    pub(crate) fn versions(&mut self) -> Versions {
        let task = self.as_admin(async |transport| Versions::ask(&transport, &transport.nodes()).await);
        self.finish(task)
    }

    /// Checks that every member has marked its settings and its index.
    #[track_caller]
    pub(crate) fn assert_upgraded(&mut self) {
        assert_eq!(self.versions().level(), Some(Level::NEWEST));
        for node in self.map().members.keys() {
            assert!(self.is_marked(*node), "{node} has not marked its settings");
            assert_eq!(
                self.disks[node].newest_row_version(),
                Level::NEWEST.0,
                "{node} has not marked its index"
            );
        }
    }
}

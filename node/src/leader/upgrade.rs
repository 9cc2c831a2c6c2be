//! Raises the cluster's level, by the two steps that [`casfs_protocol::level`] describes.
//!
//! Each step may be done twice, and no step undoes another. So an upgrade that a crash has cut short leaves
//! a working cluster, and is finished by running it again.

use std::collections::BTreeSet;
use std::time::Duration;

use casfs_net::admin::Versions;
use casfs_net::{NetError, Responses};
use casfs_protocol::NodeId;
use casfs_protocol::level::{self, Level, MountVersion, NodeLevels, Obstacle};
use casfs_protocol::wire::{Answer, Call};
use tokio::time::{Instant, sleep};

use super::{Leader, MAX_REPORTED_MOUNTS};
use crate::namespace::Command;

/// A node has to write a checkpoint within this time.
const SET_LEVELS_TIMEOUT: Duration = Duration::from_secs(10);
/// How long to wait for obstacles that go by themselves.
const PASSING_TIMEOUT: Duration = Duration::from_secs(12);
const RETRY_PAUSE: Duration = Duration::from_millis(250);

impl Leader {
    pub(super) fn level(&self) -> Level {
        self.context.consensus.machine.read().level()
    }

    /// The registered mounts, as many as fit in a report.
    pub(crate) fn reported_mounts(&self) -> Vec<MountVersion> {
        let mut mounts = self.mount_versions();
        mounts.truncate(MAX_REPORTED_MOUNTS);
        mounts
    }

    fn mount_versions(&self) -> Vec<MountVersion> {
        let server = self.server.lock();
        let namespace = self.context.consensus.machine.read();
        namespace.header.clients.keys().map(|&client| server.version_of(client)).collect()
    }

    /// Returns the level that then holds, which is `target` or more.
    pub(super) async fn upgrade(&self, target: Level) -> Result<Level, Vec<Obstacle>> {
        let deadline = Instant::now() + PASSING_TIMEOUT;
        while self.level() < target {
            match self.try_to_raise(target).await {
                Err(obstacles) if obstacles.iter().all(Obstacle::is_passing) && Instant::now() < deadline => {
                    sleep(RETRY_PAUSE).await;
                }
                result => result?,
            }
        }
        // The heartbeats tell any node that misses this.
        self.set_levels_on_all(&self.members(), NodeLevels::at(self.level())).await;
        Ok(self.level())
    }

    async fn try_to_raise(&self, target: Level) -> Result<(), Vec<Obstacle>> {
        let members = self.members();
        let versions = Versions::ask(&self.context.membership.transport, &members).await;
        // No mount registers from here on, so none that is too old can slip in once folders are marked.
        let _no_registrations = self.registering.write().await;
        let mounts = self.mount_versions();
        let clients = mounts.iter().map(|mount| mount.client).collect();
        let mut obstacles =
            level::obstacles(target, members.iter().map(|&node| (node, versions.program(node))), mounts);
        if !obstacles.is_empty() {
            obstacles.truncate(MAX_REPORTED_MOUNTS);
            return Err(obstacles);
        }
        let unmarked =
            self.set_levels_on_all(&members, NodeLevels { folder: target, cluster: self.level() }).await;
        if !unmarked.is_empty() {
            return Err(unmarked.into_iter().map(Obstacle::SilentNode).collect());
        }
        self.context
            .propose(Command::RaiseLevel { level: target, members: members.into_iter().collect(), clients })
            .await;
        if self.level() < target {
            return Err(vec![Obstacle::Joined]);
        }
        tracing::info!(level = target.0, "the cluster's level has risen");
        Ok(())
    }

    fn members(&self) -> Vec<NodeId> {
        self.map().members.keys().copied().collect()
    }

    /// Returns the nodes that have not confirmed it.
    async fn set_levels_on_all(&self, nodes: &[NodeId], levels: NodeLevels) -> BTreeSet<NodeId> {
        Responses::gather(nodes, |node| self.set_levels_on(node, levels)).await.failures.into_keys().collect()
    }

    /// Returns once the node has these levels, or higher ones, on its disk.
    pub(super) async fn set_levels_on(&self, node: NodeId, levels: NodeLevels) -> Result<(), NetError> {
        let transport = &self.context.membership.transport;
        match transport.call_within(SET_LEVELS_TIMEOUT, node, Call::SetLevels(levels)).await? {
            Answer::Versions(report) if report.levels.merged(levels) == report.levels => Ok(()),
            _ => Err(NetError::Unexpected),
        }
    }
}

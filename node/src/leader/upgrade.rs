//! Raises the cluster's level, by the two steps that [`casfs_protocol::level`] describes.
//!
//! Each step may be done twice, and no step undoes another. So an upgrade that a crash has cut short leaves
//! a working cluster, and is finished by running it again.

use std::collections::BTreeSet;
use std::time::Duration;

use casfs_net::admin::Versions;
use casfs_net::{NetError, Responses};
use casfs_protocol::level::{self, Level, MountVersion, NodeLevels, Obstacle};
use casfs_protocol::wire::{Answer, Call};
use casfs_protocol::{Moment, NodeId};
use tokio::time::{Instant, sleep};

use super::{Leader, MAX_REPORTED_MOUNTS};
use crate::namespace::Command;

/// A node has to write a checkpoint within this time.
const SET_LEVELS_TIMEOUT: Duration = Duration::from_secs(10);
/// How long to wait for mounts to find a new leader, and for those that are joining.
const PASSING_TIMEOUT: Duration = Duration::from_secs(4);
const RETRY_PAUSE: Duration = Duration::from_millis(250);
/// A mount registers within this time after it has found the leader.
const REGISTERING_TIME: Duration = Duration::from_secs(2);

/// The old programs that look for the leader.
#[derive(Default)]
pub(super) struct OldNewcomers {
    /// When one last found it.
    last_seen: Option<Moment>,
    /// While folders are being marked, those below this level do not find it.
    raising_to: Level,
}

/// Hides the leader from old programs until it is dropped.
struct Hidden<'a>(&'a Leader);

impl Drop for Hidden<'_> {
    fn drop(&mut self) {
        self.0.old_newcomers.lock().raising_to = Level::ONE;
    }
}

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
        let (deadline, mut waited_for) = (Instant::now() + PASSING_TIMEOUT, Vec::new());
        while self.level() < target {
            match self.try_to_raise(target, &waited_for).await {
                Err(obstacles) if obstacles.iter().all(Obstacle::is_passing) && Instant::now() < deadline => {
                    waited_for = obstacles;
                    sleep(RETRY_PAUSE).await;
                }
                result => result?,
            }
        }
        // The heartbeats tell any node that misses this.
        let levels = NodeLevels::at(self.level());
        Responses::gather(&self.members(), |node| self.set_levels_on(node, levels)).await;
        Ok(self.level())
    }

    /// Whether to tell a program that knows only `level` that this node leads.
    ///
    /// A mount of release 0.1 reports a refusal only until it has heard of a leader, and afterwards tries for
    /// ever. So it must not hear of one while the level rises.
    pub(crate) fn shows_itself_to(&self, level: Level) -> bool {
        if level >= Level::NEWEST {
            return true;
        }
        let mut newcomers = self.old_newcomers.lock();
        let is_shown = level >= self.level().max(newcomers.raising_to);
        newcomers.last_seen = newcomers.last_seen.max(is_shown.then(|| self.now()));
        is_shown
    }

    /// `waited_for` has the obstacles of the last try.
    async fn try_to_raise(&self, target: Level, waited_for: &[Obstacle]) -> Result<(), Vec<Obstacle>> {
        let members = self.members();
        let versions = Versions::ask(&self.context.membership.transport, &members).await;
        // No node joins and no mount registers from here on, so nothing old slips in once folders are marked.
        let (_no_remaps, _no_registrations) = (self.remapping.lock().await, self.registering.write().await);
        let mounts = self.mount_versions();
        let clients: BTreeSet<_> = mounts.iter().map(|mount| mount.client).collect();
        let programs = members.iter().map(|&node| (node, versions.program(node)));
        let mut obstacles = level::obstacles(target, programs, mounts);
        // A mount that was expelled while this waited for it may still run, and the administrator has to know.
        let is_expelled = |obstacle: &&_| matches!(obstacle, Obstacle::UnknownMount(mount) if !clients.contains(&mount.client));
        obstacles.extend(waited_for.iter().filter(is_expelled).cloned());
        if !obstacles.is_empty() {
            obstacles.truncate(MAX_REPORTED_MOUNTS);
            return Err(obstacles);
        }
        // A voter that has just been removed still gets entries, and nobody marks its folder.
        let is_settled = self.members() == members && self.context.consensus.is_within(&members);
        let Some(_hidden) = self.hide_below(target).filter(|_| is_settled) else {
            return Err(vec![Obstacle::Joined]);
        };

        let marks = NodeLevels { folder: target, cluster: self.level() };
        let unmarked = Responses::gather(&members, |node| self.set_levels_on(node, marks)).await.failures;
        if !unmarked.is_empty() {
            let programs = unmarked.into_iter().map(|(node, error)| (node, Versions::program_behind(&error)));
            return Err(level::obstacles(target, programs, []));
        }
        let members = members.into_iter().collect();
        self.context.propose(Command::RaiseLevel { level: target, members, clients }).await;
        if self.level() < target {
            return Err(vec![Obstacle::Joined]);
        }
        tracing::info!(level = target.0, "the cluster's level has risen");
        Ok(())
    }

    /// `None` if an old program has just heard of this leader, and so may be about to register.
    fn hide_below(&self, target: Level) -> Option<Hidden<'_>> {
        let mut newcomers = self.old_newcomers.lock();
        newcomers.last_seen.is_none_or(|seen| self.now().since(seen) >= REGISTERING_TIME).then(|| {
            newcomers.raising_to = target;
            Hidden(self)
        })
    }

    fn members(&self) -> Vec<NodeId> {
        self.map().members.keys().copied().collect()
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

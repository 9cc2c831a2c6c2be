//! Levels: how a cluster goes from one release's formats to the next without stopping.
//!
//! A cluster has one level, kept in Raft, and release 0.1 is level 1. A program stores and commits only what
//! its cluster's level allows. So until the level rises, old and new programs work together, and the old one
//! still opens every folder.
//!
//! The level rises in two steps. First every node marks its folder, which the old program then refuses to
//! open. Then one Raft entry raises the level, so that all voters change their rules at the same index.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{ClientId, NodeId};

/// The longest version that a peer may report.
pub const MAX_VERSION_BYTES: usize = 64;

/// A generation of the stored formats and of the wire protocol, which share their numbers.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Level(pub u8);

impl Level {
    /// That of release 0.1, which knows nothing of levels.
    pub const ONE: Self = Self(1);
    pub const TWO: Self = Self(2);
    /// The highest that this program can follow.
    pub const NEWEST: Self = Self::TWO;

    /// Fails unless a cluster at this level may use `feature`, which came with level `needed`.
    pub fn require(self, needed: Self, feature: &'static str) -> Result<(), LevelTooLow> {
        if self >= needed { Ok(()) } else { Err(LevelTooLow { feature, needed, level: self }) }
    }
}

const _: () = assert!(Level::NEWEST.0 == casfs_codec::NEWEST_VERSION);

impl Default for Level {
    fn default() -> Self {
        Self::ONE
    }
}

impl fmt::Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error(
    "{feature} needs level {needed}, and the cluster is at level {level}; raise it with `casfs cluster upgrade`"
)]
pub struct LevelTooLow {
    feature: &'static str,
    needed: Level,
    level: Level,
}

/// What a node has on its disk about levels. Neither ever falls.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeLevels {
    /// A program has to know this level to open the node's folder.
    pub folder: Level,
    /// The cluster is at this level at least. The node refuses programs that do not know it.
    pub cluster: Level,
}

impl NodeLevels {
    /// For a node of a cluster that has reached `level`.
    pub fn at(level: Level) -> Self {
        Self { folder: level, cluster: level }
    }

    /// The higher of each. A folder is never below its cluster.
    #[must_use]
    pub fn merged(self, other: Self) -> Self {
        let cluster = self.cluster.max(other.cluster);
        Self { folder: self.folder.max(other.folder).max(cluster), cluster }
    }
}

/// A build of casfs.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Program {
    pub version: String,
    /// The highest level that it can follow.
    pub level: Level,
}

impl Program {
    pub fn this() -> Self {
        Self { version: env!("CARGO_PKG_VERSION").into(), level: Level::NEWEST }
    }

    /// A peer that speaks only level 1 does not say its version, but there is only one such release.
    pub fn of_level_one() -> Self {
        Self { version: "0.1.0".into(), level: Level::ONE }
    }
}

/// A registered mount, as far as the leader has heard from it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct MountVersion {
    pub client: ClientId,
    /// What the mount calls itself.
    pub label: Option<String>,
    pub program: Option<Program>,
}

impl fmt::Display for MountVersion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "mount {}", self.client.0)?;
        self.label.iter().try_for_each(|label| write!(f, " ({label})"))
    }
}

/// What a node says about versions.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct VersionReport {
    pub program: Program,
    pub levels: NodeLevels,
    /// From the leader only: the first few thousand registered mounts.
    pub mounts: Option<Vec<MountVersion>>,
}

/// Something that keeps the level from rising.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Obstacle {
    #[error("{0} runs casfs {1}, which is too old; install the new version there, and restart it")]
    OldNode(NodeId, String),
    #[error("{0} does not answer; start it, or give it up with `casfs cluster replace {0}` or `remove {0}`")]
    SilentNode(NodeId),
    #[error(
        "{0} runs casfs {1}, which is too old; unmount it, and mount again with the new version. If it has \
         died, the cluster forgets it within ten minutes"
    )]
    OldMount(MountVersion, String),
    /// It has not reached this leader yet, or the leader is too old to ask.
    #[error(
        "{0} has not told the leader its version; if it runs an old one, unmount it before you try again"
    )]
    UnknownMount(MountVersion),
    #[error("a node is joining or leaving the cluster just now, or an old mount is joining it; try again")]
    Joined,
}

impl Obstacle {
    /// Whether it may well go by itself within seconds.
    pub fn is_passing(&self) -> bool {
        matches!(self, Self::UnknownMount(_) | Self::Joined)
    }
}

/// All that cannot follow to level `target`. A node without a program is one that does not answer.
pub fn obstacles(
    target: Level,
    nodes: impl IntoIterator<Item = (NodeId, Option<Program>)>,
    mounts: impl IntoIterator<Item = MountVersion>,
) -> Vec<Obstacle> {
    let nodes = nodes.into_iter().filter_map(|(node, program)| match program {
        Some(program) => (program.level < target).then_some(Obstacle::OldNode(node, program.version)),
        None => Some(Obstacle::SilentNode(node)),
    });
    let mounts = mounts.into_iter().filter_map(|mount| match mount.program.clone() {
        Some(program) => (program.level < target).then_some(Obstacle::OldMount(mount, program.version)),
        None => Some(Obstacle::UnknownMount(mount)),
    });
    nodes.chain(mounts).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn whoever_is_old_or_unheard_is_an_obstacle() {
        let programs = [Some(Program::this()), Some(Program::of_level_one()), None];
        let nodes = (1..).map(NodeId).zip(programs.clone());
        let mount = |(client, program)| MountVersion {
            client: ClientId(client),
            label: Some("h:/m".into()),
            program,
        };
        let found = obstacles(Level::TWO, nodes, (1..).zip(programs).map(mount));
        let starts = [
            "node2 runs casfs 0.1.0",
            "node3 does not",
            "mount 2 (h:/m) runs casfs 0.1.0",
            "mount 3 (h:/m) has not",
        ];
        assert_eq!(found.len(), starts.len());
        assert!(
            found.iter().zip(starts).all(|(obstacle, start)| obstacle.to_string().starts_with(start)),
            "{found:?}"
        );
    }

    #[test]
    fn a_feature_of_a_higher_level_names_the_command() {
        assert_eq!(Level::TWO.require(Level::TWO, "this"), Ok(()));
        assert_eq!(
            Level::ONE.require(Level::TWO, "this").unwrap_err().to_string(),
            "this needs level 2, and the cluster is at level 1; raise it with `casfs cluster upgrade`"
        );
    }

    #[test]
    fn levels_never_fall() {
        let marked = NodeLevels { folder: Level::TWO, cluster: Level::ONE };
        assert_eq!(marked.merged(NodeLevels::default()), marked);
        assert_eq!(NodeLevels::at(Level::TWO).merged(marked), NodeLevels::at(Level::TWO));
        let told = NodeLevels { folder: Level::ONE, cluster: Level::TWO };
        assert_eq!(NodeLevels::default().merged(told), NodeLevels::at(Level::TWO));
    }
}

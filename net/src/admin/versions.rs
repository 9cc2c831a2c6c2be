//! Asks the nodes which programs they run, and which level they are at.

use std::sync::Arc;
use std::time::Duration;

use casfs_protocol::NodeId;
use casfs_protocol::level::{Level, MountVersion, Program, VersionReport};
use casfs_protocol::wire::{Answer, Call};

use crate::{NetError, Responses, Transport};

const TIMEOUT: Duration = Duration::from_secs(5);

pub struct Versions(Responses<VersionReport>);

impl Versions {
    pub async fn ask(transport: &Arc<dyn Transport>, nodes: &[NodeId]) -> Self {
        let ask = async |node| match transport.call_within(TIMEOUT, node, Call::Versions).await? {
            Answer::Versions(report) => Ok(report),
            _ => Err(NetError::Unexpected),
        };
        Self(Responses::gather(nodes, ask).await)
    }

    /// `None` if the node did not answer.
    pub fn program(&self, node: NodeId) -> Option<Program> {
        match self.0.answers.get(&node) {
            Some(report) => Some(report.program.clone()),
            None => Self::program_behind(self.0.failures.get(&node)?),
        }
    }

    /// The program of a node whose call has failed so, if the error tells.
    pub fn program_behind(error: &NetError) -> Option<Program> {
        (*error == NetError::PeerTooOld).then(Program::of_level_one)
    }

    /// The cluster's level, as the leader has it, or else the best informed node. `None` if no node answered.
    pub fn level(&self) -> Option<Level> {
        let reported =
            self.0.answers.values().map(|report| (report.mounts.is_some(), report.levels.cluster)).max();
        reported.map(|(_, level)| level).or(self
            .0
            .failures
            .values()
            .any(|error| *error == NetError::PeerTooOld)
            .then_some(Level::ONE))
    }

    /// Whether an upgrade has marked some folders, and has not raised the level.
    pub fn is_half_upgraded(&self) -> bool {
        self.0.answers.values().any(|report| Some(report.levels.folder) > self.level())
    }

    /// The registered mounts, if `leader` can tell their versions.
    pub fn mounts(&self, leader: NodeId) -> Option<&[MountVersion]> {
        self.0.answers.get(&leader)?.mounts.as_deref()
    }
}

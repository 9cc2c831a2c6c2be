//! Where a cluster stands on its way to the newest level, and what to do next.

use std::path::Path;

use casfs_net::admin::{Survey, Versions};
use casfs_protocol::level::{self, Level, MountVersion, Obstacle};
use casfs_protocol::{ClientId, NodeId, health};

use super::admin::Admin;
use crate::output::{quoted, units};

/// More names than this are only counted.
const MAX_NAMED: usize = 8;

pub(crate) struct LevelView {
    members: Vec<NodeId>,
    versions: Versions,
    /// Empty while there is no leader.
    mounts: Vec<MountVersion>,
}

impl LevelView {
    /// Asks the nodes that have answered `survey`.
    pub(crate) async fn of(admin: &Admin, Survey { statuses, .. }: &Survey) -> Self {
        let up: Vec<_> = statuses.keys().copied().collect();
        let versions = Versions::ask(&admin.transport, &up).await;
        let members = health::newest_map(statuses).map_or(up, |map| map.members.keys().copied().collect());
        let leader = health::leader(statuses);
        let mounts = match leader.and_then(|leader| versions.mounts(leader)) {
            Some(mounts) => mounts.to_vec(),
            // A leader that runs release 0.1 knows its mounts, but not their versions.
            None => {
                let known = leader
                    .iter()
                    .flat_map(|leader| &statuses[leader].leading)
                    .flat_map(|leading| &leading.mounts);
                known
                    .map(|mount| MountVersion {
                        client: mount.client,
                        label: mount.label.clone(),
                        program: None,
                    })
                    .collect()
            }
        };
        Self { members, versions, mounts }
    }

    /// `None` if no node answers.
    pub(crate) fn level(&self) -> Option<Level> {
        self.versions.level()
    }

    pub(crate) fn mount_version(&self, client: ClientId) -> Option<String> {
        let at = self.mounts.binary_search_by_key(&client, |mount| mount.client).ok()?;
        Some(self.mounts[at].program.as_ref()?.version.clone())
    }

    pub(crate) fn obstacles(&self) -> Vec<Obstacle> {
        let nodes = self.members.iter().map(|&node| (node, self.versions.program(node)));
        level::obstacles(Level::NEWEST, nodes, self.mounts.iter().cloned())
    }

    /// What to do next, unless the cluster is at the newest level. No node is to be restarted while
    /// another is down, and nodes come before mounts.
    pub(crate) fn next_step(&self, admin_file: &Path) -> Option<String> {
        self.level().filter(|&level| level < Level::NEWEST)?;
        let [mut old_nodes, mut silent_nodes, mut old_mounts, mut unknown_mounts] = [const { Vec::new() }; 4];
        for obstacle in self.obstacles() {
            match obstacle {
                Obstacle::OldNode(node, _) => old_nodes.push(node.to_string()),
                Obstacle::SilentNode(node) => silent_nodes.push(node.to_string()),
                Obstacle::OldMount(mount, _) => old_mounts.push(mount.to_string()),
                Obstacle::UnknownMount(mount) => unknown_mounts.push(mount.to_string()),
                Obstacle::Joined => {}
            }
        }
        let (version, command) = (env!("CARGO_PKG_VERSION"), upgrade_command(admin_file));
        let step = if !silent_nodes.is_empty() {
            format!("First start {}. Later:  {command}", list(&silent_nodes))
        } else if !old_nodes.is_empty() {
            format!(
                "Restart {} with casfs {version}, one node at a time. Later:  {command}",
                list(&old_nodes)
            )
        } else if !old_mounts.is_empty() {
            format!("Mount again with casfs {version}: {}. Then:  {command}", list(&old_mounts))
        } else if !unknown_mounts.is_empty() {
            format!(
                "Make sure that {} runs casfs {version}, or is unmounted. Then:  {command}",
                list(&unknown_mounts)
            )
        } else {
            format!("Raise it to level {}:  {command}", Level::NEWEST)
        };
        let cut_short = "An upgrade was cut short, and some nodes cannot go back. ";
        Some(format!("{}{step}", if self.versions.is_half_upgraded() { cut_short } else { "" }))
    }
}

pub(crate) fn upgrade_command(admin_file: &Path) -> String {
    format!("casfs cluster upgrade --config {}", quoted(admin_file))
}

fn list(names: &[String]) -> String {
    match names.split_at_checked(MAX_NAMED) {
        Some((named, rest @ [_, ..])) => {
            format!("{} and {}", named.join(", "), units::count(rest.len() as u64, "other"))
        }
        _ => names.join(", "),
    }
}

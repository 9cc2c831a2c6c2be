//! What the nodes that `casfs up` has just started say of themselves and of their cluster.

use std::path::{Path, PathBuf};
use std::time::Duration;

use casfs_net::admin::{Survey, Versions};
use casfs_protocol::level::Level;
use casfs_protocol::{Layout, NodeId, health};

use super::admin::Admin;
use super::local::node_in;
use super::lock;

const TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(crate) struct Findings {
    /// The one that the cluster has, or is changing to.
    pub(crate) layout: Option<Layout>,
    pub(crate) level: Option<Level>,
    pub(crate) has_old_nodes: bool,
    pub(crate) members: Option<usize>,
    /// The folders of nodes that have been removed from the cluster.
    pub(crate) retired: Vec<PathBuf>,
    /// Those of other nodes that have stopped again.
    pub(crate) stopped: Vec<PathBuf>,
}

impl Findings {
    /// A mount does not need the administrator's key, so it is no error if the nodes cannot be asked.
    pub(crate) fn of(admin_file: &Path, folders: &[PathBuf]) -> anyhow::Result<Self> {
        let mut findings =
            Admin::run(admin_file, async |admin| Self::ask(&admin, folders).await).unwrap_or_default();
        for folder in folders.iter().filter(|folder| !findings.retired.contains(folder)) {
            findings.stopped.extend(lock::holder(folder)?.is_none().then(|| folder.clone()));
        }
        Ok(findings)
    }

    /// A node with a new data folder finds out only from the others that it was not always empty, and stops then.
    /// So this waits until each node either has stopped or has the folder that the cluster knows.
    async fn ask(admin: &Admin, folders: &[PathBuf]) -> anyhow::Result<Self> {
        let nodes: Vec<_> = folders.iter().filter_map(|folder| Some((node_in(folder)?, folder))).collect();
        let is_decided = |survey: &Survey| {
            nodes
                .iter()
                .all(|(node, folder)| belongs(survey, *node) || matches!(lock::holder(folder), Ok(None)))
        };
        let Survey { statuses, .. } = admin.survey(TIMEOUT, is_decided).await?;
        let up: Vec<_> = statuses.keys().copied().collect();
        let versions = Versions::ask(&admin.transport, &up).await;
        let is_old = |&node: &_| versions.program(node).is_some_and(|program| program.level < Level::NEWEST);
        let map = health::newest_map(&statuses);
        let has_retired = |node: &NodeId| map.is_some_and(|map| map.has_retired(*node));
        // A node that is drained stays in the lists until then, since it has to run.
        if let Some(map) = map.filter(|_| admin.config.addresses.keys().any(has_retired)) {
            admin.update_address_lists(map, None);
        }
        Ok(Self {
            members: map.map(|map| map.members.len()),
            retired: nodes
                .iter()
                .filter(|(node, _)| has_retired(node))
                .map(|(_, folder)| (*folder).clone())
                .collect(),
            layout: map.map(|map| map.next_layout().unwrap_or(map.layout)),
            level: versions.level(),
            has_old_nodes: up.iter().any(is_old),
            stopped: Vec::new(),
        })
    }
}

/// Whether the node answers, and the newest map knows no other data folder under its name.
fn belongs(Survey { statuses, .. }: &Survey, node: NodeId) -> bool {
    statuses.get(&node).zip(health::newest_map(statuses)).is_some_and(|(status, map)| {
        !map.has_retired(node)
            && map.profile(node).is_none_or(|known| known.disk_id == status.profile.disk_id)
    })
}

//! What the nodes that `casfs up` has just started say of themselves and of their cluster.

use std::path::{Path, PathBuf};
use std::time::Duration;

use casfs_net::admin::{Survey, Versions};
use casfs_protocol::level::Level;
use casfs_protocol::{ClusterMap, Layout, NodeId, health};

use super::admin::Admin;
use super::local::node_in;
use super::lock;
use crate::config::Config;

const TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(crate) struct Findings {
    map: Option<ClusterMap>,
    pub(crate) level: Option<Level>,
    pub(crate) has_old_nodes: bool,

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

    /// The one that the cluster has, or is changing to.
    pub(crate) fn layout(&self) -> Option<Layout> {
        self.map.as_ref().map(|map| map.next_layout().unwrap_or(map.layout))
    }

    pub(crate) fn members(&self) -> Option<usize> {
        self.map.as_ref().map(|map| map.members.len())
    }

    /// A node that is being drained has to run, so `cluster remove` leaves it in the lists. This takes it out once it is empty.
    pub(crate) fn drop_retired_addresses(&self, admin_file: &Path, client: &Config) {
        if let Some(map) =
            self.map.as_ref().filter(|map| client.addresses.keys().any(|&node| map.has_retired(node)))
        {
            // The same file has just been used to get the map.
            let _ = Admin::run(admin_file, async |admin| {
                admin.update_address_lists(map, None);
                Ok(())
            });
        }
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
        Ok(Self {
            map: map.cloned(),
            retired: nodes
                .iter()
                .filter(|(node, _)| has_retired(node))
                .map(|(_, folder)| (*folder).clone())
                .collect(),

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

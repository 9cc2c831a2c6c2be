//! The administrator's connection to a cluster: it surveys the nodes, and finds the leader.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{bail, ensure};
use casfs_net::admin::{Leader, Survey};
use casfs_net::{NetError, Transport, first_failure};
use casfs_protocol::wire::Role;
use casfs_protocol::{ClusterMap, NodeId, health};

use crate::config::{self, CLIENT_FILE, Config};
use crate::output::{complain, quoted};
use crate::process;

const LEADER_TIMEOUT: Duration = Duration::from_secs(15);
const RETRY_PAUSE: Duration = Duration::from_millis(100);

pub(crate) struct Admin {
    pub(crate) file: PathBuf,
    pub(crate) config: Config,
    pub(crate) transport: Arc<dyn Transport>,
}

/// The leader, the newest map, and the survey that found them.
pub(crate) struct ClusterView {
    pub(crate) leader: Leader,
    pub(crate) map: Arc<ClusterMap>,
    pub(crate) survey: Survey,
}

fn is_former(map: &ClusterMap, node: NodeId, address: &str) -> bool {
    map.readdressed(node).is_some_and(|change| change.former.iter().any(|former| former == address))
}

impl Admin {
    /// Loads `file`, and runs `command` with a connection to its cluster.
    pub(crate) fn run<T>(
        file: &Path,
        command: impl AsyncFnOnce(Self) -> anyhow::Result<T>,
    ) -> anyhow::Result<T> {
        let config = Config::load(file)?;
        ensure!(
            matches!(config.role, Role::Admin | Role::Node(_)),
            "{} holds a client's key, which cannot manage the cluster; use admin.toml",
            file.display()
        );
        process::runtime()?
            .block_on(async { command(Self { file: file.into(), transport: config.dial()?, config }).await })
    }

    /// The members' addresses. One in the file wins, unless the node has been given another since.
    pub(crate) fn addresses(&self, map: &ClusterMap) -> BTreeMap<NodeId, String> {
        let listed = |node| self.config.addresses.get(&node).filter(|listed| !is_former(map, node, listed));
        let current = |(node, address)| (node, listed(node).cloned().unwrap_or(address));
        map.addresses().into_iter().map(current).collect()
    }

    /// Updates `[nodes]` in admin.toml and in the client.toml beside it. A failure is only a warning: one working
    /// address is enough to find the other nodes, so an old list works until all its nodes have been replaced.
    ///
    /// Only the address of `moved` is replaced. Another that differs from the map's may be the next to be set.
    pub(crate) fn update_address_lists(&self, map: &ClusterMap, moved: Option<NodeId>) {
        let client_file = self.file.with_file_name(CLIENT_FILE);
        let is_ours = Config::load(&client_file).is_ok_and(|client| client.cluster == self.config.cluster);
        for file in [Some(&self.file), is_ours.then_some(&client_file)].into_iter().flatten() {
            if let Err(error) = config::set_nodes(file, &map.addresses(), |node, listed| {
                Some(node) == moved && is_former(map, node, listed)
            }) {
                complain(format!(
                    "the change is made, but [nodes] in {} was not updated: {error:#}",
                    quoted(file)
                ));
            }
        }
    }

    /// Asks all nodes for their status until `is_done` accepts the survey or `timeout` passes. Returns the
    /// last survey either way.
    pub(crate) async fn survey(
        &self,
        timeout: Duration,
        mut is_done: impl FnMut(&Survey) -> bool,
    ) -> anyhow::Result<Survey> {
        let deadline = Instant::now() + timeout;
        loop {
            let survey = Survey::take(&self.transport).await;
            if let Some((node, cause)) = survey.failures.first_key_value()
                && survey.statuses.is_empty()
                && survey.failures.values().all(NetError::is_permanent)
            {
                bail!("{node} refused {}: {cause}", self.file.display());
            }
            if is_done(&survey) || Instant::now() >= deadline {
                return Ok(survey);
            }
            tokio::time::sleep(RETRY_PAUSE).await;
        }
    }

    pub(crate) async fn find_leader(&self) -> anyhow::Result<ClusterView> {
        ensure!(
            self.config.role == Role::Admin,
            "{} does not hold the admin's key; use admin.toml",
            self.file.display()
        );
        let survey = self.survey(LEADER_TIMEOUT, |survey| health::leader(&survey.statuses).is_some()).await?;
        let (Some(leader), Some(map)) =
            (health::leader(&survey.statuses), health::newest_map(&survey.statuses))
        else {
            bail!(
                "the cluster has no leader{}; start the nodes that `casfs status` shows as down",
                first_failure(&survey.failures)
            );
        };
        Ok(ClusterView {
            leader: Leader::new(self.transport.clone(), leader),
            map: map.clone().into(),
            survey,
        })
    }
}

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

use crate::config::Config;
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

    /// The members' addresses. An address in the file wins, because the one in the map is never updated.
    pub(crate) fn addresses(&self, map: &ClusterMap) -> BTreeMap<NodeId, String> {
        let current = |(node, address)| (node, self.config.addresses.get(&node).cloned().unwrap_or(address));
        map.addresses().into_iter().map(current).collect()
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

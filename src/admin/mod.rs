//! The commands that manage a cluster, and what they share: its admin.toml, and a first look at it.

pub(crate) mod check;
pub(crate) mod keys;
pub(crate) mod members;
pub(crate) mod scrub;
pub(crate) mod status;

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
    file: PathBuf,
    config: Config,
    transport: Arc<dyn Transport>,
}

/// A cluster that has a leader.
struct Led {
    leader: Leader,
    map: Arc<ClusterMap>,
    survey: Survey,
}

impl Admin {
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

    /// The members' addresses. One in the file overrides the map's, which never changes.
    fn addresses(&self, map: &ClusterMap) -> BTreeMap<NodeId, String> {
        let current = |(node, address)| (node, self.config.addresses.get(&node).cloned().unwrap_or(address));
        map.addresses().into_iter().map(current).collect()
    }

    /// Surveys until the result `will_do`, or `patience` is over.
    async fn survey(
        &self,
        patience: Duration,
        mut will_do: impl FnMut(&Survey) -> bool,
    ) -> anyhow::Result<Survey> {
        let deadline = Instant::now() + patience;
        loop {
            let survey = Survey::take(&self.transport).await;
            if let Some((node, cause)) = survey.failures.first_key_value()
                && survey.statuses.is_empty()
                && survey.failures.values().all(NetError::is_permanent)
            {
                bail!("{node} refused {}: {cause}", self.file.display());
            }
            if will_do(&survey) || Instant::now() >= deadline {
                return Ok(survey);
            }
            tokio::time::sleep(RETRY_PAUSE).await;
        }
    }

    async fn find_leader(&self) -> anyhow::Result<Led> {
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
        Ok(Led { leader: Leader::new(self.transport.clone(), leader), map: map.clone().into(), survey })
    }
}

//! `casfs status`: asks every node, and says what is wrong.

use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{bail, ensure};
use casfs_net::{NetError, Transport};
use casfs_protocol::wire::{Answer, Call, NodeStatus, Role};
use casfs_protocol::{Layout, NodeId};
use serde::Serialize;

use crate::config::Config;
use crate::process::{self, printable, say};
use crate::{init, units};

const ANSWER_TIMEOUT: Duration = Duration::from_secs(3);
const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// The fields of `--json`. Scripts rely on them.
#[derive(Serialize)]
struct Report {
    healthy: bool,
    problems: Vec<String>,
    cluster: String,
    layout: Option<Layout>,
    leader: Option<String>,
    epoch: Option<u64>,
    mounts: Option<u32>,
    total_bytes: Option<u64>,
    free_bytes: Option<u64>,
    nodes: Vec<NodeReport>,
}

#[derive(Serialize)]
struct NodeReport {
    name: String,
    address: String,
    up: bool,
    role: Option<&'static str>,
    version: Option<String>,
    stored_bytes: Option<u64>,
    element_bytes: Option<u64>,
    free_bytes: Option<u64>,
}

pub(crate) type Answers = Vec<(NodeId, Result<NodeStatus, NetError>)>;

pub(crate) fn run(file: &Path, json: bool, wait_seconds: Option<u32>) -> anyhow::Result<ExitCode> {
    let config = Config::load(file)?;
    ensure!(
        config.role != Role::Client,
        "{} holds a client's key, which cannot manage the cluster; use admin.toml",
        file.display()
    );
    let deadline = Instant::now() + Duration::from_secs(wait_seconds.unwrap_or(0).into());
    let report = process::runtime()?.block_on(async {
        let transport = config.dial()?;
        loop {
            let answers = ask_all(&transport).await;
            if let Some((node, Err(cause))) = answers.first()
                && answers.iter().all(|(_, answer)| answer.as_ref().is_err_and(NetError::is_permanent))
            {
                bail!("{node} refused {}: {cause}", file.display());
            }
            let report = Report::new(&config, &answers);
            if report.healthy || Instant::now() >= deadline {
                return Ok(report);
            }
            tokio::time::sleep(RETRY_PAUSE).await;
        }
    })?;
    say(if json { serde_json::to_string(&report)? } else { report.table() });
    Ok(if report.healthy { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

pub(crate) async fn ask_all(transport: &Arc<dyn Transport>) -> Answers {
    let ask =
        async |node| match tokio::time::timeout(ANSWER_TIMEOUT, transport.call(node, Call::Status)).await {
            Ok(Ok(Answer::Status(status))) => (node, Ok(*status)),
            Ok(other) => (node, Err(other.err().unwrap_or(NetError::Unexpected))),
            Err(_) => (node, Err(NetError::Unreachable("no answer".into()))),
        };
    futures::future::join_all(transport.nodes().into_iter().map(ask)).await
}

impl Report {
    fn new(config: &Config, answers: &Answers) -> Self {
        let up = || answers.iter().filter_map(|(node, answer)| Some((*node, answer.as_ref().ok()?)));
        let (leader, leading) = up().find_map(|(node, status)| Some((node, status.leading?))).unzip();
        let map = up().next().map(|(_, status)| &status.map);
        let is_voter = |node| map.map(|map| map.voters().any(|voter| voter == node));
        let mut problems = Vec::new();
        if leader.is_none() {
            problems.push("there is no leader, so mounts wait; a majority of the voters must be up".into());
        }
        for (node, answer) in answers {
            match answer {
                Err(cause) => problems.push(format!("{node} is down: {cause}")),
                Ok(status)
                    if leader.is_some() && is_voter(*node) == Some(true) && status.follows != leader =>
                {
                    problems.push(format!("{node} does not hear from the leader"));
                }
                Ok(_) => {}
            }
        }
        let nodes = answers.iter().map(|(node, answer)| {
            let status = answer.as_ref().ok();
            let role = |is_voter| {
                if leader == Some(*node) {
                    "leader"
                } else if is_voter {
                    "voter"
                } else {
                    "storage"
                }
            };
            NodeReport {
                name: node.to_string(),
                address: config.addresses[node].clone(),
                up: status.is_some(),
                role: is_voter(*node).map(role),
                version: status.map(|status| status.version.clone()),
                stored_bytes: status.map(|status| status.disk.stored_bytes),
                element_bytes: status.map(|status| status.disk.element_bytes),
                free_bytes: status.map(|status| status.disk.free_bytes),
            }
        });
        Self {
            healthy: problems.is_empty(),
            problems,
            cluster: config.cluster.clone(),
            layout: map.map(|map| map.layout),
            leader: leader.map(|node| node.to_string()),
            epoch: leading.map(|leading| leading.epoch.0),
            mounts: leading.map(|leading| leading.clients),
            total_bytes: leading.map(|leading| leading.space.total_bytes),
            free_bytes: leading.map(|leading| leading.space.free_bytes),
            nodes: nodes.collect(),
        }
    }

    fn table(&self) -> String {
        let mut lines = vec![format!(
            "Cluster {} is {}.",
            self.cluster,
            if self.healthy { "healthy" } else { "NOT healthy" }
        )];
        lines.extend(self.problems.iter().map(|problem| format!("  - {}", printable(problem))));
        lines.extend(self.layout.map(|layout| format!("Layout: {}.", init::describe(&layout))));
        if let (Some(free), Some(total), Some(mounts)) = (self.free_bytes, self.total_bytes, self.mounts) {
            lines.push(format!(
                "Space: {} free of {}. Mounts: {mounts}.",
                units::size(free),
                units::size(total)
            ));
        }
        let width = self.nodes.iter().map(|node| node.address.len()).max().unwrap_or(0).max("ADDRESS".len());
        let row = |[name, address, state, role, stored]: [&str; 5]| {
            format!("{name:<8} {address:<width$}  {state:<5}  {role:<7}  {stored:>10}")
        };
        lines.extend([String::new(), row(["NODE", "ADDRESS", "STATE", "ROLE", "STORED"])]);
        for node in &self.nodes {
            let stored = node.stored_bytes.map_or("-".into(), units::size);
            lines.push(row([
                &node.name,
                &node.address,
                if node.up { "up" } else { "down" },
                node.role.unwrap_or("-"),
                &stored,
            ]));
        }
        lines.join("\n")
    }
}

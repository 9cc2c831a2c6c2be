//! `casfs cluster upgrade`: raises the cluster's level, once every node and mount can follow.

use anyhow::Context;
use casfs_protocol::level::{Level, Obstacle};
use serde::Serialize;

use crate::nodes::admin::Admin;
use crate::nodes::levels::LevelView;
use crate::output::{complain, confirm, printable, say, say_report};

/// The fields of `--json`. Scripts rely on them.
#[derive(Serialize)]
struct Report {
    /// The cluster's level now, and when the command began.
    level: Level,
    previous_level: Level,
    /// The highest level that this program knows.
    newest_level: Level,
    /// The nodes and the mounts that keep the level from rising, and why.
    blocking_nodes: Vec<String>,
    blocking_mounts: Vec<u32>,
    problems: Vec<String>,
}

/// Returns whether the cluster is at the newest level.
pub(crate) async fn run(admin: Admin, yes: bool, json: bool) -> anyhow::Result<bool> {
    let mut view = admin.find_leader().await?;
    let levels = LevelView::of(&admin, &view.survey).await;
    let previous = levels.level().context("the nodes have stopped answering; see `casfs status`")?;
    let mut outcome = Ok(previous);
    if previous < Level::NEWEST {
        let obstacles = levels.obstacles();
        if !obstacles.iter().all(Obstacle::is_passing) {
            outcome = Err(obstacles);
        } else {
            if json {
                complain(plan(previous))
            } else {
                say(plan(previous))
            }
            if let Err(refusal) = confirm(yes) {
                // A script can so find out that nothing stands in the way.
                if json {
                    say_report(&Report::new(previous, Ok(previous)), json, Report::text)?;
                }
                return Err(refusal);
            }
            let answer = view.leader.upgrade(Level::NEWEST).await;
            outcome = answer
                .context("the leader was lost during the upgrade; see `casfs status`, and run this again")?;
        }
    }
    let report = Report::new(previous, outcome);
    say_report(&report, json, Report::text)?;
    Ok(report.level >= Level::NEWEST)
}

fn plan(from: Level) -> String {
    format!(
        "The plan, with the volume in use throughout:\n  \
         - Raise the cluster from level {from} to level {}.\n  \
         - This cannot be undone: older versions of casfs can then neither open a node's folder nor mount.",
        Level::NEWEST
    )
}

impl Report {
    fn new(previous_level: Level, outcome: Result<Level, Vec<Obstacle>>) -> Self {
        let (level, obstacles) =
            outcome.map_or_else(|found| (previous_level, found), |level| (level, Vec::new()));
        let (mut blocking_nodes, mut blocking_mounts) = (Vec::new(), Vec::new());
        for obstacle in &obstacles {
            match obstacle {
                Obstacle::OldNode(node, _) | Obstacle::SilentNode(node) => {
                    blocking_nodes.push(node.to_string())
                }
                Obstacle::OldMount(mount, _) | Obstacle::UnknownMount(mount) => {
                    blocking_mounts.push(mount.client.0)
                }
                Obstacle::Joined => {}
            }
        }
        let problems = obstacles.iter().map(Obstacle::to_string).collect();
        Self { level, previous_level, newest_level: Level::NEWEST, blocking_nodes, blocking_mounts, problems }
    }

    fn text(&self) -> String {
        let level = self.level;
        if level < Level::NEWEST {
            let problems: String =
                self.problems.iter().map(|problem| format!("\n  - {}", printable(problem))).collect();
            format!("The cluster stays at level {level}:{problems}")
        } else if level > self.previous_level {
            format!("The cluster is now at level {level}.")
        } else {
            format!("The cluster is at level {level} already.")
        }
    }
}

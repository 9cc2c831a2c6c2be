//! `casfs scrub`: has every node verify all that it stores now, and waits for the repairs.

use std::collections::BTreeSet;
use std::time::Duration;

use casfs_net::admin::{self, ScrubTotals, Scrubbed, Survey};
use casfs_protocol::NodeId;
use casfs_protocol::health::Health;
use serde::Serialize;

use crate::nodes::admin::{Admin, ClusterView};
use crate::output::units::count;
use crate::output::{printable, progress_bar, say_report};

/// The command stops waiting once repair has restored nothing for this long.
const REPAIR_TIMEOUT: Duration = Duration::from_secs(10);

/// The fields of `--json`. Scripts rely on them.
#[derive(Serialize)]
struct Report {
    healthy: bool,
    problems: Vec<String>,
    checked_elements: u64,
    damaged_elements: u64,
    swept_elements: u64,
    restarted_nodes: Vec<String>,
}

/// Returns whether every node finished, and the cluster is healthy afterwards.
pub(crate) async fn run(admin: Admin, json: bool) -> anyhow::Result<bool> {
    let ClusterView { map, mut survey, .. } = admin.find_leader().await?;
    let (mut asked, mut scrubbed) = (BTreeSet::new(), Scrubbed::default());
    // A node that was away at first, as while it starts again, has its turn once a survey shows it.
    loop {
        let nodes: Vec<_> = survey.statuses.keys().copied().filter(|&node| asked.insert(node)).collect();
        if nodes.is_empty() {
            break;
        }
        let Scrubbed { reports, restarted } = scrub_with_bar(&admin, nodes).await;
        scrubbed.reports.extend(reports);
        scrubbed.restarted.extend(restarted);
        survey = await_repairs(&admin, survey).await?;
    }
    let Scrubbed { reports, restarted } = scrubbed;
    let unfinished = map.members.keys().filter(|node| !reports.contains_key(node));
    let problems = Health::of(&survey.statuses).problems.into_iter().map(|problem| problem.to_string());
    let problems: Vec<_> =
        unfinished.map(|node| format!("{node} has not been scrubbed to the end")).chain(problems).collect();
    let totals = ScrubTotals::of(&reports);
    let report = Report {
        healthy: problems.is_empty(),
        problems,
        checked_elements: totals.checked_blocks,
        damaged_elements: totals.damaged_elements,
        swept_elements: totals.swept_blocks,
        restarted_nodes: restarted.iter().map(ToString::to_string).collect(),
    };
    say_report(&report, json, Report::text)?;
    Ok(report.healthy)
}

async fn scrub_with_bar(admin: &Admin, nodes: Vec<NodeId>) -> Scrubbed {
    let bar = progress_bar("Scrubbing {wide_bar} {human_pos}/{human_len} elements, {eta} left");
    let progress = |checked, total| {
        bar.set_length(total);
        bar.set_position(checked);
    };
    let scrubbed = admin::scrub(&admin.transport, nodes, &progress).await;
    bar.finish_and_clear();
    scrubbed
}

/// Returns a new survey, once the cluster is healthy or repair gets no further.
async fn await_repairs(admin: &Admin, mut survey: Survey) -> anyhow::Result<Survey> {
    let restored =
        |survey: &Survey| survey.statuses.values().map(|status| status.repair.restored_blocks).sum::<u64>();
    let is_healthy = |survey: &Survey| Health::of(&survey.statuses).problems.is_empty();
    loop {
        let before = restored(&survey);
        survey = admin.survey(REPAIR_TIMEOUT, is_healthy).await?;
        if is_healthy(&survey) || restored(&survey) <= before {
            return Ok(survey);
        }
    }
}

impl Report {
    fn text(&self) -> String {
        let Self { damaged_elements: damaged, swept_elements: swept, .. } = self;
        let found = format!(
            "Checked {}: {damaged} damaged, and {swept} that no file used.",
            count(self.checked_elements, "element")
        );
        let verdict = if self.healthy { "Every element is in place." } else { "The cluster is NOT healthy:" };
        let problems = self.problems.iter().map(|problem| format!("\n  - {}", printable(problem)));
        let restarted = self.restarted_nodes.iter().map(|node| {
            format!(
                "{node} started again meanwhile, as a node does that finds its files damaged; see its log.\n"
            )
        });
        format!("{}{found} {verdict}{}", restarted.collect::<String>(), problems.collect::<String>())
    }
}

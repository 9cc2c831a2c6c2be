//! `casfs scrub`: has every node verify all that it stores now, and waits for the repairs.

use std::time::Duration;

use casfs_net::admin::{self, ScrubTotals, Scrubbed, Survey};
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
    let bar = progress_bar("Scrubbing {wide_bar} {human_pos}/{human_len} elements, {eta} left");
    let progress = |checked, total| {
        bar.set_length(total);
        bar.set_position(checked);
    };
    let Scrubbed { reports, restarted } =
        admin::scrub(&admin.transport, survey.statuses.keys().copied().collect(), &progress).await;
    bar.finish_and_clear();

    let restored =
        |survey: &Survey| survey.statuses.values().map(|status| status.repair.restored_blocks).sum::<u64>();
    let is_healthy = |survey: &Survey| Health::of(&survey.statuses).problems.is_empty();
    loop {
        let before = restored(&survey);
        survey = admin.survey(REPAIR_TIMEOUT, is_healthy).await?;
        if is_healthy(&survey) || restored(&survey) <= before {
            break;
        }
    }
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

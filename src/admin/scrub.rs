//! `casfs scrub`: has every node verify all of its elements now, and waits for the repairs.

use std::collections::BTreeMap;
use std::time::Duration;

use casfs_net::admin::Survey;
use casfs_protocol::health::Health;
use casfs_protocol::repair::ScrubReport;
use casfs_protocol::wire::{Answer, Call};
use futures::future::join_all;
use serde::Serialize;

use super::{Admin, Led};
use crate::process::{printable, progress_bar, say};
use crate::units::count;

const POLL_PAUSE: Duration = Duration::from_millis(200);
const PATIENCE: Duration = Duration::from_secs(20);
/// Waiting for repair ends once it has restored nothing for this long.
const REPAIR_PATIENCE: Duration = Duration::from_secs(10);

/// The fields of `--json`. Scripts rely on them.
#[derive(Serialize)]
struct Report {
    healthy: bool,
    problems: Vec<String>,
    checked_elements: u64,
    damaged_elements: u64,
    swept_elements: u64,
}

/// Returns whether every node finished, and the cluster is healthy afterwards.
pub(crate) async fn run(admin: Admin, json: bool) -> anyhow::Result<bool> {
    let Led { map, mut survey, .. } = admin.find_leader().await?;
    let bar = progress_bar("Scrubbing {wide_bar} {human_pos}/{human_len} elements, {eta} left");
    let (mut running, mut reports) = (Vec::from_iter(survey.statuses.keys().copied()), BTreeMap::new());
    let mut start = true;
    while !running.is_empty() {
        let ask =
            async |&node| (node, admin.transport.call_within(PATIENCE, node, Call::Scrub { start }).await);
        for (node, answer) in join_all(running.iter().map(ask)).await {
            match answer {
                Ok(Answer::Scrub(report)) if report.is_urgent || report.has_ended => {
                    _ = reports.insert(node, report)
                }
                _ => _ = reports.remove(&node),
            }
        }
        running.retain(|node| reports.get(node).is_some_and(|report| report.is_urgent));
        bar.set_length(reports.values().map(|report| report.total_blocks).sum());
        bar.set_position(reports.values().map(|report| report.checked_blocks).sum());
        start = false;
        tokio::time::sleep(POLL_PAUSE).await;
    }
    bar.finish_and_clear();

    let restored =
        |survey: &Survey| survey.statuses.values().map(|status| status.repair.restored_blocks).sum::<u64>();
    let is_healthy = |survey: &Survey| Health::of(&survey.statuses).problems.is_empty();
    loop {
        let before = restored(&survey);
        survey = admin.survey(REPAIR_PATIENCE, is_healthy).await?;
        if is_healthy(&survey) || restored(&survey) <= before {
            break;
        }
    }
    let unfinished = map.members.keys().filter(|node| !reports.contains_key(node));
    let problems = Health::of(&survey.statuses).problems.into_iter().map(|problem| problem.to_string());
    let problems: Vec<_> =
        unfinished.map(|node| format!("{node} has not been scrubbed to the end")).chain(problems).collect();
    let total = |part: fn(&ScrubReport) -> u64| reports.values().map(part).sum();
    let report = Report {
        healthy: problems.is_empty(),
        problems,
        checked_elements: total(|report| report.checked_blocks),
        damaged_elements: total(|report| report.damaged_elements),
        swept_elements: total(|report| report.swept_blocks),
    };
    say(if json { serde_json::to_string(&report)? } else { report.text() });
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
        format!("{found} {verdict}{}", problems.collect::<String>())
    }
}

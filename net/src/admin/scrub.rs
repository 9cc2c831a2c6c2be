//! Has nodes scrub at full speed, and follows them to the end.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use casfs_protocol::NodeId;
use casfs_protocol::repair::ScrubReport;
use casfs_protocol::wire::{Answer, Call};
use futures::future::join_all;

use crate::Transport;

const POLL_PAUSE: Duration = Duration::from_millis(200);
const TIMEOUT: Duration = Duration::from_secs(20);

/// The counts of several nodes' scrub reports, added up.
pub struct ScrubTotals {
    pub checked_blocks: u64,
    pub total_blocks: u64,
    pub damaged_elements: u64,
    pub swept_blocks: u64,
}

impl ScrubTotals {
    pub fn of(reports: &BTreeMap<NodeId, ScrubReport>) -> Self {
        let sum = |count: fn(&ScrubReport) -> u64| reports.values().map(count).fold(0, u64::saturating_add);
        Self {
            checked_blocks: sum(|report| report.checked_blocks),
            total_blocks: sum(|report| report.total_blocks),
            damaged_elements: sum(|report| report.damaged_elements),
            swept_blocks: sum(|report| report.swept_blocks),
        }
    }
}

/// Returns the reports of the nodes that finished. `progress` gets the number of blocks checked so far,
/// and the number to check in all.
pub async fn scrub(
    transport: &Arc<dyn Transport>,
    mut running: Vec<NodeId>,
    progress: &(dyn Fn(u64, u64) + Sync),
) -> BTreeMap<NodeId, ScrubReport> {
    let (mut reports, mut start) = (BTreeMap::new(), true);
    while !running.is_empty() {
        let ask = async |&node| (node, transport.call_within(TIMEOUT, node, Call::Scrub { start }).await);
        for (node, answer) in join_all(running.iter().map(ask)).await {
            match answer {
                Ok(Answer::Scrub(report)) if report.is_urgent || report.has_ended => {
                    _ = reports.insert(node, report)
                }
                _ => _ = reports.remove(&node),
            }
        }
        running.retain(|node| reports.get(node).is_some_and(|report| report.is_urgent));
        let totals = ScrubTotals::of(&reports);
        progress(totals.checked_blocks, totals.total_blocks);
        start = false;
        tokio::time::sleep(POLL_PAUSE).await;
    }
    reports
}

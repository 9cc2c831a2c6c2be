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

/// Returns the reports of those that got to the end. `progress` is told the blocks checked, and all.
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
        let total = |part: fn(&ScrubReport) -> u64| reports.values().map(part).fold(0, u64::saturating_add);
        progress(total(|report| report.checked_blocks), total(|report| report.total_blocks));
        start = false;
        tokio::time::sleep(POLL_PAUSE).await;
    }
    reports
}

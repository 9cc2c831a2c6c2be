//! Has nodes scrub at full speed, and follows them to the end.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use casfs_protocol::NodeId;
use casfs_protocol::repair::ScrubReport;
use casfs_protocol::wire::{Answer, Call};
use futures::future::join_all;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::Transport;

const POLL_PAUSE: Duration = Duration::from_millis(200);
const TIMEOUT: Duration = Duration::from_secs(20);
/// How long a node may take to scrub again after a restart, and how often it is asked to begin.
const RETURN_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_STARTS: u32 = 5;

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

/// What has come of a scrub.
#[derive(Debug, Default)]
pub struct Scrubbed {
    /// Of the nodes that finished.
    pub reports: BTreeMap<NodeId, ScrubReport>,
    /// The nodes that started again meanwhile, as one does that finds its index, namespace or Raft log damaged.
    pub restarted: BTreeSet<NodeId>,
}

/// `progress` gets the number of blocks checked so far, and the number to check in all.
pub async fn scrub(
    transport: &Arc<dyn Transport>,
    nodes: Vec<NodeId>,
    progress: &(dyn Fn(u64, u64) + Sync),
) -> Scrubbed {
    let scrubbed = Mutex::new(Scrubbed::default());
    let follow = async |node| {
        let (mut is_running, mut starts, mut last_heard) = (false, 0, Instant::now());
        while last_heard.elapsed() < RETURN_TIMEOUT && starts <= MAX_STARTS {
            let answer = transport.call_within(TIMEOUT, node, Call::Scrub { start: !is_running }).await;
            if let Ok(Answer::Scrub(report)) = answer {
                let mut scrubbed = scrubbed.lock();
                let was_running = std::mem::replace(&mut is_running, report.is_urgent || report.has_ended);
                if is_running {
                    (starts, last_heard) = (starts + u32::from(!was_running), Instant::now());
                    scrubbed.reports.insert(node, report);
                    let totals = ScrubTotals::of(&scrubbed.reports);
                    progress(totals.checked_blocks, totals.total_blocks);
                } else if was_running {
                    scrubbed.restarted.insert(node);
                }
                if report.has_ended {
                    return;
                }
            }
            tokio::time::sleep(POLL_PAUSE).await;
        }
        scrubbed.lock().reports.remove(&node);
    };
    join_all(nodes.into_iter().map(follow)).await;
    scrubbed.into_inner()
}

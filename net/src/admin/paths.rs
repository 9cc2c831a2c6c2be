//! Finds the paths between running hosts that do not work.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use casfs_protocol::wire::{Answer, Call};
use casfs_protocol::{ClientId, NodeId};

use super::Survey;
use crate::{NetError, Responses, Transport};

const TIMEOUT: Duration = Duration::from_secs(5);

/// Who makes a call.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Caller {
    /// The machine that asks.
    Admin,
    Node(NodeId),
    Mount(ClientId),
}

/// Each caller with a node that runs, and that it cannot reach. To be called right after `survey`.
pub async fn broken_paths(transport: &Arc<dyn Transport>, survey: &Survey) -> BTreeSet<(Caller, NodeId)> {
    let ask = async |node| match transport.call_within(TIMEOUT, node, Call::Paths).await? {
        Answer::Paths(report) => Ok(report),
        _ => Err(NetError::Unexpected),
    };
    let reports = Responses::gather(&survey.statuses.keys().copied().collect::<Vec<_>>(), ask).await.answers;
    let is_running = |node: &NodeId| {
        survey.statuses.contains_key(node) || reports.values().any(|report| report.callers.contains(node))
    };
    let is_silent = |error: &NetError| matches!(error, NetError::Unreachable(_));
    let from_here =
        survey.failures.iter().filter(|(_, error)| is_silent(error)).map(|(&to, _)| (Caller::Admin, to));
    let from_nodes = (survey.statuses.iter())
        .flat_map(|(&from, status)| status.repair.unheard.iter().map(move |&to| (Caller::Node(from), to)));
    let from_mounts =
        reports.values().flat_map(|report| &report.mounts).map(|&(from, to)| (Caller::Mount(from), to));
    from_here.chain(from_nodes).chain(from_mounts).filter(|(_, to)| is_running(to)).collect()
}

//! An administrator's calls.

mod check;
mod leader;
mod manage;
mod paths;
mod scrub;
mod versions;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use casfs_protocol::NodeId;
use casfs_protocol::health::{self, Statuses};
use casfs_protocol::wire::{Answer, Call};

pub use self::check::{Check, Fault, check};
pub use self::leader::Leader;
pub use self::manage::{Failure, summary};
pub use self::paths::{Caller, broken_paths};
pub use self::scrub::{ScrubTotals, Scrubbed, scrub};
pub use self::versions::Versions;
use crate::{NetError, Responses, Transport};

/// A node takes up to half of this to compare itself with the others.
const STATUS_TIMEOUT: Duration = Duration::from_secs(5);

/// The status of each member that answered, and the error of each that did not.
#[derive(Default)]
pub struct Survey {
    pub statuses: Statuses,
    pub failures: BTreeMap<NodeId, NetError>,
}

impl Survey {
    /// Asks the nodes that the transport knows, and then any further members in the newest map, and those that
    /// it has other addresses for.
    pub async fn take(transport: &Arc<dyn Transport>) -> Self {
        let mut survey = Self::default();
        survey.ask(transport, transport.nodes()).await;
        if let Some(map) = health::newest_map(&survey.statuses).cloned() {
            let moved = transport.introduce_members(&map);
            survey.failures.retain(|node, _| !moved.contains(node));
            let is_new =
                |node: &NodeId| !survey.statuses.contains_key(node) && !survey.failures.contains_key(node);
            survey.ask(transport, map.members.keys().copied().filter(is_new).collect()).await;
            survey.statuses.retain(|&node, _| !map.has_retired(node));
        }
        survey
    }

    async fn ask(&mut self, transport: &Arc<dyn Transport>, nodes: Vec<NodeId>) {
        let ask = async |node| match transport.call_within(STATUS_TIMEOUT, node, Call::Status).await? {
            Answer::Status(status) => Ok(*status),
            _ => Err(NetError::Unexpected),
        };
        transport.await_lookups().await;
        let Responses { answers, failures } = Responses::gather(&nodes, ask).await;
        self.statuses.extend(answers);
        self.failures.extend(failures);
    }
}

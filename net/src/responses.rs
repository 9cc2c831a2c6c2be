//! One question to several nodes at once.

use std::collections::BTreeMap;

use casfs_protocol::NodeId;
use futures::future::join_all;

use crate::NetError;

/// Each node that was asked is in exactly one of the two maps.
pub struct Responses<T> {
    pub answers: BTreeMap<NodeId, T>,
    pub failures: BTreeMap<NodeId, NetError>,
}

impl<T> Responses<T> {
    /// Asks all `nodes` side by side, and waits for all. `ask` has to set its own timeout.
    pub async fn gather<F: Future<Output = Result<T, NetError>>>(
        nodes: &[NodeId],
        ask: impl Fn(NodeId) -> F,
    ) -> Self {
        let mut responses = Self { answers: BTreeMap::new(), failures: BTreeMap::new() };
        let questions: Vec<_> = nodes.iter().copied().map(ask).collect();
        for (&node, response) in nodes.iter().zip(join_all(questions).await) {
            match response {
                Ok(answer) => _ = responses.answers.insert(node, answer),
                Err(error) => _ = responses.failures.insert(node, error),
            }
        }
        responses
    }
}

//! One question to several nodes at once.

use std::collections::{BTreeMap, BTreeSet};

use casfs_protocol::NodeId;
use futures::future::join_all;

pub(super) struct Poll<T> {
    pub(super) answers: BTreeMap<NodeId, T>,
    pub(super) silent: BTreeSet<NodeId>,
}

impl<T> Poll<T> {
    pub(super) async fn take<F: Future<Output = Option<T>>>(
        nodes: &[NodeId],
        ask: impl Fn(NodeId) -> F,
    ) -> Self {
        let mut poll = Self { answers: BTreeMap::new(), silent: BTreeSet::new() };
        let questions: Vec<_> = nodes.iter().copied().map(ask).collect();
        for (&node, answer) in nodes.iter().zip(join_all(questions).await) {
            match answer {
                Some(answer) => _ = poll.answers.insert(node, answer),
                None => _ = poll.silent.insert(node),
            }
        }
        poll
    }
}

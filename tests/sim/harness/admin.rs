//! What an administrator does to a simulated cluster.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use casfs_net::Transport;
use casfs_net::admin::{self, Check, Leader, Survey};
use casfs_protocol::health::{self, Health, Statuses};
use casfs_protocol::repair::{Finding, Inquiry};
use casfs_protocol::snapshot::SnapshotName;
use casfs_protocol::wire::{Answer, Call, Leading};
use casfs_protocol::{ChangeError, ClusterMap, MemberChange, NodeId, SnapshotId};
use tokio::task::JoinHandle;
use tokio::time::sleep;

use crate::harness::world::{OBSERVER, TIMEOUT, World};

pub(super) const PAUSE: Duration = Duration::from_millis(200);

/// Any node that says that it leads.
pub(crate) async fn claimant(transport: &Arc<dyn Transport>) -> NodeId {
    loop {
        for node in transport.nodes() {
            let Ok(Answer::Leads { term, voters }) = transport.call_within(PAUSE, node, Call::Leader).await
            else {
                continue;
            };
            voters.iter().for_each(|(voter, address)| transport.introduce(*voter, address));
            if term.is_some() && rand::random_bool(0.8) {
                return node;
            }
        }
        sleep(PAUSE).await;
    }
}

impl World {
    pub(crate) fn as_admin<T: Send + 'static, F: Future<Output = T> + Send + 'static>(
        &self,
        work: impl FnOnce(Arc<dyn Transport>) -> F,
    ) -> JoinHandle<T> {
        self.hosts[&OBSERVER].runtime.spawn(work(self.network.transport(OBSERVER, self.node_ids())))
    }

    /// What the nodes that answer say of themselves.
    pub(crate) fn statuses(&mut self) -> Statuses {
        let task = self.as_admin(async |transport| Survey::take(&transport).await.statuses);
        self.finish(task)
    }

    /// The bytes of elements on each node. Every member has to answer.
    #[track_caller]
    pub(crate) fn element_bytes_by_node(&mut self) -> Vec<u64> {
        let statuses = self.statuses();
        assert!(
            statuses.keys().eq(health::newest_map(&statuses).unwrap().members.keys()),
            "not all nodes answer"
        );
        statuses.values().map(|status| status.disk.element_bytes).collect()
    }

    pub(crate) fn health(&mut self) -> Health {
        Health::of(&self.statuses())
    }

    #[track_caller]
    fn statuses_that(&mut self, will_do: impl Fn(&Statuses) -> bool) -> Statuses {
        let deadline = self.elapsed + TIMEOUT;
        loop {
            let statuses = self.statuses();
            if will_do(&statuses) {
                return statuses;
            }
            if self.elapsed >= deadline {
                panic!(
                    "it does not heal: {:?}\n{}",
                    Health::of(&statuses),
                    self.describe_shortfalls(&statuses)
                );
            }
            self.pass(PAUSE);
        }
    }

    /// What each node has of the groups in which some node is behind.
    fn describe_shortfalls(&mut self, statuses: &Statuses) -> String {
        let Some(map) = health::newest_map(statuses).cloned() else { return String::new() };
        let behind: BTreeSet<_> = statuses.values().flat_map(|status| status.repair.behind.clone()).collect();
        let task = self.as_admin(async move |transport| {
            let ask = async |node, inquiry| {
                transport.call_within(PAUSE, node, Call::Inquire { revision: map.revision, inquiry }).await
            };
            let mut lines = BTreeSet::new();
            for &node in map.members.keys() {
                let groups = Inquiry::Buckets(behind.iter().copied().collect());
                let Ok(Answer::Finding(Finding::Buckets(buckets))) = ask(node, groups).await else {
                    continue;
                };
                for bucket in buckets.into_keys() {
                    if let Ok(Answer::Finding(Finding::Digests(digests))) =
                        ask(node, Inquiry::List { epoch: Default::default(), bucket, after: None }).await
                    {
                        lines.extend(
                            digests
                                .iter()
                                .map(|(block, digest)| format!("{block:?} {node} {:?}\n", digest.versions)),
                        );
                    }
                }
            }
            format!("{:?}\n{}", map.layout, String::from_iter(lines))
        });
        self.finish(task)
    }

    #[track_caller]
    pub(crate) fn await_health(&mut self) -> Statuses {
        self.statuses_that(|statuses| Health::of(statuses).problems.is_empty())
    }

    pub(crate) fn leader(&mut self) -> (NodeId, Leading) {
        let statuses = self.statuses_that(|statuses| health::leader(statuses).is_some());
        statuses.into_iter().find_map(|(node, status)| Some((node, status.leading?))).unwrap()
    }

    pub(crate) fn map(&mut self) -> Arc<ClusterMap> {
        health::newest_map(&self.statuses()).unwrap().clone().into()
    }

    /// Asks until a leader answers. A node to add is started at once. `lost` counts as down;
    /// one that turns out to answer is drained instead.
    pub(crate) fn begin_change(
        &mut self,
        add: bool,
        remove: Option<NodeId>,
        lost: &[NodeId],
    ) -> JoinHandle<Result<(), ChangeError>> {
        let up: BTreeSet<_> = self.node_ids().into_iter().filter(|node| !lost.contains(node)).collect();
        let add = add.then(|| self.add_node()).map(|node| (node, node.to_string()));
        let mut change = MemberChange { add, remove, up };
        self.as_admin(async move |transport| {
            loop {
                let call = transport.call_within(
                    10 * PAUSE,
                    claimant(&transport).await,
                    Call::Change(change.clone()),
                );
                match call.await {
                    Ok(Answer::Changed(Err(ChangeError::Answers(node)))) => _ = change.up.insert(node),
                    Ok(Answer::Changed(Err(
                        ChangeError::Irreplaceable { .. } | ChangeError::NeededVoter(_),
                    ))) => {}
                    Ok(Answer::Changed(result)) => return result.map(drop),
                    _ => {}
                }
                sleep(PAUSE).await;
            }
        })
    }

    #[track_caller]
    pub(crate) fn change(&mut self, add: bool, remove: Option<NodeId>, lost: &[NodeId]) {
        let task = self.begin_change(add, remove, lost);
        self.finish(task).unwrap();
    }

    /// Returns how many damaged elements the nodes found.
    pub(crate) fn scrub(&mut self) -> u64 {
        let map = self.map();
        let task = self.as_admin(async move |transport| {
            let reports =
                admin::scrub(&transport, map.members.keys().copied().collect(), &|_, _| ()).await.reports;
            assert!(reports.keys().eq(map.members.keys()), "{reports:?}");
            reports.values().map(|report| report.damaged_elements).sum()
        });
        self.finish(task)
    }

    /// Makes an administrator's calls to the present leader.
    pub(crate) fn begin_managing<T: Send + 'static, F: Future<Output = T> + Send + 'static>(
        &mut self,
        work: impl FnOnce(Leader) -> F,
    ) -> JoinHandle<T> {
        let leader = self.leader().0;
        self.as_admin(|transport| work(Leader::new(transport, leader)))
    }

    #[track_caller]
    pub(crate) fn manage<T: Send + 'static, F: Future<Output = T> + Send + 'static>(
        &mut self,
        work: impl FnOnce(Leader) -> F,
    ) -> T {
        let task = self.begin_managing(work);
        self.finish(task)
    }

    #[track_caller]
    pub(crate) fn snapshot(&mut self, name: &str) -> SnapshotId {
        let name = SnapshotName::try_from(name.to_owned()).unwrap();
        self.manage(async move |mut leader| {
            leader.take_snapshot(name.clone(), 0).await.unwrap();
            leader.snapshots().await.unwrap().0.named(name.as_str().as_bytes()).unwrap().0
        })
    }

    /// Waits until only the root is left of the namespace, and no node has any element.
    #[track_caller]
    pub(crate) fn await_emptiness(&mut self) {
        let deadline = self.elapsed + TIMEOUT;
        while self.audit() != [('i', 1)].into() {
            assert!(self.elapsed < deadline, "rows are left: {:?}", self.audit());
            self.pass(5 * PAUSE);
        }
        while self.element_bytes_by_node().iter().any(|&bytes| bytes > 0) {
            assert!(self.elapsed < deadline, "elements are left: {:?}", self.element_bytes_by_node());
            self.scrub();
            self.pass(5 * PAUSE);
        }
    }

    pub(crate) fn check(&mut self) -> Check {
        let leader = self.leader().0;
        self.check_from(leader)
    }

    pub(crate) fn check_from(&mut self, leader: NodeId) -> Check {
        let map = self.map();
        let task = self.as_admin(async move |transport| {
            admin::check(Leader::new(transport, leader), map, &|_| ()).await.unwrap()
        });
        self.finish(task)
    }

    /// Waits until the nodes report health, and confirms with `check` that no element is missing.
    #[track_caller]
    pub(crate) fn assert_heals(&mut self) -> Statuses {
        let (statuses, check) = (self.await_health(), self.check());
        assert!(
            check.faults.is_empty() && check.degraded_blocks == 0 && check.unheard.is_empty(),
            "{check:?}"
        );
        self.compare_voters();
        self.audit();
        statuses
    }
}

//! A cluster of simulated hosts, stepped in turn.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use casfs_fs::{Volume, VolumeOptions};
use casfs_net::Transport;
use casfs_node::{Node, NodeError, NodeSetup};
use casfs_protocol::wire::{Answer, Call, Leading, NodeStatus};
use casfs_protocol::{ClusterMap, Layout, NodeId};
use futures::FutureExt;
use tokio::task::JoinHandle;

use crate::disk::SimDisk;
use crate::host::Host;
use crate::network::{Address, Network};

const STEP: Duration = Duration::from_millis(10);
const PATIENCE: Duration = Duration::from_secs(120);
const OBSERVER: Address = Address::Mount(0);

/// Orders the events of all hosts, which run one at a time.
#[derive(Clone, Default)]
pub(crate) struct Sequence(Arc<AtomicI64>);

impl Sequence {
    pub(crate) fn next(&self) -> i64 {
        self.0.fetch_add(1, Relaxed)
    }
}

pub(crate) struct World {
    pub(crate) map: ClusterMap,
    pub(crate) network: Network,
    pub(crate) hosts: BTreeMap<Address, Host>,
    pub(crate) disks: BTreeMap<NodeId, SimDisk>,
    pub(crate) elapsed: Duration,
    /// How far a clock may be off, as a share.
    pub(crate) drift: f64,
    /// How often a power loss has dropped or torn a write.
    pub(crate) torn: u32,
    nodes: BTreeMap<NodeId, JoinHandle<Result<(), NodeError>>>,
    last_mount: u32,
}

impl World {
    pub(crate) fn new(layout: Layout, nodes: u16) -> Self {
        let addresses = (1..=nodes).map(|id| (NodeId(id), String::new())).collect();
        let map = ClusterMap::new(layout, &addresses).unwrap();
        let disks = map.members.keys().map(|&node| (node, SimDisk::default())).collect();
        let (network, hosts, nodes) =
            (Network::default(), [(OBSERVER, Host::new(1.0))].into(), BTreeMap::new());
        Self {
            map,
            network,
            hosts,
            disks,
            elapsed: Duration::ZERO,
            drift: 0.0,
            torn: 0,
            nodes,
            last_mount: 0,
        }
    }

    pub(crate) fn node_ids(&self) -> Vec<NodeId> {
        self.disks.keys().copied().collect()
    }

    fn boot(&mut self, address: Address) -> (&Host, Arc<dyn Transport>) {
        let transport = self.network.transport(address, self.node_ids());
        (
            self.hosts
                .entry(address)
                .or_insert(Host::new(1.0 + rand::random_range(-self.drift..=self.drift))),
            transport,
        )
    }

    /// Starts every node that is not running.
    pub(crate) fn start_nodes(&mut self) {
        self.node_ids().into_iter().for_each(|node| self.start_node(node));
    }

    pub(crate) fn start_node(&mut self, id: NodeId) {
        if !self.nodes.contains_key(&id) {
            let (map, disk, incoming) = (self.map.clone(), self.disks[&id].attach(), self.network.listen(id));
            let (host, transport) = self.boot(Address::Node(id));
            let setup = NodeSetup {
                id,
                map,
                root_owner: (0, 0),
                trim_idle_blocks: true,
                disk,
                transport,
                clock: host.clock.clone(),
            };
            let task = host
                .runtime
                .spawn(async { Node::open(setup).await?.run(incoming, std::future::pending()).await });
            self.nodes.insert(id, task);
        }
    }

    pub(crate) fn crash_node(&mut self, node: NodeId, power_loss: bool) {
        self.torn += u32::from(self.disks[&node].cut(power_loss));
        self.nodes.remove(&node);
        self.crash(Address::Node(node));
    }

    pub(crate) fn crash(&mut self, address: Address) {
        self.hosts.remove(&address);
    }

    /// Starts a machine that connects a volume and hands it to `work`.
    pub(crate) fn spawn_mount<T: Send + 'static, F: Future<Output = T> + Send>(
        &mut self,
        options: VolumeOptions,
        work: impl FnOnce(Volume) -> F + Send + 'static,
    ) -> (Address, JoinHandle<T>) {
        self.last_mount += 1;
        let address = Address::Mount(self.last_mount);
        let (host, transport) = self.boot(address);
        let connect = Volume::connect(
            transport,
            host.clock.clone(),
            VolumeOptions { connect_patience: 100 * PATIENCE, ..options },
        );
        (address, host.runtime.spawn(async { work(connect.await.unwrap()).await }))
    }

    pub(crate) fn step(&mut self) {
        self.elapsed += STEP;
        self.hosts.values_mut().for_each(|host| host.step(STEP));
        for node in self.node_ids() {
            if self.disks[&node].0.lock().fuse == Some(0) {
                self.crash_node(node, true);
            } else if let Some(task) = self.nodes.get_mut(&node).filter(|task| task.is_finished()) {
                panic!("{node} has stopped: {:?}", task.now_or_never());
            }
        }
    }

    pub(crate) fn pass(&mut self, span: Duration) {
        let end = self.elapsed + span;
        while self.elapsed < end {
            self.step();
        }
    }

    /// Steps until the task has finished.
    #[track_caller]
    pub(crate) fn finish<T>(&mut self, task: JoinHandle<T>) -> T {
        let deadline = self.elapsed + PATIENCE;
        while !task.is_finished() {
            assert!(self.elapsed < deadline, "a task is stuck");
            self.step();
        }
        task.now_or_never().unwrap().unwrap()
    }

    /// What the nodes that answer say of themselves.
    pub(crate) fn statuses(&mut self) -> BTreeMap<NodeId, NodeStatus> {
        let (transport, nodes) = (self.network.transport(OBSERVER, Vec::new()), self.node_ids());
        let task = self.hosts[&OBSERVER].runtime.spawn(async move {
            let ask = async |&node| match tokio::time::timeout(
                Duration::from_secs(2),
                transport.call(node, Call::Status),
            )
            .await
            {
                Ok(Ok(Answer::Status(status))) => Some((node, *status)),
                _ => None,
            };
            futures::future::join_all(nodes.iter().map(ask)).await.into_iter().flatten().collect()
        });
        self.finish(task)
    }

    pub(crate) fn leader(&mut self) -> (NodeId, Leading) {
        let deadline = self.elapsed + PATIENCE;
        loop {
            if let Some(found) =
                self.statuses().into_iter().find_map(|(node, status)| Some((node, status.leading?)))
            {
                return found;
            }
            assert!(self.elapsed < deadline, "no leader");
        }
    }

    /// Cuts `address` off from everybody, in the directions given.
    pub(crate) fn isolate(&mut self, address: Address, (outward, inward): (bool, bool)) {
        let others = self.hosts.keys().filter(|&&other| other != address);
        let links = others
            .flat_map(|&other| [outward.then_some((address, other)), inward.then_some((other, address))]);
        self.network.0.lock().blocked.extend(links.flatten());
    }

    /// Ends all partitions and pauses.
    pub(crate) fn reconnect(&mut self) {
        self.network.0.lock().blocked.clear();
        self.hosts.values_mut().for_each(|host| host.paused = false);
    }
}

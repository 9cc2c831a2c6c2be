//! A cluster of simulated hosts, stepped in turn.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use casfs_fs::{ConnectError, Volume, VolumeOptions};
use casfs_net::Transport;
use casfs_node::{Node, NodeError, NodeSetup, Purpose, Remedy};
use casfs_protocol::level::Level;
use casfs_protocol::{ClusterMap, Layout, NodeId};
use futures::FutureExt;
use tokio::task::JoinHandle;

use crate::harness::disk::{FAILED_SYNC, SimDisk};
use crate::harness::host::Host;
use crate::harness::logging;
use crate::harness::network::{Address, Network};

/// There are few placement groups, so that each move carries some of the workload's blocks.
const GROUPS: usize = 8;
const STEP: Duration = Duration::from_millis(10);
pub(crate) const TIMEOUT: Duration = Duration::from_secs(120);
pub(crate) const OBSERVER: Address = Address::Mount(0);

/// Orders the events of all hosts, which run one at a time.
#[derive(Clone, Default)]
pub(crate) struct Sequence(Arc<AtomicI64>);

impl Sequence {
    pub(crate) fn next(&self) -> i64 {
        self.0.fetch_add(1, Relaxed)
    }
}

struct Process {
    task: JoinHandle<Result<(), NodeError>>,
    node: Arc<OnceLock<Weak<Node>>>,
}

impl Process {
    fn namespace_digest(&self) -> Option<(u64, u32)> {
        self.node.get()?.upgrade()?.namespace_digest().ok()
    }
}

pub(crate) struct World {
    pub(crate) layout: Layout,
    /// The highest node id so far.
    pub(crate) newest: NodeId,
    /// Nodes up to this id found the cluster, and later ones join it.
    last_founder: NodeId,
    /// Each node's settings.
    unformed: BTreeMap<NodeId, ClusterMap>,
    wiped: BTreeSet<NodeId>,
    /// The nodes that have stopped by themselves, for a reason that the injected faults explain.
    pub(crate) stopped: Vec<(NodeId, NodeError)>,
    pub(crate) network: Network,
    pub(crate) hosts: BTreeMap<Address, Host>,
    pub(crate) disks: BTreeMap<NodeId, SimDisk>,
    pub(crate) elapsed: Duration,
    /// How far a clock may be off, as a share.
    pub(crate) drift: f64,
    /// How often a power loss has dropped or torn a write.
    pub(crate) torn: u32,
    pub(crate) accept_loss: bool,
    /// What the settings of a node that has never run give as `format`.
    pub(crate) format_of_new_folders: Level,
    /// Whether the mounts that start from now on run the old program.
    pub(crate) new_mounts_are_old: bool,
    /// Counts the old mounts that were told that they are too old.
    pub(crate) refused_mounts: Sequence,
    /// Counts the times that a read-only mount has had a node settle.
    pub(crate) settled: Sequence,
    nodes: BTreeMap<NodeId, Process>,
    /// The checksum of the namespace after each number of entries at which some voter was looked at.
    namespaces: BTreeMap<u64, (NodeId, u32)>,
    /// How often two voters have been seen to agree.
    pub(crate) agreements: u32,
    /// The nodes whose files a test has harmed, and that may therefore stop.
    pub(crate) harmed: BTreeSet<NodeId>,
    last_mount: u32,
}

impl World {
    pub(crate) fn new(layout: Layout, nodes: u16) -> Self {
        logging::start();
        let disks = (1..=nodes).map(|node| (NodeId(node), SimDisk::default())).collect();
        let (newest, hosts) = (NodeId(nodes), [(OBSERVER, Host::new(1.0))].into());
        let (network, nodes, unformed, wiped, stopped) = Default::default();
        Self {
            layout,
            newest,
            last_founder: newest,
            unformed,
            wiped,
            stopped,
            network,
            hosts,
            disks,
            elapsed: Duration::ZERO,
            drift: 0.0,
            torn: 0,
            accept_loss: false,
            format_of_new_folders: Level::NEWEST,
            new_mounts_are_old: false,
            refused_mounts: Sequence::default(),
            settled: Sequence::default(),
            nodes,
            namespaces: BTreeMap::new(),
            agreements: 0,
            harmed: BTreeSet::new(),
            last_mount: 0,
        }
    }

    pub(crate) fn node_ids(&self) -> Vec<NodeId> {
        self.disks.keys().copied().collect()
    }

    pub(crate) fn is_founder(&self, node: NodeId) -> bool {
        node <= self.last_founder
    }

    /// Calls off the power cuts that are still to come, and starts the nodes that an earlier fault is about to stop.
    pub(crate) fn calm_down(&mut self) {
        self.disks.values().for_each(|disk| _ = disk.0.lock().fuse.take_if(|left| *left > 0));
        self.pass(Duration::from_secs(1));
        self.start_nodes();
    }

    /// Starts a node under the next name.
    pub(crate) fn add_node(&mut self) -> NodeId {
        self.newest = self.newest.next();
        self.disks.insert(self.newest, SimDisk::default());
        self.start_node(self.newest);
        self.newest
    }

    /// Stops the node, and gives it an empty disk.
    pub(crate) fn wipe(&mut self, node: NodeId) {
        self.crash_node(node, false);
        self.disks.insert(node, SimDisk::default());
        self.wiped.insert(node);
    }

    fn boot(&mut self, address: Address, known: Vec<NodeId>) -> (&Host, Arc<dyn Transport>) {
        let transport = self.network.transport(address, known);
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
            let addresses = self.disks.keys().map(|&node| (node, node.to_string())).collect();
            let settings = || ClusterMap::unformed_with(GROUPS, self.layout, &addresses).unwrap();
            let unformed = self.unformed.entry(id).or_insert_with(settings).clone();
            let purpose =
                if id > self.last_founder { Purpose::Join } else { Purpose::Found { root_owner: (0, 0) } };
            let format = *self.network.0.lock().formats.entry(id).or_insert(self.format_of_new_folders);
            if self.runs_old(Address::Node(id)) {
                assert_eq!(
                    (format, self.disks[&id].newest_row_version()),
                    (Level::ONE, 1),
                    "{id} cannot go back"
                );
            }
            let network = self.network.clone();
            let mark_format = move |level| _ = network.0.lock().formats.insert(id, level);
            let (disk, incoming) = (self.disks[&id].attach(), self.network.listen(id));
            let (accept_loss, settled) = (self.accept_loss, self.settled.clone());
            let (host, transport) = self.boot(Address::Node(id), Vec::new());
            let (as_a_mount, clock) = (transport.clone(), host.clock.clone());
            let settle = move |snapshot, inode, bytes| {
                settled.next();
                casfs_fs::settle_for_a_reader(as_a_mount.clone(), clock.clone(), (snapshot, inode), bytes)
            };
            let setup = NodeSetup {
                settler: Some(Box::new(settle)),
                id,
                cluster: String::new(),
                unformed,
                format,
                mark_format: Some(Arc::new(mark_format)),
                purpose,
                zone: None,
                accept_loss,
                capacity_bytes: None,
                disk,
                transport,
                clock: host.clock.clone(),
            };
            let node = Arc::new(OnceLock::new());
            let opened = node.clone();
            let task = host.runtime.spawn(async move {
                let node = Node::open(setup).await?;
                opened.set(Arc::downgrade(&node)).unwrap();
                node.run(Box::new(incoming), Box::pin(std::future::pending())).await
            });
            self.nodes.insert(id, Process { task, node });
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
        self.network.0.lock().readers.extend(options.read_only.then_some(address));
        let (is_old, refused) = (self.new_mounts_are_old, self.refused_mounts.clone());
        self.network.0.lock().old.extend(is_old.then_some(address));
        let (host, transport) = self.boot(address, self.node_ids());
        let connect = Volume::connect(
            transport,
            host.clock.clone(),
            VolumeOptions { connect_timeout: 100 * TIMEOUT, ..options },
        );
        let run = async move {
            match connect.await {
                // The level has risen meanwhile, so its work never begins.
                Err(ConnectError::Refused { .. }) if is_old => {
                    refused.next();
                    std::future::pending().await
                }
                volume => work(volume.unwrap()).await,
            }
        };
        (address, host.runtime.spawn(run))
    }

    pub(crate) fn step(&mut self) {
        self.elapsed += STEP;
        for (&address, host) in &mut self.hosts {
            logging::RUNNING.set(Some((self.elapsed, address)));
            host.step(STEP);
        }
        for node in self.node_ids() {
            if self.disks[&node].0.lock().fuse == Some(0) {
                self.crash_node(node, true);
            } else if let Some(Process { task, .. }) =
                self.nodes.get_mut(&node).filter(|process| process.task.is_finished())
            {
                let why = task.now_or_never().unwrap().unwrap().unwrap_err();
                self.on_stop(node, why);
            }
        }
    }

    fn on_stop(&mut self, node: NodeId, why: NodeError) {
        tracing::debug!(target: "casfs_sim", %node, %why, "stopped");
        let met_a_full_disk = std::mem::take(&mut self.disks[&node].0.lock().refused_writes) > 0;
        let is_harmed = self.harmed.contains(&node);
        self.crash_node(node, false);
        match (&why, why.remedy()) {
            (NodeError::Retired(_), _) => _ = self.disks.remove(&node),
            (NodeError::Wiped(_), _) if self.wiped.contains(&node) => {}
            (NodeError::OnlyCopyOfData(_) | NodeError::OnlyCopyOfNames(_) | NodeError::NothingLeft(_), _)
                if is_harmed => {}
            (NodeError::Disk { cause, .. }, _) if cause.to_string() == FAILED_SYNC => {}
            (NodeError::Raft(_) | NodeError::Disk { .. }, _) if met_a_full_disk => {}
            // An unused page that a crash has torn passes for damage too, until the whole file is checked.
            (NodeError::Damaged { file, .. }, _) if file.ends_with(".redb") => self.start_node(node),
            (_, Some(Remedy::Restart)) if is_harmed => self.start_node(node),
            _ => panic!("{node} has stopped: {why}"),
        }
        self.stopped.push((node, why));
    }

    /// The number of Raft entries that a node has applied. Zero while it is not running.
    pub(crate) fn applied(&self, node: NodeId) -> u64 {
        self.nodes.get(&node).and_then(Process::namespace_digest).map_or(0, |(applied, _)| applied)
    }

    /// Checks the leader's counts of shared blocks and of quotas, and returns how many rows of each kind it has.
    pub(crate) fn audit(&mut self) -> BTreeMap<char, usize> {
        let leader = self.leader().0;
        self.nodes[&leader].node.get().unwrap().upgrade().unwrap().audit_namespace().unwrap()
    }

    /// Checks that the voters have gone through the same states, wherever two were seen at the same entry.
    pub(crate) fn compare_voters(&mut self) {
        for (&id, process) in &self.nodes {
            let Some((applied @ 1.., sum)) = process.namespace_digest() else { continue };
            let (first, expected) = *self.namespaces.entry(applied).or_insert((id, sum));
            assert_eq!(sum, expected, "{id} and {first} have diverged after {applied} entries");
            self.agreements += u32::from(first != id);
        }
    }

    /// The same, once all running nodes, which have to be voters, have applied the last entry.
    pub(crate) fn compare_voters_at_one_entry(&mut self) {
        let deadline = self.elapsed + Duration::from_secs(5);
        while BTreeSet::from_iter(self.nodes.keys().map(|&node| self.applied(node))).len() > 1 {
            assert!(self.elapsed < deadline, "a voter stays behind");
            self.pass(Duration::from_millis(100));
        }
        let before = self.agreements;
        self.compare_voters();
        assert!(self.agreements > before, "no two voters were compared");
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
        let deadline = self.elapsed + TIMEOUT;
        while !task.is_finished() {
            assert!(self.elapsed < deadline, "a task is stuck");
            self.step();
        }
        task.now_or_never().unwrap().unwrap()
    }

    /// Cuts `address` off from everybody, in the directions given.
    pub(crate) fn isolate(&mut self, address: Address, (outward, inward): (bool, bool)) {
        let others = self.hosts.keys().filter(|&&other| other != address);
        let links = others
            .flat_map(|&other| [outward.then_some((address, other)), inward.then_some((other, address))]);
        self.network.0.lock().blocked.extend(links.flatten());
    }

    /// Closes a node's port to the hosts that `dialler` picks.
    pub(crate) fn deafen(&mut self, node: NodeId, dialler: impl Fn(Address) -> bool) {
        let hosts = self.hosts.keys().copied().filter(|&host| host != Address::Node(node) && dialler(host));
        self.network.0.lock().deaf.extend(hosts.map(|host| (host, node)));
    }

    /// For a test that counts rounds by the simulated time that they take.
    pub(crate) fn steady_disks(&mut self) {
        self.disks.values().for_each(|disk| disk.0.lock().is_steady = true);
    }

    /// Ends all partitions and pauses.
    pub(crate) fn reconnect(&mut self) {
        self.network.0.lock().blocked.clear();
        self.network.0.lock().deaf.clear();
        self.hosts.values_mut().for_each(|host| host.paused = false);
    }
}

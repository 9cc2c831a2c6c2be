//! A temporary cluster inside this process: real nodes, on real QUIC links and real files.
//!
//! It runs neither Raft nor repair, which leaves only the registers' own traffic to count.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use casfs_net::admin::Survey;
use casfs_net::{Authority, Dialer, Listener, Registers, SystemClock, Transport};
use casfs_node::{LocalDisk, Node, NodeSetup, Purpose};
use casfs_protocol::keyring::ClientKey;
use casfs_protocol::level::Level;
use casfs_protocol::register::{Client, Shortcuts};
use casfs_protocol::wire::Role;
use casfs_protocol::{ClientId, ClusterMap, Layout, NodeId, Revision};
use tempfile::TempDir;
use tokio::task::JoinSet;

const FORMING_TIMEOUT: Duration = Duration::from_secs(60);

pub(super) struct TempCluster {
    pub(super) registers: Registers,
    /// The dialers of the client and of the nodes. Each connection is counted at the end that dialled it.
    dialers: Vec<Arc<Dialer>>,
    admin: Arc<dyn Transport>,
    _nodes: JoinSet<Result<(), casfs_node::NodeError>>,
    folder: TempDir,
}

/// Totals over all nodes, in bytes.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Counters {
    pub(super) elements_moved: u64,
    pub(super) elements_stored: u64,
    pub(super) on_wire: u64,
    pub(super) on_disk: u64,
}

impl TempCluster {
    pub(super) async fn start(layout: Layout, shortcuts: bool) -> anyhow::Result<Self> {
        let (authority, folder) = (
            Authority::generate()?,
            TempDir::with_prefix("casfs-bench-").context("cannot create a temporary folder")?,
        );
        let (mut sockets, mut addresses) = (Vec::new(), BTreeMap::new());
        for id in (1..=layout.n() as u16).map(NodeId) {
            let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))
                .context("cannot listen on the loopback interface")?;
            addresses.insert(id, socket.local_addr()?.to_string());
            sockets.push((id, socket));
        }
        let unformed = ClusterMap::unformed(layout, &addresses).context("too few nodes")?;
        let dial = |role| anyhow::Ok(Arc::new(Dialer::new(&authority.issue(role)?, &addresses)?));
        let (mut dialers, mut nodes) = (vec![dial(Role::Client(ClientKey::FIRST))?], JoinSet::new());
        for (id, socket) in sockets {
            let data = folder.path().join(id.to_string());
            std::fs::create_dir(&data)?;
            let (disk, transport) = (Arc::new(LocalDisk::new(data)?), dial(Role::Node(id))?);
            dialers.push(transport.clone());
            let setup = NodeSetup {
                id,
                cluster: String::new(),
                unformed: unformed.clone(),
                format: Level::NEWEST,
                mark_format: None,
                purpose: Purpose::Measure { trim_idle_blocks: shortcuts },
                zone: None,
                accept_loss: false,
                capacity_bytes: None,
                disk,
                transport,
                clock: Arc::new(SystemClock),
                settler: None,
            };
            let listener = Listener::new(&authority.issue(Role::Node(id))?, socket)?;
            nodes.spawn(Node::open(setup).await?.run(Box::new(listener), Box::pin(std::future::pending())));
        }
        let admin: Arc<dyn Transport> = dial(Role::Admin)?;
        let map = tokio::time::timeout(FORMING_TIMEOUT, formed_map(&admin))
            .await
            .context("the temporary cluster does not form")?;
        let client =
            Client::new(ClientId(1), layout, if shortcuts { Shortcuts::ALL } else { Shortcuts::NONE });
        let registers = Registers::new(dialers[0].clone(), map, client);
        Ok(Self { registers, dialers, admin, _nodes: nodes, folder })
    }

    pub(super) async fn counters(&self) -> anyhow::Result<Counters> {
        let mut counters = Counters::default();
        let survey = Survey::take(&self.admin).await;
        if let Some((node, cause)) = survey.failures.first_key_value() {
            bail!("{node} has failed ({cause}); is there room in {}?", self.folder.path().display());
        }
        for (node, status) in survey.statuses {
            counters.elements_moved += status.traffic.element_bytes_in + status.traffic.element_bytes_out;
            counters.elements_stored += status.disk.element_bytes;
            let files = std::fs::read_dir(self.folder.path().join(node.to_string()))?;
            let allocated = files.filter_map(|file| {
                Some(std::os::unix::fs::MetadataExt::blocks(&file.ok()?.metadata().ok()?) * 512)
            });
            counters.on_disk += allocated.sum::<u64>();
        }
        for dialer in &self.dialers {
            counters.on_wire += dialer.wire_bytes();
        }
        Ok(counters)
    }
}

async fn formed_map(admin: &Arc<dyn Transport>) -> Arc<ClusterMap> {
    loop {
        let Survey { mut statuses, failures } = Survey::take(admin).await;
        if failures.is_empty()
            && statuses.values().all(|status| status.map.revision == Revision::FOUNDING)
            && let Some((_, status)) = statuses.pop_first()
        {
            return status.map;
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}

//! A running node: it opens its stores, and hands each incoming stream to the part that serves it.

use std::sync::Arc;
use std::time::Duration;

use casfs_net::{Clock, Incoming, NetError, Stream, Transport};
use casfs_protocol::session::ToClient;
use casfs_protocol::wire::{Answer, Call, DiskUsage, NodeStatus, Role};
use casfs_protocol::{ClusterMap, NodeId};
use tokio::task::JoinSet;

use crate::error::Alarm;
use crate::leader::{Leader, Office};
use crate::raft::Consensus;
use crate::registers::{Caller, RegisterService};
use crate::store::Store;
use crate::{Disk, NodeError};

/// Beyond this, new streams wait.
const MAX_STREAMS: usize = 16_384;
const FIRST_MESSAGE_TIMEOUT: Duration = Duration::from_secs(60);

pub struct NodeSetup {
    pub id: NodeId,
    pub map: ClusterMap,
    /// The user and group of a new volume's root directory.
    pub root_owner: (u32, u32),
    /// Off only to measure the paper's plain protocol.
    pub trim_idle_blocks: bool,
    pub disk: Arc<dyn Disk>,
    pub transport: Arc<dyn Transport>,
    pub clock: Arc<dyn Clock>,
}

pub struct Node {
    map: Arc<ClusterMap>,
    disk: Arc<dyn Disk>,
    store: Arc<Store>,
    registers: RegisterService,
    trim_idle_blocks: bool,
    /// Only a voter has one.
    office: Option<Arc<Office>>,
    alarm: Alarm,
}

impl Node {
    /// Recovers what the disk holds.
    pub async fn open(setup: NodeSetup) -> Result<Arc<Self>, NodeError> {
        let NodeSetup { id: me, map, root_owner, trim_idle_blocks, disk, transport, clock } = setup;
        let (map, alarm) = (Arc::new(map), Alarm::default());
        let store = Store::open(disk.clone(), map.layout)?;
        let registers = RegisterService::new(me, map.clone(), store.clone(), &transport, clock.clone());
        let mut office = None;
        if map.voters().any(|voter| voter == me) {
            let consensus =
                Consensus::start(me, map.voters(), disk.clone(), transport.clone(), alarm.clone()).await?;
            let (map, alarm, leader) = (map.clone(), alarm.clone(), Default::default());
            office =
                Some(Arc::new(Office { me, consensus, map, root_owner, transport, clock, alarm, leader }));
        }
        Ok(Arc::new(Self { map, disk, store, registers, trim_idle_blocks, office, alarm }))
    }

    /// Serves until `stop` resolves, or until the node can no longer be trusted.
    pub async fn run(
        self: Arc<Self>,
        incoming: impl Incoming,
        stop: impl Future<Output = ()>,
    ) -> Result<(), NodeError> {
        let as_voter = async {
            let Some(office) = &self.office else { return std::future::pending().await };
            tokio::select! {
                error = office.run(|| self.disk_usage()) => error,
                error = office.consensus.maintain() => error,
            }
        };
        let result = tokio::select! {
            () = stop => Ok(()),
            () = self.accept(incoming) => Ok(()),
            error = as_voter => Err(error),
            error = self.alarm.raised() => Err(error),
            Err(error) = self.store.clone().maintain() => Err(error),
            Err(error) = self.registers.trim_idle_blocks(), if self.trim_idle_blocks => Err(error),
        };
        if let Some(office) = &self.office {
            office.leader.send_replace(None);
            let _ = office.consensus.raft.shutdown().await;
        }
        result?;
        if let Some(office) = &self.office {
            office.consensus.log.seal().await?;
        }
        self.store.checkpoint().await
    }

    async fn accept(self: &Arc<Self>, mut incoming: impl Incoming) {
        let mut streams = JoinSet::new();
        while let Some((role, stream)) = incoming.accept().await {
            while streams.try_join_next().is_some() {}
            if streams.len() >= MAX_STREAMS {
                streams.join_next().await;
            }
            let node = self.clone();
            streams.spawn(async move {
                if let Err(error) = node.serve(role, stream).await {
                    tracing::debug!(?role, %error, "closing a stream");
                }
            });
        }
    }

    async fn serve(&self, role: Role, mut stream: Stream) -> Result<(), NetError> {
        let first = tokio::time::timeout(FIRST_MESSAGE_TIMEOUT, stream.receiver.receive::<Call>());
        let call = match first.await.map_err(|_| NetError::Closed)? {
            // Any frame of ours tells a peer of another version which version this is.
            Err(error) if error.is_permanent() => return stream.sender.send(Answer::Denied).await,
            other => other?,
        };
        let answer = match (call, role, &self.office) {
            (call, ..) if !call.is_open_to(role) => Ok(Some(Answer::Denied)),
            (Call::Registers { client, epoch, requests }, ..) => {
                self.registers.serve(Caller::Client(client, epoch), &requests).await
            }
            (Call::Upkeep { requests }, Role::Node(peer), _) => {
                self.registers.serve(Caller::Node(peer), &requests).await
            }
            (Call::Session, ..) => {
                return match self.leader() {
                    Some(leader) => leader.serve(stream).await,
                    None => stream.sender.send(ToClient::NotLeader).await,
                };
            }
            (Call::Raft, Role::Node(peer), _) if !self.map.voters().any(|voter| voter == peer) => {
                Ok(Some(Answer::Denied))
            }
            (Call::Raft, _, Some(office)) => {
                self.alarm.check(office.consensus.serve(stream).await);
                return Ok(());
            }
            (Call::Fence, _, Some(office)) => {
                Ok(Some(Answer::Fence(office.consensus.machine.read().fence())))
            }
            (Call::Usage, ..) => self.disk_usage().map(|usage| Some(Answer::Usage(usage))),
            (Call::Status, ..) => self.status().await.map(|status| Some(Answer::Status(status.into()))),
            (Call::Leader, ..) => Ok(Some(Answer::Leads(self.leader().map(|leader| leader.term)))),
            (Call::Upkeep { .. } | Call::Raft | Call::Fence, ..) => Ok(None),
        };
        stream.sender.send(self.alarm.check(answer).flatten().ok_or(NetError::Unexpected)?).await
    }

    fn leader(&self) -> Option<Arc<Leader>> {
        self.office.as_ref()?.leader.borrow().clone()
    }

    fn disk_usage(&self) -> Result<DiskUsage, NodeError> {
        let space = self.disk.space().map_err(|cause| NodeError::disk("the data folder", cause))?;
        let (element_bytes, stored_bytes) = self.store.usage();
        Ok(DiskUsage {
            element_bytes,
            stored_bytes,
            free_bytes: space.free_bytes,
            filesystem: space.filesystem,
        })
    }

    async fn status(&self) -> Result<NodeStatus, NodeError> {
        Ok(NodeStatus {
            version: env!("CARGO_PKG_VERSION").into(),
            map: (*self.map).clone(),
            disk: self.disk_usage()?,
            traffic: self.registers.traffic(),
            follows: self.office.as_ref().and_then(|office| office.consensus.leader()),
            leading: if let Some(leader) = self.leader() { leader.report().await } else { None },
        })
    }
}

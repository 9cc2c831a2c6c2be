//! A running node: it opens its stores, and hands each incoming stream to the part that serves it.

use std::collections::BTreeMap;
use std::future::pending;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use casfs_net::{Incoming, NetError, Stream};
use casfs_protocol::level::{Level, NodeLevels, Program, VersionReport};
use casfs_protocol::manage::Summary;
use casfs_protocol::repair::{MAX_LISTED_BLOCKS, RepairReport};
use casfs_protocol::session::{Space, ToClient};
use casfs_protocol::wire::{Answer, Call, DiskUsage, NodeReport, NodeStatus, PathReport, Role, Traffic};
use casfs_protocol::{Inode, Profile, Revision, SnapshotId};
use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::sync::Semaphore;
use tokio::task::{JoinError, JoinSet};

use crate::error::Alarm;
use crate::leader::{Leader, LeaderContext};
use crate::levels::Levels;
use crate::membership::Membership;
use crate::paths::Paths;
use crate::raft::{Circumstances, Consensus};
use crate::recovery::{Recovery, Witness};
use crate::registers::{Caller, RegisterService};
use crate::repair::Repair;
use crate::storage::store::{Owner, Store};
use crate::{NodeError, NodeSetup, Purpose, Settler};

/// Beyond this, new streams wait.
const MAX_STREAMS: usize = 16_384;
const MAX_SETTLING: usize = 8;
const FIRST_MESSAGE_TIMEOUT: Duration = Duration::from_secs(60);

/// What a node knows of itself without asking any other.
pub struct Vitals {
    pub is_trusted: bool,
    pub has_leader: bool,
    /// The cluster's level, as far as this node knows.
    pub level: Level,
    pub disk: DiskUsage,
    pub traffic: Traffic,
    pub repair: RepairReport,
    /// These two are known to the leader only.
    pub space: Option<Space>,
    pub summary: Option<Summary>,
}

pub struct Node {
    purpose: Purpose,
    store: Arc<Store>,
    membership: Arc<Membership>,
    registers: RegisterService,
    repair: Repair,
    paths: Paths,
    recovery: Recovery,
    witness: Witness,
    /// Raft is idle until the node is made a voter.
    context: Arc<LeaderContext>,
    alarm: Alarm,
    settler: Option<Settler>,
    settling: Semaphore,
}

impl Node {
    /// Recovers what the disk holds.
    ///
    /// The futures of this and of [`Self::run`] are boxed, or each caller would compile the whole node again.
    #[inline(never)]
    pub fn open(setup: NodeSetup) -> BoxFuture<'static, Result<Arc<Self>, NodeError>> {
        Box::pin(Self::recover(setup))
    }

    async fn recover(setup: NodeSetup) -> Result<Arc<Self>, NodeError> {
        let NodeSetup {
            id: me,
            cluster,
            unformed,
            format,
            mark_format,
            purpose,
            zone,
            capacity_bytes,
            accept_loss,
            disk,
            transport,
            clock,
            settler,
        } = setup;
        let store = Store::open(disk.clone(), Owner { cluster, node: me }, unformed, accept_loss)?;
        if accept_loss {
            store.accept_loss();
        }
        let (disk_id, loss_generation) = store.identity();
        let capacity_bytes = capacity_bytes.unwrap_or(store.usage()?.total_bytes);
        let profile = Profile { disk_id, loss_generation, zone, capacity_bytes };
        let membership = Membership::new(me, profile, store.clone(), transport.clone(), clock)?;
        // A node that joins hears its cluster's level from the leader.
        let founds = store.is_new() && purpose != Purpose::Join;
        let at_least = NodeLevels { folder: format, cluster: if founds { format } else { Level::ONE } };
        let levels = Levels::open(store.clone(), disk.clone(), at_least, mark_format).await;
        let alarm = Alarm::default();
        let node = Circumstances {
            me,
            is_new: store.is_new(),
            is_only_voter: membership.is_only_voter(),
            accept_loss,
        };
        let consensus = Consensus::start(node, disk.clone(), transport, alarm.clone()).await?;
        let named_in = consensus.machine.read().header.map.clone();
        if named_in.is_some_and(|map| map.profile(me).is_some() && !membership.is_enrolled_in(&map)) {
            return Err(NodeError::OtherNamespace);
        }
        let recovery = Recovery::new(membership.clone(), &consensus, accept_loss)?;
        // This records the disk id. A folder that has one must have Raft's files too, so they come first.
        store.make_ready().await?;
        let root_owner = if let Purpose::Found { root_owner } = purpose { root_owner } else { (0, 0) };
        Ok(Arc::new(Self {
            purpose,
            registers: RegisterService::new(membership.clone()),
            paths: Paths::new(membership.clone()),
            repair: Repair::new(membership.clone(), disk.clone(), consensus.files()),
            recovery,
            witness: Witness::open(membership.clone(), disk),
            context: LeaderContext::new(membership.clone(), levels, consensus, root_owner, alarm.clone()),
            store,
            membership,
            alarm,
            settler,
            settling: Semaphore::new(MAX_SETTLING),
        }))
    }

    /// Serves until `stop` resolves, or until the node can no longer be trusted.
    #[inline(never)]
    pub fn run(
        self: Arc<Self>,
        incoming: Box<dyn Incoming>,
        stop: BoxFuture<'static, ()>,
    ) -> BoxFuture<'static, Result<(), NodeError>> {
        Box::pin(self.serve_until(incoming, stop))
    }

    async fn serve_until(
        self: Arc<Self>,
        incoming: Box<dyn Incoming>,
        stop: BoxFuture<'static, ()>,
    ) -> Result<(), NodeError> {
        let is_full_node = !matches!(self.purpose, Purpose::Measure { .. });
        let trims = self.purpose != Purpose::Measure { trim_idle_blocks: false };
        let consensus = &self.context.consensus;
        // Tasks of their own, so that one's wake-up does not poll all. They end with the set.
        let mut duties = JoinSet::new();
        let node = self.clone();
        duties.spawn(async move {
            let clock = &*node.membership.clock;
            tokio::select! {
                error = node.membership.watch(node.purpose != Purpose::Join) => error,
                Err(error) = node.membership.await_trust().then(|()| node.store.clone().maintain(clock)) => error,
                Err(error) = node.registers.trim_idle_blocks(), if trims => error,
                error = node.context.consensus.maintain(clock) => error,
                never = node.paths.make_way_while_deaf(&node.context.consensus) => match never {},
                never = node.paths.make_way_while_unreachable(&node.context.consensus) => match never {},
            }
        });
        let node = self.clone();
        duties.spawn(async move {
            tokio::select! {
                Err(error) = node.recovery.run(&node.context.consensus) => error,
                never = node.witness.keep_saving() => match never {},
            }
        });
        if is_full_node {
            let (node, other) = (self.clone(), self.clone());
            duties.spawn(async move { node.repair.run().await });
            duties.spawn(async move {
                tokio::select! { Err(error) = other.found_raft() => error, error = other.context.run() => error }
            });
        }
        let mut accepting = JoinSet::new();
        accepting.spawn(self.clone().accept(incoming));
        let bug = |bug: JoinError| NodeError::Bug(bug.to_string());
        let result = tokio::select! {
            () = stop => Ok(()),
            Some(ended) = accepting.join_next() => ended.map_err(bug),
            error = self.alarm.raised() => Err(error),
            Some(ended) = duties.join_next() => Err(ended.unwrap_or_else(bug)),
        };
        accepting.shutdown().await;
        duties.shutdown().await;
        self.context.leader.send_replace(None);
        let _ = consensus.raft.shutdown().await;
        if let Err(NodeError::Retired(_)) = result {
            // So that it knows at its next start. If this fails, it finds out again.
            let _ = self.store.sync().await;
        }
        result.map_err(|error| self.alarm.first_or(error))?;
        self.witness.save().await;
        if consensus.takes_full_part() {
            consensus.log.seal().await?;
        }
        self.store.checkpoint().await
    }

    /// Has the first voters start Raft.
    async fn found_raft(&self) -> Result<std::convert::Infallible, NodeError> {
        let _ = self.store.maps().wait_for(|map| map.revision != Revision::UNFORMED).await;
        self.membership.await_vouching().await;
        let map = self.store.fenced_map().await?.map;
        if map.revision == Revision::FOUNDING
            && !self.context.consensus.is_forgetful()
            && self.membership.is_enrolled()
            && map.voters().any(|voter| voter == self.membership.me)
        {
            self.context.consensus.initialize(map.voters()).await;
        }
        pending().await
    }

    async fn accept(self: Arc<Self>, mut incoming: Box<dyn Incoming>) {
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
        if let Some(refusal) = self.refusal(&call, role, stream.level) {
            return stream.sender.send(refusal).await;
        }
        if let Role::Node(peer) = role {
            self.paths.note_call(peer);
        }
        // The rare calls are boxed, to keep the task of each small.
        let answer = match (call, role) {
            (Call::Registers { client, epoch, revision, requests }, _) => {
                self.registers.serve(Caller::Client { client, epoch, revision }, &requests).await
            }
            (Call::Upkeep { requests }, Role::Node(peer)) => {
                self.registers.serve(Caller::Node(peer), &requests).await
            }
            (Call::Recoded { task, requests }, _) => {
                Box::pin(self.registers.serve(Caller::Recoder(task), &requests)).await
            }
            (Call::Session, _) => {
                return self.serve_session(role, role, Program::of_level_one(), stream).await;
            }
            (Call::SessionOf(program), _) => return self.serve_session(role, role, program, stream).await,
            (Call::RelayedSession { key, program }, _) => {
                return self.serve_session(role, key.map_or(role, Role::Client), program, stream).await;
            }
            (Call::RelaySession { leader, program }, _) => {
                return Box::pin(self.paths.relay(stream, (role.client_key(), program), leader)).await;
            }
            (Call::Raft, _) => {
                if self.membership.is_enrolled() && self.alarm.check(self.store.fenced_map().await).is_some()
                {
                    let served =
                        Box::pin(self.unless_retired(role, self.context.consensus.serve(stream))).await;
                    self.alarm.check(served.unwrap_or(Ok(())));
                }
                return Ok(());
            }
            (Call::Leader, _) => Ok(Some(self.leads(stream.level))),
            (call, _) => Box::pin(self.answer(call, role)).await,
        };
        stream.sender.send(self.alarm.check(answer).flatten().ok_or(NetError::Unexpected)?).await
    }

    /// Serves the session of a mount that has `role`, on a stream from `peer`. They differ for a relay.
    async fn serve_session(
        &self,
        peer: Role,
        role: Role,
        program: Program,
        mut stream: Stream,
    ) -> Result<(), NetError> {
        // After a loss that was accepted, the ids of the clients that were forgotten have to be skipped first.
        match self.leader().filter(|_| !self.context.consensus.is_forgetful()) {
            Some(leader) => Box::pin(self.unless_retired(peer, leader.serve(role, program, stream)))
                .await
                .unwrap_or(Ok(())),
            None => stream.sender.send(ToClient::NotLeader).await,
        }
    }

    /// The answer to a call that this peer may not make. `level` is the highest that it knows.
    fn refusal(&self, call: &Call, role: Role, level: Level) -> Option<Answer> {
        let cluster_level = self.store.levels().cluster;
        if matches!(role, Role::Node(peer) if self.store.map().has_retired(peer)) {
            // A node that has been removed may ask only for the map, which tells it so, however old it is.
            (*call != Call::FencedMap).then_some(Answer::Denied)
        } else if level < cluster_level {
            Some(Answer::TooOld(cluster_level))
        } else if role.client_key().is_some_and(|key| self.store.is_revoked(key.id)) {
            Some(Answer::Revoked)
        } else {
            (!call.is_open_to(role)).then_some(Answer::Denied)
        }
    }

    /// Whether this node leads, for a peer that knows `level`.
    fn leads(&self, level: Level) -> Answer {
        let map = self.store.map();
        let voters = map.voters().map(|voter| (voter, map.members[&voter].address.clone())).collect();
        let term = self.leader().filter(|leader| leader.shows_itself_to(level)).map(|leader| leader.term);
        Answer::Leads { term, voters }
    }

    /// Ends a long conversation with a node once that has been removed.
    async fn unless_retired<T>(&self, role: Role, conversation: impl Future<Output = T>) -> Option<T> {
        let Role::Node(peer) = role else { return Some(conversation.await) };
        let mut maps = self.store.maps();
        tokio::select! { biased; result = conversation => Some(result), _ = maps.wait_for(|map| map.has_retired(peer)) => None }
    }

    /// `None` where the node cannot answer now.
    async fn answer(&self, call: Call, role: Role) -> Result<Option<Answer>, NodeError> {
        Ok(Some(match (call, role) {
            (Call::FencedMap, _) => {
                self.context.share_fenced_map();
                Answer::FencedMap(self.store.fenced_map().await?, self.membership.profile.clone())
            }
            (Call::Heartbeat(fenced_map), Role::Node(leader)) => {
                fenced_map.into_iter().for_each(|fenced_map| self.membership.adopt(fenced_map));
                self.membership.note_heartbeat(leader);
                Answer::Heartbeat(NodeReport {
                    profile: self.membership.profile.clone(),
                    disk: self.store.usage()?,
                    epoch: self.store.epoch(),
                    revision: self.store.map().revision,
                    done: self.repair.backfills_done(),
                })
            }
            (Call::Status, _) => Answer::Status(self.status().await?.into()),
            (Call::CallBack, Role::Node(peer)) => {
                return Ok(self
                    .paths
                    .call_back(peer, self.context.consensus.voters())
                    .await
                    .map(Answer::CalledBack));
            }
            (Call::Witness(report), Role::Node(peer)) => Answer::Witnessed(self.witness.answer(peer, report)),
            (Call::Rejoin(seen), Role::Node(peer)) => {
                let Some(leader) = self.leader() else { return Ok(None) };
                return Ok(leader.readmit(peer, seen).await.map(Answer::Rejoin));
            }
            (Call::ReachLeader, _) => {
                Answer::ReachedLeader(self.paths.reach_leader(&self.context.consensus).await)
            }
            (Call::Paths, _) => Answer::Paths(PathReport {
                callers: self.paths.recent_callers(),
                mounts: self.leader().map(|leader| leader.broken_paths()).unwrap_or_default(),
            }),
            (Call::Pulse, _) => Answer::Pulse(self.registers.pulse()),
            (Call::Versions, _) => self.versions(),
            (Call::SetLevels(levels), _) if levels.folder.max(levels.cluster) <= Level::NEWEST => {
                self.context.levels.raise(levels).await?;
                self.versions()
            }
            (Call::Inquire { revision, inquiry }, _) => return self.repair.answer(revision, inquiry).await,
            (Call::SecondOpinion { blocks, applied }, _) => {
                let consensus = &self.context.consensus;
                if blocks.len() > MAX_LISTED_BLOCKS || !consensus.has_applied(applied).await {
                    return Ok(None);
                }
                Answer::Verdicts(consensus.machine.read().judge(&blocks, |_| false)?, applied)
            }
            (Call::Settle { inode, bytes }, _) => return Ok(self.settle(None, inode, bytes).await),
            (Call::SettleInSnapshot { snapshot, inode, bytes }, _) => {
                return Ok(self.settle(Some(snapshot), inode, bytes).await);
            }
            (Call::Scrub { start }, _) => Answer::Scrub(self.repair.scrub_report(start)),
            (call, _) => {
                return if let Some(leader) = self.leader() { leader.answer(call).await } else { Ok(None) };
            }
        }))
    }

    async fn settle(&self, snapshot: Option<SnapshotId>, inode: Inode, bytes: Range<u64>) -> Option<Answer> {
        let (settle, _turn) = (self.settler.as_ref()?, self.settling.try_acquire().ok()?);
        settle(snapshot, inode, bytes).await.map(Answer::Settled)
    }

    fn versions(&self) -> Answer {
        let mounts = self.leader().map(|leader| leader.reported_mounts());
        Answer::Versions(VersionReport { program: Program::this(), levels: self.store.levels(), mounts })
    }

    /// `None` also while this node is making way for another leader.
    fn leader(&self) -> Option<Arc<Leader>> {
        self.context.leader.borrow().clone().filter(|_| !self.context.consensus.is_muted())
    }

    pub fn vitals(&self) -> Result<Vitals, NodeError> {
        Ok(Vitals {
            is_trusted: self.membership.is_trusted(),
            has_leader: self.membership.has_leader(),
            level: self.store.levels().cluster,
            disk: self.store.usage()?,
            traffic: self.registers.traffic(),
            repair: self.repair.report(),
            space: self.leader().map(|leader| leader.space()),
            summary: self.leader().map(|leader| leader.summary()).transpose()?,
        })
    }

    /// The number of Raft entries applied here, and a checksum of the namespace. All voters have the same for
    /// the same number. It reads every row.
    pub fn namespace_digest(&self) -> Result<(u64, u32), NodeError> {
        self.context.consensus.machine.digest()
    }

    /// Fails if the counts of shared blocks or of quotas disagree with the rest of the namespace. Returns how many rows there are of each kind.
    pub fn audit_namespace(&self) -> Result<BTreeMap<char, usize>, NodeError> {
        self.context.consensus.machine.read().audit()
    }

    async fn status(&self) -> Result<NodeStatus, NodeError> {
        let is_compared = !matches!(self.purpose, Purpose::Measure { .. }) && self.membership.is_trusted();
        let repair = if is_compared { self.repair.fresh_report().await } else { Default::default() };
        Ok(NodeStatus {
            version: env!("CARGO_PKG_VERSION").into(),
            epoch: self.store.epoch(),
            map: self.store.map(),
            profile: self.membership.profile.clone(),
            disk: self.store.usage()?,
            traffic: self.registers.traffic(),
            repair,
            follows: self.context.consensus.leader().filter(|_| self.context.consensus.takes_full_part()),
            leading: if let Some(leader) = self.leader() { leader.report().await } else { None },
        })
    }
}

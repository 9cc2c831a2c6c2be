//! Runs register operations over the network, many at a time.
//!
//! An operation runs under one revision of the cluster map. When that changes, it starts again.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use casfs_protocol::level::Level;
use casfs_protocol::register::{
    Client, Operation, Outcome, Outgoing, ReadHints, Reply, Request, SlotSet, Span, Tag,
};
use casfs_protocol::{BlockId, ClusterMap, Epoch, NodeId};
use parking_lot::Mutex;
use tokio::sync::{mpsc, watch};
use tokio::time::Instant;

use crate::Transport;
use crate::peer_queue::{Delivery, LATE, ReplyTo, Sent};
use crate::routes::Routes;

/// How long [`Registers::drain`] waits for a slow node.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(10);
/// A read that some node had no element for starts again after this long: repair may have brought it.
const REREAD_AFTER: Duration = Duration::from_secs(2);
/// How long a write waits for full disks to free some space.
const FULL_TIMEOUT: Duration = Duration::from_secs(10);
const INBOX_DELIVERIES: usize = 64;

/// Why a client cannot go on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Halt {
    #[error("the nodes have fenced this client off")]
    Fenced,
    #[error("some nodes have no room left on their disks, and too few others are up")]
    Full,
}

/// What to do with one register. `known` lets the query be skipped; see [`ReadHints`].
#[derive(Debug, Clone)]
pub enum Task {
    Read {
        known: Option<Tag>,
        part: Option<Span>,
    },
    Write {
        value: Bytes,
        known: Option<Tag>,
    },
    /// See [`Client::settle`].
    Settle {
        value: Bytes,
        highest: Tag,
    },
    /// See [`Client::fill`].
    Fill {
        value: Bytes,
    },
}

impl Task {
    /// The length of what it writes.
    pub fn value_bytes(&self) -> usize {
        match self {
            Self::Read { .. } => 0,
            Self::Write { value, .. } | Self::Settle { value, .. } | Self::Fill { value } => value.len(),
        }
    }
}

/// Starts the operation on one of several blocks, given the client for its layout and the servers to avoid.
type Start<'a> = dyn Fn(&Arc<Client>, usize, SlotSet) -> Option<Operation> + Sync + 'a;

/// One client's access to all registers.
pub struct Registers {
    transport: Arc<dyn Transport>,
    client: Arc<Client>,
    routes: watch::Sender<Arc<Routes>>,
    /// The writes that ended without their finalize, which is sent along with the next write.
    unfinalized: Mutex<Vec<(BlockId, Tag)>>,
    level: Mutex<Level>,
}

impl Registers {
    /// `map` must be sound.
    pub fn new(transport: Arc<dyn Transport>, map: Arc<ClusterMap>, client: Arc<Client>) -> Self {
        let routes = watch::Sender::new(Routes::new(&transport, &client, map));
        Self { transport, client, routes, unfinalized: Mutex::default(), level: Mutex::default() }
    }

    fn routes(&self) -> Arc<Routes> {
        self.routes.borrow().clone()
    }

    pub fn map(&self) -> Arc<ClusterMap> {
        self.routes.borrow().map.clone()
    }

    /// Uses `map` from now on, if it is newer.
    pub fn adopt(&self, map: Arc<ClusterMap>) {
        self.routes.send_if_modified(|routes| {
            let is_news = map.supersedes(&routes.map);
            if is_news {
                *routes = Routes::new(&self.transport, &self.client, map);
            }
            is_news
        });
    }

    /// The nodes that calls do not reach at present.
    pub fn unreachable_nodes(&self) -> BTreeSet<NodeId> {
        self.routes().unreachable_nodes().collect()
    }

    /// Later requests are answered only by nodes that have caught up with `epoch`.
    pub fn enter_epoch(&self, epoch: Epoch) {
        self.client.enter_epoch(epoch);
    }

    /// All nodes can follow `level`, so later operations may use its requests.
    pub fn enter_level(&self, level: Level) {
        *self.level.lock() = level;
    }

    /// Runs the tasks side by side, and returns their outcomes in order. Without a quorum, it waits.
    pub async fn run(&self, tasks: Vec<(BlockId, Task)>) -> Result<Vec<Outcome>, Halt> {
        self.run_with(tasks, None).await
    }

    /// Like [`Self::run`]. But where a quorum answers and has too few elements, a read waits only `patience` for the other
    /// nodes. Then it ends as [`Outcome::Lost`].
    pub async fn run_impatiently(
        &self,
        tasks: Vec<(BlockId, Task)>,
        patience: Duration,
    ) -> Result<Vec<Outcome>, Halt> {
        self.run_with(tasks, Some(Instant::now() + patience)).await
    }

    async fn run_with(
        &self,
        tasks: Vec<(BlockId, Task)>,
        give_up_at: Option<Instant>,
    ) -> Result<Vec<Outcome>, Halt> {
        let writes = tasks.iter().any(|(_, task)| !matches!(task, Task::Read { .. }));
        if writes {
            self.routes().keep_pace().await;
        }
        let blocks: Vec<_> = tasks.iter().map(|(block, _)| *block).collect();
        let may_fetch_early = *self.level.lock() >= Level::TWO;
        let start = |client: &Arc<Client>, at: usize, avoid: SlotSet| match tasks[at].1.clone() {
            Task::Write { value, known } => Some(client.write_avoiding(value, known, avoid)),
            Task::Settle { value, highest } => Some(client.settle(value, highest)),
            Task::Fill { value } => Some(client.fill(value)),
            Task::Read { known, part } => {
                Some(client.read(ReadHints { known, part, avoid, may_fetch_early }))
            }
        };
        let mut outcomes = vec![None; tasks.len()];
        self.complete((&blocks, writes), &start, give_up_at, &mut outcomes).await?;
        // A read that found too few elements gets a second try, since it may have raced with repair.
        outcomes.iter_mut().for_each(|outcome| _ = outcome.take_if(|outcome| *outcome == Outcome::Lost));
        self.complete((&blocks, writes), &start, give_up_at, &mut outcomes).await?;
        let conclude = |(block, outcome): (_, Option<_>)| {
            let Outcome::PreWritten(tag) = *outcome.as_ref()? else { return outcome };
            self.unfinalized.lock().push((block, tag));
            Some(Outcome::Written(tag))
        };
        Ok(blocks.into_iter().zip(outcomes).filter_map(conclude).collect())
    }

    /// Sends the finalizes that are waiting for another write. One that is lost is made up for by the
    /// next reader, or by repair.
    pub fn finalize(&self) {
        let routes = self.routes();
        let finalizes = self.take_finalizes(&routes);
        if !finalizes.is_empty() {
            routes.send(finalizes.into_iter(), &mpsc::channel(1).0);
        }
    }

    fn take_finalizes(&self, routes: &Routes) -> Vec<Sent> {
        let to_all = |(block, tag)| {
            SlotSet::first(routes.shards(block).len())
                .iter()
                .map(move |slot| (ReplyTo { slot, awaited_by: None }, block, Request::Finalize { tag }))
        };
        self.unfinalized.lock().drain(..).flat_map(to_all).collect()
    }

    /// Queries many blocks at once. Returns for each the tag that later reads can be given as known, if there is one.
    pub async fn probe(&self, blocks: Vec<BlockId>) -> Result<Vec<Option<Tag>>, Halt> {
        let mut outcomes = vec![None; blocks.len()];
        self.complete((&blocks, false), &|client, _, avoid| client.probe(avoid), None, &mut outcomes).await?;
        let known = |outcome| if let Some(Outcome::Probed(tag)) = outcome { tag } else { None };
        Ok(outcomes.into_iter().map(known).collect())
    }

    /// See [`Client::rescue`].
    pub async fn rescue(&self, block: BlockId, read: Tag) -> Result<Option<Bytes>, Halt> {
        let mut outcomes = [None];
        let start = |client: &Arc<Client>, _, _| {
            client
                .rescue(read)
                .or_else(|| self.map().has_had_other_layouts().then(|| client.rescue_in_any_layout(read)))
        };
        self.complete((&[block], false), &start, None, &mut outcomes).await?;
        Ok(if let [Some(Outcome::Rescued(value))] = outcomes { value } else { None })
    }

    /// Fills in the outcomes that are missing, except where `start` gives no operation.
    async fn complete(
        &self,
        (blocks, writes): (&[BlockId], bool),
        start: &Start<'_>,
        give_up_at: Option<Instant>,
        outcomes: &mut [Option<Outcome>],
    ) -> Result<(), Halt> {
        let mut news = self.routes.subscribe();
        loop {
            let routes = news.borrow_and_update().clone();
            let unfinished = (0..blocks.len()).filter(|&at| outcomes[at].is_none());
            let operations: Vec<_> = unfinished
                .filter_map(|at| {
                    Some((at, start(routes.client(blocks[at]), at, routes.to_avoid(blocks[at], writes))?))
                })
                .collect();
            if operations.is_empty() {
                return Ok(());
            }
            tokio::select! {
                biased;
                _ = news.changed() => {}
                result = self.drive(&routes, blocks, operations, give_up_at, outcomes) => result?,
            }
        }
    }

    /// Returns when all operations have finished, or when those that have not should start again.
    async fn drive(
        &self,
        routes: &Routes,
        blocks: &[BlockId],
        mut operations: Vec<(usize, Operation)>,
        give_up_at: Option<Instant>,
        outcomes: &mut [Option<Outcome>],
    ) -> Result<(), Halt> {
        let (mut short_of_elements, mut straggler_deadline, mut to_send) =
            (BTreeSet::new(), None, Vec::new());
        let (inbox, mut deliveries) = mpsc::channel(INBOX_DELIVERIES);
        let began = Instant::now();
        while operations.iter().any(|&(at, _)| outcomes[at].is_none()) {
            let fresh = operations.iter_mut().enumerate().flat_map(|(operation, (at, machine))| {
                let block = blocks[*at];
                machine.outgoing().into_iter().map(move |Outgoing { to, round, request }| {
                    (ReplyTo { slot: to, awaited_by: Some((operation, round)) }, block, request)
                })
            });
            to_send.extend(fresh);
            // Along with a query, they would cost each node an fsync of their own.
            if to_send.iter().any(|(.., request)| request.is_write()) {
                to_send.extend(self.take_finalizes(routes));
            }
            routes.send(to_send.drain(..), &inbox);
            // The slowest servers get as long again as a quorum took, which is what another round would cost.
            if !operations.iter().any(|(_, machine)| machine.awaits_stragglers()) {
                straggler_deadline = None;
            } else if straggler_deadline.is_none() {
                straggler_deadline = Some(Instant::now() + began.elapsed().min(LATE));
            }
            let deadline = straggler_deadline.unwrap_or_else(|| Instant::now() + LATE);
            match tokio::time::timeout_at(deadline, deliveries.recv()).await.ok().flatten() {
                Some(Delivery::Replies(replies)) => {
                    for (sent @ (ReplyTo { slot, awaited_by }, ..), reply) in replies {
                        let Some((operation, round)) = awaited_by else { continue };
                        let (at, machine) = &mut operations[operation];
                        if reply == Reply::Missing {
                            short_of_elements.insert(*at);
                        }
                        if reply == Reply::Waiting && machine.awaits(slot, round) {
                            machine.on_late();
                            to_send.push(sent);
                        } else if let Some(outcome) = machine.on_reply(slot, round, reply) {
                            outcomes[*at] = Some(outcome);
                        }
                    }
                    continue;
                }
                Some(Delivery::Fenced) => return Err(Halt::Fenced),
                Some(Delivery::Outdated(map)) => {
                    self.adopt(map);
                    return Ok(());
                }
                Some(Delivery::Full) if began.elapsed() > FULL_TIMEOUT => {
                    let unfinished = operations.iter().filter(|(at, _)| outcomes[*at].is_none());
                    if unfinished.map(|(at, _)| blocks[*at]).any(|block| routes.lacks_room_for(block)) {
                        return Err(Halt::Full);
                    }
                }
                Some(Delivery::Full | Delivery::Unreachable) | None => {}
            }
            if began.elapsed() > REREAD_AFTER && short_of_elements.iter().any(|&at| outcomes[at].is_none()) {
                if give_up_at.is_some_and(|deadline| deadline < began) {
                    for at in short_of_elements.into_iter().filter(|&at| routes.has_quorum_for(blocks[at])) {
                        outcomes[at].get_or_insert(Outcome::Lost);
                    }
                }
                return Ok(());
            }
            for (at, machine) in &mut operations {
                if let Some(outcome) = machine.on_late() {
                    outcomes[*at] = Some(outcome);
                }
            }
        }
        Ok(())
    }

    /// Waits until finished writes have also reached the working nodes outside their quorums.
    pub async fn drain(&self) {
        self.finalize();
        let _ = tokio::time::timeout(DRAIN_TIMEOUT, self.routes().drain()).await;
    }

    /// Waits until every request has been answered, however long a node takes.
    pub async fn flush(&self) {
        self.finalize();
        self.routes().flush().await;
    }
}

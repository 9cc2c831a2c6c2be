//! Raft's messages between voters, and the side that sends them.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use casfs_codec::Message;
use casfs_net::{Channel, NetError, Receiver, Stream, Transport, within};
use casfs_protocol::NodeId;
use casfs_protocol::wire::Call;
use futures::future::{BoxFuture, FutureExt};
use futures::stream::{BoxStream, StreamExt};
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{
    Backoff, NetBackoff, NetSnapshot, NetStreamAppend, NetTransferLeader, NetVote, RPCOption,
};
use openraft::raft::{AppendEntriesRequest, SnapshotResponse, StreamAppendError, StreamAppendResult};
use openraft::raft::{TransferLeaderRequest, TransferLeaderResponse, VoteRequest, VoteResponse};
use openraft::type_config::alias::{SnapshotOf, VoteOf};
use openraft::{EmptyNode, LogIdOptionExt, RaftNetworkFactory};
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until, timeout_at};

use super::Types;
use super::stored::{Entry, LogId, Vote};
use super::upkeep::CatchUps;
use crate::NodeError;
use crate::error::Alarm;
use crate::storage::kv::{Image, Row};

const APPENDS_IN_FLIGHT: usize = 16;
/// How long a message that only reports a commit waits to be merged with the next entries.
const COMMIT_NEWS_DELAY: Duration = Duration::from_millis(100);
/// Raft may try again at once after a failure, so one that took no time would keep a core busy.
const SHORTEST_FAILURE: Duration = Duration::from_millis(20);
/// Raft's `soft_ttl` for a stream of entries is that of a heartbeat. Entries also have to reach a disk, perhaps
/// over a slow link, so their time is doubled to begin with, and again whenever it runs out.
const DOUBLINGS: RangeInclusive<u32> = 3..=8;
const SNAPSHOT_CHUNK_BYTES: usize = 1 << 20;

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Ask {
    /// A stream that starts with one of these may carry more.
    Append {
        vote: Vote,
        previous: Option<LogId>,
        entries: Vec<Entry>,
        committed: Option<LogId>,
    },
    Vote {
        vote: Vote,
        last: Option<LogId>,
        is_pre_vote: bool,
    },
    /// A part of a snapshot. The last part is empty.
    Snapshot {
        vote: Vote,
        rows: Vec<Row>,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Tell {
    Appended(Option<LogId>),
    Conflict(LogId),
    HigherVote(Vote),
    Voted { vote: Vote, last: Option<LogId>, granted: bool },
    Installed(Vote),
}

impl Message for Ask {
    fn version(&self) -> u8 {
        let entries = if let Self::Append { entries, .. } = self { &entries[..] } else { &[] };
        entries.iter().map(|entry| entry.payload.level()).max().unwrap_or_default().0
    }
}

impl Message for Tell {}

pub(super) struct Network {
    pub(super) transport: Arc<dyn Transport>,
    pub(super) alarm: Alarm,
    /// While this is above zero, nothing is sent.
    pub(super) muted: Arc<AtomicU32>,
    pub(super) catch_ups: CatchUps,
}

pub(super) struct Peer {
    transport: Arc<dyn Transport>,
    alarm: Alarm,
    muted: Arc<AtomicU32>,
    catch_ups: CatchUps,
    node: NodeId,
    /// How often the time for an answer has been doubled.
    doublings: AtomicU32,
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Peer;

    async fn new_client(&mut self, target: u64, _: &EmptyNode) -> Peer {
        Peer {
            transport: self.transport.clone(),
            alarm: self.alarm.clone(),
            muted: self.muted.clone(),
            catch_ups: self.catch_ups.clone(),
            node: NodeId(target as u16),
            doublings: 0.into(),
        }
    }
}

fn unreachable<E: From<Unreachable<Types>>>(error: impl std::error::Error + 'static) -> E {
    Unreachable::new(&error).into()
}

/// The next answer on a stream of entries, unless the other voter takes too long for it.
async fn next_answer(
    receiver: &mut Receiver,
    soft_ttl: Duration,
    doublings: &AtomicU32,
) -> Result<Tell, NetError> {
    let (began, now) = (Instant::now(), doublings.load(Relaxed).clamp(*DOUBLINGS.start(), *DOUBLINGS.end()));
    let limit = soft_ttl * (1 << now);
    let answer = within(limit, receiver.receive()).await;
    if began.elapsed() >= limit {
        doublings.store(now + 1, Relaxed);
    } else if matches!(answer, Ok(Tell::Appended(_))) && began.elapsed() < soft_ttl {
        doublings.store(now - 1, Relaxed);
    }
    answer
}

impl Peer {
    async fn open(&self, channel: Channel) -> Result<Stream, NetError> {
        let earliest_failure = Instant::now() + SHORTEST_FAILURE;
        let stream = if self.muted.load(Relaxed) > 0 {
            Err(NetError::Closed)
        } else {
            self.transport.begin_on(channel, self.node, Call::Raft).await
        };
        if stream.is_err() {
            sleep_until(earliest_failure).await;
        }
        stream
    }

    async fn ask_for_vote(
        &self,
        request: VoteRequest<Types>,
        is_pre_vote: bool,
    ) -> Result<VoteResponse<Types>, NetError> {
        let mut stream = self.open(Channel::Control).await?;
        let ask = Ask::Vote {
            vote: Vote::of(&request.vote),
            last: request.last_log_id.map(LogId::of),
            is_pre_vote,
        };
        stream.sender.send(ask).await?;
        let Tell::Voted { vote, last, granted } = stream.receiver.receive().await? else {
            return Err(NetError::Unexpected);
        };
        Ok(VoteResponse::new(vote.theirs(), last.map(LogId::theirs), granted))
    }

    async fn send_snapshot(
        &self,
        vote: Vote,
        image: Image,
        idle_limit: Duration,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let mut stream = self.open(Channel::Data).await.map_err(unreachable::<StreamingError<_>>)?;
        let mut from = Some(Vec::new());
        while let Some(key) = from {
            // A leader that cannot read its own namespace stops, so that a sound voter takes over.
            let Some(rows) = self.alarm.check(chunk(&image, &key)) else {
                return Err(unreachable(NetError::Closed));
            };
            from = rows.last().map(|(last, _)| [&last[..], &[0]].concat());
            within(idle_limit, stream.sender.send(Ask::Snapshot { vote, rows }))
                .await
                .map_err(unreachable::<StreamingError<_>>)?;
        }
        match within(idle_limit, stream.receiver.receive()).await {
            Ok(Tell::Installed(vote)) => Ok(SnapshotResponse::new(vote.theirs())),
            other => Err(unreachable(other.err().unwrap_or(NetError::Unexpected))),
        }
    }
}

fn chunk(image: &Image, from: &[u8]) -> Result<Vec<Row>, NodeError> {
    let mut bytes = 0;
    let within_budget = |row: &Result<Row, _>| {
        let size = row.as_ref().map_or(0, |(key, value)| key.len() + value.len());
        bytes += size;
        bytes - size < SNAPSHOT_CHUNK_BYTES
    };
    image.rows(from)?.take_while(within_budget).collect()
}

/// The next request that is worth a message. One without entries is dropped if another follows soon,
/// since that carries the same news. A heartbeat is alone in its stream, and so never waits.
async fn next_to_send(
    input: &mut (impl futures::Stream<Item = AppendEntriesRequest<Types>> + Unpin),
) -> Option<AppendEntriesRequest<Types>> {
    let mut request = input.next().await?;
    let deadline = Instant::now() + COMMIT_NEWS_DELAY;
    while request.entries.is_empty()
        && let Ok(Some(later)) = timeout_at(deadline, input.next()).await
    {
        request = later;
    }
    Some(request)
}

impl NetStreamAppend<Types> for Peer {
    fn stream_append<'s, S>(
        &'s mut self,
        input: S,
        option: RPCOption,
    ) -> BoxFuture<
        's,
        Result<BoxStream<'s, Result<StreamAppendResult<Types>, RPCError<Types>>>, RPCError<Types>>,
    >
    where
        S: futures::Stream<Item = AppendEntriesRequest<Types>> + Send + Unpin + 'static,
    {
        Box::pin(async move {
            let (soft_ttl, doublings) = (option.soft_ttl(), &self.doublings);
            let opened = within(soft_ttl * (1 << DOUBLINGS.start()), self.open(Channel::Control)).await;
            let Stream { mut sender, receiver, .. } = opened.map_err(unreachable::<RPCError<_>>)?;
            // One token for each request sent, so that the other half knows whether an answer is owed.
            let (sent, owed) = mpsc::channel(APPENDS_IN_FLIGHT);
            let (mut sending, muted) = (JoinSet::new(), self.muted.clone());
            let mut send_all = Box::pin(async move {
                let mut input = input.fuse();
                while let Some(request) = next_to_send(&mut input).await {
                    let ask = Ask::Append {
                        vote: Vote::of(&request.vote),
                        previous: request.prev_log_id.map(LogId::of),
                        entries: request.entries.into_iter().map(Entry::of).collect(),
                        committed: request.leader_commit.map(LogId::of),
                    };
                    let result =
                        if muted.load(Relaxed) > 0 { Err(NetError::Closed) } else { sender.send(ask).await };
                    if sent.send(result.clone()).await.is_err() || result.is_err() {
                        break;
                    }
                }
            });
            // So the first request shares its packet with the call that opens the stream.
            if send_all.as_mut().now_or_never().is_none() {
                sending.spawn(send_all);
            }
            let answers = futures::stream::unfold(Some((owed, receiver, sending)), move |state| async move {
                let (mut owed, mut receiver, sending) = state?;
                let told = match owed.recv().await? {
                    Ok(()) => next_answer(&mut receiver, soft_ttl, doublings).await,
                    Err(error) => Err(error),
                };
                let answer = match told {
                    Ok(Tell::Appended(last)) => {
                        return Some((Ok(Ok(last.map(LogId::theirs))), Some((owed, receiver, sending))));
                    }
                    Ok(Tell::Conflict(id)) => Ok(Err(StreamAppendError::Conflict(id.theirs()))),
                    Ok(Tell::HigherVote(vote)) => Ok(Err(StreamAppendError::HigherVote(vote.theirs()))),
                    other => Err(unreachable(other.err().unwrap_or(NetError::Unexpected))),
                };
                Some((answer, None))
            });
            Ok(answers.boxed())
        })
    }
}

impl NetVote<Types> for Peer {
    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        option: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        within(option.soft_ttl(), self.ask_for_vote(request, false)).await.map_err(unreachable)
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        option: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        within(option.soft_ttl(), self.ask_for_vote(request, true)).await.map_err(unreachable)
    }
}

impl NetSnapshot<Types> for Peer {
    type SnapshotData = Image;

    async fn full_snapshot(
        &mut self,
        vote: VoteOf<Types>,
        snapshot: SnapshotOf<Types, Image>,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        option: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let _transfer = self.catch_ups.begin(self.node, snapshot.meta.last_log_id.next_index());
        tokio::select! {
            result = self.send_snapshot(Vote::of(&vote), snapshot.snapshot, option.soft_ttl()) => result,
            closed = cancel => Err(closed.into()),
        }
    }
}

impl NetTransferLeader<Types> for Peer {
    /// casfs never hands leadership over; a refusal makes Raft hold an ordinary election.
    async fn transfer_leader(
        &mut self,
        _: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Result<TransferLeaderResponse<Types>, RPCError<Types>> {
        Err(unreachable(NetError::Denied))
    }
}

impl NetBackoff<Types> for Peer {
    fn backoff(&self) -> Option<Backoff> {
        None
    }
}

//! The side that receives Raft's messages.

use std::time::Duration;

use casfs_net::{Receiver, Sender, Stream};
use futures::StreamExt;
use openraft::raft::{AppendEntriesRequest, StreamAppendError, VoteRequest};

use super::network::{Ask, Tell};
use super::state_machine::snapshot_of;
use super::stored::{Entry, LogId, Vote};
use super::{Consensus, INCOMING_FILE};
use crate::NodeError;
use crate::storage::kv::{Backing, Image, Row};

/// A sender that is silent for this long makes way for another.
const CHUNK_TIMEOUT: Duration = Duration::from_secs(60);

impl Consensus {
    /// Serves one stream from another voter. Whatever is wrong with the stream only ends it.
    pub(crate) async fn serve(
        &self,
        Stream { mut sender, mut receiver, .. }: Stream,
    ) -> Result<(), NodeError> {
        let first = receiver.receive().await;
        if let Ok(first) = &first
            && !self.admits(first).await
        {
            return Ok(());
        }
        let tell = match first {
            Ok(first @ Ask::Append { .. }) => self.append(first, receiver, &mut sender).await,
            Ok(Ask::Vote { vote, last, is_pre_vote }) => {
                let request = VoteRequest::new(vote.theirs(), last.map(LogId::theirs));
                let answer = if is_pre_vote {
                    self.raft.pre_vote(request).await
                } else {
                    self.raft.vote(request).await
                };
                answer.ok().map(|answer| Tell::Voted {
                    vote: Vote::of(&answer.vote),
                    last: answer.last_log_id.map(LogId::of),
                    granted: answer.vote_granted,
                })
            }
            Ok(Ask::Snapshot { vote, rows }) => self.install(vote, rows, receiver).await?,
            Err(_) => None,
        };
        if let Some(tell) = tell {
            let _ = sender.send(tell).await;
        }
        Ok(())
    }

    /// Returns the answer that ends the stream, if one does.
    async fn append(&self, first: Ask, receiver: Receiver, sender: &mut Sender) -> Option<Tell> {
        let requests = futures::stream::unfold((Some(first), receiver), |(first, mut receiver)| async {
            let ask = if let Some(first) = first { first } else { receiver.receive().await.ok()? };
            let Ask::Append { vote, previous, entries, committed } = ask else { return None };
            let request = AppendEntriesRequest {
                vote: vote.theirs(),
                prev_log_id: previous.map(LogId::theirs),
                entries: entries.into_iter().map(Entry::theirs).collect(),
                leader_commit: committed.map(LogId::theirs),
            };
            Some((request, (None, receiver)))
        });
        let mut results = std::pin::pin!(self.raft.stream_append(requests));
        loop {
            match results.next().await?.ok()? {
                Ok(last) => {
                    self.leader_heard.notify_waiters();
                    sender.send(Tell::Appended(last.map(LogId::of))).await.ok()?;
                }
                Err(StreamAppendError::Conflict(id)) => return Some(Tell::Conflict(LogId::of(id))),
                Err(StreamAppendError::HigherVote(vote)) => return Some(Tell::HigherVote(Vote::of(&vote))),
            }
        }
    }

    async fn install(
        &self,
        vote: Vote,
        first: Vec<Row>,
        receiver: Receiver,
    ) -> Result<Option<Tell>, NodeError> {
        let _alone = self.one_incoming_snapshot.lock().await;
        let mut tell = None;
        if let Some(snapshot) = self.spool(first, receiver).await?.map(snapshot_of).transpose()?.flatten() {
            let answer = self.raft.install_full_snapshot(vote.theirs(), snapshot).await;
            tell = answer.ok().map(|answer| Tell::Installed(Vote::of(&answer.vote)));
        }
        Backing::remove(&*self.disk, INCOMING_FILE)?;
        Ok(tell)
    }

    /// `None` if the stream ends before the snapshot does.
    async fn spool(&self, mut rows: Vec<Row>, mut receiver: Receiver) -> Result<Option<Image>, NodeError> {
        let backing = Backing::open(&*self.disk, INCOMING_FILE)?;
        let mut afresh = true;
        loop {
            let (is_last, backing) = (rows.is_empty(), backing.clone());
            let changes = rows.into_iter().map(|(key, value)| Ok((key, Some(value))));
            let image = self.disk.run(move || backing.write(afresh, changes)).await?;
            if is_last {
                return Ok(Some(image));
            }
            let Ok(Ok(Ask::Snapshot { rows: more, .. })) =
                tokio::time::timeout(CHUNK_TIMEOUT, receiver.receive()).await
            else {
                return Ok(None);
            };
            (rows, afresh) = (more, false);
        }
    }
}

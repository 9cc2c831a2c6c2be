//! Applies committed entries to the namespace. A checkpoint of its table is Raft's snapshot.

use std::io;
use std::sync::Arc;

use futures::{Stream, TryStreamExt};
use openraft::RaftSnapshotBuilder;
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::type_config::alias::{LogIdOf, SnapshotMetaOf, SnapshotOf, StoredMembershipOf};
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};

use super::Types;
use super::stored::{Entry, Payload, Progress};
use crate::namespace::{self, Applied, Namespace};
use crate::storage::kv::{Backing, Checkpoint, Image};
use crate::{Disk, NodeError};

const PROGRESS_KEY: &[u8] = b"p";

struct State {
    namespace: Namespace,
    progress: Progress,
    /// Set when an entry has been applied only in part.
    failure: Option<NodeError>,
}

impl State {
    fn new(image: Image) -> Result<Self, NodeError> {
        Ok(Self {
            progress: image.get(PROGRESS_KEY)?.unwrap_or_default(),
            namespace: Namespace::new(image)?,
            failure: None,
        })
    }

    /// Fails if an entry has been applied only in part, since that must never reach the disk.
    fn start_checkpoint(&mut self) -> Result<(Checkpoint, Progress), NodeError> {
        self.failure.clone().map_or(Ok(()), Err)?;
        self.namespace.kv.put(PROGRESS_KEY.into(), &self.progress);
        Ok((self.namespace.start_checkpoint(), self.progress.clone()))
    }
}

#[derive(Clone)]
pub(crate) struct StateMachine {
    state: Arc<Mutex<State>>,
    disk: Arc<dyn Disk>,
    one_writer: Arc<tokio::sync::Mutex<()>>,
}

impl StateMachine {
    pub(super) fn open(disk: Arc<dyn Disk>) -> Result<Self, NodeError> {
        let state = State::new(Backing::open(&*disk, namespace::FILE)?.image()?)?;
        Ok(Self { state: Arc::new(Mutex::new(state)), disk, one_writer: Arc::default() })
    }

    /// Locks the namespace, so that no entry is applied meanwhile.
    pub(crate) fn read(&self) -> MappedMutexGuard<'_, Namespace> {
        MutexGuard::map(self.state.lock(), |state| &mut state.namespace)
    }

    pub(super) fn applied(&self) -> u64 {
        self.state.lock().progress.applied.map_or(0, |id| id.index + 1)
    }

    /// The last membership that has been applied.
    pub(super) fn membership(&self) -> openraft::Membership<u64, openraft::EmptyNode> {
        self.state.lock().progress.membership.clone().theirs()
    }

    pub(super) fn apply_entry(&self, Entry { id, payload }: Entry) -> Result<Applied, NodeError> {
        let mut state = self.state.lock();
        debug_assert!(state.failure.is_none(), "Raft goes on after an entry that failed");
        state.progress.applied = Some(id);
        match payload {
            Payload::Command(command) => {
                return state
                    .namespace
                    .apply(command, id.term)
                    .inspect_err(|error| state.failure = Some(error.clone()));
            }
            Payload::Membership(membership) => {
                state.progress = Progress { applied: Some(id), membership_at: Some(id), membership }
            }
            Payload::Blank => {}
        }
        Ok(Applied::Done)
    }
}

pub(super) fn snapshot_of(image: Image) -> Result<Option<SnapshotOf<Types, Image>>, NodeError> {
    let progress: Option<Progress> = image.get(PROGRESS_KEY)?;
    Ok(progress.map(|progress| openraft::Snapshot { meta: progress.theirs(), snapshot: image }))
}

impl RaftSnapshotBuilder<Types> for StateMachine {
    type SnapshotData = Image;

    async fn build_snapshot(&mut self) -> io::Result<SnapshotOf<Types, Image>> {
        let _alone = self.one_writer.lock().await;
        let (checkpoint, progress) = self.state.lock().start_checkpoint()?;
        let image = self.disk.run(|| checkpoint.write()).await?;
        self.read().kv.finish_checkpoint(image.clone());
        Ok(openraft::Snapshot { meta: progress.theirs(), snapshot: image })
    }
}

impl RaftStateMachine<Types> for StateMachine {
    type SnapshotData = Image;
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> io::Result<(Option<LogIdOf<Types>>, StoredMembershipOf<Types>)> {
        let meta = self.state.lock().progress.clone().theirs();
        Ok((meta.last_log_id, meta.last_membership))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        while let Some((entry, responder)) = entries.try_next().await? {
            let applied = self.apply_entry(Entry::of(entry))?;
            if let Some(responder) = responder {
                responder.send(applied);
            }
        }
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn install_snapshot(&mut self, _meta: &SnapshotMetaOf<Types>, snapshot: Image) -> io::Result<()> {
        let _alone = self.one_writer.lock().await;
        let backing = self.read().kv.backing();
        let copy = move || {
            backing.write(true, snapshot.rows(&[])?.map(|row| row.map(|(key, value)| (key, Some(value)))))
        };
        let installed = State::new(self.disk.run(copy).await?)?;
        *self.state.lock() = installed;
        tracing::info!("caught up from a snapshot of the namespace");
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<SnapshotOf<Types, Image>>> {
        let image = self.read().kv.image().clone();
        Ok(snapshot_of(image)?)
    }
}

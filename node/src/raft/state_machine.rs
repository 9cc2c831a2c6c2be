//! Applies committed entries to the namespace. A checkpoint of its table is Raft's snapshot.

use std::io;
use std::sync::Arc;

use futures::{Stream, TryStreamExt};
use openraft::RaftSnapshotBuilder;
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::type_config::alias::{LogIdOf, SnapshotMetaOf, SnapshotOf, StoredMembershipOf};
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};

use super::stored::{Entry, LogId, Payload, Progress};
use super::{DRAFT_FILE, Types};
use crate::error::Alarm;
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
    alarm: Alarm,
    one_writer: Arc<tokio::sync::Mutex<()>>,
}

impl StateMachine {
    pub(super) fn open(disk: Arc<dyn Disk>, alarm: Alarm) -> Result<Self, NodeError> {
        let state = State::new(Backing::open(&*disk, namespace::FILE)?.image()?)?;
        Ok(Self { state: Arc::new(Mutex::new(state)), disk, alarm, one_writer: Arc::default() })
    }

    /// Locks the namespace, so that no entry is applied meanwhile.
    pub(crate) fn read(&self) -> MappedMutexGuard<'_, Namespace> {
        MutexGuard::map(self.state.lock(), |state| &mut state.namespace)
    }

    pub(super) fn applied(&self) -> Option<LogId> {
        self.state.lock().progress.applied
    }

    /// The number of entries applied, and a checksum of the state that they have led to. It reads every row.
    pub(crate) fn digest(&self) -> Result<(u64, u32), NodeError> {
        let state = self.state.lock();
        let (count, namespace) = (state.progress.applied.map_or(0, |id| id.index + 1), &state.namespace);
        // These two rows are written only by checkpoints, which each voter takes when it likes.
        let rows = namespace.kv.digest(&[PROGRESS_KEY, &[namespace::HEADER]])?;
        Ok((
            count,
            casfs_codec::checksum::of(&[&rows.to_le_bytes(), &casfs_codec::encode(&namespace.header)]),
        ))
    }

    /// Gives the disk back the pages that removals have freed, if the table has shrunk by a quarter from
    /// `peak_bytes` and a copy fits into `free_bytes`. Returns the new peak.
    pub(super) async fn repack(&self, peak_bytes: u64, free_bytes: u64) -> Result<u64, NodeError> {
        let alone = self.one_writer.clone().lock_owned().await;
        let (machine, image) = (self.clone(), self.read().kv.image().clone());
        let repack = move || {
            let (_alone, bytes) = (alone, image.page_bytes()?);
            if bytes > peak_bytes / 4 * 3 || 2 * bytes > free_bytes {
                return Ok(peak_bytes.max(bytes));
            }
            let repacked = image.repack(&*machine.disk, DRAFT_FILE)?;
            machine.read().kv.replace_image(repacked);
            Ok(bytes)
        };
        self.disk.run(repack).await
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
        let alone = self.one_writer.clone().lock_owned().await;
        let (checkpoint, progress) = self.state.lock().start_checkpoint()?;
        // The write goes on if this call is cancelled, and no later one may overtake it.
        let (image, _alone) = self.disk.run(|| (checkpoint.write(), alone)).await;
        let image = self.alarm.pass_on(image)?;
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
            let applied = self.alarm.pass_on(self.apply_entry(Entry::of(entry)))?;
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
        let alone = self.one_writer.clone().lock_owned().await;
        let backing = self.read().kv.backing();
        let (image, _alone) = self.disk.run(move || (backing.replace_rows(&snapshot), alone)).await;
        *self.state.lock() = self.alarm.pass_on(image.and_then(State::new))?;
        tracing::info!("caught up from a snapshot of the namespace");
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<SnapshotOf<Types, Image>>> {
        let image = self.read().kv.image().clone();
        self.alarm.pass_on(snapshot_of(image))
    }
}

//! Answers an administrator's calls about snapshots, quotas and the map, and works off the chores that they leave.

use std::time::Duration;

use casfs_protocol::level::Level;
use casfs_protocol::manage::{Manage, ManageError, Managed, Summary};
use casfs_protocol::snapshot::Taker;
use casfs_protocol::{Inode, SnapshotId};
use tokio::time::{Instant, sleep};

use super::Leader;
use crate::NodeError;
use crate::namespace::{Command, Scales};

const CHORE_PERIOD: Duration = Duration::from_millis(500);
/// After each step, the voters get this many times as long for other work.
const REST_FACTOR: u32 = 2;

type Outcome = Result<Result<Managed, ManageError>, NodeError>;

impl Leader {
    pub(super) async fn manage(&self, call: Manage) -> Outcome {
        let done = |result: Result<(), ManageError>| Ok(result.map(|()| Managed::Done));
        match call {
            Manage::Summary => Ok(Ok(Managed::Summary(self.summary()?))),
            Manage::Reshape(change) if change.level() <= self.level() => {
                Ok(self.remap(|map| map.reshaped(&change)).await.map(Managed::Map).map_err(ManageError::from))
            }
            Manage::Reshape(_) => Ok(Err(ManageError::Level(self.level()))),
            _ if self.level() < Level::TWO => Ok(Err(ManageError::Level(self.level()))),
            Manage::Snapshots => {
                let (snapshots, server) = (self.namespace().snapshots.clone(), &self.server);
                let mounts_of =
                    |&id| server.lock().mounts_of(id, self.now()).into_iter().map(move |at| (id, at));
                let mounted =
                    snapshots.live.keys().flat_map(mounts_of).take(super::MAX_REPORTED_MOUNTS).collect();
                Ok(Ok(Managed::Snapshots(snapshots, mounted)))
            }
            Manage::Take(name, nonce) => done(self.take_snapshot(name, Taker::Admin(nonce)).await),
            Manage::Delete(snapshot) => done(self.delete_snapshot(snapshot).await),
            Manage::Weigh(snapshot) => self.weigh(snapshot).await,
            Manage::SetSchedule(schedule) if !schedule.fits() => Ok(Err(ManageError::ScheduleTooLarge)),
            Manage::SetSchedule(schedule) => {
                self.context.propose(Command::SetSchedule(schedule)).await;
                done(Ok(()))
            }
            Manage::Find(path) => self.find_directory(&path).await,
            Manage::SetQuota(dir, limits) => done(self.set_quota(dir, limits).await),
            Manage::Diff { .. } | Manage::Kept { .. } | Manage::Quotas { .. }
                if self.namespace().is_indexing() =>
            {
                Ok(Ok(Managed::NotYet))
            }
            Manage::Diff { old, new, from } => {
                let namespace = self.namespace();
                if ![old, new].iter().all(|id| namespace.snapshots.live.contains_key(id)) {
                    return Ok(Err(ManageError::NoSuchSnapshot));
                }
                namespace.diff([old, new], from).map(|(page, next)| Ok(Managed::Differences(page, next)))
            }
            Manage::Kept { after } => Ok(Ok(Managed::Kept(self.namespace().kept(after)?))),
            Manage::Quotas { from } => self.list_quotas(from).map(Ok),
        }
    }

    pub(crate) fn summary(&self) -> Result<Summary, NodeError> {
        let is_obeyed = self.server.lock().do_all_obey();
        let namespace = self.namespace();
        let snapshots = &namespace.snapshots;
        let mut summary = Summary {
            snapshots: snapshots.live.len() as u64,
            deleted_snapshots: snapshots.deleted.len() as u64,
            due_snapshots: snapshots.due(self.context.membership.clock.wall()).len() as u64,
            schedule: snapshots.schedule,
            shared_blocks: namespace.shared_blocks(),
            is_counting: namespace.is_counting() || !is_obeyed,
            ..Summary::default()
        };
        for quota in namespace.quotas(Inode(0))? {
            summary.nearly_full_quotas += u64::from(quota?.is_nearly_full());
            summary.quotas += 1;
        }
        Ok(summary)
    }

    async fn weigh(&self, snapshot: SnapshotId) -> Outcome {
        let mut scales = Scales::new(snapshot);
        loop {
            {
                let namespace = self.namespace();
                if !namespace.snapshots.live.contains_key(&snapshot) {
                    return Ok(Err(ManageError::NoSuchSnapshot));
                } else if let Some(bytes) = scales.step(&namespace)? {
                    return Ok(Ok(Managed::Weight(bytes)));
                }
            }
            sleep(Duration::from_millis(1)).await;
        }
    }

    pub(super) async fn do_chores(&self) {
        loop {
            tokio::select! { () = self.new_chores.notified() => {}, () = self.next_beat(CHORE_PERIOD) => {} }
            while self.namespace().has_chores() {
                let began = Instant::now();
                self.context.propose(Command::Tidy).await;
                self.announce_policy();
                sleep(CHORE_PERIOD.min(REST_FACTOR * began.elapsed())).await;
                self.context.consensus.let_checkpoints_catch_up().await;
            }
        }
    }
}

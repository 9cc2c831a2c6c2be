//! The calls about snapshots, quotas and the map.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use casfs_protocol::level::Level;
use casfs_protocol::manage::{DiffPlace, Difference, Kept, Manage, ManageError, Managed, Summary};
use casfs_protocol::namespace::Name;
use casfs_protocol::quota::{Limits, Quota};
use casfs_protocol::snapshot::{Schedule, SnapshotName, Snapshots};
use casfs_protocol::wire::{Answer, Call};
use casfs_protocol::{ClusterMap, Inode, NodeId, Reshape, SnapshotId};

use super::{Leader, STATUS_TIMEOUT};
use crate::{NetError, Transport};

const POLL_PAUSE: Duration = Duration::from_millis(50);

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Refused(#[from] ManageError),
    #[error("the leader was lost, so it may or may not have been done; see `casfs status`")]
    Net(#[from] NetError),
}

const UNEXPECTED: Failure = Failure::Net(NetError::Unexpected);

/// One try, for a report that does without it if there is no answer.
pub async fn summary(transport: &Arc<dyn Transport>, leader: NodeId) -> Option<Summary> {
    match transport.call_within(STATUS_TIMEOUT, leader, Call::Manage(Manage::Summary)).await {
        Ok(Answer::Managed(Ok(Managed::Summary(summary)))) => Some(summary),
        _ => None,
    }
}

impl Leader {
    async fn manage(&mut self, call: Manage) -> Result<Managed, Failure> {
        loop {
            match self.ask(Call::Manage(call.clone())).await {
                Ok(Answer::Managed(Ok(Managed::NotYet))) => tokio::time::sleep(POLL_PAUSE).await,
                Ok(Answer::Managed(outcome)) => return Ok(outcome?),
                Err(NetError::PeerTooOld) => return Err(ManageError::Level(Level::ONE).into()),
                other => return Err(other.err().map_or(UNEXPECTED, Failure::Net)),
            }
        }
    }

    pub async fn summary(&mut self) -> Result<Summary, Failure> {
        if let Managed::Summary(summary) = self.manage(Manage::Summary).await? {
            Ok(summary)
        } else {
            Err(UNEXPECTED)
        }
    }

    /// Returns the map that has the change in it.
    pub async fn reshape(&mut self, change: Reshape) -> Result<Arc<ClusterMap>, Failure> {
        if let Managed::Map(map) = self.manage(Manage::Reshape(change)).await? {
            Ok(map)
        } else {
            Err(UNEXPECTED)
        }
    }

    /// Also returns those that are mounted, each with where.
    pub async fn snapshots(&mut self) -> Result<(Snapshots, Vec<(SnapshotId, String)>), Failure> {
        let Managed::Snapshots(snapshots, mounted) = self.manage(Manage::Snapshots).await? else {
            return Err(UNEXPECTED);
        };
        Ok((snapshots, mounted))
    }

    /// `nonce` has to be random.
    pub async fn take_snapshot(&mut self, name: SnapshotName, nonce: u64) -> Result<(), Failure> {
        self.manage(Manage::Take(name, nonce)).await.map(drop)
    }

    pub async fn delete_snapshot(&mut self, snapshot: SnapshotId) -> Result<(), Failure> {
        self.manage(Manage::Delete(snapshot)).await.map(drop)
    }

    /// The bytes of file data that deleting it would free.
    pub async fn weigh(&mut self, snapshot: SnapshotId) -> Result<u64, Failure> {
        if let Managed::Weight(bytes) = self.manage(Manage::Weigh(snapshot)).await? {
            Ok(bytes)
        } else {
            Err(UNEXPECTED)
        }
    }

    pub async fn set_schedule(&mut self, schedule: Schedule) -> Result<(), Failure> {
        self.manage(Manage::SetSchedule(schedule)).await.map(drop)
    }

    /// In order of inodes.
    pub async fn diff(&mut self, old: SnapshotId, new: SnapshotId) -> Result<Vec<Difference>, Failure> {
        let (mut all, mut next) = (Vec::new(), Some(DiffPlace::default()));
        while let Some(from) = next {
            let Managed::Differences(page, rest) = self.manage(Manage::Diff { old, new, from }).await? else {
                return Err(UNEXPECTED);
            };
            all.extend(page);
            next = rest;
        }
        Ok(all)
    }

    pub(super) async fn kept(
        &mut self,
        after: Option<(Inode, u64, SnapshotId)>,
    ) -> Result<Vec<Kept>, Failure> {
        if let Managed::Kept(page) = self.manage(Manage::Kept { after }).await? {
            Ok(page)
        } else {
            Err(UNEXPECTED)
        }
    }

    /// The directory at a path from the volume's root, and its quota.
    pub async fn find_directory(&mut self, path: Vec<Name>) -> Result<(Inode, Option<Quota>), Failure> {
        if let Managed::Found(dir, quota) = self.manage(Manage::Find(path)).await? {
            Ok((dir, quota))
        } else {
            Err(UNEXPECTED)
        }
    }

    /// Returns once what is under the directory has been counted. Without limits, it removes the quota.
    pub async fn set_quota(&mut self, dir: Inode, limits: Limits) -> Result<(), Failure> {
        self.manage(Manage::SetQuota(dir, limits)).await?;
        while limits.are_set() && self.summary().await?.is_counting {
            tokio::time::sleep(POLL_PAUSE).await;
        }
        Ok(())
    }

    /// Each with its path.
    pub async fn quotas(&mut self) -> Result<Vec<(Bytes, Quota)>, Failure> {
        let mut all = Vec::<(Bytes, Quota)>::new();
        loop {
            let from = all.last().map_or(Inode(0), |(_, last)| last.dir.next());
            match self.manage(Manage::Quotas { from }).await? {
                Managed::Quotas(page) if page.is_empty() => return Ok(all),
                Managed::Quotas(page) => all.extend(page),
                _ => return Err(UNEXPECTED),
            }
        }
    }
}

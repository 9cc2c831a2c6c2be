//! Takes and deletes snapshots, when an administrator asks or the schedule says so.

use std::collections::BTreeSet;
use std::time::Duration;

use casfs_protocol::manage::ManageError;
use casfs_protocol::session::lease::{Barred, LeaseMode};
use casfs_protocol::snapshot::{Snapshot, SnapshotName, Taker};
use casfs_protocol::{ClientId, Inode, SnapshotId};
use tokio::time::timeout;

use super::{Leader, LeaseServer};
use crate::flaws::Flaw;
use crate::namespace::{Applied, Command};

/// All writers wait this long at most for the slowest.
const CUT_TIMEOUT: Duration = Duration::from_millis(250);
/// A mount that has not given its leases back by then is stopped until it has.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(2);
const SCHEDULE_PERIOD: Duration = Duration::from_secs(2);

/// A lease that the leader has itself, until this is dropped.
pub(super) struct OwnLease<'a>(&'a Leader, Inode);

impl Drop for OwnLease<'_> {
    fn drop(&mut self) {
        self.0.unless_deposed(|server| server.leases.release(ClientId::LEADER, self.1, LeaseMode::Nothing));
    }
}

/// Ends the cut when it is dropped.
struct CutUnderWay<'a>(&'a Leader);

impl Drop for CutUnderWay<'_> {
    fn drop(&mut self) {
        self.0.unless_deposed(|server| server.leases.end_cut());
    }
}

/// Only the end of the term may cancel these: what they hold must last until their entry has been applied.
impl Leader {
    /// The next leader may yet commit this one's entry, so a deposed leader must not grant what it has held back.
    fn unless_deposed(&self, release: impl FnOnce(&mut LeaseServer)) {
        if self.context.leading_term() == Some(self.term) {
            self.with_server(release);
        }
    }

    pub(super) async fn hold(&self, inode: Inode, mode: LeaseMode) -> OwnLease<'_> {
        let _ = self.with_server(|server| server.request_own(inode, mode)).await;
        OwnLease(self, inode)
    }

    pub(super) async fn take_snapshot(&self, name: SnapshotName, taker: Taker) -> Result<(), ManageError> {
        let _alone = self.changing_snapshots.lock().await;
        if self.namespace().snapshots.admit(&name, taker)?.is_some() {
            return Ok(());
        }
        let _cut = CutUnderWay(self);
        // Idle leases, which are nearly all, go back while everybody works on. This also deals with dead mounts.
        if timeout(DRAIN_TIMEOUT, self.cut(Barred::Nobody)).await.is_err() {
            let slow = self.server.lock().leases.laggards();
            self.cut(Barred::These(slow)).await;
        }
        let _list = self.hold(Inode::of_snapshot(SnapshotId::LIST), LeaseMode::Exclusive).await;
        let mut slow = BTreeSet::new();
        while timeout(CUT_TIMEOUT, self.cut(Barred::All)).await.is_err() {
            // The others go on until those have stopped.
            slow.extend(self.server.lock().leases.laggards());
            self.cut(Barred::These(slow.clone())).await;
        }
        let snapshot = Snapshot { name, time: self.context.membership.clock.wall(), taker };
        match self.context.propose(Command::TakeSnapshot { term: self.term, snapshot }).await {
            Applied::Refused(refusal) => Err(refusal),
            _ => self.outlast_deposition().await,
        }
    }

    async fn cut(&self, barred: Barred) {
        if !Flaw::CutWaitsForNobody.is_planted() {
            let _ = self.with_server(|server| server.begin_cut(barred)).await;
        }
    }

    /// An entry that was committed in a later term has done nothing, so its caller must not hear that it is done.
    async fn outlast_deposition(&self) -> Result<(), ManageError> {
        if self.context.leading_term() != Some(self.term) {
            std::future::pending::<()>().await;
        }
        self.new_chores.notify_one();
        Ok(())
    }

    pub(super) async fn delete_snapshot(&self, snapshot: SnapshotId) -> Result<(), ManageError> {
        let _alone = self.changing_snapshots.lock().await;
        let require_unmounted = || match self.server.lock().mounts_of(snapshot, self.now()) {
            mounts if mounts.is_empty() => Ok(()),
            mounts => Err(ManageError::Mounted(mounts)),
        };
        if !self.namespace().snapshots.live.contains_key(&snapshot) {
            return Ok(());
        }
        require_unmounted()?;
        // Its blocks may be overwritten from now on, so nobody may be reading them.
        let _itself = self.hold(Inode::of_snapshot(snapshot), LeaseMode::Exclusive).await;
        let _list = self.hold(Inode::of_snapshot(SnapshotId::LIST), LeaseMode::Exclusive).await;
        require_unmounted()?;
        self.context.propose(Command::DeleteSnapshot { term: self.term, snapshot }).await;
        self.outlast_deposition().await
    }

    /// What cannot be done now is tried again: a snapshot that is mounted expires once it is unmounted.
    pub(super) async fn follow_schedule(&self) {
        let mut last_refusal = None;
        loop {
            self.next_beat(SCHEDULE_PERIOD).await;
            let due = self.namespace().snapshots.due(self.context.membership.clock.wall());
            for (name, period) in due {
                let refusal = self.take_snapshot(name.clone(), Taker::Schedule(period)).await.err();
                if let Some(refusal) = refusal.as_ref().filter(|_| refusal != last_refusal) {
                    tracing::warn!(name = name.as_str(), %refusal, "cannot take a scheduled snapshot");
                }
                last_refusal = refusal;
            }
            let expired = {
                let snapshots = &self.namespace().snapshots;
                snapshots.expired(snapshots.schedule)
            };
            for snapshot in expired {
                let _ = self.delete_snapshot(snapshot).await;
            }
        }
    }
}

//! The ways into snapshots: `.snapshot` in a directory, and a mount of one.

use std::time::Duration;

use casfs_protocol::level::Level;
use casfs_protocol::namespace::{Kind, Name, Refusal, View};
use casfs_protocol::session::lease::LeaseMode;
use casfs_protocol::snapshot::{DIRECTORY, SnapshotName};
use casfs_protocol::{Inode, SnapshotId};

use super::{Found, Volume, names};
use crate::Error;
use crate::snapshot_numbers::SnapshotTree;

impl Volume {
    /// This mount's number for `inode` as a snapshot has it.
    pub(super) fn number_in(&self, snapshot: SnapshotId, inode: Inode) -> Inode {
        self.0.host.snapshot_numbers.lock().local(SnapshotTree { snapshot, top: inode }, inode)
    }

    /// Looks up a name that `dir` has no entry for.
    pub(super) async fn lookup_unlisted(&self, dir: Inode, name: &Name) -> Result<Found, Error> {
        if name.as_bytes() != DIRECTORY || dir.is_in_snapshot() || self.levels().current < Level::TWO {
            Err(Refusal::NotFound)?;
        }
        let found = self.with(|txn| {
            let list = self.number_in(SnapshotId::LIST, dir);
            let attr = txn.attr(list, LeaseMode::Shared)?;
            Ok(names::found(txn, (dir, Some(name)), list, attr))
        });
        let mut found = found.await.map_err(as_missing)?;
        // Another mount may make a real entry of this name, and would not wait for it to expire.
        found.ttls.name = Duration::ZERO;
        Ok(found)
    }

    /// Returns the root of a snapshot, which cannot be deleted for as long as this volume is connected.
    pub async fn keep_snapshot(&self, name: &SnapshotName) -> Result<Inode, Error> {
        // The level is known after any call.
        self.space().await?;
        if self.levels().current < Level::TWO {
            Err(Refusal::NotFound)?;
        }
        let (list, name) = (self.number_in(SnapshotId::LIST, Inode::ROOT), name.file_name());
        let entry = self.with(|txn| txn.entry(list, &name, LeaseMode::Nothing)).await.map_err(as_missing)?;
        let entry = entry.ok_or(Refusal::NotFound)?;
        let token = Inode::of_mounted(SnapshotId::at(entry.cookie));
        self.0.host.uses.lock().reference(token, Kind::Fifo);
        self.in_session(|session| async move { session.pin(&[token]).await }).await?;
        // It may have been deleted before the pin came.
        self.peek(entry.inode).await.map_err(as_missing).map(|_| entry.inode)
    }
}

fn as_missing(error: Error) -> Error {
    if error == Refusal::Gone.into() { Refusal::NotFound.into() } else { error }
}

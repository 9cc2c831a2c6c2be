//! Opening, syncing and closing.

use casfs_protocol::Inode;
use casfs_protocol::session::lease::LeaseMode;
use casfs_protocol::session::lock::LockOwner;

use super::Volume;
use crate::flags::Flags;
use crate::uses::OpenMode;
use crate::{Durability, Error, Handle};

impl Volume {
    /// Opens a file or a directory. It stays in being until [`Volume::release`], whoever removes it.
    pub async fn open(&self, inode: Inode) -> Result<Handle, Error> {
        self.open_as(inode, OpenMode::default()).await
    }

    pub(crate) async fn open_as(&self, inode: Inode, mode: OpenMode) -> Result<Handle, Error> {
        if mode.writes && inode.is_in_snapshot() {
            return Err(Error::ReadOnly);
        }
        self.with(|txn| {
            // A mapping of this handle could store into the pages that the kernel already has.
            let exposes_pages = mode.may_dirty_pages() && self.0.host.pages.has_any(inode);
            let attr =
                txn.peek(inode, if exposes_pages { LeaseMode::Exclusive } else { LeaseMode::Shared })?;
            if mode.writes {
                Flags::of(attr).allow_writing(mode.appends)?;
            }
            Ok(self.0.host.uses.lock().open(inode, attr.kind(), mode))
        })
        .await
    }

    /// Waits until the file is durable, with what other mounts have written to it.
    pub async fn sync(&self, handle: Handle, durability: Durability) -> Result<(), Error> {
        let _timing = self.0.host.meters.syncs.start();
        self.in_session(|session| async move {
            let inode = self.0.host.uses.lock().for_syncing(handle)?;
            session.sync(session.with(None, |txn| txn.goal(inode, durability)).await?).await?;
            self.0.host.uses.lock().after_syncing(handle)
        })
        .await
    }

    /// What is left to do of a sync whose changes another has made durable.
    pub(crate) fn finish_shared_sync(&self, handle: Handle) -> Result<(), Error> {
        let _timing = self.0.host.meters.syncs.start();
        self.0.host.meters.shared_syncs.add(1);
        self.0.host.uses.lock().for_syncing(handle).map(drop)
    }

    /// Waits until the directory is durable, and with it all that this mount has done.
    pub(crate) async fn sync_directory(&self, dir: Inode) -> Result<(), Error> {
        // Taking the lease has another mount's changes to the directory commit first.
        let goal = self.with(|txn| txn.goal(dir, Durability::All)).await;
        let synced = goal.and(self.sync_all().await);
        synced.and(self.0.host.uses.lock().losses.on_sync(dir))
    }

    /// What each `close` does: it drops the owner's locks, and reports or waits for the file's writes.
    pub async fn flush(&self, handle: Handle, owner: LockOwner) -> Result<(), Error> {
        self.in_session(|session| async move {
            let inode = self.0.host.uses.lock().inode_of(handle)?;
            self.unlock_all(&session, inode, owner).await?;
            self.0.host.uses.lock().get(handle)?;
            if let Some((goal, size)) = session.unsynced(inode)
                && (size > session.block_bytes || self.0.host.options.durable_close)
            {
                session.sync(goal).await?;
            }
            // A write may have been lost meanwhile.
            self.0.host.uses.lock().get(handle).map(drop)
        })
        .await
    }

    /// What the last `close` does: it drops the handle, and the locks that belong to it.
    pub async fn release(&self, handle: Handle) -> Result<(), Error> {
        let open = self.0.host.uses.lock().close(handle).ok_or(Error::BadHandle)?;
        self.forget(open.inode, 0);
        for owner in open.lock_owners {
            self.in_session(|session| async move { self.unlock_all(&session, open.inode, owner).await })
                .await?;
        }
        Ok(())
    }
}

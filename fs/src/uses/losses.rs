//! The inodes that have lost changes, and who has yet to hear of it.

use std::collections::BTreeMap;

use casfs_protocol::Inode;

use crate::Error;

const MAX_INODES: usize = 100_000;

/// The inode stays on record until an `fsync` has reported its loss, and it can no longer pass for whole.
struct Loss {
    cause: Error,
    /// The next write fails, since whoever closed the file before the loss may never sync it.
    fails_write: bool,
    fails_sync: bool,
    /// The next `rename` or `link` fails, even if it is another program's `fsync` that has been told.
    fails_naming: bool,
}

#[derive(Default)]
pub(crate) struct Losses {
    inodes: BTreeMap<Inode, Loss>,
    /// The cause, if any change was lost since a directory was last synced.
    any: Option<Error>,
}

impl Losses {
    /// `was_closed` says that no open file will report it.
    pub(super) fn record(&mut self, inode: Inode, cause: Error, was_closed: bool) {
        self.any = self.any.or(Some(cause));
        if self.inodes.len() < MAX_INODES || self.inodes.contains_key(&inode) {
            self.inodes
                .insert(inode, Loss { cause, fails_write: was_closed, fails_sync: true, fails_naming: true });
        }
    }

    fn report(&mut self, inode: Inode, fails: impl FnOnce(&mut Loss) -> bool) -> Result<(), Error> {
        let Some(loss) = self.inodes.get_mut(&inode) else { return Ok(()) };
        let result = if fails(loss) { Err(loss.cause) } else { Ok(()) };
        if !loss.fails_sync && !loss.fails_naming {
            self.inodes.remove(&inode);
        }
        result
    }

    /// The loss that no `fsync` has reported yet.
    pub(super) fn unsynced(&self, inode: Inode) -> Option<Error> {
        self.inodes.get(&inode).filter(|loss| loss.fails_sync).map(|loss| loss.cause)
    }

    pub(super) fn on_write(&mut self, inode: Inode) -> Result<(), Error> {
        self.report(inode, |loss| std::mem::take(&mut loss.fails_write))
    }

    pub(crate) fn on_sync(&mut self, inode: Inode) -> Result<(), Error> {
        self.report(inode, |loss| {
            loss.fails_write = false;
            std::mem::take(&mut loss.fails_sync)
        })
    }

    pub(super) fn on_naming(&mut self, inode: Inode) -> Result<(), Error> {
        self.report(inode, |loss| std::mem::take(&mut loss.fails_naming) || loss.fails_sync)
    }

    /// The file has been truncated to nothing, so it is no longer a part of a draft.
    pub(crate) fn on_emptied(&mut self, inode: Inode) {
        let _ = self.report(inode, |loss| std::mem::take(&mut loss.fails_naming));
    }

    /// Reports, once, that changes were lost.
    pub(crate) fn take_any(&mut self) -> Result<(), Error> {
        self.any.take().map_or(Ok(()), Err)
    }
}

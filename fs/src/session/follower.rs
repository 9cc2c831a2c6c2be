//! The inodes that the kernel uses without ever asking about them again, and that other mounts may have changed:
//! the directories above a working directory, and the files that are open.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use casfs_protocol::Inode;
use casfs_protocol::namespace::Name;
use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedMutexGuard};

/// It has only inodes that the kernel knows, which bounds it.
#[derive(Default)]
pub(crate) struct Follower {
    /// Each with its new name, if that is known.
    directories: Mutex<BTreeMap<Inode, Option<Name>>>,
    files: Mutex<BTreeSet<Inode>>,
    following: Arc<tokio::sync::Mutex<()>>,
    has_directories: Notify,
    has_files: Notify,
}

impl Follower {
    pub(crate) fn follow_directory(&self, dir: Inode, name: Option<Name>) {
        self.directories.lock().insert(dir, name);
        self.has_directories.notify_one();
    }

    pub(super) fn follow_file(&self, file: Inode) {
        self.files.lock().insert(file);
        self.has_files.notify_one();
    }

    pub(crate) async fn await_directories(&self) {
        self.has_directories.notified().await;
    }

    /// It waits until whoever took the last ones has dropped their guard.
    pub(crate) async fn take_directories(&self) -> (BTreeMap<Inode, Option<Name>>, OwnedMutexGuard<()>) {
        let turn = self.following.clone().lock_owned().await;
        (std::mem::take(&mut self.directories.lock()), turn)
    }

    pub(crate) async fn take_files(&self) -> BTreeSet<Inode> {
        self.has_files.notified().await;
        std::mem::take(&mut self.files.lock())
    }
}

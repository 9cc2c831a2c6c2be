//! The inodes that the kernel uses without ever asking about them again, and that other mounts may have changed:
//! the directories above a working directory, and the files that are open.

use std::collections::{BTreeMap, BTreeSet};

use casfs_protocol::Inode;
use casfs_protocol::namespace::Name;
use parking_lot::Mutex;
use tokio::sync::Notify;

/// It has only inodes that the kernel knows, which bounds it.
#[derive(Default)]
pub(crate) struct Follower {
    /// Each with its new name, if that is known.
    directories: Mutex<BTreeMap<Inode, Option<Name>>>,
    files: Mutex<BTreeSet<Inode>>,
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

    pub(crate) fn take_directories(&self) -> BTreeMap<Inode, Option<Name>> {
        std::mem::take(&mut self.directories.lock())
    }

    pub(crate) async fn take_files(&self) -> BTreeSet<Inode> {
        self.has_files.notified().await;
        std::mem::take(&mut self.files.lock())
    }
}

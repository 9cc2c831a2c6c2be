//! Lets the kernel's one retry of an open succeed.
//!
//! An `open` with `O_CREAT` can find that another mount has just created the name. It is answered
//! ESTALE, so that the kernel walks the path again and checks permissions. The file that it met is
//! kept for that second walk, which could otherwise lose the same race, and fail for good.

use std::collections::HashMap;
use std::time::Duration;

use casfs_protocol::Inode;
use casfs_protocol::namespace::Name;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::Found;

pub(super) const KEPT_FOR: Duration = Duration::from_secs(1);

/// A thread, and the name that it tried to create.
type Attempt = (u32, Inode, Name);

/// Each with the time when it was kept.
#[derive(Default)]
pub(super) struct Retries(Mutex<HashMap<Attempt, (Found, Instant)>>);

impl Retries {
    /// Returns what this replaces.
    pub(super) fn keep(&self, thread: u32, parent: Inode, name: Name, found: Found) -> Option<Found> {
        Some(self.0.lock().insert((thread, parent, name), (found, Instant::now()))?.0)
    }

    pub(super) fn take(&self, thread: u32, parent: Inode, name: &Name) -> Option<Found> {
        let mut kept = self.0.lock();
        if kept.is_empty() { None } else { Some(kept.remove(&(thread, parent, name.clone()))?.0) }
    }

    /// Takes out those that no retry has come for.
    pub(super) fn take_expired(&self) -> Vec<Found> {
        self.0
            .lock()
            .extract_if(|_, (_, since)| since.elapsed() >= KEPT_FOR)
            .map(|(_, (found, _))| found)
            .collect()
    }
}

//! A lookup of a directory that another mount has moved, while this kernel still has it under its old parent.
//!
//! The kernel then moves its own entry, but only if no rename is under way and nobody has the old parent locked. That
//! includes the caller. Otherwise it lets go of its locks and walks the path once more, and fails with ESTALE if that
//! goes no better. So the second walk is held up until the agent has had the entry moved.

use std::collections::HashMap;
use std::time::Duration;

use casfs_protocol::Inode;
use casfs_protocol::namespace::{Kind, Name};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use super::{Found, Thread, Volume};
use crate::Error;
use crate::kernel_cache::Walk;

/// How long a second walk waits for a moment at which the kernel's locks are free.
const PATIENCE: Duration = Duration::from_secs(5);
/// The wait where the caller may itself hold a lock that the agent needs.
const SHORT_PATIENCE: Duration = Duration::from_millis(200);
const RETRY_PAUSE: Duration = Duration::from_millis(1);

struct Sighting {
    dir: Inode,
    place: (Inode, Name),
    at: Instant,
}

/// The threads that have just found a moved directory, and so may be on their second walk.
#[derive(Default)]
pub(super) struct Sightings(Mutex<HashMap<Thread, Sighting>>);

impl Sightings {
    fn note(&self, thread: Thread, dir: Inode, place: (Inode, Name)) {
        let mut all = self.0.lock();
        all.retain(|_, sighting| sighting.at.elapsed() < PATIENCE);
        all.insert(thread, Sighting { dir, place, at: Instant::now() });
    }

    fn take(&self, thread: Thread) -> Option<Sighting> {
        let mut all = self.0.lock();
        if all.is_empty() { None } else { all.remove(&thread) }
    }
}

impl Volume {
    /// [`Volume::lookup`], for a thread whose kernel may have the directories in their old places.
    pub(super) async fn lookup_among_moves(
        &self,
        thread: Thread,
        parent: Inode,
        name: &Name,
    ) -> Result<Found, Error> {
        self.hold_second_walk(thread, Some((parent, name))).await;
        let (host, mut found) = (&self.0.host, self.lookup(parent, name).await?);
        if found.attr.kind() != Kind::Directory {
            return Ok(found);
        }
        let is_a_program = || host.kernel.get().is_some_and(|kernel| !kernel.is_agent(thread));
        let is_above_parent = host.uses.lock().names.ancestors(parent).any(|above| above == found.inode);
        // The kernel would take that for a loop, and give ELOOP without a second walk.
        if is_above_parent && is_a_program() {
            self.forget(found.inode, 1);
            let _ = timeout(SHORT_PATIENCE, self.move_in_kernel(parent, None)).await;
            found = self.lookup(parent, name).await?;
        }
        let has_moved = host.uses.lock().has_moved(found.inode);
        if has_moved && is_a_program() {
            self.0.sightings.note(thread, found.inode, (parent, name.clone()));
        }
        Ok(found)
    }

    /// To be called before a request that a walk may begin with. `wanted` is what it looks up, if anything.
    pub(crate) async fn hold_second_walk(&self, thread: Thread, wanted: Option<(Inode, &Name)>) {
        let Some(Sighting { dir, place: (parent, name), .. }) = self.0.sightings.take(thread) else { return };
        // The agent's lookup of the same name would wait for this one.
        if wanted == Some((parent, &name)) || !self.0.host.uses.lock().has_moved(dir) {
            return;
        }
        let _ = timeout(PATIENCE, self.move_in_kernel(dir, Some(name))).await;
        // There is no third walk, and the call may be about to meet another moved directory.
        let (volume, others) = (self.clone(), self.0.host.follower.take_directories());
        let following = tokio::spawn(async move { volume.follow_directories(others).await });
        let _ = timeout(SHORT_PATIENCE, following).await;
    }

    async fn move_in_kernel(&self, dir: Inode, name: Option<Name>) {
        while matches!(self.walk_to(dir, name.clone()).await, Ok(Some(Walk::Busy))) {
            sleep(RETRY_PAUSE).await;
        }
    }
}

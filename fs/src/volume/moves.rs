//! A lookup of a directory that another mount has moved, while this kernel still has it under its old parent.
//!
//! The kernel then moves its own entry, but only if no rename is under way and nobody has the old parent locked. That
//! includes the caller. Otherwise it lets go of its locks and walks the path once more, and fails with ESTALE if that
//! goes no better. So the second walk is held up until the agent has had the entry moved.

use std::collections::HashMap;
use std::time::Duration;

use casfs_protocol::Inode;
use casfs_protocol::namespace::{Attr, Content, Kind, Name, Refusal};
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

/// A thread has looked into `parent`, and may have to walk there again because of where the kernel has `moved`.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Sighting {
    thread: Thread,
    parent: Inode,
    moved: Inode,
}

/// Each with its time. Threads outside the daemon's PID namespace all have one id, and so wait for each other's.
#[derive(Default)]
pub(super) struct Sightings(Mutex<HashMap<Sighting, Instant>>);

impl Sightings {
    fn note(&self, sighting: Sighting) {
        self.0.lock().insert(sighting, Instant::now());
    }

    fn of(&self, thread: Thread, is_parent: impl Fn(Inode) -> bool) -> Vec<Sighting> {
        let mut all = self.0.lock();
        all.retain(|_, at| at.elapsed() < PATIENCE);
        all.keys()
            .filter(|sighting| sighting.thread == thread && is_parent(sighting.parent))
            .copied()
            .collect()
    }

    fn remove(&self, sighting: Sighting) {
        self.0.lock().remove(&sighting);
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
        let host = &self.0.host;
        // The reply would bring the attributes that a second walk is otherwise held at.
        for sighting in self.0.sightings.of(thread, |dir| host.uses.lock().names.is_at((parent, name), dir)) {
            let _ = timeout(SHORT_PATIENCE, self.clear_up(sighting)).await;
        }
        let mut found = self.lookup(parent, name).await?;
        if found.attr.kind() != Kind::Directory {
            return Ok(found);
        }
        let is_a_program = || host.kernel.get().is_some_and(|kernel| !kernel.is_agent(thread));
        let is_loop = host.uses.lock().names.is_above(found.inode, parent);
        // The kernel would give ELOOP for that, without a second walk.
        if is_loop && is_a_program() {
            self.forget(found.inode, 1);
            host.kernel.get().into_iter().for_each(|kernel| kernel.withdraw_reply());
            if timeout(SHORT_PATIENCE, self.walk_meets_a_lock(parent)).await != Ok(false) {
                self.with(|txn| txn.make_kernel_ask_again(parent)).await?;
                self.0.sightings.note(Sighting { thread, parent, moved: parent });
                return Err(Refusal::Gone.into());
            }
            found = self.lookup(parent, name).await?;
        }
        let has_moved = host.uses.lock().has_moved(found.inode, parent);
        if has_moved && is_a_program() {
            self.0.sightings.note(Sighting { thread, parent, moved: found.inode });
        }
        Ok(found)
    }

    /// To be called before the kernel is given an inode's attributes. A walk asks for those of each directory before it
    /// locks anything. A change to a directory asks again under its locks, and then the wait may be in vain.
    pub(crate) async fn hold_second_walk(&self, thread: Thread, inode: Inode) {
        let patience = if thread.is_visible() { PATIENCE } else { SHORT_PATIENCE };
        for sighting in self.0.sightings.of(thread, |parent| parent == inode) {
            let _ = timeout(patience, self.clear_up(sighting)).await;
            self.0.sightings.remove(sighting);
        }
    }

    async fn clear_up(&self, sighting @ Sighting { parent, moved, .. }: Sighting) {
        // If it has moved on, the caller has no more use for it, and may have locked the place where the kernel has it.
        let is_there =
            |attr: Attr| matches!(attr.content, Content::Directory { parent: now, .. } if now == parent);
        while (moved == parent || self.peek(moved).await.is_ok_and(is_there))
            && self.walk_meets_a_lock(moved).await
        {
            sleep(RETRY_PAUSE).await;
        }
        // There is no third walk, and the call may be about to meet another moved directory.
        let _ = timeout(SHORT_PATIENCE, self.follow_directories()).await;
        self.0.sightings.remove(sighting);
    }

    /// Has the kernel look up the whole path of `dir`. Returns whether that has failed for want of a lock.
    async fn walk_meets_a_lock(&self, dir: Inode) -> bool {
        let likely = self.0.host.uses.lock().names.of(dir).pop().map(|(_, name)| name);
        matches!(self.walk_to(dir, likely).await, Ok(Some(Walk::Busy)))
    }
}

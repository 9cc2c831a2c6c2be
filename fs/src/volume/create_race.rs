//! An `open` with `O_CREAT` that finds that another mount has just created the name.
//!
//! The kernel has not checked the permissions of that file, so the open cannot simply go on. It fails as
//! stale, and the kernel walks the path once more. The file that it met is kept for that second walk, which
//! could otherwise lose the same race, and fail for good.

use std::collections::HashMap;
use std::time::Duration;

use casfs_protocol::Inode;
use casfs_protocol::namespace::{Name, NewInode, Refusal};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::{Found, Volume};
use crate::kernel_cache::EntryTtls;
use crate::uses::OpenMode;
use crate::{Error, Handle};

const KEPT_FOR: Duration = Duration::from_secs(1);

/// The thread that makes a call, by its id in the kernel.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Thread(pub(crate) u32);

impl Thread {
    /// Whether it is in the daemon's PID namespace, or below it.
    pub(crate) fn is_visible(self) -> bool {
        self.0 != 0
    }
}

/// A thread, and the name that it tried to create.
type Attempt = (Thread, Inode, Name);

/// The files that creates have met, each with the time when it was kept.
#[derive(Default)]
pub(super) struct LostRaces(Mutex<HashMap<Attempt, (Found, Instant)>>);

impl LostRaces {
    /// Returns what this replaces.
    fn keep(&self, attempt: Attempt, found: Found) -> Option<Found> {
        Some(self.0.lock().insert(attempt, (found, Instant::now()))?.0)
    }

    fn take(&self, thread: Thread, parent: Inode, name: &Name) -> Option<Found> {
        let mut kept = self.0.lock();
        if kept.is_empty() { None } else { Some(kept.remove(&(thread, parent, name.clone()))?.0) }
    }

    /// Takes out those that no second walk has come for.
    fn take_expired(&self) -> Vec<Found> {
        let mut kept = self.0.lock();
        kept.extract_if(|_, (_, since)| since.elapsed() >= KEPT_FOR).map(|(_, (found, _))| found).collect()
    }
}

impl Volume {
    /// [`Volume::lookup`], for a thread that may be on its second walk.
    pub(crate) async fn lookup_for(
        &self,
        thread: Thread,
        parent: Inode,
        name: &Name,
    ) -> Result<Found, Error> {
        match self.0.lost_races.take(thread, parent, name) {
            Some(found) => Ok(found),
            None => self.lookup_among_moves(thread, parent, name).await,
        }
    }

    /// [`Volume::create_open`], for an `open` without `O_EXCL`.
    pub(crate) async fn create_unless_raced(
        &self,
        thread: Thread,
        parent: Inode,
        name: Name,
        new: NewInode,
        mode: OpenMode,
    ) -> Result<(Found, Handle), Error> {
        let met = loop {
            match self.create_open_as(parent, Some(&name), new.clone(), mode).await {
                Err(Error::Refused(Refusal::Exists)) => {}
                result => return result,
            }
            match self.lookup(parent, &name).await {
                Err(Error::Refused(Refusal::NotFound)) => {}
                result => break Found { ttls: EntryTtls::default(), ..result? },
            }
        };
        let (volume, replaced) = (self.clone(), self.0.lost_races.keep((thread, parent, name), met));
        tokio::spawn(async move {
            tokio::time::sleep(KEPT_FOR).await;
            for unused in replaced.into_iter().chain(volume.0.lost_races.take_expired()) {
                volume.forget(unused.inode, 1);
            }
        });
        Err(Refusal::Gone.into())
    }
}

//! Names the objects that this mount creates, and seals them.
//!
//! The nodes may delete a block that no file maps only if its creator is gone, or has promised to
//! map no more of that object. So from time to time the mount gives up all of its objects, and says
//! so once the changes that used them have committed.

use std::time::Duration;

use casfs_protocol::session::lease::LeaseMode;
use casfs_protocol::{Inode, Moment, ObjectId};

use super::journal::Journal;
use super::{Seq, Stop, Txn};

/// A file that grows all the time gains an extent this often.
const SEAL_PERIOD: Duration = Duration::from_secs(300);

#[derive(Default)]
pub(super) struct Objects {
    created: u64,
    /// Objects up to this counter fill no more holes after that change.
    retired: (u64, Seq),
    retired_at: Moment,
    sealed: u64,
}

impl Objects {
    /// The highest counter that is sealed.
    pub(super) fn seal(&mut self, journal: &Journal, now: Moment) -> u64 {
        if journal.committed() >= self.retired.1 {
            self.sealed = self.retired.0;
            if now.since(self.retired_at) >= SEAL_PERIOD {
                (self.retired, self.retired_at) = ((self.created, journal.last()), now);
            }
        }
        self.sealed
    }
}

impl Txn<'_> {
    /// The object under which this mount fills the file's holes.
    pub(crate) fn filler(&mut self, inode: Inode) -> Result<ObjectId, Stop> {
        let current = self.cached(inode, LeaseMode::Exclusive)?.file.filler;
        let objects = &mut self.state.objects;
        if let Some(object) = current.filter(|object| object.counter > objects.retired.0) {
            return Ok(object);
        }
        objects.created += 1;
        let fresh = ObjectId { creator: self.session.client, counter: objects.created };
        Ok(*self.cached(inode, LeaseMode::Exclusive)?.file.filler.insert(fresh))
    }
}

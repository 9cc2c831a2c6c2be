//! Names the objects that this mount creates, and seals them.
//!
//! A file's holes are filled under one object, until the file drops any blocks. So no block of an object is
//! ever filled twice.
//!
//! The nodes may delete a block that no file maps only if its creator is gone, or has sealed the object: it
//! has promised to map no more of it. So from time to time the mount retires all of its objects, and seals
//! them once the changes that used them have committed.

use std::collections::HashMap;
use std::time::Duration;

use casfs_protocol::{ClientId, Inode, Moment, ObjectId};

use crate::session::writeback::Seq;

/// A file that grows all the time gains an extent this often.
const SEAL_PERIOD: Duration = Duration::from_secs(300);

/// The objects up to `counter` fill no more holes after change `last_use`.
#[derive(Default)]
struct Retired {
    counter: u64,
    last_use: Seq,
    at: Moment,
}

pub(in crate::session) struct Objects {
    newest: ObjectId,
    filling: HashMap<Inode, ObjectId>,
    retired: Retired,
    sealed: u64,
}

impl Objects {
    pub(super) fn new(creator: ClientId) -> Self {
        let newest = ObjectId { creator, counter: 0 };
        Self { newest, filling: HashMap::new(), retired: Retired::default(), sealed: 0 }
    }

    /// The object under which the file's holes are filled.
    pub(in crate::session) fn for_filling(&mut self, inode: Inode) -> ObjectId {
        match self.filling.get(&inode) {
            Some(&object) if object.counter > self.retired.counter => object,
            _ => {
                self.newest.counter += 1;
                self.filling.insert(inode, self.newest);
                self.newest
            }
        }
    }

    /// The file's next holes will be filled under a new object.
    pub(in crate::session) fn stop_filling(&mut self, inode: Inode) {
        self.filling.remove(&inode);
    }

    /// Returns the highest counter that is sealed. `last` and `committed` are the journal's.
    pub(in crate::session) fn seal(&mut self, last: Seq, committed: Seq, now: Moment) -> u64 {
        if committed >= self.retired.last_use {
            self.sealed = self.retired.counter;
            if now.since(self.retired.at) >= SEAL_PERIOD {
                self.retired = Retired { counter: self.newest.counter, last_use: last, at: now };
            }
        }
        self.sealed
    }
}

//! The names that a directory had when its lease last went to another mount.
//!
//! A new name always gets a new cookie. So a name that is not among these, and not among the entries with later cookies,
//! does not exist. Mounts that take turns to create files in one directory thus need not ask about each name.

use std::collections::HashSet;
use std::hash::BuildHasher;

use casfs_protocol::namespace::{Cookie, Name};

const HASH_BYTES: usize = 16;

pub(super) struct EarlierNames {
    /// Names that share a hash only have to be asked for.
    hashes: HashSet<u64>,
    /// Every name with a cookie before this is included.
    pub(super) up_to: Cookie,
}

impl Default for EarlierNames {
    fn default() -> Self {
        Self { hashes: HashSet::new(), up_to: Cookie::FIRST }
    }
}

impl EarlierNames {
    pub(super) fn add(&mut self, name: &Name) {
        self.hashes.insert(self.hashes.hasher().hash_one(name));
    }

    pub(super) fn may_have(&self, name: &Name) -> bool {
        self.hashes.contains(&self.hashes.hasher().hash_one(name))
    }

    pub(super) fn weight_bytes(&self) -> usize {
        self.hashes.len() * HASH_BYTES
    }
}

//! The index from an inode to its names, by which a file's path is found.
//!
//! A volume has none until its first snapshot or quota. It is then built in steps, and kept from then on. Each listed
//! entry has a row in it, and so has each version of one.

use std::collections::{BTreeSet, HashMap};

use bytes::Bytes;
use casfs_protocol::namespace::{Cookie, Entry, Name};
use casfs_protocol::{Inode, SnapshotId};
use serde::{Deserialize, Serialize};

use super::history::{NO_SNAPSHOT, Row, RowKey};
use super::{BACKLINK, CHORE_ROWS, LISTING, Namespace, Rows, Tree};
use crate::NodeError;
use crate::storage::kv::key;

/// Of a longer path, only the end is given.
const MAX_PATH_BYTES: usize = 16 << 10;
const CUT_OFF: &[u8] = b"/...";
/// Indexing costs far less for each row than the other chores.
const ENTRIES_PER_STEP: usize = 4 * CHORE_ROWS;

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Indexing {
    #[default]
    Off,
    /// The entries from this key on are yet to be indexed.
    From(Vec<u8>),
    Done,
}

fn backlink_key(dir: Inode, entry: Entry, until: Option<SnapshotId>) -> Vec<u8> {
    key(BACKLINK, &[entry.inode.0, dir.0, entry.cookie.0, until.unwrap_or(NO_SNAPSHOT).0.into()])
}

impl Namespace {
    pub(crate) fn is_indexing(&self) -> bool {
        matches!(self.totals.indexing, Indexing::From(_))
    }

    pub(super) fn start_indexing(&mut self) {
        if self.totals.indexing == Indexing::Off {
            self.totals.indexing = Indexing::From(vec![LISTING]);
        }
    }

    /// `until` is that of the entry's version, unless it is live.
    pub(super) fn put_backlink(&mut self, dir: Inode, entry: Entry, until: Option<SnapshotId>) {
        if self.totals.indexing != Indexing::Off {
            self.put_new(backlink_key(dir, entry, until), &(dir, entry.cookie));
        }
    }

    pub(super) fn remove_backlink(&mut self, dir: Inode, entry: Entry, until: Option<SnapshotId>) {
        if self.totals.indexing != Indexing::Off {
            self.kv.remove(backlink_key(dir, entry, until));
        }
    }

    /// The directories that have `inode` now, as far as they have been indexed.
    pub(super) fn parents(&self, inode: Inode) -> Result<impl Rows<Inode> + '_, NodeError> {
        let live = u64::from(NO_SNAPSHOT.0).to_be_bytes();
        let rows = self
            .kv
            .entries::<(Inode, Cookie)>(&key(BACKLINK, &[inode.0]), &key(BACKLINK, &[inode.0, u64::MAX]))?;
        Ok(rows.filter_map(move |row| {
            row.map(|(key, (dir, _))| key.ends_with(&live).then_some(dir)).transpose()
        }))
    }

    pub(super) fn index_names(&mut self) -> Result<(), NodeError> {
        let Indexing::From(from) = &self.totals.indexing else { return Ok(()) };
        let rows = self.kv.entries::<(Name, Entry)>(from, &[LISTING + 1])?.take(ENTRIES_PER_STEP + 1);
        let mut rows: Vec<_> = rows.collect::<Result<_, _>>()?;
        let next = rows.drain(ENTRIES_PER_STEP.min(rows.len())..).next();
        self.totals.indexing = next.map_or(Indexing::Done, |(key, _)| Indexing::From(key));
        for (key, (_, entry)) in rows {
            let dir = key.get(1..).and_then(<[u8]>::first_chunk).map_or(0, |dir| u64::from_be_bytes(*dir));
            self.put_backlink(Inode(dir), entry, None);
        }
        Ok(())
    }
}

/// Finds paths in one tree, and remembers those of its directories.
pub(crate) struct Paths<'a> {
    tree: Tree<'a>,
    known: HashMap<Inode, Bytes>,
}

impl<'a> Tree<'a> {
    pub(crate) fn paths(self) -> Paths<'a> {
        Paths { tree: self, known: [(Inode::ROOT, Bytes::new())].into() }
    }

    /// The directories that have `inode`, each with its name there.
    pub(super) fn places(self, inode: Inode) -> Result<BTreeSet<(Inode, Name)>, NodeError> {
        let (mut places, mut last) = (BTreeSet::new(), None);
        for row in self.namespace.kv.scan(&key(BACKLINK, &[inode.0]), &key(BACKLINK, &[inode.0, u64::MAX]))? {
            let (dir, cookie): (Inode, Cookie) = row?;
            if last.replace((dir, cookie)) != Some((dir, cookie))
                && let Row::Listed(name, entry) = self.row(&RowKey::Listed(dir, cookie))?
                && entry.inode == inode
                && self.attr(dir)?.is_some()
            {
                places.insert((dir, name));
            }
        }
        Ok(places)
    }
}

impl Paths<'_> {
    /// One path of the inode, from the volume's root.
    pub(crate) fn of(&mut self, inode: Inode) -> Result<Bytes, NodeError> {
        Ok(Some(self.of_directory(inode)?)
            .filter(|path| !path.is_empty())
            .unwrap_or(Bytes::from_static(b"/")))
    }

    pub(super) fn of_name(&mut self, (dir, name): &(Inode, Name)) -> Result<Bytes, NodeError> {
        Ok([&self.of_directory(*dir)?[..], b"/", name.as_bytes()].concat().into())
    }

    /// That of the root is empty.
    fn of_directory(&mut self, dir: Inode) -> Result<Bytes, NodeError> {
        let (mut parts, mut bytes, mut above) = (Vec::new(), 0, dir);
        let start = loop {
            if let Some(known) = self.known.get(&above).filter(|known| known.len() + bytes <= MAX_PATH_BYTES)
            {
                break known.clone();
            }
            match self.tree.places(above)?.pop_first().filter(|_| bytes <= MAX_PATH_BYTES) {
                Some((parent, name)) => {
                    (above, bytes) = (parent, bytes + 1 + name.as_bytes().len());
                    parts.push(name);
                }
                None => break Bytes::from_static(CUT_OFF),
            }
        };
        let mut path = Vec::from(start);
        parts.iter().rev().for_each(|name| path.extend(b"/".iter().chain(name.as_bytes())));
        Ok(self.known.entry(dir).or_insert(path.into()).clone())
    }
}

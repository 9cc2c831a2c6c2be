//! The rows that snapshots still need.
//!
//! The first change to a row after a snapshot keeps the old row as a version, under the number of that snapshot. A
//! snapshot reads the first version under its own number or a later one, and else the live row. So taking one copies
//! nothing, and the live tree is read as if there were none.
//!
//! The versions of an inode's entries and extents go under the last snapshot that has the inode. If none has it, there are none.

use casfs_protocol::namespace::{Attr, Cookie, Edit, Entry, Extent, Name};
use casfs_protocol::{Inode, SnapshotId};
use serde::{Deserialize, Serialize};

use super::{CHANGED, CHORE_ROWS, EXTENT, INODE, LISTING, Namespace, Rows, SNAPSHOTS, VERSION, name_key};
use crate::NodeError;
use crate::storage::kv::key;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum RowKey {
    Inode(Inode),
    Name(Inode, Name),
    Listed(Inode, Cookie),
    /// With the extent's end.
    Extent(Inode, u64),
}

impl RowKey {
    pub(super) fn bytes(&self) -> Vec<u8> {
        match self {
            Self::Inode(inode) => key(INODE, &[inode.0]),
            Self::Name(dir, name) => name_key(*dir, name),
            Self::Listed(dir, cookie) => key(LISTING, &[dir.0, cookie.0]),
            Self::Extent(inode, end) => key(EXTENT, &[inode.0, *end]),
        }
    }

    /// No name has a zero, so the versions of one row are side by side.
    pub(super) fn of_version(&self, until: SnapshotId) -> Vec<u8> {
        [&[VERSION], &self.bytes()[..], &[0], &until.0.to_be_bytes()].concat()
    }

    pub(super) fn among_changes(&self, since: SnapshotId) -> Vec<u8> {
        [key(CHANGED, &[since.0.into()]), self.bytes()].concat()
    }

    /// The inode through which a snapshot reaches the row, unless it is that inode's own.
    fn owner(&self) -> Option<Inode> {
        match self {
            Self::Inode(_) => None,
            Self::Name(inode, _) | Self::Listed(inode, _) | Self::Extent(inode, _) => Some(*inode),
        }
    }
}

/// What [`RowKey::of_version`] adds behind the key of a row.
pub(super) const VERSION_SUFFIX_BYTES: usize = 5;
pub(super) const NO_SNAPSHOT: SnapshotId = SnapshotId(u32::MAX);

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) enum Row {
    /// There was no such row, or the inode had no links.
    Absent,
    Inode(Attr),
    Name(Entry),
    Listed(Name, Entry),
    Extent(Extent),
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Version {
    /// The last snapshot that has it.
    pub(super) until: SnapshotId,
    pub(super) row: Row,
}

impl Namespace {
    pub(super) fn save_snapshots(&mut self) {
        self.put_new(vec![SNAPSHOTS], &self.snapshots.clone());
    }

    fn versions(&self, key: &RowKey, from: SnapshotId) -> Result<impl Rows<Version> + use<'_>, NodeError> {
        self.kv.scan(&key.of_version(from), &key.of_version(NO_SNAPSHOT))
    }

    /// What `snapshot` has under `key`. `None` if the row has not changed since.
    pub(super) fn version(&self, key: &RowKey, snapshot: SnapshotId) -> Result<Option<Version>, NodeError> {
        if self.snapshots.newest() == Some(snapshot) && self.snapshots.deleted.last() < Some(&snapshot) {
            return self.kv.get(&key.of_version(snapshot));
        }
        self.versions(key, snapshot)?.next().transpose()
    }

    pub(super) fn live_row(&self, key: &RowKey) -> Result<Row, NodeError> {
        let (kv, bytes) = (&self.kv, &key.bytes());
        let row = match key {
            RowKey::Inode(_) => kv.get(bytes)?.filter(|attr: &Attr| attr.links > 0).map(Row::Inode),
            RowKey::Name(..) => kv.get(bytes)?.map(Row::Name),
            RowKey::Listed(..) => kv.get(bytes)?.map(|(name, entry)| Row::Listed(name, entry)),
            RowKey::Extent(..) => kv.get(bytes)?.map(Row::Extent),
        };
        Ok(row.unwrap_or(Row::Absent))
    }

    /// Whether `snapshot` could reach the row, if it had one.
    pub(super) fn is_in_reach(&self, key: &RowKey, snapshot: SnapshotId) -> Result<bool, NodeError> {
        key.owner().map_or(Ok(true), |owner| Ok(self.tree(Some(snapshot)).attr(owner)?.is_some()))
    }

    /// The last snapshot that could reach the row. That is not the newest if a file has lost its last link and is yet to be removed.
    pub(super) fn last_to_reach(&self, key: &RowKey) -> Result<Option<SnapshotId>, NodeError> {
        let Some(newest) = self.snapshots.newest() else { return Ok(None) };
        if self.is_in_reach(key, newest)? {
            return Ok(Some(newest));
        }
        let (RowKey::Extent(file, _), mut last) = (key, None) else { return Ok(None) };
        for version in self.versions(&RowKey::Inode(*file), SnapshotId::LIST)? {
            if let Version { until, row: Row::Inode(_) } = version? {
                last = self.snapshots.before(until.next());
            }
        }
        Ok(match last {
            Some(last) if self.is_in_reach(key, last)? => Some(last),
            _ => None,
        })
    }

    /// Whether the next change to the row keeps it as a version.
    pub(super) fn would_keep(&self, key: &RowKey) -> Result<bool, NodeError> {
        self.last_to_reach(key)?.map_or(Ok(false), |last| Ok(self.version(key, last)?.is_none()))
    }

    /// To be called before the edit is made. Returns the last snapshot that could reach its rows.
    pub(super) fn keep_for_snapshots(&mut self, edit: &Edit) -> Result<Option<SnapshotId>, NodeError> {
        if self.snapshots.live.is_empty() {
            return Ok(None);
        }
        let keys = match edit {
            Edit::PutInode(inode, _) => vec![RowKey::Inode(*inode)],
            Edit::PutEntry(dir, name, entry) | Edit::RemoveEntry(dir, name, entry) => {
                vec![RowKey::Name(*dir, name.clone()), RowKey::Listed(*dir, entry.cookie)]
            }
            Edit::PutExtent(inode, extent) | Edit::RemoveExtent(inode, extent) => {
                vec![RowKey::Extent(*inode, extent.end)]
            }
            Edit::Discard(_) => return Ok(None),
        };
        let reach = self.last_to_reach(&keys[0])?;
        if let Some(last) = reach {
            for key in keys {
                if self.version(&key, last)?.is_none() {
                    self.put_version(&key, &Version { until: last, row: self.live_row(&key)? });
                }
            }
        }
        Ok(reach)
    }

    /// A row that no snapshot could reach has no versions, unless a deleted snapshot has left some. That spares a scan.
    pub(super) fn after_removing(
        &mut self,
        key: &RowKey,
        reach: Option<SnapshotId>,
    ) -> Result<(), NodeError> {
        if reach.is_some() || !self.snapshots.deleted.is_empty() {
            return self.drop_needless_versions(key);
        }
        debug_assert!(
            self.versions(key, SnapshotId::LIST)?.next().transpose()?.is_none(),
            "a version is out of every snapshot's reach"
        );
        Ok(())
    }

    /// If there is no live row, the last versions need not say that there was none. So a file that comes and goes between two
    /// snapshots leaves nothing behind.
    pub(super) fn drop_needless_versions(&mut self, key: &RowKey) -> Result<(), NodeError> {
        if self.snapshots.live.is_empty() {
            return Ok(());
        }
        let versions: Vec<_> = self.versions(key, SnapshotId::LIST)?.collect::<Result<_, _>>()?;
        if !versions.is_empty() && matches!(self.live_row(key)?, Row::Absent) {
            let needless = versions.iter().rev().take_while(|version| matches!(version.row, Row::Absent));
            needless.for_each(|version| self.remove_version(key, version));
        }
        Ok(())
    }

    fn put_version(&mut self, key: &RowKey, version: &Version) {
        self.put_new(key.of_version(version.until), version);
        self.put_new(key.among_changes(version.until), key);
        match (key, &version.row) {
            (&RowKey::Listed(dir, _), &Row::Listed(_, entry)) => {
                self.put_backlink(dir, entry, Some(version.until))
            }
            (_, Row::Extent(extent)) => self.share_changes.add(extent),
            _ => {}
        }
    }

    fn remove_version(&mut self, key: &RowKey, version: &Version) {
        self.kv.remove(key.of_version(version.until));
        self.kv.remove(key.among_changes(version.until));
        match (key, &version.row) {
            (&RowKey::Listed(dir, _), &Row::Listed(_, entry)) => {
                self.remove_backlink(dir, entry, Some(version.until))
            }
            (_, Row::Extent(extent)) => self.share_changes.remove(extent),
            _ => {}
        }
    }

    /// Whether the version under `until` is the one that the `earlier` snapshot reads.
    pub(super) fn is_needed_by(
        &self,
        key: &RowKey,
        until: SnapshotId,
        earlier: SnapshotId,
    ) -> Result<bool, NodeError> {
        Ok(self.version(key, earlier)?.is_some_and(|first| first.until == until)
            && self.is_in_reach(key, earlier)?)
    }

    /// Hands some versions of deleted snapshots on to the one before, or drops them if that has no use for them.
    pub(super) fn clear_deleted_snapshots(&mut self) -> Result<(), NodeError> {
        let Some(&deleted) = self.snapshots.deleted.first() else { return Ok(()) };
        let changes = |since: SnapshotId| key(CHANGED, &[since.0.into()]);
        let keys = self.kv.scan(&changes(deleted), &changes(deleted.next()))?.take(CHORE_ROWS);
        let keys: Vec<RowKey> = keys.collect::<Result<_, _>>()?;
        let mut budget = 4 * CHORE_ROWS;
        for key in &keys {
            if budget == 0 {
                return Ok(());
            }
            let Some(version) = self.kv.get::<Version>(&key.of_version(deleted))? else {
                // It has just been dropped as needless.
                self.kv.remove(key.among_changes(deleted));
                continue;
            };
            let heir = match self.snapshots.before(deleted) {
                Some(earlier) if self.is_needed_by(key, deleted, earlier)? => Some(earlier),
                _ => None,
            };
            self.remove_version(key, &version);
            match (heir, version.row) {
                (Some(until), row) => self.put_version(key, &Version { until, row }),
                (None, Row::Extent(extent)) => {
                    let (released, rest) = self.affordable(extent, &mut budget)?;
                    self.share_changes.discard(released);
                    if let Some(rest) = rest {
                        self.put_version(key, &Version { until: deleted, row: Row::Extent(rest) });
                        return Ok(());
                    }
                }
                (None, _) => {}
            }
            if heir.is_none() {
                self.drop_needless_versions(key)?;
            }
        }
        if keys.len() < CHORE_ROWS {
            self.snapshots.deleted.remove(&deleted);
            self.save_snapshots();
        }
        Ok(())
    }
}

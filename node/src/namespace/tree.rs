//! Reads the namespace as it is, or as a snapshot has it.

use casfs_protocol::namespace::{Attr, Content, Cookie, Entry, Extent, Kind, Name};
use casfs_protocol::{Inode, SnapshotId};
use serde::de::DeserializeOwned;

use super::history::{Row, RowKey, VERSION_SUFFIX_BYTES, Version};
use super::{Namespace, Rows, VERSION};
use crate::NodeError;

/// In [`SnapshotId::LIST`], a directory holds itself, under the name of each snapshot that has it.
#[derive(Clone, Copy)]
pub(crate) struct Tree<'a> {
    pub(super) namespace: &'a Namespace,
    pub(super) snapshot: Option<SnapshotId>,
}

pub(crate) type Scan<'a, T> = Box<dyn Rows<T> + 'a>;

/// The last number in a row's key, and the row, unless only other snapshots or the live tree have one there.
pub(super) type Visited<T> = (u64, Option<T>);

fn found<'a, T: 'a>(rows: Scan<'a, Visited<T>>) -> Scan<'a, T> {
    Box::new(rows.filter_map(|visited| visited.map(|(_, row)| row).transpose()))
}

impl Namespace {
    /// The snapshot must not have been deleted.
    pub(crate) fn tree(&self, snapshot: Option<SnapshotId>) -> Tree<'_> {
        Tree { namespace: self, snapshot }
    }
}

impl<'a> Tree<'a> {
    pub(super) fn row(self, key: &RowKey) -> Result<Row, NodeError> {
        let version =
            self.snapshot.map(|snapshot| self.namespace.version(key, snapshot)).transpose()?.flatten();
        version.map_or_else(|| self.namespace.live_row(key), |version| Ok(version.row))
    }

    pub(crate) fn attr(self, inode: Inode) -> Result<Option<Attr>, NodeError> {
        match self.snapshot {
            None => self.namespace.attr(inode),
            Some(SnapshotId::LIST) => self.attr_of_list(inode),
            Some(_) => {
                Ok(if let Row::Inode(attr) = self.row(&RowKey::Inode(inode))? { Some(attr) } else { None })
            }
        }
    }

    /// The tree must have `dir`. The same goes for the listing and the extents of an inode.
    pub(crate) fn entry(self, dir: Inode, name: &Name) -> Result<Option<Entry>, NodeError> {
        if self.snapshot == Some(SnapshotId::LIST) {
            let named = self.namespace.snapshots.named(name.as_bytes());
            return named.map_or(Ok(None), |(id, _)| self.entry_in_list(dir, id));
        }
        Ok(if let Row::Name(entry) = self.row(&RowKey::Name(dir, name.clone()))? {
            Some(entry)
        } else {
            None
        })
    }

    pub(crate) fn listing(self, dir: Inode, from: Cookie) -> Result<Scan<'a, (Name, Entry)>, NodeError> {
        let Some(snapshot) = self.snapshot else { return Ok(Box::new(self.namespace.listing(dir, from)?)) };
        if snapshot == SnapshotId::LIST {
            let listed =
                self.namespace.snapshots.live.range(SnapshotId::at(from)..).map(move |(&id, snapshot)| {
                    Ok(self.entry_in_list(dir, id)?.map(|entry| (snapshot.name.file_name(), entry)))
                });
            return Ok(Box::new(listed.filter_map(Result::transpose)));
        }
        Ok(found(self.listed_rows(snapshot, dir, from)?))
    }

    pub(super) fn listed_rows(
        self,
        snapshot: SnapshotId,
        dir: Inode,
        from: Cookie,
    ) -> Result<Scan<'a, Visited<(Name, Entry)>>, NodeError> {
        let Some(Attr { content: Content::Directory { next_cookie, .. }, .. }) = self.attr(dir)? else {
            return Ok(Box::new(std::iter::empty()));
        };
        let listed = |row| if let Row::Listed(name, entry) = row { Some((name, entry)) } else { None };
        self.scan(snapshot, [from, next_cookie].map(|cookie| RowKey::Listed(dir, cookie)), listed)
    }

    /// The extents that end after block `from`.
    pub(crate) fn extents(self, inode: Inode, from: u64) -> Result<Scan<'a, Extent>, NodeError> {
        let Some(snapshot) = self.snapshot else { return Ok(Box::new(self.namespace.extents(inode, from)?)) };
        Ok(found(self.extent_rows(snapshot, inode, from)?))
    }

    pub(super) fn extent_rows(
        self,
        snapshot: SnapshotId,
        inode: Inode,
        from: u64,
    ) -> Result<Scan<'a, Visited<Extent>>, NodeError> {
        let extent = |row| if let Row::Extent(extent) = row { Some(extent) } else { None };
        self.scan(snapshot, [from.saturating_add(1), u64::MAX].map(|end| RowKey::Extent(inode, end)), extent)
    }

    /// The extent, with a mark if no mount may overwrite its blocks.
    pub(crate) fn marked(self, inode: Inode, extent: Extent) -> Result<Extent, NodeError> {
        let (namespace, key) = (self.namespace, &RowKey::Extent(inode, extent.end));
        let is_in = |last| namespace.version(key, last).map(|changed| changed.is_none());
        let is_frozen = extent.is_frozen()
            || self.snapshot.is_some()
            || namespace.last_to_reach(key)?.map_or(Ok(false), is_in)?
            || namespace.is_shared(&extent)?;
        Ok(if is_frozen { extent.frozen() } else { extent })
    }

    /// Merges the live rows between two keys with their versions.
    fn scan<T: DeserializeOwned + 'a>(
        self,
        snapshot: SnapshotId,
        bounds: [RowKey; 2],
        unwrap: fn(Row) -> Option<T>,
    ) -> Result<Scan<'a, Visited<T>>, NodeError> {
        let ([from, to], kv) = (bounds.map(|key| key.bytes()), &self.namespace.kv);
        let mut live = kv.entries::<T>(&from, &to)?.peekable();
        let [from, to] = [from, to].map(|key| [&[VERSION], &key[..]].concat());
        let mut versions = kv.entries::<Version>(&from, &to)?.peekable();
        let row_key = |key: &[u8]| {
            key.get(1..key.len().saturating_sub(VERSION_SUFFIX_BYTES)).unwrap_or_default().to_vec()
        };
        let mut next = move || {
            live.next_if(Result::is_err).transpose()?;
            versions.next_if(Result::is_err).transpose()?;
            let next_live = live.peek().and_then(|row| row.as_ref().ok()).map(|(key, _)| key.clone());
            let next_version = versions.peek().and_then(|row| row.as_ref().ok()).map(|(key, _)| row_key(key));
            let Some(key) = next_live.into_iter().chain(next_version).min() else { return Ok(None) };
            let mut first = None;
            while let Some(row) =
                versions.next_if(|row| row.as_ref().map_or(true, |(at, _)| row_key(at) == key))
            {
                first = first.or(Some(row?.1).filter(|version| version.until >= snapshot));
            }
            let unchanged = live.next_if(|row| row.as_ref().is_ok_and(|(at, _)| *at == key)).transpose()?;
            let row = first.map_or(unchanged.map(|(_, row)| row), |version| unwrap(version.row));
            Ok(Some((key.last_chunk().map_or(0, |number| u64::from_be_bytes(*number)), row)))
        };
        Ok(Box::new(std::iter::from_fn(move || next().transpose())))
    }

    fn entry_in_list(self, dir: Inode, snapshot: SnapshotId) -> Result<Option<Entry>, NodeError> {
        let found =
            self.namespace.tree(Some(snapshot)).attr(dir)?.filter(|attr| attr.kind() == Kind::Directory);
        Ok(found.map(|_| Entry { inode: dir, kind: Kind::Directory, cookie: snapshot.cookie() }))
    }

    /// A directory has its list from the first snapshot on that is taken after it was made. Until then the name is free.
    fn attr_of_list(self, dir: Inode) -> Result<Option<Attr>, NodeError> {
        let (Some((last, time)), Some(live)) = (self.namespace.snapshots.last, self.namespace.attr(dir)?)
        else {
            return Ok(None);
        };
        let entries =
            self.listing(dir, Cookie::FIRST)?.try_fold(0, |count, entry| entry.map(|_| count + 1))?;
        let content =
            Content::Directory { parent: dir, entries: entries.into(), next_cookie: last.next().cookie() };
        let attr = Attr { links: 2 + entries, ..Attr::new(content, 0o555, live.uid, live.gid, time) };
        Ok(Some(attr).filter(|_| live.kind() == Kind::Directory && (entries > 0 || live.birth <= time)))
    }
}

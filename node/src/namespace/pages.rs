//! Cuts listings and extent maps into the pages that grants carry.
//!
//! Between two rows of a snapshot there may be any number that only other snapshots or the live tree have. A page ends early
//! when it has passed too many of those, and the mount asks again.

use casfs_protocol::namespace::{Cookie, Extent};
use casfs_protocol::session::{ExtentPage, Listing};
use casfs_protocol::{Inode, SnapshotId};

use super::Tree;
use crate::NodeError;

/// For each row that a page may hold, it passes this many others at most.
const PASSED_PER_ROW: usize = 8;
const MAX_DETOURS: usize = 1024;

/// A page of extents has to end with one, so it cannot tell the mount how far the search for the next has come. This does.
///
/// It maps a block of a file in a snapshot to a later one, where no extent ends between the two. That stays true for ever.
pub(super) struct Detours(quick_cache::sync::Cache<(SnapshotId, Inode, u64), u64>);

impl Default for Detours {
    fn default() -> Self {
        Self(quick_cache::sync::Cache::new(MAX_DETOURS))
    }
}

impl Tree<'_> {
    pub(crate) fn listing_page(self, dir: Inode, from: Cookie, most: usize) -> Result<Listing, NodeError> {
        let rows = match self.snapshot.filter(|&snapshot| snapshot != SnapshotId::LIST) {
            Some(snapshot) => self.listed_rows(snapshot, dir, from)?,
            None => Box::new(self.listing(dir, from)?.map(|row| row.map(|row| (row.1.cookie.0, Some(row))))),
        };
        let mut page = Listing { dir, from, to: Cookie::END, entries: Vec::new() };
        for (visited, row) in (1..).zip(rows) {
            let (cookie, entry) = row?;
            page.entries.extend(entry);
            if page.entries.len() == most || visited == most * PASSED_PER_ROW {
                page.to = Cookie(cookie).next();
                break;
            }
        }
        Ok(page)
    }

    /// Extents that end after block `from`, with their marks.
    pub(crate) fn extent_page(self, inode: Inode, from: u64, most: usize) -> Result<ExtentPage, NodeError> {
        let (extents, is_cut_short) = match self.snapshot {
            Some(snapshot) => self.kept_extents(snapshot, inode, from, most)?,
            None => (self.extents(inode, from)?.take(most).collect::<Result<_, _>>()?, false),
        };
        let has_more = is_cut_short || extents.len() == most;
        let to = if has_more { extents.last().map_or(from, |last: &Extent| last.end) } else { u64::MAX };
        let extents =
            extents.into_iter().map(|extent| self.marked(inode, extent)).collect::<Result<_, _>>()?;
        Ok(ExtentPage { from, to, extents })
    }

    /// Also returns whether it has given up the search for more.
    fn kept_extents(
        self,
        snapshot: SnapshotId,
        inode: Inode,
        from: u64,
        most: usize,
    ) -> Result<(Vec<Extent>, bool), NodeError> {
        let blocks = self.attr(inode)?.map_or(0, |attr| attr.size().div_ceil(self.namespace.block_bytes()));
        let Detours(detours) = &self.namespace.detours;
        let (mut extents, mut last_end, mut passed) = (Vec::new(), from, 0);
        let mut rows =
            self.extent_rows(snapshot, inode, detours.get(&(snapshot, inode, from)).unwrap_or(from))?;
        while extents.len() < most
            && let Some((end, row)) = rows.next().transpose()?.filter(|(end, _)| *end <= blocks)
        {
            if let Some(extent) = row {
                extents.push(extent);
                last_end = end;
                if let Some(further) = detours.get(&(snapshot, inode, end)) {
                    rows = self.extent_rows(snapshot, inode, further)?;
                }
            } else if passed < most * PASSED_PER_ROW {
                passed += 1;
            } else {
                detours.insert((snapshot, inode, last_end), end);
                return Ok((extents, true));
            }
        }
        Ok((extents, false))
    }
}

//! What has changed between two snapshots.
//!
//! Every change to a file or to one of its names changes its inode. So the inodes with a version under the numbers between
//! the two are all that has to be looked at.

use std::collections::BTreeSet;

use casfs_protocol::manage::{DiffPlace, Difference, How};
use casfs_protocol::namespace::{Attr, Content};
use casfs_protocol::{Inode, SnapshotId};

use super::backlinks::Paths;
use super::history::RowKey;
use super::{Namespace, Tree};
use crate::NodeError;

const INODES_PER_PAGE: usize = 256;
const PAGE_BYTES: usize = 1 << 20;

struct Side<'a> {
    tree: Tree<'a>,
    paths: Paths<'a>,
}

impl Namespace {
    /// A page of differences, and where the next one begins.
    pub(crate) fn diff(
        &self,
        snapshots: [SnapshotId; 2],
        DiffPlace(from, given): DiffPlace,
    ) -> Result<(Vec<Difference>, Option<DiffPlace>), NodeError> {
        let mut changed = self.changed_between(snapshots, from)?;
        let next = (changed.len() > INODES_PER_PAGE).then(|| changed.pop_last()).flatten();
        let mut sides =
            snapshots.map(|id| self.tree(Some(id))).map(|tree| Side { tree, paths: tree.paths() });
        let (mut page, mut bytes) = (Vec::new(), 0);
        for inode in changed {
            let skipped = if inode == from { given } else { 0 };
            for (number, difference) in (0..).zip(differences(&mut sides, inode)?).skip(skipped as usize) {
                if bytes > PAGE_BYTES {
                    return Ok((page, Some(DiffPlace(inode, number))));
                }
                bytes += difference.path.len()
                    + if let How::Renamed { from } = &difference.how { from.len() } else { 0 };
                page.push(difference);
            }
        }
        Ok((page, next.map(|inode| DiffPlace(inode, 0))))
    }

    /// The first of them from `from` on: a page, and one more.
    fn changed_between(
        &self,
        [one, other]: [SnapshotId; 2],
        from: Inode,
    ) -> Result<BTreeSet<Inode>, NodeError> {
        let (between, mut changed) = (one.min(other)..one.max(other), BTreeSet::new());
        let live = self.snapshots.live.range(between.clone()).map(|(id, _)| id);
        for &since in live.chain(self.snapshots.deleted.range(between)) {
            let end = changed
                .last()
                .copied()
                .filter(|_| changed.len() > INODES_PER_PAGE)
                .unwrap_or(Inode(u64::MAX));
            let [first, last] = [from, end].map(|inode| RowKey::Inode(inode).among_changes(since));
            for key in self.kv.scan(&first, &last)?.take(INODES_PER_PAGE + 1) {
                if let RowKey::Inode(inode) = key? {
                    changed.insert(inode);
                }
                if changed.len() > INODES_PER_PAGE + 1 {
                    changed.pop_last();
                }
            }
        }
        Ok(changed)
    }
}

fn differences([old, new]: &mut [Side; 2], inode: Inode) -> Result<Vec<Difference>, NodeError> {
    let (before, after) = (old.tree.attr(inode)?, new.tree.attr(inode)?);
    let Some(kind) = before.as_ref().or(after.as_ref()).map(Attr::kind) else { return Ok(Vec::new()) };
    let (was_at, is_at) = (old.tree.places(inode)?, new.tree.places(inode)?);
    let (removed, added): (Vec<_>, Vec<_>) =
        (was_at.difference(&is_at).collect(), is_at.difference(&was_at).collect());
    // A change of names sets the ctime. Where there was none, a new ctime may be all that shows of a write.
    let is_modified = before.zip(after).is_some_and(|(before, after)| {
        let mut same = Attr { ctime: before.ctime, links: before.links, ..after.clone() };
        if let (Content::Directory { parent, .. }, Content::Directory { parent: was, .. }) =
            (&mut same.content, &before.content)
        {
            *parent = *was;
        }
        before != if was_at == is_at { after } else { same }
    });
    let (mut found, mut kept) = (Vec::new(), Vec::from_iter(is_at.intersection(&was_at)));
    if let ([from], [to]) = (&removed[..], &added[..]) {
        found.push((new.paths.of_name(to)?, How::Renamed { from: old.paths.of_name(from)? }));
        kept.push(to);
    } else {
        for (side, places, how) in [(&mut *old, removed, How::Removed), (&mut *new, added, How::Added)] {
            for place in places {
                found.push((side.paths.of_name(place)?, how.clone()));
            }
        }
    }
    if is_modified {
        for place in kept {
            found.push((new.paths.of_name(place)?, How::Modified));
        }
        found.extend((inode == Inode::ROOT).then(|| ("/".into(), How::Modified)));
    }
    Ok(found.into_iter().map(|(path, how)| Difference { path, kind, how }).collect())
}

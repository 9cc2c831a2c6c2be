//! Works the shares and the use of quotas out afresh, and compares them with their rows. It is for tests, and reads every row.

use std::collections::BTreeMap;

use casfs_protocol::Inode;
use casfs_protocol::namespace::{Attr, Cookie, Entry, Extent, Name};
use casfs_protocol::quota::{Quota, Usage};

use serde::de::DeserializeOwned;

use super::history::{Row, RowKey, Version};
use super::shares::{Counts, Share};
use super::{BACKLINK, CHANGED, CHARGED, GARBAGE, GarbageNumber, LISTING, MAPPED, NAME, ORPHAN, UNCOUNTED};
use super::{EXTENT, FILE, INODE, Namespace, QUOTA, Rows, SHARE, VERSION};
use crate::NodeError;

impl Namespace {
    fn all<T: DeserializeOwned>(&self, kind: u8) -> Result<impl Rows<(Vec<u8>, T)> + use<'_, T>, NodeError> {
        self.kv.entries(&[kind], &[kind + 1])
    }

    /// Returns how many rows there are of each kind.
    pub(crate) fn audit(&self) -> Result<BTreeMap<char, usize>, NodeError> {
        self.audit_shares()?;
        self.audit_quotas()?;
        let counts = [
            self.count::<Attr>(INODE)?,
            self.count::<Entry>(NAME)?,
            self.count::<(Name, Entry)>(LISTING)?,
            self.count::<Extent>(EXTENT)?,
            self.count::<Extent>(MAPPED)?,
            self.count::<Inode>(ORPHAN)?,
            self.count::<(GarbageNumber, Extent)>(GARBAGE)?,
            self.count::<Version>(VERSION)?,
            self.count::<RowKey>(CHANGED)?,
            self.count::<Share>(SHARE)?,
            self.count::<(Inode, Cookie)>(BACKLINK)?,
            self.count::<Quota>(QUOTA)?,
            self.count::<Inode>(CHARGED)?,
            self.count::<(Inode, Cookie)>(UNCOUNTED)?,
        ];
        Ok(counts.into_iter().filter(|(_, count)| *count > 0).collect())
    }

    fn count<T: DeserializeOwned>(&self, kind: u8) -> Result<(char, usize), NodeError> {
        self.all::<T>(kind)?.try_fold((kind.into(), 0), |(kind, count), row| row.map(|_| (kind, count + 1)))
    }

    fn audit_shares(&self) -> Result<(), NodeError> {
        let mut counts = Counts::default();
        for row in self.all::<Extent>(EXTENT)? {
            let (_, extent) = row?;
            counts.add(extent.object, &extent.indices(), extent.is_frozen().into());
        }
        for row in self.all::<Version>(VERSION)? {
            if let Row::Extent(extent) = row?.1.row {
                counts.add(extent.object, &extent.indices(), 1);
            }
        }
        let expected: Vec<_> = counts.runs().map(|(_, share)| share).collect();
        let found: Vec<Share> = self.all(SHARE)?.map(|row| Ok(row?.1)).collect::<Result<_, NodeError>>()?;
        let blocks: u64 = found.iter().map(|share| share.blocks.end - share.blocks.start).sum();
        if found != expected || blocks != self.totals.shared_blocks {
            return Err(NodeError::damaged(FILE, format!("its shares are {found:?}, and not {expected:?}")));
        }
        Ok(())
    }

    fn audit_quotas(&self) -> Result<(), NodeError> {
        let mut used = BTreeMap::<Inode, Usage>::new();
        for row in self.all::<Attr>(INODE)? {
            let (key, attr) = row?;
            let inode = Inode(key.last_chunk().map_or(0, |inode| u64::from_be_bytes(*inode)));
            for quota in self.chain(self.charged_to(inode)?)? {
                let total = used.entry(quota.dir).or_default();
                *total = *total + Usage::of(&attr, self.block_bytes());
            }
        }
        for row in self.all::<Quota>(QUOTA)? {
            let (_, quota) = row?;
            let expected = used.get(&quota.dir).copied().unwrap_or_default();
            if quota.used != expected {
                return Err(NodeError::damaged(FILE, format!("{quota:?} should have {expected:?}")));
            }
        }
        Ok(())
    }
}

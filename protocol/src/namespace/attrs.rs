//! The operations on one inode: its attributes, its extended attributes, its size and its extents.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::plan::Draft;
use super::{Attr, Content, Edit, Extent, ExtentMap, Kind, Origin, Refusal, SetAttr, View, XattrMode, acl};
use super::{
    MAX_FILE_BYTES, MAX_NAME_BYTES, MAX_XATTR_LIST_BYTES, MAX_XATTR_TOTAL_BYTES, MAX_XATTR_VALUE_BYTES,
};
use crate::Inode;

const SETUID: u16 = 0o4000;
pub(super) const SETGID: u16 = 0o2000;
const GROUP_EXECUTE: u16 = 0o010;
const CAPABILITIES: &[u8] = b"security.capability";
const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];

impl<V: View> Draft<'_, V> {
    pub(super) fn set_attr(&mut self, inode: Inode, set: &SetAttr) -> Result<(), V::Error> {
        if let Some(new_size) = set.size {
            let (size, _) = self.file(inode, new_size)?;
            *size = new_size;
            self.punch(inode, new_size.div_ceil(self.view.block_bytes())..u64::MAX)?;
        }
        let attr = self.touch(inode)?;
        attr.uid = set.uid.unwrap_or(attr.uid);
        attr.gid = set.gid.unwrap_or(attr.gid);
        attr.atime = set.atime.unwrap_or(attr.atime);
        attr.mtime = set.mtime.unwrap_or(attr.mtime);
        if let Some(mode) = set.mode {
            attr.mode = mode & 0o7777;
            acl::follow_mode(attr)?;
        }
        Ok(())
    }

    pub(super) fn set_xattr(
        &mut self,
        inode: Inode,
        name: &Bytes,
        value: Option<&Bytes>,
        mode: XattrMode,
        drop_setgid: bool,
    ) -> Result<(), V::Error> {
        if name.len() > MAX_NAME_BYTES || value.is_some_and(|value| value.len() > MAX_XATTR_VALUE_BYTES) {
            Err(Refusal::XattrTooLarge)?;
        }
        let attr = self.touch(inode)?;
        if name == acl::ACCESS {
            acl::set_access(attr, value)?;
            attr.mode &= if drop_setgid { !SETGID } else { !0 };
        } else if name == acl::DEFAULT {
            acl::set_default(attr, value)?;
        } else {
            match NAMESPACES.iter().find_map(|prefix| name.strip_prefix(*prefix)) {
                None => Err(Refusal::Unsupported)?,
                Some(rest) if rest.is_empty() || rest.contains(&0) => Err(Refusal::Invalid)?,
                Some(_) => {}
            }
            match (attr.xattrs.contains_key(name), mode, value) {
                (true, XattrMode::MustBeNew, _) => Err(Refusal::Exists)?,
                (false, XattrMode::MustExist, _) | (false, _, None) => Err(Refusal::NoXattr)?,
                _ => attr.put_xattr(name, value.cloned()),
            }
        }
        let names: usize = attr.xattrs.keys().map(|name| name.len() + 1).sum();
        let values: usize = attr.xattrs.values().map(Bytes::len).sum();
        if value.is_some() && (names > MAX_XATTR_LIST_BYTES || names + values > MAX_XATTR_TOTAL_BYTES) {
            Err(Refusal::XattrsFull)?;
        }
        Ok(())
    }

    pub(super) fn write(
        &mut self,
        inode: Inode,
        min_size: u64,
        (dropped, filled): (&[Range<u64>], &[Extent]),
        drop_setid: bool,
    ) -> Result<(), V::Error> {
        let (size, _) = self.file(inode, min_size)?;
        *size = min_size.max(*size);
        let end_block = size.div_ceil(self.view.block_bytes());
        // Later extents may touch earlier ones, so the neighbourhood of all is edited in one map.
        let mut before = ExtentMap::default();
        let neighbourhoods =
            filled.iter().map(|extent| extent.start.saturating_sub(1)..extent.end.saturating_add(1));
        for around in dropped.iter().cloned().chain(neighbourhoods) {
            self.view.extents(inode, around)?.into_iter().for_each(|near| before.insert(near));
        }
        let mut after = before.clone();
        let discarded: Vec<_> = dropped.iter().flat_map(|blocks| after.punch(blocks)).collect();
        let (_, mapped_blocks) = self.file(inode, 0)?;
        *mapped_blocks = mapped_blocks.saturating_sub(discarded.iter().map(Extent::count).sum());
        for &(mut extent) in filled {
            if extent.count() == 0
                || extent.end > end_block
                || extent.origin == Origin::Frozen
                || extent.indices().end == u64::MAX
                || after.overlapping(extent.start..extent.end).count() > 0
            {
                Err(Refusal::Invalid)?;
            }
            *self.file(inode, 0)?.1 += extent.count();
            for near in after.overlapping(extent.start.saturating_sub(1)..extent.end + 1).collect::<Vec<_>>()
            {
                if near.joins(&extent) || extent.joins(&near) {
                    after.remove(&near);
                    (extent.start, extent.end) = (extent.start.min(near.start), extent.end.max(near.end));
                }
            }
            after.insert(extent);
        }
        let removed = before.overlapping(0..u64::MAX).filter(|old| !after.contains(old));
        self.edits.extend(removed.map(|old| Edit::RemoveExtent(inode, old)));
        self.edits.extend(discarded.into_iter().map(Edit::Discard));
        let added = after.overlapping(0..u64::MAX).filter(|new| !before.contains(new));
        self.edits.extend(added.map(|new| Edit::PutExtent(inode, new)));

        let attr = self.touch(inode)?;
        attr.put_xattr(CAPABILITIES, None);
        if drop_setid {
            attr.mode &= if attr.mode & GROUP_EXECUTE == 0 { !SETUID } else { !(SETUID | SETGID) };
        }
        Ok(())
    }

    pub(super) fn punch(&mut self, inode: Inode, blocks: Range<u64>) -> Result<(), V::Error> {
        self.file(inode, 0)?;
        for extent in self.view.extents(inode, blocks.clone())? {
            let dropped = extent.within(&blocks);
            let (_, mapped_blocks) = self.file(inode, 0)?;
            *mapped_blocks = mapped_blocks.saturating_sub(dropped.count());
            self.edits.extend([Edit::RemoveExtent(inode, extent), Edit::Discard(dropped)]);
            let rest = [extent.within(&(0..blocks.start)), extent.within(&(blocks.end..u64::MAX))];
            self.edits.extend(
                rest.into_iter().filter(|rest| rest.count() > 0).map(|rest| Edit::PutExtent(inode, rest)),
            );
        }
        Ok(())
    }

    /// The size and the mapped blocks of a regular file that is being modified, and may reach `reach` bytes.
    fn file(&mut self, inode: Inode, reach: u64) -> Result<(&mut u64, &mut u64), V::Error> {
        match &mut self.modify(inode)?.content {
            Content::File { .. } if reach > MAX_FILE_BYTES => Err(Refusal::FileTooLarge)?,
            Content::File { size, mapped_blocks } => Ok((size, mapped_blocks)),
            other if other.kind() == Kind::Directory => Err(Refusal::IsDirectory)?,
            _ => Err(Refusal::Invalid)?,
        }
    }
}

impl Attr {
    pub(super) fn put_xattr(&mut self, name: &[u8], value: Option<Bytes>) {
        if let Some(value) = value {
            Arc::make_mut(&mut self.xattrs).insert(Bytes::copy_from_slice(name), value);
        } else if self.xattrs.contains_key(name) {
            Arc::make_mut(&mut self.xattrs).remove(name);
        }
    }
}

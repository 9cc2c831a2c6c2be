//! Turns a change into edits, without applying anything: a refusal leaves no trace.

use std::collections::BTreeMap;
use std::ops::Range;

use super::{Attr, Change, Entry, Extent, Name, Op, Timestamp};
use crate::Inode;
use crate::lease_mode::LeaseMode;

/// Why an operation is not allowed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("no such name")]
    NotFound,
    #[error("the name exists")]
    Exists,
    #[error("the inode no longer exists")]
    Gone,
    #[error("not a directory")]
    NotDirectory,
    #[error("is a directory")]
    IsDirectory,
    #[error("the directory is not empty")]
    NotEmpty,
    #[error("the name is too long")]
    NameTooLong,
    #[error("too many links")]
    TooManyLinks,
    #[error("the file would be too large")]
    FileTooLarge,
    #[error("not permitted on this kind of file")]
    NotPermitted,
    #[error("invalid argument")]
    Invalid,
    #[error("no such extended attribute")]
    NoXattr,
    #[error("the extended attribute is too large")]
    XattrTooLarge,
    #[error("no room for more extended attributes on this inode")]
    XattrsFull,
    #[error("not supported")]
    Unsupported,
}

/// The namespace as a plan sees it. Each `LeaseMode` names the lease that a mount needs for the access.
pub trait View {
    type Error: From<Refusal>;

    fn block_bytes(&self) -> u64;

    fn attr(&mut self, inode: Inode, mode: LeaseMode) -> Result<Attr, Self::Error>;

    /// `child` is what the caller will need on the inode that it finds.
    fn entry(&mut self, dir: Inode, name: &Name, child: LeaseMode) -> Result<Option<Entry>, Self::Error>;

    /// The whole extents that have a block in `blocks`, in order.
    fn extents(&mut self, inode: Inode, blocks: Range<u64>) -> Result<Vec<Extent>, Self::Error>;
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Edit {
    PutInode(Inode, Attr),
    PutEntry(Inode, Name, Entry),
    RemoveEntry(Inode, Name, Entry),
    PutExtent(Inode, Extent),
    RemoveExtent(Inode, Extent),
    /// The file no longer maps these blocks. A snapshot or a clone still may.
    Discard(Extent),
}

/// The edits of `change`, to be applied in order. Those of inodes come first.
pub fn plan<V: View>(view: &mut V, change: &Change) -> Result<Vec<Edit>, V::Error> {
    let mut draft = Draft { view, now: change.now, inodes: BTreeMap::new(), edits: Vec::new() };
    match &change.op {
        Op::Create { parent, name, inode, new } => draft.create(*parent, name.as_ref(), *inode, new),
        Op::Link { parent, name, inode } => draft.link(*parent, name, *inode),
        Op::Remove { parent, name, directory } => draft.remove(*parent, name, *directory),
        Op::Rename { from, from_name, to, to_name, mode } => {
            draft.rename((*from, from_name), (*to, to_name), *mode)
        }
        Op::SetAttr { inode, set } => draft.set_attr(*inode, set),
        Op::SetXattr { inode, name, value, mode, drop_setgid } => {
            draft.set_xattr(*inode, name, value.as_ref(), *mode, *drop_setgid)
        }
        Op::Write { filled, .. } if filled.iter().any(Extent::is_frozen) => Err(Refusal::Invalid.into()),
        Op::Write { inode, min_size, filled, drop_setid } => {
            draft.write(*inode, *min_size, (&[], filled), *drop_setid)
        }
        Op::Replace { inode, min_size, dropped, filled, drop_setid } => {
            draft.write(*inode, *min_size, (dropped, filled), *drop_setid)
        }
        Op::Punch { inode, blocks } => draft.punch(*inode, blocks.clone()),
    }?;
    let inodes = draft.inodes.into_iter().map(|(inode, attr)| Edit::PutInode(inode, attr));
    Ok(inodes.chain(draft.edits).collect())
}

/// The edits that a plan has collected so far.
pub(super) struct Draft<'a, V> {
    pub(super) view: &'a mut V,
    pub(super) now: Timestamp,
    pub(super) inodes: BTreeMap<Inode, Attr>,
    pub(super) edits: Vec<Edit>,
}

impl<V: View> Draft<'_, V> {
    /// The attributes of an inode that the operation changes. Its ctime is set.
    pub(super) fn touch(&mut self, inode: Inode) -> Result<&mut Attr, V::Error> {
        use std::collections::btree_map::Entry::{Occupied, Vacant};
        Ok(match self.inodes.entry(inode) {
            Occupied(drafted) => drafted.into_mut(),
            Vacant(place) => {
                place.insert(Attr { ctime: self.now, ..self.view.attr(inode, LeaseMode::Exclusive)? })
            }
        })
    }

    /// The same, where its content changes too. Its mtime is set.
    pub(super) fn modify(&mut self, inode: Inode) -> Result<&mut Attr, V::Error> {
        let attr = self.touch(inode)?;
        attr.mtime = attr.ctime;
        Ok(attr)
    }
}

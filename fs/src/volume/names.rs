//! Looking up, listing, creating, removing and renaming.

use std::time::Duration;

use casfs_protocol::Inode;
use casfs_protocol::namespace::{Attr, Content, Cookie, Kind, Name, NewInode, Op, Refusal, RenameMode, View};
use casfs_protocol::session::lease::LeaseMode;

use super::Volume;
use crate::session::{Stop, Txn, Urgency};
use crate::uses::{OpenMode, Place};
use crate::{Error, Handle};

/// An inode reached by name. It counts as one reference, until [`Volume::forget`].
#[derive(Debug, Clone)]
pub struct Found {
    pub inode: Inode,
    pub attr: Attr,
    /// How long the name may be used without asking again.
    pub name_ttl: Duration,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct DirEntry {
    pub name: Vec<u8>,
    pub inode: Inode,
    pub kind: Kind,
    /// Where the listing goes on after this entry.
    pub next: Cookie,
}

fn found(txn: &mut Txn, (parent, name): (Inode, Option<&Name>), inode: Inode, attr: Attr) -> Found {
    let host = &txn.session.host;
    let mut uses = host.uses.lock();
    uses.reference(inode, attr.kind());
    if let Some(name) = name.filter(|_| host.kernel.get().is_some()) {
        uses.names.put((parent, name), inode);
    }
    drop(uses);
    Found { inode, name_ttl: txn.name_ttl(parent, inode, attr.kind()), attr }
}

fn create(txn: &mut Txn, parent: Inode, name: Option<&Name>, new: &NewInode) -> Result<Found, Stop> {
    let inode = txn.next_inode()?;
    txn.commit(txn.wall(), Op::Create { parent, name: name.cloned(), inode, new: new.clone() })?;
    Ok(found(txn, (parent, name), inode, txn.changed(inode)?))
}

impl Volume {
    pub async fn lookup(&self, parent: Inode, name: &Name) -> Result<Found, Error> {
        self.with(|txn| {
            let entry = txn.entry(parent, name, LeaseMode::Shared)?.ok_or(Refusal::NotFound)?;
            let attr = txn.attr(entry.inode, txn.mode_for_attributes(entry.inode))?;
            txn.note_lookup(parent, entry);
            Ok(found(txn, (parent, Some(name)), entry.inode, attr))
        })
        .await
    }

    /// Finds an inode by its number, as for a file handle.
    pub(crate) async fn lookup_number(&self, inode: Inode) -> Result<Found, Error> {
        self.with(|txn| {
            txn.hurry(inode, Urgency::Refresh);
            let attr = txn.attr(inode, LeaseMode::Shared)?;
            txn.hand_out(inode);
            self.0.host.uses.lock().reference(inode, attr.kind());
            Ok(Found { inode, attr, name_ttl: Duration::ZERO })
        })
        .await
    }

    pub fn forget(&self, inode: Inode, references: u64) {
        let mut uses = self.0.host.uses.lock();
        uses.forget(inode, references);
        if !uses.is_known(inode) {
            self.0.host.pages.forget(inode);
        }
    }

    /// Creates an inode of any kind.
    pub async fn create(&self, parent: Inode, name: &Name, new: NewInode) -> Result<Found, Error> {
        self.with(|txn| create(txn, parent, Some(name), &new)).await
    }

    /// Creates a file and opens it. Without a name, it lasts only while it is open, unless it is linked.
    pub async fn create_open(
        &self,
        parent: Inode,
        name: Option<&Name>,
        new: NewInode,
    ) -> Result<(Found, Handle), Error> {
        self.create_open_as(parent, name, new, OpenMode::default()).await
    }

    pub(crate) async fn create_open_as(
        &self,
        parent: Inode,
        name: Option<&Name>,
        new: NewInode,
        mode: OpenMode,
    ) -> Result<(Found, Handle), Error> {
        self.with(|txn| {
            let found = create(txn, parent, name, &new)?;
            let mut uses = self.0.host.uses.lock();
            uses.set_unnamed(found.inode, name.is_none());
            let handle = uses.open(found.inode, found.attr.kind(), mode);
            Ok((found, handle))
        })
        .await
    }

    pub async fn link(&self, inode: Inode, parent: Inode, name: &Name) -> Result<Found, Error> {
        self.with(|txn| {
            if txn.peek(inode, LeaseMode::Exclusive)?.links == 0 && !self.0.host.uses.lock().is_unnamed(inode)
            {
                Err(Refusal::NotFound)?;
            }
            txn.commit(txn.wall(), Op::Link { parent, name: name.clone(), inode })?;
            self.0.host.uses.lock().set_unnamed(inode, false);
            Ok(found(txn, (parent, Some(name)), inode, txn.changed(inode)?))
        })
        .await
    }

    /// `rmdir` if `directory`, else `unlink`.
    pub async fn remove(&self, parent: Inode, name: &Name, directory: bool) -> Result<(), Error> {
        self.with(|txn| {
            txn.commit(txn.wall(), Op::Remove { parent, name: name.clone(), directory })?;
            self.0.host.uses.lock().names.remove((parent, name));
            Ok(())
        })
        .await
    }

    pub async fn rename(&self, from: Place<'_>, to: Place<'_>, mode: RenameMode) -> Result<(), Error> {
        self.rename_leaving(from, to, mode, None).await
    }

    /// With a `whiteout`, that takes the place of the old name.
    pub(crate) async fn rename_leaving(
        &self,
        from: Place<'_>,
        to: Place<'_>,
        mode: RenameMode,
        whiteout: Option<NewInode>,
    ) -> Result<(), Error> {
        self.with(|txn| {
            let rename =
                Op::Rename { from: from.0, from_name: from.1.clone(), to: to.0, to_name: to.1.clone(), mode };
            match whiteout.clone() {
                Some(new) => {
                    let create = Op::Create {
                        parent: from.0,
                        name: Some(from.1.clone()),
                        inode: txn.next_inode()?,
                        new,
                    };
                    txn.commit_with_whiteout(txn.wall(), rename, create)?;
                }
                None => txn.commit(txn.wall(), rename)?,
            }
            self.0.host.uses.lock().names.rename(from, to, mode == RenameMode::Exchange);
            Ok(())
        })
        .await
    }

    /// About `most` entries of an open directory; none only at the end. A listing starts at `Cookie(0)`,
    /// with `.` and `..`. Every name that exists throughout it appears exactly once.
    pub async fn list(&self, handle: Handle, from: Cookie, most: usize) -> Result<Vec<DirEntry>, Error> {
        let dir = self.0.host.uses.lock().get(handle)?.inode;
        self.with(|txn| {
            let page = txn.page(dir, from.max(Cookie::FIRST), most.max(1))?;
            let Content::Directory { parent, next_cookie, .. } = txn.peek(dir, LeaseMode::Shared)?.content
            else {
                Err(Refusal::NotDirectory)?
            };
            let mut uses = self.0.host.uses.lock();
            let end = &mut uses.get(handle)?.listing_end;
            if from == Cookie(0) {
                *end = next_cookie;
            }
            let dots = [(&b"."[..], dir, Cookie(0)), (b"..", parent, Cookie(1))]
                .map(|(name, inode, at)| (name, inode, Kind::Directory, at));
            let names =
                page.iter().map(|(name, entry)| (name.as_bytes(), entry.inode, entry.kind, entry.cookie));
            let entries = dots.into_iter().chain(names).filter(|(.., at)| (from..*end).contains(at));
            Ok(entries
                .map(|(name, inode, kind, at)| DirEntry { name: name.to_vec(), inode, kind, next: at.next() })
                .collect())
        })
        .await
    }
}

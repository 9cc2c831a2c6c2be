//! Looking up, creating, removing and renaming.

use casfs_protocol::Inode;
use casfs_protocol::namespace::{Attr, Kind, Name, NewInode, Op, Refusal, RenameMode, View};
use casfs_protocol::session::lease::LeaseMode;

use super::Volume;
use crate::kernel_cache::EntryTtls;
use crate::session::{Stop, Txn, Urgency};
use crate::uses::{OpenMode, Place};
use crate::{Error, Handle};

/// An inode reached by name. It counts as one reference, until [`Volume::forget`].
#[derive(Debug, Clone)]
pub struct Found {
    pub inode: Inode,
    pub attr: Attr,
    pub ttls: EntryTtls,
}

pub(super) fn reference(txn: &Txn, (parent, name): (Inode, Option<&Name>), inode: Inode, kind: Kind) {
    let host = &txn.session.host;
    let mut uses = host.uses.lock();
    uses.reference(inode, kind);
    if let Some(name) = name.filter(|_| host.kernel.get().is_some()) {
        uses.names.put((parent, name), inode);
    }
}

pub(super) fn found(txn: &mut Txn, place: (Inode, Option<&Name>), inode: Inode, attr: Attr) -> Found {
    reference(txn, place, inode, attr.kind());
    Found { inode, ttls: txn.hand_out_entry(place.0, inode, attr.kind()), attr }
}

fn create(txn: &mut Txn, parent: Inode, name: Option<&Name>, new: &NewInode) -> Result<Found, Stop> {
    let inode = txn.next_inode()?;
    txn.commit(txn.wall(), Op::Create { parent, name: name.cloned(), inode, new: new.clone() })?;
    Ok(found(txn, (parent, name), inode, txn.changed(inode)?))
}

impl Volume {
    pub async fn lookup(&self, parent: Inode, name: &Name) -> Result<Found, Error> {
        let listed = self.with(|txn| {
            txn.hurry_lookup();
            let Some(entry) = txn.entry(parent, name, LeaseMode::Shared)? else { return Ok(None) };
            let attr = txn.attr(entry.inode, txn.mode_for_attributes(entry.inode))?;
            txn.note_lookup(parent, entry);
            // If the kernel walks the path again, it has to send a request at which that walk can be held up.
            if entry.kind == Kind::Directory && self.0.host.uses.lock().has_moved(entry.inode, parent) {
                txn.make_kernel_ask_again(parent)?;
            }
            Ok(Some(found(txn, (parent, Some(name)), entry.inode, attr)))
        });
        match listed.await? {
            Some(found) => Ok(found),
            None => self.lookup_unlisted(parent, name).await,
        }
    }

    /// Finds an inode by its number, as for a file handle.
    pub(crate) async fn lookup_number(&self, inode: Inode) -> Result<Found, Error> {
        self.with(|txn| {
            txn.hurry(inode, Urgency::Refresh);
            let attr = txn.attr(inode, LeaseMode::Shared)?;
            txn.hand_out(inode);
            self.0.host.uses.lock().reference(inode, attr.kind());
            Ok(Found { inode, attr, ttls: EntryTtls::default() })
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
            if directory {
                txn.note_rmdir();
            }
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
}

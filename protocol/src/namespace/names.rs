//! The operations on directory entries: create, link, remove and rename.

use super::attrs::SETGID;
use super::plan::Draft;
use super::{Attr, Content, Cookie, Edit, Entry, Kind, Name, NewInode, Refusal, RenameMode, View, acl};
use super::{MAX_LINKS, MAX_SYMLINK_BYTES};
use crate::Inode;
use crate::lease_mode::LeaseMode;

/// A name in a directory.
type Place<'a> = (Inode, &'a Name);

impl<V: View> Draft<'_, V> {
    pub(super) fn create(
        &mut self,
        parent: Inode,
        name: Option<&Name>,
        inode: Inode,
        new: &NewInode,
    ) -> Result<(), V::Error> {
        let content = match &new.content {
            Content::File { .. } => Content::EMPTY_FILE,
            _ if name.is_none() => Err(Refusal::Invalid)?,
            Content::Directory { .. } => Content::empty_directory(parent),
            Content::Symlink { target } if target.is_empty() => Err(Refusal::NotFound)?,
            Content::Symlink { target } if target.len() > MAX_SYMLINK_BYTES => Err(Refusal::NameTooLong)?,
            other => other.clone(),
        };
        let mut attr = Attr::new(content, new.mode & 0o7777, new.uid, new.gid, self.now);
        let dir =
            self.directory(parent, if name.is_some() { LeaseMode::Exclusive } else { LeaseMode::Shared })?;
        match name {
            Some(name) => self.add_new_name((parent, name), inode, attr.kind())?,
            None => attr.links = 0,
        }
        if dir.mode & SETGID != 0 {
            attr.gid = dir.gid;
            attr.mode |= if attr.kind() == Kind::Directory { SETGID } else { 0 };
        }
        acl::inherit(&dir, &mut attr, new.umask)?;
        self.inodes.insert(inode, attr);
        Ok(())
    }

    pub(super) fn link(&mut self, parent: Inode, name: &Name, inode: Inode) -> Result<(), V::Error> {
        self.directory(parent, LeaseMode::Exclusive)?;
        let attr = self.touch(inode)?;
        let kind = attr.kind();
        if kind == Kind::Directory {
            Err(Refusal::NotPermitted)?;
        }
        if attr.links >= MAX_LINKS {
            Err(Refusal::TooManyLinks)?;
        }
        attr.links += 1;
        self.add_new_name((parent, name), inode, kind)
    }

    pub(super) fn remove(&mut self, parent: Inode, name: &Name, directory: bool) -> Result<(), V::Error> {
        self.directory(parent, LeaseMode::Exclusive)?;
        let entry = self.view.entry(parent, name, LeaseMode::Exclusive)?.ok_or(Refusal::NotFound)?;
        self.unlink(entry, directory)?;
        self.detach((parent, name), entry)
    }

    pub(super) fn rename(&mut self, from: Place, to: Place, mode: RenameMode) -> Result<(), V::Error> {
        self.directory(from.0, LeaseMode::Exclusive)?;
        self.directory(to.0, LeaseMode::Exclusive)?;
        let source = self.view.entry(from.0, from.1, LeaseMode::Exclusive)?.ok_or(Refusal::NotFound)?;
        let target = self.view.entry(to.0, to.1, LeaseMode::Exclusive)?;
        match (mode, target) {
            (RenameMode::NoReplace, Some(_)) => Err(Refusal::Exists)?,
            (RenameMode::Exchange, None) => Err(Refusal::NotFound)?,
            (_, Some(target)) if target.inode == source.inode => return Ok(()),
            (RenameMode::Replace, Some(target)) if target.inode == from.0 => Err(Refusal::NotEmpty)?,
            _ => {}
        }
        self.reparent(source, from.0, to.0)?;
        self.detach(from, source)?;
        if let Some(target) = target {
            self.detach(to, target)?;
            if mode == RenameMode::Exchange {
                self.reparent(target, to.0, from.0)?;
                self.attach(from, target.inode, target.kind, Some(source.cookie))?;
            } else {
                self.unlink(target, source.kind == Kind::Directory)?;
            }
        }
        // A name that stays keeps its place, so that a listing under way shows it exactly once.
        self.attach(to, source.inode, source.kind, target.map(|target| target.cookie))
    }

    /// The attributes of a directory that has not been removed.
    fn directory(&mut self, dir: Inode, mode: LeaseMode) -> Result<Attr, V::Error> {
        match self.view.attr(dir, mode)? {
            attr if attr.kind() != Kind::Directory => Err(Refusal::NotDirectory)?,
            attr if attr.links == 0 => Err(Refusal::NotFound)?,
            attr => Ok(attr),
        }
    }

    fn add_new_name(&mut self, place: Place, inode: Inode, kind: Kind) -> Result<(), V::Error> {
        match self.view.entry(place.0, place.1, LeaseMode::Nothing)? {
            Some(_) => Err(Refusal::Exists)?,
            None => self.attach(place, inode, kind, None),
        }
    }

    fn attach(
        &mut self,
        (dir, name): Place,
        inode: Inode,
        kind: Kind,
        at: Option<Cookie>,
    ) -> Result<(), V::Error> {
        let attr = self.modify(dir)?;
        let Content::Directory { entries, next_cookie, .. } = &mut attr.content else {
            Err(Refusal::NotDirectory)?
        };
        attr.links = attr.links.checked_add((kind == Kind::Directory).into()).ok_or(Refusal::TooManyLinks)?;
        *entries += 1;
        let cookie = at.unwrap_or_else(|| std::mem::replace(next_cookie, next_cookie.next()));
        self.edits.push(Edit::PutEntry(dir, name.clone(), Entry { inode, kind, cookie }));
        Ok(())
    }

    fn detach(&mut self, (dir, name): Place, entry: Entry) -> Result<(), V::Error> {
        let attr = self.modify(dir)?;
        if let Content::Directory { entries, .. } = &mut attr.content {
            *entries = entries.saturating_sub(1);
        }
        attr.links = attr.links.saturating_sub((entry.kind == Kind::Directory).into());
        self.edits.push(Edit::RemoveEntry(dir, name.clone(), entry));
        Ok(())
    }

    /// Takes a link from the inode of `entry`, which must be a directory or must not be one.
    fn unlink(&mut self, entry: Entry, directory: bool) -> Result<(), V::Error> {
        let attr = self.touch(entry.inode)?;
        attr.links = match (&attr.content, directory) {
            (Content::Directory { entries: 0, .. }, true) => 0,
            (Content::Directory { .. }, true) => Err(Refusal::NotEmpty)?,
            (Content::Directory { .. }, false) => Err(Refusal::IsDirectory)?,
            (_, true) => Err(Refusal::NotDirectory)?,
            (_, false) => attr.links.saturating_sub(1),
        };
        Ok(())
    }

    /// Records a move. The leases on the ancestors keep two moves from making a loop between them.
    fn reparent(&mut self, moved: Entry, from: Inode, to: Inode) -> Result<(), V::Error> {
        if let Content::Directory { parent, .. } = &mut self.touch(moved.inode)?.content
            && from != to
        {
            *parent = to;
            let mut ancestor = to;
            while ancestor != Inode::ROOT && ancestor != from {
                if ancestor == moved.inode {
                    Err(Refusal::Invalid)?;
                }
                let Content::Directory { parent, .. } = self.view.attr(ancestor, LeaseMode::Shared)?.content
                else {
                    Err(Refusal::NotDirectory)?
                };
                ancestor = parent;
            }
        }
        Ok(())
    }
}

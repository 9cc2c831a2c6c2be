//! Listing directories.

use casfs_protocol::Inode;
use casfs_protocol::namespace::{Content, Cookie, Entry, Kind, Name, Refusal};
use casfs_protocol::session::lease::LeaseMode;

use super::{Found, Volume, names};
use crate::session::{Stop, Txn};
use crate::{Error, Handle};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct DirEntry {
    pub name: Vec<u8>,
    pub inode: Inode,
    pub kind: Kind,
    /// Where the listing goes on after this entry.
    pub next: Cookie,
}

fn list(txn: &mut Txn, handle: Handle, from: Cookie, most: usize) -> Result<(Inode, Vec<DirEntry>), Stop> {
    let dir = txn.session.host.uses.lock().get(handle)?.inode;
    let page = txn.page(dir, from.max(Cookie::FIRST), most.max(1))?;
    let Content::Directory { parent, next_cookie, .. } = txn.peek(dir, LeaseMode::Shared)?.content else {
        Err(Refusal::NotDirectory)?
    };
    if from == Cookie(0) {
        txn.note_walk(dir, parent);
    }
    let mut uses = txn.session.host.uses.lock();
    let end = &mut uses.get(handle)?.listing_end;
    if from == Cookie(0) {
        *end = next_cookie;
    }
    let dots = [(&b"."[..], dir, Cookie(0)), (b"..", parent, Cookie(1))]
        .map(|(name, inode, at)| (name, inode, Kind::Directory, at));
    let names = page.iter().map(|(name, entry)| (name.as_bytes(), entry.inode, entry.kind, entry.cookie));
    let entries = dots.into_iter().chain(names).filter(|(.., at)| (from..*end).contains(at));
    let entry = |(name, inode, kind, at): (&[u8], _, _, Cookie)| DirEntry {
        name: name.to_vec(),
        inode,
        kind,
        next: at.next(),
    };
    Ok((dir, entries.map(entry).collect()))
}

/// What a lookup of the entry would give, if the mount has that at hand.
fn find(txn: &mut Txn, dir: Inode, &DirEntry { ref name, inode, kind, next }: &DirEntry) -> Option<Found> {
    let name = Name::new(name).ok().filter(|_| next > Cookie::FIRST)?;
    txn.note_lookup(dir, Entry { inode, kind, cookie: Cookie(next.0 - 1) });
    let (attr, ttls) = txn.hand_out_listed(dir, inode)?;
    names::reference(txn, (dir, Some(&name)), inode, kind);
    Some(Found { inode, attr, ttls })
}

impl Volume {
    /// About `most` entries of an open directory; none only at the end. A listing starts at `Cookie(0)`,
    /// with `.` and `..`. Every name that exists throughout it appears exactly once.
    pub async fn list(&self, handle: Handle, from: Cookie, most: usize) -> Result<Vec<DirEntry>, Error> {
        self.with(|txn| Ok(list(txn, handle, from, most)?.1)).await
    }

    /// Like [`Self::list`], and it looks up the entries whose leases the mount has. It lists as many as fit into
    /// `room_bytes`. `entry_bytes` says what an entry takes, from the length of its name.
    pub(crate) async fn list_and_look_up(
        &self,
        (handle, from): (Handle, Cookie),
        room_bytes: usize,
        entry_bytes: fn(usize) -> usize,
    ) -> Result<Vec<(DirEntry, Option<Found>)>, Error> {
        self.with(|txn| {
            let ((dir, entries), mut used_bytes) = (list(txn, handle, from, room_bytes / entry_bytes(1))?, 0);
            let fitting = entries.into_iter().take_while(|entry| {
                used_bytes += entry_bytes(entry.name.len());
                used_bytes <= room_bytes
            });
            let with_found = |entry| {
                let found = find(txn, dir, &entry);
                (entry, found)
            };
            let listed: Vec<_> = fitting.map(with_found).collect();
            txn.note_listing(
                dir,
                listed.iter().filter_map(|(_, found)| Some(found.as_ref()?.inode)).collect(),
            );
            Ok(listed)
        })
        .await
    }
}

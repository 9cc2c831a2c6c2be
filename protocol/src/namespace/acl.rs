//! POSIX ACLs. The kernel enforces them; the filesystem keeps them in step with the mode, and hands
//! them down to new inodes.
//!
//! They are stored as Linux passes them: version 2 in four bytes, then for each entry a tag (2), the
//! permissions (2) and an id (4), all little-endian.

use bytes::Bytes;

use super::{Attr, Kind, Refusal};

pub const ACCESS: &[u8] = b"system.posix_acl_access";
pub const DEFAULT: &[u8] = b"system.posix_acl_default";

const HEADER: [u8; 4] = [2, 0, 0, 0];
const ENTRY_BYTES: usize = 8;
const PERMISSIONS_AT: usize = 2;
const OWNER: u8 = 0x01;
const OWNING_GROUP: u8 = 0x04;
const MASK: u8 = 0x10;
const OTHERS: u8 = 0x20;

struct Acl {
    bytes: Vec<u8>,
    /// Where the permissions stand that the mode shows: for others, the group class and the owner.
    classes: [usize; 3],
}

impl Acl {
    fn parse(bytes: &[u8]) -> Result<Self, Refusal> {
        let entries = bytes.strip_prefix(&HEADER).filter(|rest| rest.len() % ENTRY_BYTES == 0);
        let entries = entries.ok_or(Refusal::Invalid)?;
        let find = |tag: u8| {
            let index = entries.chunks(ENTRY_BYTES).position(|entry| entry[..2] == [tag, 0]);
            index.map(|index| HEADER.len() + index * ENTRY_BYTES + PERMISSIONS_AT).ok_or(Refusal::Invalid)
        };
        let classes = [find(OTHERS)?, find(MASK).or(find(OWNING_GROUP))?, find(OWNER)?];
        Ok(Self { bytes: bytes.to_vec(), classes })
    }

    fn mode(&self) -> u16 {
        self.classes.iter().rev().fold(0, |mode, &at| mode << 3 | u16::from(self.bytes[at] & 7))
    }

    /// Makes this the access ACL of `attr`, with the permissions of `mode`.
    fn install(mut self, attr: &mut Attr, mode: u16) {
        for (class, at) in self.classes.into_iter().enumerate() {
            self.bytes[at] = (mode >> (3 * class) & 7) as u8;
        }
        attr.mode = attr.mode & !0o777 | mode & 0o777;
        let says_more_than_the_mode = self.bytes.len() > HEADER.len() + 3 * ENTRY_BYTES;
        attr.put_xattr(ACCESS, says_more_than_the_mode.then(|| self.bytes.into()));
    }
}

/// An ACL without entries means none.
fn given(value: Option<&Bytes>) -> Result<Option<Acl>, Refusal> {
    value.filter(|value| value.len() > HEADER.len()).map(|value| Acl::parse(value)).transpose()
}

pub(super) fn set_access(attr: &mut Attr, value: Option<&Bytes>) -> Result<(), Refusal> {
    match given(value)? {
        Some(acl) => {
            let mode = acl.mode();
            acl.install(attr, mode);
        }
        None => attr.put_xattr(ACCESS, None),
    }
    Ok(())
}

pub(super) fn set_default(attr: &mut Attr, value: Option<&Bytes>) -> Result<(), Refusal> {
    let acl = given(value)?;
    if acl.is_some() && attr.kind() != Kind::Directory {
        return Err(Refusal::NotDirectory);
    }
    attr.put_xattr(DEFAULT, acl.map(|acl| acl.bytes.into()));
    Ok(())
}

/// After a chmod.
pub(super) fn follow_mode(attr: &mut Attr) -> Result<(), Refusal> {
    if let Some(acl) = given(attr.xattrs.get(ACCESS))? {
        acl.install(attr, attr.mode);
    }
    Ok(())
}

/// Gives a new inode its parent's default ACL or, where there is none, applies the umask.
pub(super) fn inherit(parent: &Attr, child: &mut Attr, umask: u16) -> Result<(), Refusal> {
    let default = parent.xattrs.get(DEFAULT);
    match (child.kind(), given(default)?) {
        (Kind::Symlink, _) => child.mode = 0o777,
        (_, None) => child.mode &= !(umask & 0o777),
        (kind, Some(acl)) => {
            let mode = child.mode & acl.mode();
            acl.install(child, mode);
            child.put_xattr(DEFAULT, default.filter(|_| kind == Kind::Directory).cloned());
        }
    }
    Ok(())
}

//! Attributes and extended attributes.

use std::time::Duration;

use bytes::Bytes;
use casfs_protocol::Inode;
use casfs_protocol::namespace::{Attr, Op, SetAttr, Timestamp, View, XattrMode};
use casfs_protocol::session::lease::LeaseMode;

use super::Volume;
use crate::{Error, Handle};

impl Volume {
    /// The attributes, and how long they may be used without asking again.
    pub async fn attr(&self, inode: Inode) -> Result<(Attr, Duration), Error> {
        self.with(|txn| Ok((txn.attr(inode, LeaseMode::Shared)?, txn.attr_ttl(inode)))).await
    }

    /// `set` is given the time of the change, for the timestamps that are to be "now".
    /// `through` is the open file of an `ftruncate`.
    pub async fn set_attr(
        &self,
        inode: Inode,
        through: Option<Handle>,
        set: impl Fn(Timestamp) -> SetAttr + Sync,
    ) -> Result<Attr, Error> {
        if let Some(size) = set(Timestamp::default()).size {
            return self.truncate(inode, through, size, &set).await;
        }
        self.with(|txn| {
            let now = txn.wall();
            txn.commit(now, Op::SetAttr { inode, set: set(now) })?;
            Ok(txn.changed(inode)?)
        })
        .await
    }

    /// Sets an extended attribute or, without a value, removes it. An access ACL clears the setgid
    /// bit unless `may_keep_setgid` agrees for the file's group.
    pub async fn set_xattr(
        &self,
        inode: Inode,
        name: Bytes,
        value: Option<Bytes>,
        mode: XattrMode,
        may_keep_setgid: impl Fn(u32) -> bool,
    ) -> Result<(), Error> {
        self.with(|txn| {
            let drop_setgid = value.is_some() && !may_keep_setgid(txn.peek(inode, LeaseMode::Exclusive)?.gid);
            txn.commit(
                txn.wall(),
                Op::SetXattr { inode, name: name.clone(), value: value.clone(), mode, drop_setgid },
            )?;
            Ok(())
        })
        .await
    }
}

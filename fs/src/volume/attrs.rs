//! Attributes and extended attributes.

use std::time::Duration;

use bytes::Bytes;
use casfs_protocol::Inode;
use casfs_protocol::namespace::{
    ACCESS_ACL, Attr, DEFAULT_ACL, Op, Refusal, SetAttr, Timestamp, View, XattrMode,
};
use casfs_protocol::session::lease::LeaseMode;

use super::Volume;
use crate::flags::{self, Flags};
use crate::kernel_cache::Reply;
use crate::{Error, Handle};
use casfs_protocol::level::Level;

impl Volume {
    /// The attributes, and how long they may be used without asking again.
    pub async fn attr(&self, inode: Inode) -> Result<(Attr, Duration), Error> {
        // With these, the kernel would serve reads from the pages that it has.
        self.0.host.pages.await_loss(inode).await;
        let found = self.in_session(|session| async move {
            let (_timing, mut lease) = (self.0.host.meters.others.start(), None);
            loop {
                let attempt = session.with(lease.as_ref(), |txn| {
                    if lease.is_none() {
                        txn.need_listening_kernel(inode)?;
                        let mode = txn.mode_for_attributes(inode);
                        // Where the file is open, a truncate may begin at any moment and have this reply ignored.
                        if txn.is_stale_in_kernel(inode) && self.0.host.uses.lock().is_open(inode, |_| true) {
                            return txn.hold(inode, mode).map(Err);
                        }
                        txn.peek(inode, mode)?;
                    }
                    Ok(Ok((txn.attr(inode, LeaseMode::Shared)?, txn.attr_ttl(inode))))
                });
                match attempt.await? {
                    Ok(found) => return Ok(found),
                    Err(held) => lease = session.refresh_kernel(inode, &held).await?.then_some(held),
                }
            }
        });
        let found = found.await;
        // Once this has shown a new size, no call may go by the old one.
        self.0.host.await_replies(inode, Reply::Truncates).await;
        found
    }

    /// The attributes, for a caller that does not hand them to the kernel.
    pub(crate) async fn peek(&self, inode: Inode) -> Result<Attr, Error> {
        self.with(|txn| txn.attr(inode, LeaseMode::Shared)).await
    }

    pub(crate) async fn xattr(&self, inode: Inode, name: &[u8]) -> Result<Bytes, Error> {
        let is_acl = [ACCESS_ACL, DEFAULT_ACL].contains(&name);
        let found = self.with(|txn| {
            let value = txn.peek(inode, LeaseMode::Shared)?.xattrs.get(name).cloned();
            if !is_acl {
                return Ok((value, None));
            }
            txn.hand_out_acl(inode);
            let is_stale = txn.is_stale_in_kernel(inode);
            Ok((value, is_stale.then(|| txn.hold(inode, txn.mode_for_attributes(inode))).transpose()?))
        });
        let (value, lease) = found.await?;
        if let Some(lease) = lease {
            // An ACL is invalidated when the lease goes, and no invalidation may meet stale attributes.
            let _ = lease.session().refresh_kernel(inode, &lease).await;
        }
        Ok(value.filter(|_| name != flags::XATTR).ok_or(Refusal::NoXattr)?)
    }

    pub(crate) async fn set_flags(&self, inode: Inode, flags: Flags) -> Result<(), Error> {
        // A mount of release 0.1 would not obey them.
        if let Err(error) = self.levels().current.require(Level::TWO, "chattr") {
            tracing::warn!("{error}");
            Err(Refusal::Unsupported)?;
        }
        self.collect_mapped_stores(inode).await;
        self.with(|txn| {
            if Flags::of(txn.peek(inode, LeaseMode::Exclusive)?) == flags {
                return Ok(());
            }
            let (name, value) = (Bytes::from_static(flags::XATTR), flags.stored());
            txn.commit(
                txn.wall(),
                Op::SetXattr { inode, name, value, mode: XattrMode::Any, drop_setgid: false },
            )?;
            // The kernel does not know that this has set the ctime.
            txn.drop_kernel_attributes(inode);
            Ok(())
        })
        .await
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
            txn.hand_out(inode);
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
        if name == flags::XATTR {
            Err(Refusal::NotPermitted)?;
        }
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

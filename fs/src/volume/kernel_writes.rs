//! The kernel's writes, copies and allocations. Each keeps the file's lease until the kernel's pages and its idea of
//! the size agree with the change.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use casfs_protocol::Inode;
use casfs_protocol::session::lease::LeaseMode;

use super::rewrite::Loading;
use super::write::{self, WriteAt};
use super::{Allocation, Volume};
use crate::flags::Flags;
use crate::kernel_cache::Reply;
use crate::pages::{Reason, WHOLE_FILE};
use crate::session::{Access, Intent, LeaseGuard, Session, Txn, Urgency};
use crate::{Durability, Error, Handle};

pub(crate) struct Write {
    pub(crate) handle: Handle,
    /// For an append, this is where the kernel believes the file to end.
    pub(crate) offset: u64,
    /// Whether the file is open for appending.
    pub(crate) appends: bool,
    pub(crate) data: Bytes,
    /// Whether to clear the setuid and setgid bits.
    pub(crate) drop_setid: bool,
    pub(crate) durability: Option<Durability>,
}

/// What a change has done.
struct Changed {
    /// The kernel's pages of these bytes are out of date.
    bypassed: Range<u64>,
    /// The size to which the kernel will raise the file when it gets the reply.
    assumed_end: u64,
    /// Whether the kernel has worked from a wrong size.
    is_misplaced: bool,
    reply: Reply,
}

impl Volume {
    /// `appends_this_time` tells whether the call overrides the open file's `O_APPEND`, which the request does not say.
    pub(crate) async fn write_for_kernel(
        &self,
        request: Write,
        appends_this_time: impl Fn() -> Option<bool>,
    ) -> Result<(), Error> {
        let (Write { handle, offset, appends, ref data, drop_setid, durability }, host) =
            (request, &self.0.host);
        let (appends_this_time, _timing) = (&appends_this_time, host.meters.writes.start());
        self.in_session(|session| async move {
            let (inode, mode) = host.uses.lock().for_writing(handle)?;
            let loading = Loading::for_write(host.uses.lock().get(handle)?, durability);
            let _large_write = session.begin_write(inode, data.len());
            let place = |appends| if appends { WriteAt::End } else { WriteAt::Offset(offset) };
            let blocks = |appends, size| place(appends).blocks(data.len(), size, session.block_bytes);
            let access = session.access_to_write(inode, mode.is_cached, |size| blocks(appends, size)).await?;
            let looked = session.with(Some(&access.lease), |txn| {
                let attr = txn.peek(inode, LeaseMode::Exclusive)?;
                let (size, flags) = (attr.size(), Flags::of(attr));
                if !appends {
                    txn.prefetch_for_writer(
                        (inode, handle),
                        offset..offset.saturating_add(data.len() as u64),
                    )?;
                }
                Ok((size, flags, txn.take_doubt_about_end(inode), txn.hold(inode, LeaseMode::Exclusive)?))
            });
            let (size, flags, is_in_doubt, lease) = looked.await?;
            let is_ambiguous = offset != size && (appends || is_in_doubt);
            let appends = is_ambiguous.then(appends_this_time).flatten().unwrap_or(appends);
            let (at, access) = (place(appends), Arc::new(access.widened_to(blocks(appends, size)).await));
            let written = async {
                flags.allow_writing(appends)?;
                write::write(&session, &access, (at, loading), data, drop_setid).await
            };
            let (written, assumed_end) = (written.await, offset.saturating_add(data.len() as u64));
            let changed = written.map(|bytes| {
                host.uses.lock().note_write(handle);
                let is_misplaced = bytes.start != offset;
                if mode.is_cached {
                    host.pages.add(inode, &(offset..assumed_end));
                }
                let bypassed = match (mode.is_cached, is_misplaced) {
                    (true, false) => 0..0,
                    (true, true) => bytes.start.min(offset)..bytes.end.max(assumed_end),
                    (false, _) => bytes,
                };
                Changed { bypassed, assumed_end, is_misplaced, reply: Reply::Plain }
            });
            self.conclude(&session, handle, (access, &lease), changed, durability).await
        })
        .await
    }

    pub(crate) async fn allocate_for_kernel(
        &self,
        handle: Handle,
        allocation: Allocation,
    ) -> Result<(), Error> {
        let Allocation { offset, len, zero, .. } = allocation;
        let zeroed = &if zero { offset..offset.saturating_add(len) } else { 0..0 };
        let allocate = |session, access| async move {
            write::allocate(&session, &access, allocation).await.map(|()| zeroed.clone())
        };
        self.change_for_kernel((handle, None), allocate, !zero).await
    }

    /// Runs `change`, which returns the bytes that it has changed. `only_adds` says that it overwrites none.
    /// Its access includes the lease of `source`.
    pub(super) async fn change_for_kernel<F: Future<Output = Result<Range<u64>, Error>>>(
        &self,
        (handle, source): (Handle, Option<Inode>),
        change: impl Fn(Arc<Session>, Arc<Access>) -> F,
        only_adds: bool,
    ) -> Result<(), Error> {
        let change = &change;
        self.in_session(|session| async move {
            let (inode, mode) = self.0.host.uses.lock().for_writing(handle)?;
            let _resize = session.begin_resize(inode);
            let access =
                Arc::new(session.access_beside(inode, Intent::Write, Urgency::Resize, source).await?);
            let lease = session.with(Some(&access.lease), |txn| {
                Flags::of(txn.peek(inode, LeaseMode::Exclusive)?).allow_writing(only_adds)?;
                txn.hold(inode, LeaseMode::Exclusive)
            });
            let lease = lease.await?;
            let steps = session.begin_steps(inode);
            let changed = change(session.clone(), access.clone()).await.inspect(|_| steps.finish());
            let changed = changed.map(|bypassed| Changed {
                bypassed,
                assumed_end: 0,
                is_misplaced: false,
                reply: Reply::Truncates,
            });
            self.conclude(&session, handle, (access, &lease), changed, mode.durability).await
        })
        .await
    }

    async fn conclude(
        &self,
        session: &Arc<Session>,
        handle: Handle,
        (access, lease): (Arc<Access>, &LeaseGuard),
        changed: Result<Changed, Error>,
        durability: Option<Durability>,
    ) -> Result<(), Error> {
        let inode = access.inode;
        let Changed { bypassed, assumed_end, is_misplaced, reply } = match changed {
            Ok(changed) => changed,
            // After an asynchronous write has failed, the kernel truncates the file to the size that it has.
            Err(error) => return session.refresh_kernel(inode, lease).await.and(Err(error)),
        };
        // Before Linux 6.19 the kernel drops pages only before a direct write, so one that is read meanwhile would keep
        // the old bytes. The eviction starts before any write-back can follow the change, and waits for reads.
        let evicted = self.0.host.evict_pages(inode, &bypassed, Reason::Overwritten(bypassed.clone()));
        drop(access);
        let finished = async {
            evicted.await;
            if is_misplaced {
                session.mark_stale_in_kernel(inode);
            }
            session.refresh_kernel(inode, lease).await?;
            if let Some(durability) = durability {
                let _timing = self.0.host.meters.syncs.start();
                self.0.host.uses.lock().for_syncing(handle)?;
                session.sync(session.with(Some(lease), |txn| txn.goal(inode, durability)).await?).await?;
                self.0.host.uses.lock().after_syncing(handle)?;
            }
            let inflates = |txn: &mut Txn| {
                let inflates = assumed_end > txn.peek(inode, LeaseMode::Exclusive)?.size();
                if !inflates {
                    txn.note_reply(inode, reply);
                }
                Ok(inflates)
            };
            if session.with(Some(lease), inflates).await? {
                self.prepare_for_a_wrong_size(session, inode, lease).await?;
            }
            Ok(())
        };
        match finished.await {
            // The change may have committed before the session ended, so it must not be made again. If it has not,
            // the handle says so.
            Err(Error::Expelled) if session.has_ended() => {
                session.end();
                self.0.host.uses.lock().get(handle).map(drop)
            }
            result => result,
        }
    }

    /// After an append to a file that another mount has truncated, the kernel takes the file to be longer than it is.
    /// So it must have no page to read zeros from, and has to be corrected before it gets one.
    async fn prepare_for_a_wrong_size(
        &self,
        session: &Arc<Session>,
        inode: Inode,
        lease: &LeaseGuard,
    ) -> Result<(), Error> {
        let host = &self.0.host;
        host.await_replies(inode, Reply::Plain).await;
        let _resize = session.begin_resize(inode);
        session.mark_stale_in_kernel(inode);
        loop {
            host.evict_pages(inode, &WHOLE_FILE, Reason::Recalled).await;
            host.pages.await_evictions(inode).await;
            let has_pages = |txn: &mut Txn| {
                // A lookup meanwhile may have let a read in, and has not corrected what is yet to go wrong.
                txn.mark_stale_in_kernel(inode);
                let has_pages = host.pages.has_any(inode);
                if !has_pages {
                    txn.note_reply(inode, Reply::Truncates);
                }
                Ok(has_pages)
            };
            if !session.with(Some(lease), has_pages).await? {
                return Ok(());
            }
        }
    }
}

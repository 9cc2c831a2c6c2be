//! Runs a request's call, and the calls that take more than one step on the volume.
//!
//! A call starts on the thread that read the request, and most finish there, from the cache. One that
//! has to wait moves to the runtime, where a signal or the mount's timeout can end it.

use std::future::pending;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use casfs_protocol::Inode;
use casfs_protocol::namespace::{Name, NewInode, Refusal};
use casfs_protocol::session::LockMode;
use casfs_protocol::session::lock::{Lock, LockKind};
use fuser::{Errno, FopenFlags, INodeNo};

use super::signals::{self, Wait};
use super::{Adapter, Filesystem, convert, retry};
use crate::{Error, Found, Handle, WriteAt};

/// The kernel sends the release that drops a `flock` lock only after `close` has returned. A
/// whole-file lock that is refused is tried once more after this long, in case that is all it met.
const RELEASE_LAG: Duration = Duration::from_millis(20);

pub(super) trait Reply: Send + 'static {
    fn fail(self, errno: Errno);
}

macro_rules! replies {
    ($($reply:ident)*) => {$(
        impl Reply for fuser::$reply {
            fn fail(self, errno: Errno) {
                self.error(errno);
            }
        }
    )*};
}
replies!(ReplyAttr ReplyCreate ReplyData ReplyDirectory ReplyEmpty ReplyEntry ReplyLock ReplyLseek ReplyOpen ReplyStatfs ReplyStatx ReplyWrite ReplyXattr);

impl Filesystem {
    /// Runs `work` for thread `pid`, and hands its result to `finish`, or its error to the kernel.
    pub(super) fn call<R: Reply, T: Send + 'static, F: Future<Output = Result<T, Error>> + Send + 'static>(
        &self,
        pid: u32,
        reply: R,
        work: impl FnOnce(Arc<Adapter>) -> F,
        finish: impl FnOnce(&Adapter, R, T) + Send + 'static,
    ) {
        let (adapter, work) = (self.0.clone(), work(self.0.clone()));
        self.call_unbounded(reply, async move { adapter.bounded(pid, Wait::Ordinary, work).await }, finish);
    }

    /// The same, for work that ends its own waits.
    pub(super) fn call_unbounded<R: Reply, T: Send + 'static>(
        &self,
        reply: R,
        work: impl Future<Output = Result<T, Error>> + Send + 'static,
        finish: impl FnOnce(&Adapter, R, T) + Send + 'static,
    ) {
        let adapter = self.0.clone();
        let mut whole = Box::pin(async move {
            match work.await {
                Ok(value) => finish(&adapter, reply, value),
                Err(error) => reply.fail(convert::errno(error)),
            }
        });
        let _context = self.0.runtime.enter();
        if whole.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending() {
            self.0.runtime.spawn(whole);
        }
    }
}

impl Adapter {
    /// A call that needs no wait never gets as far as setting a timer.
    async fn bounded<T>(
        &self,
        pid: u32,
        wait: Wait,
        work: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        let mut work = std::pin::pin!(work);
        if let Poll::Ready(result) = std::future::poll_fn(|cx| Poll::Ready(work.as_mut().poll(cx))).await {
            return result;
        }
        tokio::select! { biased; result = work => result, cause = self.patience(pid, wait) => Err(cause) }
    }

    /// Resolves, with the error to give, when thread `pid` should wait no longer.
    pub(super) async fn patience(&self, pid: u32, wait: Wait) -> Error {
        let timeout = async {
            match self.options.timeout.filter(|_| wait != Wait::Lock) {
                Some(timeout) => tokio::time::sleep(timeout).await,
                None => pending().await,
            }
        };
        tokio::select! {
            () = signals::interrupted(pid, wait) => Error::Interrupted,
            () = timeout => Error::TimedOut,
        }
    }

    /// Without `FOPEN_KEEP_CACHE`, each open also drops the pages that mappings have left.
    pub(super) fn open_flags(&self, flags: i32) -> FopenFlags {
        // The kernel would cache an append at the offset where it believes the file to end.
        let cached = self.options.page_cache && flags & libc::O_APPEND == 0;
        if cached { FopenFlags::empty() } else { FopenFlags::FOPEN_DIRECT_IO }
    }

    pub(super) async fn lookup(&self, pid: u32, parent: Inode, name: &Name) -> Result<Found, Error> {
        match self.retries.take(pid, parent, name) {
            Some(found) => Ok(found),
            None => self.volume.lookup(parent, name).await,
        }
    }

    pub(super) async fn create(
        self: &Arc<Self>,
        pid: u32,
        parent: Inode,
        name: Name,
        new: NewInode,
        exclusive: bool,
    ) -> Result<(Found, Handle), Error> {
        loop {
            match self.volume.create_open(parent, Some(&name), new.clone()).await {
                Err(Error::Refused(Refusal::Exists)) if !exclusive => {}
                result => return result,
            }
            let met = match self.volume.lookup(parent, &name).await {
                Err(Error::Refused(Refusal::NotFound)) => continue,
                result => Found { name_ttl: Duration::ZERO, ..result? },
            };
            let (adapter, replaced) = (self.clone(), self.retries.keep(pid, parent, name, met));
            self.runtime.spawn(async move {
                tokio::time::sleep(retry::KEPT_FOR).await;
                for unused in replaced.into_iter().chain(adapter.retries.take_expired()) {
                    adapter.volume.forget(unused.inode, 1);
                }
            });
            return Err(Refusal::Gone.into());
        }
    }

    pub(super) async fn write(
        &self,
        pid: u32,
        handle: Handle,
        at: WriteAt,
        data: Bytes,
        drop_setid: bool,
        flags: i32,
    ) -> Result<u32, Error> {
        let len = data.len() as u32;
        self.bounded(pid, Wait::Ordinary, self.volume.write(handle, at, data, drop_setid)).await?;
        // `O_SYNC` includes this bit.
        if flags & libc::O_DSYNC != 0 {
            self.bounded(
                pid,
                Wait::AfterEffect,
                self.volume.sync(handle, convert::durability(flags & libc::O_SYNC != libc::O_SYNC)),
            )
            .await?;
        }
        Ok(len)
    }

    pub(super) async fn set_lock(
        self: &Arc<Self>,
        pid: u32,
        (inode, handle): (INodeNo, Handle),
        lock: Lock,
        wait: bool,
    ) -> Result<(), Error> {
        let (mode, wait) = if wait { (LockMode::Wait, Wait::Lock) } else { (LockMode::Try, Wait::Ordinary) };
        let ask = || self.volume.lock(handle, lock, mode, self.patience(pid, wait));
        let is_whole = |other: Lock| other.first == 0 && other.last >= i64::MAX as u64;
        if let Some(other) = ask().await? {
            if !is_whole(other) {
                return Err(Error::Locked);
            }
            tokio::time::sleep(RELEASE_LAG).await;
            ask().await?.map_or(Ok(()), |_| Err(Error::Locked))?;
        }
        if lock.kind != LockKind::Unlock
            && (self.options.page_cache || self.volume.may_have_pages(self.inode(inode)))
        {
            // Mappings are to see what the last holder wrote. This waits for requests on the pages.
            let adapter = self.clone();
            let _ = self
                .runtime
                .spawn_blocking(move || adapter.notifier.get().map(|kernel| kernel.inval_inode(inode, 0, 0)))
                .await;
        }
        Ok(())
    }
}

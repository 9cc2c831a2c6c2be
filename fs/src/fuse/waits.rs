//! Ends a call's wait for a signal, or for the mount's timeout.
//!
//! fuser does not pass the kernel's interrupts on, so a waiting caller could not even be killed.
//! Instead, a long wait watches the caller's pending signals.

use std::task::Poll;
use std::time::Duration;

use super::Adapter;
use super::caller::thread_status;
use crate::Error;
use crate::volume::Thread;

const POLL_PERIOD: Duration = Duration::from_millis(50);

const fn mask(signals: &[i32]) -> u64 {
    match signals {
        [] => 0,
        [first, rest @ ..] => 1 << (*first - 1) | mask(rest),
    }
}

/// Without a handler, these do not end a process.
const HARMLESS: u64 = mask(&[
    libc::SIGCHLD,
    libc::SIGURG,
    libc::SIGWINCH,
    libc::SIGCONT,
    libc::SIGSTOP,
    libc::SIGTSTP,
    libc::SIGTTIN,
    libc::SIGTTOU,
]);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Wait {
    /// Programs do not expect EINTR from a disk, so only a signal that kills the caller ends it.
    Ordinary,
    /// For a lock: any handler interrupts it, as on a local disk.
    Lock,
}

impl Adapter {
    /// Runs `work` until it ends, or its caller should wait no longer.
    pub(super) async fn bounded<T>(
        &self,
        thread: Thread,
        work: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        let mut work = std::pin::pin!(work);
        // A call that needs no wait sets no timer.
        if let Poll::Ready(result) = std::future::poll_fn(|cx| Poll::Ready(work.as_mut().poll(cx))).await {
            return result;
        }
        tokio::select! { biased; result = work => result, cause = self.interruption(thread, Wait::Ordinary) => Err(cause) }
    }

    /// Resolves, with the error to give, when `thread` should wait no longer.
    pub(super) async fn interruption(&self, thread: Thread, wait: Wait) -> Error {
        let timeout = async {
            match self.options.timeout.filter(|_| wait != Wait::Lock) {
                Some(timeout) => tokio::time::sleep(timeout).await,
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            () = signalled(thread, wait) => Error::Interrupted,
            () = timeout => Error::TimedOut,
        }
    }
}

/// Resolves when `thread` has a signal that should end its wait.
async fn signalled(thread: Thread, wait: Wait) {
    loop {
        tokio::time::sleep(POLL_PERIOD).await;
        let Some(status) = thread_status(thread) else { continue };
        let pending = (status.sigpnd | status.shdpnd) & !status.sigblk & !status.sigign;
        let (handled, fatal) = (pending & status.sigcgt, pending & !status.sigcgt & !HARMLESS);
        if fatal != 0 || wait == Wait::Lock && handled != 0 {
            return;
        }
    }
}

//! The only way across the session's parts. [`State`] holds them all, and takes events: a message from the
//! leader, a finished write, a tick. [`Txn`] is how an operation reads and changes them.
//!
//! An operation is written as if everything were cached. Each access notes the lease that it needs; the
//! first that finds something missing stops the attempt, all that was noted is requested at once, and the
//! operation runs again from the top. So it must change nothing before its last access.

mod blocks;
mod commit;
mod completion;
mod flush;
mod kernel;
mod leases;
mod locks;
mod prefetch;
mod quotas;
mod snapshots;
mod state;
mod view;
mod walk;

use std::sync::Arc;
use std::time::Duration;

use casfs_protocol::namespace::Refusal;
use casfs_protocol::session::lease::LeaseRequest;
use casfs_protocol::{Inode, Moment};

pub(crate) use self::blocks::BlockChange;
pub(crate) use self::kernel::Urgency;
pub(super) use self::state::State;
use super::quotas::QuotaNeed;
use super::writeback::Goal;
use super::{LeaseGuard, Session};
use crate::Error;

/// Why an attempt stopped.
pub(crate) enum Stop {
    Failed(Error),
    /// Something has to be requested.
    Missing,
    /// Unsent changes have to get this far first.
    Wait(Goal),
    /// Another mount's kernel may use a name for this much longer. The leases are kept meanwhile, so
    /// that no kernel caches it again.
    NameCached(Duration),
    /// Another call on this inode has to end first, and may need the leases to go for that.
    KernelDeaf(Inode),
    /// The leader has to be asked about a quota first.
    Quota(QuotaNeed),
}

impl<E: Into<Error>> From<E> for Stop {
    fn from(error: E) -> Self {
        Self::Failed(error.into())
    }
}

/// One attempt at an operation.
pub(crate) struct Txn<'a> {
    pub(crate) session: &'a Arc<Session>,
    pub(crate) now: Moment,
    state: &'a mut State,
    /// The caller's guard, and the one from the last attempt's request.
    guards: [Option<&'a LeaseGuard>; 2],
    /// All that the attempt has needed so far.
    needs: LeaseRequest,
    has_committed: bool,
    /// Whether it has to try again whenever a recall may be waiting for it, and the lease for which one is.
    is_urgent: bool,
    awaited_for: Option<Inode>,
    /// Whether it is a lookup, for which a listing may be waiting in the kernel.
    is_lookup: bool,
}

/// What follows an attempt.
enum Next<T> {
    Return(Result<T, Error>),
    Acquire { request: LeaseRequest, is_urgent: bool },
    Sleep(Duration, LeaseGuard),
    AwaitKernel(Inode),
    Ask(QuotaNeed),
}

impl Session {
    /// Runs `attempt` until it has all that it needs. `held` is a guard that the caller has already.
    pub(crate) async fn with<T>(
        self: &Arc<Self>,
        held: Option<&LeaseGuard>,
        mut attempt: impl FnMut(&mut Txn) -> Result<T, Stop>,
    ) -> Result<T, Error> {
        let (mut granted, mut asked, mut last_request) = (None, None, LeaseRequest::default());
        loop {
            let turn = self.urgent_turn.notified();
            let attempted = self.until(|state| {
                if state.is_closing() {
                    return Some(Next::Return(Err(Error::Closed)));
                }
                let now = state.now();
                if !state.leases.are_valid(now) {
                    return None;
                }
                state.metadata.note_use();
                let (guards, needs) = ([held, granted.as_ref()], LeaseRequest::default());
                let mut txn = Txn {
                    session: self,
                    now,
                    state,
                    guards,
                    needs,
                    has_committed: false,
                    is_urgent: false,
                    awaited_for: None,
                    is_lookup: false,
                };
                let result = attempt(&mut txn);
                txn.conclude(result)
            });
            match attempted.await? {
                Next::Return(result) => return result,
                Next::AwaitKernel(inode) => {
                    // A grant that nobody takes would keep its lease in use.
                    (granted, asked) = (None, None);
                    self.until(|state| (!state.freshness.is_deaf(inode)).then_some(())).await?;
                }
                Next::Ask(need) => {
                    (granted, asked) = (None, None);
                    Box::pin(self.ask_about_quota(need)).await?;
                }
                Next::Sleep(span, kept) => {
                    granted = Some(kept);
                    tokio::time::sleep(span).await;
                }
                Next::Acquire { request, is_urgent } => {
                    // An attempt whose grant was void stops early. If it asked only for what it has got to, it might
                    // lose each lease again before it had the rest.
                    if !last_request.includes(&request) || snapshots::is_about_one(&last_request) {
                        last_request = request;
                    }
                    let request = last_request.clone();
                    // Two mounts that each kept one lease while waiting for another could deadlock. Only a
                    // further page of extents is granted without waiting.
                    let is_held =
                        |(&inode, &mode)| held.is_some_and(|held| held.leases().covers(inode, mode));
                    let is_next_page = request.extents.is_some()
                        && (request.inodes.len() == 1 || request.inodes.iter().all(is_held));
                    debug_assert!(
                        held.is_none() || is_next_page,
                        "waiting for one lease while keeping another"
                    );
                    let _kept = granted.take().filter(|_| is_next_page);
                    if is_urgent {
                        // The request stays in the leader's queue while the attempt is repeated.
                        let asking = asked.get_or_insert_with(|| Box::pin(self.acquire(request)));
                        tokio::select! { biased; guard = asking => (granted, asked) = (Some(guard?), None), () = turn => {} }
                    } else {
                        granted = Some(self.acquire(request).await?);
                    }
                }
            }
        }
    }
}

impl Txn<'_> {
    /// `None` where the operation has to wait for the state to change.
    fn conclude<T>(self, result: Result<T, Stop>) -> Option<Next<T>> {
        debug_assert!(result.is_ok() || !self.has_committed, "an attempt stopped after it had taken effect");
        Some(match result {
            Ok(value) => Next::Return(Ok(value)),
            Err(Stop::Failed(error)) => Next::Return(Err(error)),
            Err(Stop::Missing) if self.needs.is_sound() => {
                Next::Acquire { request: self.needs, is_urgent: self.is_urgent }
            }
            // Only a move under thousands of ancestors needs that much.
            Err(Stop::Missing) => Next::Return(Err(Refusal::NameTooLong.into())),
            Err(Stop::NameCached(span)) => {
                let kept = self.state.leases.start_using(self.needs.inodes, Vec::new());
                Next::Sleep(span, LeaseGuard::new(self.session, kept))
            }
            Err(Stop::KernelDeaf(inode)) => Next::AwaitKernel(inode),
            Err(Stop::Quota(need)) => Next::Ask(need),
            Err(Stop::Wait(goal)) => {
                self.state.request_flush(goal);
                return None;
            }
        })
    }
}

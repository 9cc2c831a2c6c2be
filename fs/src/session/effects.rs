//! What a step under the session's lock wants done outside it.

use casfs_protocol::Inode;
use casfs_protocol::quota::QuotaAnswer;
use casfs_protocol::session::lease::LeaseMode;
use casfs_protocol::session::{LockAnswer, ToLeader};
use tokio::sync::{mpsc, oneshot};

use super::LeaseGuard;
use super::data::{Completion, Prefetch};
use super::leases::InUse;
use super::writeback::BlockWrites;

/// An effect whose order matters. None of these waits, or locks the session again.
pub(super) enum Notice {
    /// Messages go to this stream from now on, or nowhere.
    Stream(Option<mpsc::Sender<ToLeader>>),
    Send(ToLeader),
    DropAttributes(Inode),
    /// Sends the finalize requests that finished overwrites still owe the nodes.
    Finalize,
}

/// An effect that starts or resumes a task. These run after the notices, with no lock held.
pub(super) enum Followup {
    Write(BlockWrites),
    Prefetch(Prefetch),
    /// Reads the rest of a block that a write has changed in part.
    Complete(Completion),
    /// Starts to give a lease back once its minimum hold time is over.
    DelayRecall(Inode, LeaseMode),
    Grant(oneshot::Sender<LeaseGuard>, InUse),
    AnswerLock(oneshot::Sender<LockAnswer>, LockAnswer),
    AnswerQuota(oneshot::Sender<QuotaAnswer>, QuotaAnswer),
    /// Has the kernel fetch a file's attributes, under this lease.
    Refresh(Inode, InUse),
    /// Clears the kernel for a lease that is going down to this mode.
    ClearKernel(Inode, LeaseMode),
    /// Has the kernel drop the names of an inode that has no links.
    DropNames(Inode),
    Prune(Vec<Inode>),
}

#[derive(Default)]
pub(super) struct Effects {
    pub(super) notices: Vec<Notice>,
    pub(super) followups: Vec<Followup>,
    /// Whether an operation that waits may be able to go on.
    pub(super) wake_waiters: bool,
    /// Whether an urgent operation may be able to use a lease that it has not been granted.
    pub(super) wake_urgent: bool,
    /// Whether there are new changes for the flush timer.
    pub(super) wake_flusher: bool,
}

impl Effects {
    pub(super) fn send(&mut self, message: ToLeader) {
        self.notices.push(Notice::Send(message));
    }
}

//! Finds out when the kernel has taken in a reply.
//!
//! The kernel applies a reply's attributes only when the calling thread next runs, and does not say when that is. On
//! a busy machine, another mount could change the file first, and the old attributes would land on top of the new.
//! So a lease goes back only once each such thread has been seen to run.

use std::cell::Cell;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use casfs_protocol::Inode;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::caller::{self, Activity};
use crate::kernel_cache::Reply;
use crate::volume::Thread;

/// A thread that has not run after this long is no longer waited for.
const PATIENCE: Duration = Duration::from_millis(100);
/// A thread that trims pages may have to wait for a block from the nodes, and one that creates an inode must not be late.
const PATIENCE_FOR_TRIMS: Duration = Duration::from_secs(1);
/// The kernel takes less than this to deal with a reply.
const ENOUGH_RUN_TIME: Duration = Duration::from_micros(100);
const RUN_TIME_PER_ENTRY: Duration = Duration::from_micros(20);
/// The wait for a thread that cannot be seen in `/proc`.
const BLIND_WAIT: Duration = Duration::from_millis(3);
const POLL_PERIOD: Duration = Duration::from_micros(200);
/// Replies that are too old to matter are cleared out when there are this many.
const CLEAR_OUT_AT: usize = 256;

/// Whether it can be found out when the kernel has taken in the reply to the request that is being served.
pub(super) fn can_follow() -> bool {
    SERVING.try_with(|serving| caller::can_watch(serving.thread)).unwrap_or(false)
}

/// The request that a task serves.
pub(super) struct Serving {
    thread: Thread,
    request: u64,
    is_noted: Cell<bool>,
}

tokio::task_local!(static SERVING: Serving);

/// Runs `work` as the serving of a request.
pub(super) fn serve<F: Future>(thread: Thread, request: u64, work: F) -> impl Future<Output = F::Output> {
    SERVING.scope(Serving { thread, request, is_noted: false.into() }, work)
}

/// The inodes that a reply is about.
#[derive(Clone)]
enum Subject {
    One(Inode),
    Listing(Arc<[Inode]>),
}

impl Subject {
    fn inodes(&self) -> &[Inode] {
        match self {
            Self::One(inode) => std::slice::from_ref(inode),
            Self::Listing(inodes) => inodes,
        }
    }
}

#[derive(Clone)]
struct LastReply {
    request: u64,
    subject: Subject,
    kind: Reply,
    noted: Instant,
    is_sent: bool,
}

impl LastReply {
    fn is_pending(&self, inode: Inode, kind: Reply, now: Instant) -> bool {
        self.kind >= kind && self.subject.inodes().contains(&inode) && !self.is_overdue(now)
    }

    fn is_listing(&self) -> bool {
        matches!(self.subject, Subject::Listing(_))
    }

    fn is_overdue(&self, now: Instant) -> bool {
        now - self.noted > if self.kind == Reply::Plain { PATIENCE } else { PATIENCE_FOR_TRIMS }
    }
}

/// How far a thread has come with its reply.
#[derive(Debug, Clone, Copy)]
enum Progress {
    Unknown,
    /// It has set the attributes, and may be waiting for a page.
    Applied,
    Done,
}

/// Each thread's last reply, until it is known to be done with it.
#[derive(Default)]
pub(super) struct LastReplies(Mutex<HashMap<Thread, LastReply>>);

impl LastReplies {
    /// A thread that makes another request is done with the one before.
    pub(super) fn on_request(&self, thread: Thread) {
        if thread.is_visible() {
            self.0.lock().remove(&thread);
        }
    }

    pub(super) fn note(&self, inode: Inode, kind: Reply) {
        self.note_about(Subject::One(inode), kind);
    }

    pub(super) fn note_listing(&self, inodes: Vec<Inode>) {
        self.note_about(Subject::Listing(inodes.into()), Reply::Creates);
    }

    fn note_about(&self, subject: Subject, kind: Reply) {
        let _ = SERVING.try_with(|&Serving { thread, request, ref is_noted }| {
            is_noted.set(true);
            // Such a thread gets no attributes to keep.
            let kind = if kind == Reply::Creates && !caller::can_watch(thread) { Reply::Plain } else { kind };
            let (mut replies, now) = (self.0.lock(), Instant::now());
            // The kernel reads ahead in the name of a thread that does not wait for it.
            if replies.get(&thread).is_some_and(|last| last.kind > kind && !last.is_overdue(now)) {
                return;
            }
            let is_new = replies
                .insert(thread, LastReply { request, subject, kind, noted: now, is_sent: false })
                .is_none();
            if is_new && replies.len().is_multiple_of(CLEAR_OUT_AT) {
                replies.retain(|_, reply| !reply.is_overdue(now));
            }
        });
    }

    /// Takes back the note of the request that is being served.
    pub(super) fn withdraw(&self) {
        let _ = SERVING.try_with(|serving| {
            let mut replies = self.0.lock();
            if replies.get(&serving.thread).is_some_and(|reply| reply.request == serving.request) {
                replies.remove(&serving.thread);
            }
        });
    }

    /// The reply to the request that is being served has been sent.
    pub(super) fn on_sent(&self) {
        let _ = SERVING.try_with(|serving| {
            if serving.is_noted.get() {
                self.0
                    .lock()
                    .entry(serving.thread)
                    .and_modify(|reply| reply.is_sent |= reply.request == serving.request);
            }
        });
    }

    fn pending(&self, inode: Inode, kind: Reply) -> Vec<(Thread, LastReply)> {
        let (mut replies, now) = (self.0.lock(), Instant::now());
        replies.retain(|_, reply| !reply.is_overdue(now));
        let pending = replies.iter().filter(|(_, reply)| reply.is_pending(inode, kind, now));
        pending.map(|(&thread, reply)| (thread, reply.clone())).collect()
    }

    pub(super) fn has_pending(&self, inode: Inode, kind: Reply) -> bool {
        let now = Instant::now();
        self.0.lock().values().any(|reply| reply.is_pending(inode, kind, now))
    }

    pub(super) fn is_being_listed(&self, inode: Inode) -> bool {
        let now = Instant::now();
        self.0.lock().values().any(|reply| reply.is_listing() && reply.is_pending(inode, Reply::Plain, now))
    }

    /// It does not wait for the replies that are noted meanwhile.
    pub(super) async fn await_pending(&self, inode: Inode, kind: Reply) {
        let (mut run_times, mut last_seen, began) = (HashMap::new(), None, Instant::now());
        loop {
            let mut is_waiting = false;
            for (thread, reply) in
                self.pending(inode, kind).into_iter().filter(|(_, reply)| reply.noted <= began)
            {
                let progress = progress(thread, &reply, run_times.entry(reply.request).or_default());
                last_seen = Some((thread, reply.kind, reply.is_sent, progress));
                let mut replies = self.0.lock();
                let Some(last) = replies.get_mut(&thread).filter(|last| last.request == reply.request) else {
                    continue;
                };
                match progress {
                    Progress::Unknown => is_waiting = true,
                    Progress::Applied if last.kind >= Reply::Trims => {
                        last.kind = Reply::Trims;
                        is_waiting |= kind <= Reply::Trims;
                    }
                    Progress::Applied | Progress::Done => _ = replies.remove(&thread),
                }
            }
            if !is_waiting {
                if began.elapsed() > PATIENCE_FOR_TRIMS / 2 {
                    tracing::info!(
                        inode = inode.0,
                        ?kind,
                        ?last_seen,
                        "has waited long for the kernel to deal with a reply"
                    );
                }
                return;
            }
            sleep(POLL_PERIOD).await;
        }
    }
}

/// `runnable_since` is the thread's run time when it was first seen to be runnable.
fn progress(thread: Thread, reply: &LastReply, runnable_since: &mut Option<Duration>) -> Progress {
    if !reply.is_sent {
        return Progress::Unknown;
    }
    let for_entries = RUN_TIME_PER_ENTRY * (reply.subject.inodes().len() as u32 - 1);
    let enough = ENOUGH_RUN_TIME + for_entries;
    let blind_guess = || reply.noted.elapsed() > BLIND_WAIT + for_entries;
    // Sending the reply has woken the thread. If it sleeps, it has run since.
    let is_done = match caller::activity(thread) {
        // It may be between two entries.
        Some(Activity::Blocked | Activity::Uninterruptible) if reply.is_listing() => false,
        Some(Activity::Uninterruptible) => reply.kind != Reply::Creates,
        Some(Activity::Idle) => true,
        Some(Activity::Blocked) => {
            *runnable_since = None;
            return Progress::Applied;
        }
        Some(Activity::Runnable) => caller::run_time(thread)
            .map_or_else(blind_guess, |now| now > *runnable_since.get_or_insert(now) + enough),
        None => thread.is_visible() || blind_guess(),
    };
    if is_done { Progress::Done } else { Progress::Unknown }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_request_withdraws_only_its_own_reply() {
        let (replies, shared_id, inode) = (LastReplies::default(), Thread(0), Inode(7));
        serve(shared_id, 1, async { replies.note(inode, Reply::Plain) }).await;
        serve(shared_id, 2, async { replies.withdraw() }).await;
        assert!(replies.has_pending(inode, Reply::Plain));
        serve(shared_id, 1, async { replies.withdraw() }).await;
        assert!(!replies.has_pending(inode, Reply::Plain));
    }
}

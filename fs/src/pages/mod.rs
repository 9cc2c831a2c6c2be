//! The kernel's page cache. It has pages of a file only while the mount has the file's lease.
//!
//! The kernel drops pages in order, and waits at each page that is being read. If that read waits for the lease
//! which is on its way back, neither would ever end. But such a read also shows that its pages are empty. So an
//! eviction starts another pass around them, and leaves the blocked one to finish whenever it can.
//!
//! The record outlasts a session, as the kernel's pages do.

mod ledger;

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use casfs_protocol::Inode;
use futures::stream::{FuturesUnordered, StreamExt};
use tokio::sync::Notify;

use self::ledger::{Ledger, Serial};
pub(crate) use self::ledger::{Reason, WriteBack};
use crate::lock_order::{self, Ranked};
use crate::session::Host;

pub(crate) const WHOLE_FILE: Range<u64> = 0..u64::MAX;
/// After this many passes, an eviction collects reads for a moment before it starts another.
const PROMPT_PASSES: usize = 4;
const PASS_PAUSE: Duration = Duration::from_millis(1);

#[derive(Default)]
struct Ledgers {
    files: HashMap<Inode, Ledger>,
    last: Serial,
}

#[derive(Default)]
pub(crate) struct Pages {
    ledgers: Ranked<Ledgers, { lock_order::PAGES }>,
    /// Told when an eviction has less to drop, or has ended.
    changed: Notify,
}

/// A read of pages, from when it is known until it has its lease or fails.
pub(crate) struct WaitingRead<'a> {
    pages: &'a Pages,
    inode: Inode,
    range: Range<u64>,
}

impl WaitingRead<'_> {
    /// To be called under the lease. The pages count as present from now on.
    pub(crate) fn admit(self) {
        let (pages, inode, range) = (self.pages, self.inode, self.range.clone());
        std::mem::forget(self);
        pages.change(inode, |ledger| {
            ledger.end_wait(&range);
            ledger.add(range);
        });
    }
}

impl Drop for WaitingRead<'_> {
    fn drop(&mut self) {
        self.pages.change(self.inode, |ledger| ledger.end_wait(&self.range));
    }
}

/// A write-back, from its arrival until it has been made.
pub(crate) struct ArrivedWriteBack<'a>(&'a Pages, Inode, Serial);

impl Drop for ArrivedWriteBack<'_> {
    fn drop(&mut self) {
        self.0.change(self.1, |ledger| ledger.write_backs.remove(&self.2));
    }
}

impl Pages {
    fn next_serial(&self) -> Serial {
        let last = &mut self.ledgers.lock().last;
        last.0 += 1;
        *last
    }

    pub(crate) fn begin_write_back(&self, inode: Inode) -> ArrivedWriteBack<'_> {
        let serial = self.next_serial();
        self.change(inode, |ledger| ledger.write_backs.insert(serial));
        ArrivedWriteBack(self, inode, serial)
    }

    fn look<T: Default>(&self, inode: Inode, look: impl FnOnce(&Ledger) -> T) -> T {
        self.ledgers.lock().files.get(&inode).map(look).unwrap_or_default()
    }

    fn change<T>(&self, inode: Inode, change: impl FnOnce(&mut Ledger) -> T) -> T {
        let files = &mut self.ledgers.lock().files;
        let ledger = files.entry(inode).or_default();
        let (was_evicting, result) = (ledger.has_evictions(), change(ledger));
        if ledger.is_empty() {
            files.remove(&inode);
        }
        if was_evicting {
            self.changed.notify_waiters();
        }
        result
    }

    pub(crate) fn has_any(&self, inode: Inode) -> bool {
        self.look(inode, Ledger::has_pages)
    }

    /// The files that the kernel may have pages of.
    pub(crate) fn inodes(&self) -> Vec<Inode> {
        self.ledgers.lock().files.keys().copied().collect()
    }

    pub(crate) fn begin_read(&self, inode: Inode, range: Range<u64>) -> WaitingRead<'_> {
        self.change(inode, |ledger| ledger.begin_read(range.clone()));
        WaitingRead { pages: self, inode, range }
    }

    /// To be called once an admitted read has kept this mount's writes out.
    pub(crate) fn begin_load(&self, inode: Inode, range: Range<u64>) {
        self.change(inode, |ledger| ledger.begin_load(range));
    }

    /// The kernel has filled these pages itself, with what a program wrote.
    pub(crate) fn add(&self, inode: Inode, bytes: &Range<u64>) {
        self.change(inode, |ledger| ledger.add(whole_pages(bytes)));
    }

    /// The kernel has dropped the inode, and its pages with it.
    pub(crate) fn forget(&self, inode: Inode) {
        self.ledgers.lock().files.remove(&inode);
        self.changed.notify_waiters();
    }

    pub(crate) fn judge_write_back(&self, inode: Inode, range: Range<u64>) -> WriteBack {
        self.change(inode, |ledger| ledger.judge_write_back(range))
    }

    /// Waits until the kernel has no pages of the file from a lease that was lost.
    pub(crate) async fn await_loss(&self, inode: Inode) {
        self.wait_while(inode, Ledger::has_lost_pages).await;
    }

    pub(crate) async fn await_overwritten(&self, inode: Inode) {
        self.wait_while(inode, Ledger::has_overwritten_pages).await;
    }

    pub(crate) async fn await_evictions(&self, inode: Inode) {
        self.wait_while(inode, Ledger::is_evicting).await;
    }

    async fn wait_while(&self, inode: Inode, holds: impl Fn(&Ledger) -> bool) {
        loop {
            let changed = self.changed.notified();
            if !self.look(inode, &holds) {
                return;
            }
            changed.await;
        }
    }
}

fn whole_pages(bytes: &Range<u64>) -> Range<u64> {
    let page_bytes = rustix::param::page_size() as u64;
    bytes.start - bytes.start % page_bytes..bytes.end.checked_next_multiple_of(page_bytes).unwrap_or(u64::MAX)
}

impl Host {
    /// Starts to drop the file's pages that have any of `bytes`. They go whether or not the result is awaited.
    pub(crate) fn evict_pages(
        self: &Arc<Self>,
        inode: Inode,
        bytes: &Range<u64>,
        reason: Reason,
    ) -> impl Future<Output = ()> + use<> {
        let spares_bytes = matches!(reason, Reason::Overwritten(_));
        let started = {
            let Ledgers { files, last } = &mut *self.pages.ledgers.lock();
            last.0 += 1;
            let ledger = files.get_mut(&inode).filter(|_| !bytes.is_empty());
            ledger.is_some_and(|ledger| ledger.evict(*last, &whole_pages(bytes), reason)).then_some(*last)
        };
        // There is no runtime while the last `Volume` is dropped at exit.
        let task = started.zip(tokio::runtime::Handle::try_current().ok());
        let task =
            task.map(|(id, runtime)| runtime.spawn(self.clone().run_eviction(inode, id, spares_bytes)));
        async {
            if let Some(task) = task {
                let _ = task.await;
            }
        }
    }

    async fn run_eviction(self: Arc<Self>, inode: Inode, id: Serial, spares_bytes: bool) {
        let Some(kernel) = self.kernel.get() else { return };
        let (mut passes, mut last_pass) = (FuturesUnordered::new(), Vec::new());
        loop {
            let changed = self.pages.changed.notified();
            let remaining = self.pages.look(inode, |ledger| ledger.remaining(id));
            if remaining.is_empty() {
                break;
            }
            if remaining != last_pass {
                passes.push(kernel.drop_pages(inode, remaining.clone()));
                last_pass = remaining;
            }
            let pause = (passes.len() > PROMPT_PASSES).then_some(PASS_PAUSE);
            let may_be_blocked = async {
                changed.await;
                futures::future::OptionFuture::from(pause.map(tokio::time::sleep)).await
            };
            // Each pass covers all that remains, so any one will do.
            tokio::select! { biased; _ = passes.next() => break, _ = may_be_blocked => {} }
        }
        if spares_bytes {
            // An older kernel drops a page whose write-back is under way, and that still has to leave those bytes out.
            let now = self.pages.next_serial();
            self.pages
                .wait_while(inode, |ledger| ledger.write_backs.first().is_some_and(|&first| first < now))
                .await;
        }
        self.pages.change(inode, |ledger| ledger.end_eviction(id));
    }
}

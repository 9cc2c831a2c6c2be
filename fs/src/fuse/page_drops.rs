//! Has the agent drop the pages of many files with one order, since each order wakes two threads.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;

use super::agent::{Agent, Order};

const FILES_PER_ORDER: usize = 64;
/// An order stops at a file whose pages are being read. After this long, each file gets an order of its own.
const BLOCKED_AFTER: Duration = Duration::from_millis(4);

type Ranges = Vec<Range<u64>>;

/// An order that has not been sent yet.
struct Batch {
    files: Vec<(u64, Ranges)>,
    /// Dropped when the order has been carried out.
    done: watch::Sender<()>,
}

pub(super) struct PageDrops {
    agent: Agent,
    batches: Arc<Mutex<Vec<Batch>>>,
}

impl PageDrops {
    pub(super) fn new(agent: Agent) -> Self {
        Self { agent, batches: Arc::default() }
    }

    pub(super) async fn drop_pages(&self, node: u64, ranges: Ranges) {
        let mut done = self.enqueue(node, ranges.clone());
        let alone = async {
            tokio::time::sleep(BLOCKED_AFTER).await;
            self.agent.call(Order::DropPages(vec![(node, ranges)])).await;
        };
        tokio::select! { biased; _ = done.changed() => {} () = alone => {} }
    }

    fn enqueue(&self, node: u64, ranges: Ranges) -> watch::Receiver<()> {
        let mut batches = self.batches.lock();
        if let Some(open) = batches.last_mut().filter(|batch| batch.files.len() < FILES_PER_ORDER) {
            open.files.push((node, ranges));
            return open.done.subscribe();
        }
        let (done, is_done) = watch::channel(());
        batches.push(Batch { files: vec![(node, ranges)], done });
        tokio::spawn(send_one(self.agent.clone(), self.batches.clone()));
        is_done
    }
}

/// It runs once for each batch, after the tasks that were ready have added their files.
async fn send_one(agent: Agent, batches: Arc<Mutex<Vec<Batch>>>) {
    tokio::task::yield_now().await;
    let batch = batches.lock().pop();
    if let Some(Batch { files, done }) = batch {
        agent.call(Order::DropPages(files)).await;
        drop(done);
    }
}

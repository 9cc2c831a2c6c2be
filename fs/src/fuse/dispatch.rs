//! Runs a request's call, and sends its reply.
//!
//! A call starts on the thread that read the request, and most finish there, from the cache. One that
//! has to wait moves to the runtime, where a signal or the mount's timeout can end it.

use std::sync::Arc;
use std::task::{Context, Waker};

use fuser::Errno;

use super::trace::{Call, Summary};
use super::{Adapter, Filesystem, convert, replies};
use crate::Error;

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
replies!(ReplyAttr ReplyCreate ReplyData ReplyDirectory ReplyDirectoryPlus ReplyEmpty ReplyEntry ReplyIoctl ReplyLock ReplyLseek ReplyOpen ReplyStatfs ReplyStatx ReplyWrite ReplyXattr);

impl Filesystem {
    /// Runs `work`, and hands its result to `finish`, or its error to the kernel.
    pub(super) fn run<R: Reply, T: Summary, F: Future<Output = Result<T, Error>> + Send + 'static>(
        &self,
        call: Call,
        reply: R,
        work: impl FnOnce(Arc<Adapter>) -> F,
        finish: impl FnOnce(&Adapter, R, T) + Send + 'static,
    ) {
        let (thread, work) = (call.thread, work(self.0.clone()));
        self.run_unbounded(call, reply, async move |fs| fs.bounded(thread, work).await, finish);
    }

    /// The same, for work that ends its own waits.
    pub(super) fn run_unbounded<
        R: Reply,
        T: Summary,
        F: Future<Output = Result<T, Error>> + Send + 'static,
    >(
        &self,
        call: Call,
        reply: R,
        work: impl FnOnce(Arc<Adapter>) -> F,
        finish: impl FnOnce(&Adapter, R, T) + Send + 'static,
    ) {
        let (adapter, work) = (self.0.clone(), work(self.0.clone()));
        adapter.replies.on_request(call.thread);
        adapter.syncs.on_request(call.thread, call.request);
        let mut whole = Box::pin(replies::serve(call.thread, call.request, async move {
            let result = work.await;
            call.log(&result);
            match result {
                Ok(value) => finish(&adapter, reply, value),
                Err(error) => reply.fail(convert::errno(error)),
            }
            adapter.replies.on_sent();
        }));
        let _context = self.0.runtime.enter();
        if whole.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending() {
            self.0.runtime.spawn(whole);
        } else {
            self.0.await_request();
        }
    }
}

//! CCOAS, the paper's Figure 3: an (N, N−f) code, quorums of N−f, and no gossip.
//!
//! Its clients are CAS's, with that code and those quorums. Since k is a whole quorum, the reader
//! needs an element from every server that it counts, so a server that lacks one does not
//! acknowledge: it registers the reader, and answers when the element arrives.

use std::collections::BTreeMap;

use super::{Register, Reply, Request, ServeResult, Served, Tag, UnknownRequest};
use crate::BlockId;

/// Beyond this, a reader is not registered, and asks again.
const MAX_WAITING_READERS: usize = 65_536;

pub(super) fn serve<E: Clone>(register: &mut Register<E>, request: Request<E>) -> ServeResult<E> {
    let element_or_wait = |register: &Register<E>, tag| match register.offer(tag) {
        Reply::Missing => Reply::Waiting,
        element => element,
    };
    Ok(match request {
        Request::Query => Served::unchanged(register.tags()),
        Request::PreWrite { tag, element } => Served::ack(register.store(tag, element)),
        Request::Finalize { tag } => Served::ack(register.finalize(tag)),
        Request::FinalizeRead { tag } => {
            let changed = register.finalize(tag);
            Served { reply: element_or_wait(register, tag), changed, gossip: None }
        }
        Request::Fetch { tag, .. } => Served::unchanged(element_or_wait(register, tag)),
        _ => return Err(UnknownRequest),
    })
}

/// The paper's sets of registered readers. They are not stored: after a restart, readers ask again.
#[derive(Debug)]
pub struct WaitingReaders<R> {
    readers: BTreeMap<(BlockId, Tag), Vec<R>>,
    count: usize,
}

impl<R> Default for WaitingReaders<R> {
    fn default() -> Self {
        Self { readers: BTreeMap::new(), count: 0 }
    }
}

impl<R> WaitingReaders<R> {
    /// Returns whether there was room.
    pub fn register(&mut self, block: BlockId, tag: Tag, reader: R) -> bool {
        let has_room = self.count < MAX_WAITING_READERS;
        if has_room {
            self.readers.entry((block, tag)).or_default().push(reader);
            self.count += 1;
        }
        has_room
    }

    /// Takes out the readers that are `done` with waiting for one element: all, when it has arrived.
    pub fn take(&mut self, block: BlockId, tag: Tag, done: impl Fn(&R) -> bool) -> Vec<R> {
        let (taken, kept): (Vec<_>, Vec<_>) =
            self.readers.remove(&(block, tag)).into_iter().flatten().partition(done);
        if !kept.is_empty() {
            self.readers.insert((block, tag), kept);
        }
        self.count -= taken.len();
        taken
    }
}

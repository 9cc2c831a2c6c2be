//! Lets one round serve the `fsync` calls of many threads.
//!
//! The kernel sends the syncs of a file one at a time, and each thread's next write slips in before the next sync. A
//! request does not say when its call began, so each sync would have to wait for that write too, in a round of its own.
//! But `/proc` shows which threads are in such a call already. They need nothing that is written later, so a sync that
//! begins now does their work too, and their own requests are answered at once.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use casfs_protocol::Inode;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::caller::{self, FileId, Syncing};
use crate::Durability;
use crate::volume::Thread;

const MAX_WRITERS: usize = 256;
/// A thread that has not synced this long after its write is forgotten.
const MEMORY: Duration = Duration::from_secs(1);
/// A look at a thread can block until this very sync has been answered. So it runs apart, and is given up after this long.
const LOOK_TIMEOUT: Duration = Duration::from_millis(5);
const MAX_LOOKS: usize = 4;

/// A thread with its last request. What is seen of it counts only until its next.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Candidate {
    thread: Thread,
    request: u64,
}

struct Writer {
    request: u64,
    inode: Inode,
    wrote_at: Instant,
    /// What another thread's sync has made durable for the call that this one is in.
    served: Option<Served>,
}

#[derive(Clone, Copy)]
struct Served {
    durability: Durability,
    write_backs: u64,
}

#[derive(Default)]
struct State {
    /// The threads that have written, and have not synced since.
    writers: HashMap<Thread, Writer>,
    /// Counts the pages that the kernel has written back. It does that within a sync, for stores from before the call.
    write_backs: u64,
}

pub(super) struct GroupSync {
    state: Mutex<State>,
    looks: Arc<Semaphore>,
}

impl Default for GroupSync {
    fn default() -> Self {
        Self { state: Mutex::default(), looks: Semaphore::new(MAX_LOOKS).into() }
    }
}

/// The threads that were waiting to sync a file before another's sync of it began.
pub(super) struct Group {
    members: Vec<Candidate>,
    write_backs: u64,
}

impl GroupSync {
    /// A thread that makes a request is no longer in the call that it was seen in.
    pub(super) fn on_request(&self, thread: Thread, request: u64) {
        if let Some(writer) = self.state.lock().writers.get_mut(&thread) {
            (writer.request, writer.served) = (request, None);
        }
    }

    pub(super) fn on_write(&self, thread: Thread, request: u64, inode: Inode) {
        let (writers, now) = (&mut self.state.lock().writers, Instant::now());
        if writers.len() >= MAX_WRITERS {
            writers.retain(|_, writer| now - writer.wrote_at < MEMORY);
        }
        if thread.is_visible() && (writers.len() < MAX_WRITERS || writers.contains_key(&thread)) {
            writers.insert(thread, Writer { request, inode, wrote_at: now, served: None });
        }
    }

    /// To be called once a write-back has been made, and before it is answered.
    pub(super) fn on_written_back(&self) {
        self.state.lock().write_backs += 1;
    }

    /// A thread's sync has arrived. Returns whether another has done its work. This comes before [`Self::on_request`].
    pub(super) fn is_served(&self, thread: Thread, inode: Inode, needed: Durability) -> bool {
        let mut state = self.state.lock();
        let writer = state.writers.remove(&thread);
        let writer = writer.filter(|writer| writer.inode == inode && writer.wrote_at.elapsed() < MEMORY);
        writer.and_then(|writer| writer.served).is_some_and(|Served { durability, write_backs }| {
            durability >= needed && write_backs == state.write_backs
        })
    }

    /// To be called before the sync that `leader` has asked for begins.
    pub(super) async fn gather(&self, leader: Thread, inode: Inode) -> Group {
        self.gather_with(inode, move || caller::file_being_synced(leader), caller::syncing).await
    }

    async fn gather_with(
        &self,
        inode: Inode,
        own_file: impl FnOnce() -> Option<FileId> + Send + 'static,
        look_at: impl Fn(Thread) -> Syncing + Send + 'static,
    ) -> Group {
        let (candidates, write_backs) = self.candidates(inode);
        let mut group = Group { members: Vec::new(), write_backs };
        if candidates.is_empty() {
            return group;
        }
        let Ok(turn) = self.looks.clone().try_acquire_owned() else { return group };
        let look = tokio::task::spawn_blocking(move || {
            let seen = Vec::from_iter(candidates.into_iter().map(|one| (one, look_at(one.thread))));
            let is_any_waiting = seen.iter().any(|(_, seen)| matches!(seen, Syncing::File(_)));
            (seen, is_any_waiting.then(own_file).flatten(), turn)
        });
        let Ok(Ok((seen, own_file, _))) = tokio::time::timeout(LOOK_TIMEOUT, look).await else {
            return group;
        };
        for (candidate, seen) in seen {
            match seen {
                Syncing::File(file) if Some(file) == own_file => group.members.push(candidate),
                Syncing::File(_) | Syncing::Running => {}
                Syncing::No => _ = self.state.lock().writers.remove(&candidate.thread),
            }
        }
        group
    }

    /// The writers of `inode` that no sync has served, and the count of write-backs.
    fn candidates(&self, inode: Inode) -> (Vec<Candidate>, u64) {
        let State { writers, write_backs } = &mut *self.state.lock();
        writers.retain(|_, writer| writer.wrote_at.elapsed() < MEMORY);
        let unserved = writers.iter().filter(|(_, writer)| writer.inode == inode && writer.served.is_none());
        (
            unserved.map(|(&thread, writer)| Candidate { thread, request: writer.request }).collect(),
            *write_backs,
        )
    }

    /// The sync that has gathered `group` has succeeded.
    pub(super) fn on_synced(&self, Group { members, write_backs }: Group, durability: Durability) {
        let writers = &mut self.state.lock().writers;
        for Candidate { thread, request } in members {
            if let Some(writer) = writers.get_mut(&thread).filter(|writer| writer.request == request) {
                writer.served = Some(Served { durability, write_backs });
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const INODE: Inode = Inode(7);
    const FILE: FileId = FileId { mount: 1, number: 7 };
    const WAITING: Syncing = Syncing::File(FILE);
    const THREAD: Thread = Thread(10);

    /// A thread writes, and is seen so while another's sync begins. `meanwhile` runs before that sync ends.
    async fn after_a_sync(seen: Syncing, durability: Durability, meanwhile: fn(&GroupSync)) -> GroupSync {
        let syncs = GroupSync::default();
        syncs.on_write(THREAD, 1, INODE);
        let group = syncs.gather_with(INODE, || Some(FILE), move |_| seen).await;
        meanwhile(&syncs);
        syncs.on_synced(group, durability);
        syncs
    }

    // The paused clock stands still during a look, so none of these is given up.
    #[tokio::test(start_paused = true)]
    async fn a_sync_serves_the_one_call_that_was_waiting_for_the_same_file() {
        let syncs = after_a_sync(WAITING, Durability::All, |_| ()).await;
        assert!(syncs.is_served(THREAD, INODE, Durability::Data));
        assert!(!syncs.is_served(THREAD, INODE, Durability::Data), "its next call began later");
        let others = [FileId { mount: 2, ..FILE }, FileId { number: 8, ..FILE }].map(Syncing::File);
        for seen in others.into_iter().chain([Syncing::Running, Syncing::No]) {
            let syncs = after_a_sync(seen, Durability::All, |_| ()).await;
            assert!(!syncs.is_served(THREAD, INODE, Durability::Data), "{seen:?}");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_call_that_needs_more_than_was_synced_is_not_served() {
        for (synced, inode) in [(Durability::Data, INODE), (Durability::All, Inode(8))] {
            assert!(!after_a_sync(WAITING, synced, |_| ()).await.is_served(THREAD, inode, Durability::All));
        }
        let events: [fn(&GroupSync); 4] = [
            GroupSync::on_written_back,
            |syncs| syncs.on_write(THREAD, 2, INODE),
            |syncs| syncs.on_request(THREAD, 2),
            |syncs| _ = syncs.is_served(THREAD, INODE, Durability::All),
        ];
        for event in events {
            let during = after_a_sync(WAITING, Durability::All, event).await;
            let after = after_a_sync(WAITING, Durability::All, |_| ()).await;
            event(&after);
            assert!([during, after].iter().all(|syncs| !syncs.is_served(THREAD, INODE, Durability::All)));
        }
    }

    #[tokio::test]
    async fn a_look_that_blocks_holds_up_no_sync() {
        let (syncs, gate) = (GroupSync::default(), Arc::new(parking_lot::RwLock::new(())));
        std::mem::forget(gate.write());
        for _ in 0..2 * MAX_LOOKS {
            syncs.on_write(THREAD, 1, INODE);
            let gate = gate.clone();
            let blocked = move |_| gate.try_read_for(MEMORY).map_or(WAITING, |_| Syncing::No);
            assert!(syncs.gather_with(INODE, || Some(FILE), blocked).await.members.is_empty());
        }
    }
}

//! Lets one round serve the `fsync` calls of many threads.
//!
//! The kernel sends the syncs of a file one at a time, and each thread's next write slips in before the next sync. A
//! request does not say when its call began, so each sync would have to wait for that write too, in a round of its own.
//! But `/proc` shows which threads are in such a call already. They need nothing that is written later, so a sync that
//! begins now does their work too, and their own requests are answered at once.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use casfs_protocol::Inode;
use parking_lot::Mutex;

use super::caller::{self, FileId, Syncing};
use crate::Durability;
use crate::volume::Thread;

const MAX_WRITERS: usize = 256;
/// A thread that has not synced this long after its write is forgotten.
const MEMORY: Duration = Duration::from_secs(1);

/// Names one write of one thread, so that what was seen of the thread is not taken for true after its next call.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Write {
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

#[derive(Default)]
pub(super) struct GroupSync(Mutex<State>);

/// The threads that were waiting to sync a file before another's sync of it began.
pub(super) struct Group {
    members: Vec<Write>,
    write_backs: u64,
}

impl GroupSync {
    pub(super) fn on_write(&self, thread: Thread, request: u64, inode: Inode) {
        let (writers, now) = (&mut self.0.lock().writers, Instant::now());
        if writers.len() >= MAX_WRITERS {
            writers.retain(|_, writer| now - writer.wrote_at < MEMORY);
        }
        if thread.is_visible() && (writers.len() < MAX_WRITERS || writers.contains_key(&thread)) {
            writers.insert(thread, Writer { request, inode, wrote_at: now, served: None });
        }
    }

    /// To be called once a write-back has been made, and before it is answered.
    pub(super) fn on_written_back(&self) {
        self.0.lock().write_backs += 1;
    }

    /// A thread's sync has arrived. Returns whether another has done its work.
    pub(super) fn is_served(&self, thread: Thread, inode: Inode, needed: Durability) -> bool {
        let mut state = self.0.lock();
        let writer = state.writers.remove(&thread);
        let writer = writer.filter(|writer| writer.inode == inode && writer.wrote_at.elapsed() < MEMORY);
        writer.and_then(|writer| writer.served).is_some_and(|Served { durability, write_backs }| {
            durability >= needed && write_backs == state.write_backs
        })
    }

    /// To be called before the sync that `leader` has asked for begins.
    pub(super) fn gather(&self, leader: Thread, inode: Inode) -> Group {
        self.gather_with(inode, || caller::file_being_synced(leader), caller::syncing)
    }

    fn gather_with(
        &self,
        inode: Inode,
        file: impl FnOnce() -> Option<FileId>,
        look_at: impl Fn(Thread) -> Syncing,
    ) -> Group {
        let (candidates, write_backs) = {
            let mut state = self.0.lock();
            state.writers.retain(|_, writer| writer.wrote_at.elapsed() < MEMORY);
            let unserved =
                state.writers.iter().filter(|(_, writer)| writer.inode == inode && writer.served.is_none());
            let writes = unserved.map(|(&thread, writer)| Write { thread, request: writer.request });
            (writes.collect::<Vec<_>>(), state.write_backs)
        };
        let mut waiting = Vec::new();
        for write in candidates {
            match look_at(write.thread) {
                Syncing::File(file) => waiting.push((write, file)),
                Syncing::Running => {}
                Syncing::No => _ = self.0.lock().writers.remove(&write.thread),
            }
        }
        let file = if waiting.is_empty() { None } else { file() };
        let members = waiting.into_iter().filter(|(_, other)| Some(*other) == file).map(|(write, _)| write);
        Group { members: members.collect(), write_backs }
    }

    /// The sync that has gathered `group` has succeeded.
    pub(super) fn on_synced(&self, Group { members, write_backs }: Group, durability: Durability) {
        let writers = &mut self.0.lock().writers;
        for Write { thread, request } in members {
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
    const THREAD: Thread = Thread(10);

    /// A thread writes, and is seen so while another's sync begins. `meanwhile` runs before that sync ends.
    fn after_a_sync(seen: Syncing, durability: Durability, meanwhile: impl Fn(&GroupSync)) -> GroupSync {
        let syncs = GroupSync::default();
        syncs.on_write(THREAD, 1, INODE);
        let group = syncs.gather_with(INODE, || Some(FILE), |_| seen);
        meanwhile(&syncs);
        syncs.on_synced(group, durability);
        syncs
    }

    #[test]
    fn a_sync_serves_the_one_call_that_was_waiting_for_the_same_file() {
        let syncs = after_a_sync(Syncing::File(FILE), Durability::All, |_| ());
        assert!(syncs.is_served(THREAD, INODE, Durability::Data));
        assert!(!syncs.is_served(THREAD, INODE, Durability::Data), "its next call began later");
        let others = [FileId { mount: 2, ..FILE }, FileId { number: 8, ..FILE }].map(Syncing::File);
        for seen in others.into_iter().chain([Syncing::Running, Syncing::No]) {
            let syncs = after_a_sync(seen, Durability::All, |_| ());
            assert!(!syncs.is_served(THREAD, INODE, Durability::Data), "{seen:?}");
        }
    }

    #[test]
    fn a_call_that_needs_more_than_was_synced_is_not_served() {
        let waiting = Syncing::File(FILE);
        assert!(!after_a_sync(waiting, Durability::Data, |_| ()).is_served(THREAD, INODE, Durability::All));
        assert!(!after_a_sync(waiting, Durability::All, |_| ()).is_served(THREAD, Inode(8), Durability::All));
        let events: [fn(&GroupSync); 3] = [
            GroupSync::on_written_back,
            |syncs| syncs.on_write(THREAD, 2, INODE),
            |syncs| _ = syncs.is_served(THREAD, INODE, Durability::All),
        ];
        for event in events {
            let (before, after) = (
                after_a_sync(waiting, Durability::All, event),
                after_a_sync(waiting, Durability::All, |_| ()),
            );
            event(&after);
            assert!([before, after].iter().all(|syncs| !syncs.is_served(THREAD, INODE, Durability::All)));
        }
    }
}

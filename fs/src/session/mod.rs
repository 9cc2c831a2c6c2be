//! One registration with the cluster, and all that depends on it: leases, caches, unsent changes and
//! locks. When the mount is expelled, the whole session is dropped and another takes its place.
//!
//! All of it is under one lock, which is never held across a wait. An operation takes effect in a
//! single step under that lock, so it can be cancelled at any of its waits.

mod blocks;
mod cache;
mod caller;
mod clean;
mod commit;
mod directory;
mod dirty;
mod dirtying;
mod journal;
mod leases;
mod lending;
mod link;
mod locks;
mod neighbours;
mod objects;
mod space;
mod turns;
mod txn;
mod write_behind;

use std::collections::BTreeSet;
use std::sync::{Arc, OnceLock};

use casfs_net::{Clock, Registers, Transport};
use casfs_protocol::session::ToLeader;
use casfs_protocol::{ClientId, Moment, NodeId, RequestId};
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc};
use tokio_util::sync::CancellationToken;

pub(crate) use self::blocks::{Access, Intent, LoadError, Piece};
use self::cache::Cache;
pub(crate) use self::caller::survey;
use self::clean::CleanBlocks;
use self::dirty::DirtyBlocks;
pub(crate) use self::dirtying::Origin;
use self::journal::Journal;
pub(crate) use self::journal::{Goal, Seq};
use self::leases::Leases;
pub(crate) use self::leases::Ticket;
pub(crate) use self::link::keep_registered;
use self::locks::Locks;
use self::objects::Objects;
use self::space::Allowance;
use self::turns::Streams;
pub(crate) use self::txn::{Stop, Txn};
use crate::meters::Meters;
use crate::uses::Uses;
use crate::{Error, KernelCache, VolumeOptions};

/// What all sessions of one mount share.
pub(crate) struct Host {
    pub(crate) transport: Arc<dyn Transport>,
    pub(crate) clock: Arc<dyn Clock>,
    pub(crate) options: VolumeOptions,
    /// Locked after a session's state, never before.
    pub(crate) uses: Mutex<Uses>,
    pub(crate) kernel: OnceLock<Box<dyn KernelCache>>,
    pub(crate) meters: Meters,
}

pub(crate) struct Session {
    pub(crate) host: Arc<Host>,
    client: ClientId,
    pub(crate) block_bytes: u64,
    registers: Registers,
    state: Mutex<State>,
    /// Told of renewals, commits, finished writes and the end.
    changed: Notify,
    /// Wakes the write-behind timer.
    has_work: Notify,
    ended: CancellationToken,
}

struct State {
    valid_until: Moment,
    allowance: Allowance,
    line: Line,
    /// No operation starts any more; and then, all is synced and the leader is being told.
    closing: bool,
    leaving: bool,
    cache: Cache,
    leases: Leases,
    journal: Journal,
    dirty: DirtyBlocks,
    clean: CleanBlocks,
    locks: Locks,
    streams: Streams,
    /// All that somebody waits for.
    urged: Goal,
    /// Rises with each write, commit and operation that a recall may be waiting for.
    progress: u64,
    cache_was_used: bool,
    /// How many small files may be fetched before anybody asks for them.
    spec_credit: usize,
    inodes_created: u64,
    objects: Objects,
}

/// The way to the leader, while there is one.
#[derive(Default)]
struct Line {
    outbox: Option<mpsc::Sender<ToLeader>>,
    last_request: RequestId,
}

impl Line {
    /// Nothing is lost by a message that cannot go: the next stream starts from the state, not from
    /// what was said. An outbox that overflows ends its stream.
    fn send(&mut self, message: ToLeader) {
        self.outbox.take_if(|outbox| outbox.try_send(message).is_err());
    }

    fn new_request(&mut self) -> RequestId {
        self.last_request = self.last_request.next();
        self.last_request
    }
}

impl Session {
    fn start(host: Arc<Host>, client: ClientId, registers: Registers) -> Arc<Self> {
        let block_bytes = registers.map().layout.block_bytes();
        let state = State {
            valid_until: Moment::default(),
            allowance: Allowance::default(),
            line: Line::default(),
            closing: false,
            leaving: false,
            cache: Cache::default(),
            leases: Leases::default(),
            journal: Journal::default(),
            dirty: DirtyBlocks::default(),
            clean: CleanBlocks::new(host.options.cache_bytes, block_bytes),
            locks: Locks::default(),
            streams: Streams::default(),
            urged: Goal::default(),
            progress: 0,
            cache_was_used: false,
            spec_credit: 0,
            inodes_created: 0,
            objects: Objects::default(),
        };
        let (changed, has_work, ended) = Default::default();
        let session = Arc::new(Self {
            host,
            client,
            block_bytes,
            registers,
            state: Mutex::new(state),
            changed,
            has_work,
            ended,
        });
        session.spawn(session.clone().write_behind_timer());
        session
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.ended.is_cancelled()
    }

    /// There is at least one.
    pub(crate) fn members(&self) -> Vec<NodeId> {
        self.registers.map().members.keys().copied().collect()
    }

    /// The unsent bytes, and whether the leases hold.
    pub(crate) fn gauges(&self) -> (u64, bool) {
        let state = self.state.lock();
        (state.dirty.bytes(), self.host.clock.now() < state.valid_until)
    }

    /// Runs background work for as long as the session lasts.
    fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.ended.clone().run_until_cancelled_owned(work));
    }

    /// Waits until `ready` gives something.
    async fn until<T>(&self, mut ready: impl FnMut(&mut State) -> Option<T>) -> Result<T, Error> {
        loop {
            let changed = self.changed.notified();
            {
                let mut state = self.state.lock();
                if self.has_ended() {
                    return Err(Error::Expelled);
                }
                if let Some(value) = ready(&mut state) {
                    return Ok(value);
                }
            }
            changed.await;
        }
    }

    /// Finishes the writes, and has the leader forget this client.
    pub(crate) async fn leave(self: &Arc<Self>) -> Result<(), Error> {
        self.state.lock().closing = true;
        self.sync_all().await?;
        self.registers.drain().await;
        {
            let mut state = self.state.lock();
            state.leaving = true;
            state.line.send(ToLeader::Goodbye);
        }
        // Everything is safe by now. If the leader does not hear this, the leases merely run out.
        let _ = tokio::time::timeout(caller::SILENCE, self.ended.cancelled()).await;
        Ok(())
    }

    /// Gives up all that the session holds, and records what is lost with it.
    pub(crate) fn end(&self) {
        let mut state = self.state.lock();
        if self.has_ended() {
            return;
        }
        let changed: BTreeSet<_> = state.cache.changed_after(state.journal.committed()).collect();
        if !state.leaving {
            self.host.meters.expulsions.add(1);
            tracing::warn!(inodes_with_lost_changes = changed.len(), "this mount's session has ended");
        }
        let mut uses = self.host.uses.lock();
        uses.lose(&changed, &state.locks.locked_inodes());
        if let Some(kernel) = self.host.kernel.get().filter(|_| !state.leaving) {
            let known = state.cache.inodes.keys().filter(|&&inode| uses.is_known(inode));
            known.for_each(|&inode| kernel.drop_attributes(inode));
        }
        drop(uses);
        self.ended.cancel();
        // Dropping the requests wakes those who wait for them.
        (state.line, state.leases, state.locks) = Default::default();
        self.changed.notify_waiters();
    }
}

//! One registration with the cluster, and all that depends on it: leases, caches, unsent changes and
//! locks. When the mount is expelled, the whole session is dropped and another takes its place.
//!
//! Each folder here is a part with private state. Only [`txn`] sees more than one of them. All are under
//! one lock, which is never held across a wait. An operation takes effect in a single step under that
//! lock, so it can be cancelled at any of its waits.
//!
//! A step under the lock does no I/O itself. It records [`effects`], which run once it has unlocked.

mod data;
mod effects;
mod flusher;
mod follower;
mod kernel;
mod leader;
mod lease_guard;
mod leases;
mod locks;
mod metadata;
mod prefetch;
mod quotas;
mod txn;
mod writeback;

use std::ops::{Deref, DerefMut};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use casfs_net::{Clock, Registers, Transport};
use casfs_protocol::session::{ToLeader, VolumeLevels};
use casfs_protocol::{ClientId, Inode, NodeId};
use tokio::sync::{Notify, mpsc};
use tokio_util::sync::CancellationToken;

use self::data::Completion;
pub(crate) use self::data::{Access, Intent, LoadError, PartialWrite, Piece};
use self::effects::{Effects, Followup, Notice};
use self::follower::Follower;
pub(crate) use self::leader::{await_leader, keep_registered};
pub(crate) use self::lease_guard::LeaseGuard;
pub(crate) use self::prefetch::{READ_AHEAD_STEP_BYTES, ReadAhead, WriteAhead};
use self::txn::State;
pub(crate) use self::txn::{BlockChange, Stop, Txn, Urgency};
pub(crate) use self::writeback::BlockValue;
use crate::kernel_cache::KernelCache;
use crate::lock_order::{self, Ranked, RankedGuard};
use crate::meters::Meters;
use crate::pages::Pages;
use crate::snapshot_numbers::SnapshotNumbers;
use crate::uses::Uses;
use crate::{Error, VolumeOptions};

/// Without a kernel, a caller has this long to open what it has looked up before that lost its last name.
const TIME_TO_OPEN: Duration = Duration::from_secs(3);

/// What all sessions of one mount share.
pub(crate) struct Host {
    pub(crate) transport: Arc<dyn Transport>,
    pub(crate) clock: Arc<dyn Clock>,
    pub(crate) options: VolumeOptions,
    pub(crate) uses: Ranked<Uses, { lock_order::USES }>,
    pub(crate) kernel: OnceLock<Box<dyn KernelCache>>,
    pub(crate) pages: Pages,
    pub(crate) follower: Follower,
    /// As the leader last gave them.
    pub(crate) levels: parking_lot::Mutex<VolumeLevels>,
    pub(crate) meters: Meters,
    /// No other lock is taken while this is held.
    pub(crate) snapshot_numbers: parking_lot::Mutex<SnapshotNumbers>,
}

pub(crate) struct Session {
    pub(crate) host: Arc<Host>,
    pub(crate) block_bytes: u64,
    registers: Registers,
    state: Ranked<State, { lock_order::STATE }>,
    /// The stream to the leader, while there is one.
    outbox: Ranked<Option<mpsc::Sender<ToLeader>>, { lock_order::OUTBOX }>,
    /// Wakes the waiting operations after a renewal, a commit, a finished write and the end.
    changed: Notify,
    /// Wakes the [urgent](Urgency) operations that wait for a lease, when they may be let through.
    urgent_turn: Notify,
    /// Wakes the flush timer.
    has_work: Notify,
    completions: mpsc::UnboundedSender<Completion>,
    ended: CancellationToken,
    /// This mount's part in the lease of [`Inode::SETTLING`].
    settling: tokio::sync::RwLock<()>,
    /// Held while a reservation under a quota is replaced.
    reserving: tokio::sync::Mutex<()>,
}

/// A session's state, locked. Dropping this unlocks it, and then runs the effects that were recorded.
struct Locked<'a> {
    session: &'a Arc<Session>,
    /// `None` only while this is being dropped.
    state: Option<RankedGuard<'a, State, { lock_order::STATE }>>,
}

impl Deref for Locked<'_> {
    type Target = State;

    fn deref(&self) -> &State {
        self.state.as_ref().expect("it is taken only on drop")
    }
}

impl DerefMut for Locked<'_> {
    fn deref_mut(&mut self) -> &mut State {
        self.state.as_mut().expect("it is taken only on drop")
    }
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        let Some(mut state) = self.state.take() else { return };
        let Effects { notices, followups, wake_waiters, wake_urgent, wake_flusher } = state.take_effects();
        // The outbox is locked before the state is unlocked, so the notices of two steps cannot swap places.
        let outbox = (!notices.is_empty()).then(|| self.session.outbox.lock());
        drop(state);
        if let Some(mut outbox) = outbox {
            notices.into_iter().for_each(|notice| self.session.deliver(notice, &mut outbox));
        }
        followups.into_iter().for_each(|followup| self.session.follow_up(followup));
        if wake_urgent {
            self.session.urgent_turn.notify_waiters();
        }
        if wake_flusher {
            self.session.has_work.notify_one();
        }
        if wake_waiters {
            self.session.changed.notify_waiters();
        }
    }
}

impl Session {
    fn start(host: Arc<Host>, client: ClientId, registers: Registers) -> Arc<Self> {
        let block_bytes = registers.map().layout.block_bytes();
        let state = Ranked::new(State::new(host.clone(), client, block_bytes));
        let (outbox, changed, urgent_turn, has_work, ended) = Default::default();
        let (completions, to_complete) = mpsc::unbounded_channel();
        let session = Arc::new(Self {
            host,
            block_bytes,
            registers,
            state,
            outbox,
            changed,
            urgent_turn,
            has_work,
            completions,
            ended,
            settling: Default::default(),
            reserving: Default::default(),
        });
        session.spawn(session.clone().flush_on_a_timer());
        session.spawn(session.clone().complete_blocks(to_complete));
        session
    }

    fn state(self: &Arc<Self>) -> Locked<'_> {
        Locked { session: self, state: Some(self.state.lock()) }
    }

    fn deliver(&self, notice: Notice, outbox: &mut Option<mpsc::Sender<ToLeader>>) {
        match notice {
            Notice::Stream(stream) => *outbox = stream,
            // An outbox that overflows ends its stream. Nothing is lost by that: the next stream starts
            // from the state, not from what was said.
            Notice::Send(message) => _ = outbox.take_if(|outbox| outbox.try_send(message).is_err()),
            Notice::DropAttributes(inode) => {
                self.host.kernel.get().into_iter().for_each(|kernel| kernel.drop_attributes(inode));
            }
            Notice::Finalize => self.registers.finalize(),
        }
    }

    fn follow_up(self: &Arc<Self>, followup: Followup) {
        match followup {
            Followup::Write(blocks) => self.spawn(self.clone().write_blocks(blocks)),
            Followup::Prefetch(fetch) => self.spawn(self.clone().prefetch(fetch)),
            // This fails only once the session has ended.
            Followup::Complete(completion) => _ = self.completions.send(completion),
            Followup::DelayRecall(inode, keep) => self.spawn(self.clone().delay_recall(inode, keep)),
            // If the operation has been cancelled, the guard is dropped here.
            Followup::Grant(waiter, leases) => _ = waiter.send(LeaseGuard::new(self, leases)),
            Followup::AnswerLock(waiter, answer) => _ = waiter.send(answer),
            Followup::AnswerQuota(waiter, answer) => _ = waiter.send(answer),
            Followup::Refresh(inode, lease) => {
                self.spawn(self.clone().run_refresh(inode, LeaseGuard::new(self, lease)))
            }
            Followup::ClearKernel(inode, keep) => self.spawn(self.clone().clear_kernel(inode, keep)),
            Followup::DropNames(inode) => self.drop_names(inode),
            Followup::Prune(inodes) => {
                self.host.kernel.get().into_iter().for_each(|kernel| kernel.prune(inodes.clone()))
            }
        }
    }

    /// The kernel forgets an inode without links, and so gives up its pin, once it has no name of it and nobody uses it.
    fn drop_names(&self, orphan: Inode) {
        let (host, names) = (self.host.clone(), self.host.uses.lock().names.take(orphan));
        match self.host.kernel.get() {
            Some(kernel) => kernel.drop_names(names),
            None => self.spawn(async move {
                tokio::time::sleep(TIME_TO_OPEN).await;
                host.uses.lock().forget(orphan, u64::MAX);
            }),
        }
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.ended.is_cancelled()
    }

    /// The cluster's nodes. There is at least one.
    pub(crate) fn members(&self) -> Vec<NodeId> {
        self.registers.map().members.keys().copied().collect()
    }

    /// The unsent bytes, and whether the leases are valid.
    pub(crate) fn gauges(self: &Arc<Self>) -> (u64, bool) {
        self.state().gauges()
    }

    /// Runs background work for as long as the session lasts.
    fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.ended.clone().run_until_cancelled_owned(work));
    }

    /// Calls `ready` after each change of the state, until it gives something.
    async fn until<T>(self: &Arc<Self>, mut ready: impl FnMut(&mut State) -> Option<T>) -> Result<T, Error> {
        loop {
            let changed = self.changed.notified();
            {
                let mut state = self.state();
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
        self.state().close();
        self.sync_all().await?;
        self.registers.drain().await;
        self.state().say_goodbye();
        // Everything is safe by now. If the leader does not hear this, the leases merely run out.
        let _ = tokio::time::timeout(leader::SILENCE, self.ended.cancelled()).await;
        Ok(())
    }

    /// Gives up all that the session holds, and records what is lost with it. When this returns, the kernel
    /// has no attributes left from this session, even if another thread ended it first.
    pub(crate) fn end(self: &Arc<Self>) {
        self.end_for(Error::Expelled);
    }

    /// Like [`Self::end`]. `cause` is how the loss is reported.
    fn end_for(self: &Arc<Self>, cause: Error) {
        let mut state = self.state();
        if !self.has_ended() {
            // This comes first: a call that is woken by the end runs again only if it sees that.
            self.ended.cancel();
            state.abandon(cause);
        }
        // This always gives a notice, so unlocking waits for those of another thread that ended the session.
        state.on_stream_closed();
    }
}

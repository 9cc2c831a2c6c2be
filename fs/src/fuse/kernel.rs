//! The real kernel's caches, as the volume reaches them.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use casfs_protocol::Inode;
use casfs_protocol::namespace::Name;
use fuser::Notifier;
use futures::future::BoxFuture;
use futures::stream::{FuturesUnordered, StreamExt};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::agent::{self, Agent, Order};
use super::numbers::Numbers;
use super::page_drops::PageDrops;
use super::replies::LastReplies;
use super::whereabouts::Whereabouts;
use super::{Abilities, caller};
use crate::kernel_cache::{Essentials, KernelCache, Reply, Walk};
use crate::volume::Thread;

const ITEMS_PER_ORDER: usize = 1024;
/// A lookup that has taken this long is taken to be blocked behind a page.
const NEXT_LOOKUP_AFTER: Duration = Duration::from_micros(100);
/// How long the write-back of a dropped page is given to arrive, where the kernel does not wait for it.
const WRITE_BACK_LAG: Duration = Duration::from_millis(2);

/// Names in the root that stand for any file, so that the agent can look up one whose path is not known. Each is
/// good for one lookup, and nobody else can guess it.
pub(super) struct Aliases {
    prefix: String,
    /// By the number after the prefix. Numbers are reused, since the kernel remembers that a name is not there.
    slots: Mutex<BTreeMap<usize, Option<Inode>>>,
}

impl Default for Aliases {
    fn default() -> Self {
        Self { prefix: format!(".casfs-{:032x}-", rand::random::<u128>()), slots: Mutex::default() }
    }
}

impl Aliases {
    fn issue(&self, inode: Inode) -> usize {
        let mut slots = self.slots.lock();
        let slot = slots.keys().zip(0..).take_while(|(used, slot)| *used == slot).count();
        slots.insert(slot, Some(inode));
        slot
    }

    /// `None` for an ordinary name, and `Some(None)` for an alias that has been used.
    pub(super) fn redeem(&self, name: &OsStr) -> Option<Option<Inode>> {
        let slot = name.as_bytes().strip_prefix(self.prefix.as_bytes())?;
        let slot = str::from_utf8(slot).ok().and_then(|slot| slot.parse().ok());
        Some(slot.and_then(|slot| self.slots.lock().get_mut(&slot)?.take()))
    }
}

/// The names that the agent has yet to drop. There are no more than the kernel has.
#[derive(Default)]
struct DoomedNames {
    names: Mutex<Vec<(u64, Vec<u8>)>>,
    added: Notify,
}

pub(super) struct Kernel {
    notifier: Notifier,
    agent: Agent,
    page_drops: PageDrops,
    whereabouts: Arc<Whereabouts>,
    abilities: Abilities,
    numbers: Arc<Numbers>,
    replies: Arc<LastReplies>,
    aliases: Arc<Aliases>,
    doomed: Arc<DoomedNames>,
}

impl Kernel {
    pub(super) fn new(
        adapter: &super::Adapter,
        notifier: Notifier,
        connection: BorrowedFd,
        whereabouts: Arc<Whereabouts>,
    ) -> std::io::Result<Self> {
        let (agent, doomed) = (Agent::start(connection)?, Arc::<DoomedNames>::default());
        tokio::spawn(keep_dropping(agent.clone(), doomed.clone()));
        let (numbers, replies, aliases) =
            (adapter.numbers.clone(), adapter.replies.clone(), adapter.aliases.clone());
        Ok(Self {
            notifier,
            page_drops: PageDrops::new(agent.clone()),
            agent,
            whereabouts,
            abilities: adapter.abilities(),
            numbers,
            replies,
            aliases,
            doomed,
        })
    }

    /// Has the agent look the file up under an alias. The rest goes on if this is cancelled.
    async fn look_up_alias(&self, inode: Inode) -> Option<Essentials> {
        let (agent, aliases, slot) = (self.agent.clone(), self.aliases.clone(), self.aliases.issue(inode));
        let (whereabouts, path) =
            (self.whereabouts.clone(), PathBuf::from(format!("{}{slot}", aliases.prefix)));
        let (answer, answered) = tokio::sync::oneshot::channel();
        tokio::spawn(async move {
            let _ = answer.send(whereabouts.look_up(&agent, &path).await);
            // The second lookup fails, and so has the kernel drop the alias, which would keep the inode.
            aliases.slots.lock().insert(slot, None);
            whereabouts.look_up_once(&agent, &path).await;
            aliases.slots.lock().remove(&slot);
        });
        if let Ok(Walk::Found(essentials)) = answered.await { Some(essentials) } else { None }
    }
}

/// Dropping a name waits for its directory's lock, so one order at a time is enough.
async fn keep_dropping(agent: Agent, doomed: Arc<DoomedNames>) {
    loop {
        doomed.added.notified().await;
        let names = std::mem::take(&mut *doomed.names.lock());
        for part in names.chunks(ITEMS_PER_ORDER) {
            agent.call(Order::DropNames(part.into())).await;
        }
    }
}

impl KernelCache for Kernel {
    fn drop_attributes(&self, inode: Inode) {
        // With a negative offset the kernel leaves the pages alone, and so never waits for a request. This fails
        // only where it has nothing to drop.
        let _ = self.notifier.inval_inode(self.numbers.node(inode), -1, 0);
    }

    fn note_reply(&self, inode: Inode, reply: Reply) {
        self.replies.note(inode, reply);
    }

    fn note_listing(&self, inodes: Vec<Inode>) {
        self.replies.note_listing(inodes);
    }

    fn withdraw_reply(&self) {
        self.replies.withdraw();
    }

    fn is_being_listed(&self, inode: Inode) -> bool {
        self.replies.is_being_listed(inode)
    }

    fn has_pending_replies(&self, inode: Inode, kind: Reply) -> bool {
        self.replies.has_pending(inode, kind)
    }

    fn await_replies(&self, inode: Inode, kind: Reply) -> BoxFuture<'_, ()> {
        Box::pin(self.replies.await_pending(inode, kind))
    }

    /// A lookup that changes the size goes on to drop pages, and may then wait for the very read that waits for this.
    /// The next one finds the size changed already, and returns.
    fn refresh(&self, inode: Inode) -> BoxFuture<'_, Option<Essentials>> {
        Box::pin(async move {
            let (mut lookups, mut pause) = (FuturesUnordered::new(), NEXT_LOOKUP_AFTER);
            loop {
                lookups.push(self.look_up_alias(inode));
                if let Ok(found) = tokio::time::timeout(pause, lookups.next()).await {
                    return found?;
                }
                pause *= 8;
            }
        })
    }

    fn drop_pages(&self, inode: Inode, ranges: Vec<Range<u64>>) -> BoxFuture<'_, ()> {
        Box::pin(async move {
            self.page_drops.drop_pages(self.numbers.node(inode).0, ranges).await;
            if !self.abilities.awaits_write_back {
                tokio::time::sleep(WRITE_BACK_LAG).await;
            }
        })
    }

    fn drop_names(&self, names: Vec<(Inode, Name)>) {
        if !names.is_empty() {
            let names = names.iter().map(|(dir, name)| (self.numbers.node(*dir).0, name.as_bytes().into()));
            self.doomed.names.lock().extend(names);
            self.doomed.added.notify_one();
        }
    }

    fn prune(&self, inodes: Vec<Inode>) {
        if self.abilities.prunes {
            let (agent, nodes) =
                (self.agent.clone(), Vec::from_iter(inodes.iter().map(|&inode| self.numbers.node(inode).0)));
            tokio::spawn(async move {
                for part in nodes.chunks(ITEMS_PER_ORDER) {
                    agent.call(Order::Prune(part.into())).await;
                }
            });
        }
    }

    fn look_up(&self, names: Vec<Name>) -> BoxFuture<'_, Walk> {
        let path = PathBuf::from_iter(names.iter().map(|name| OsStr::from_bytes(name.as_bytes())));
        Box::pin(async move { self.whereabouts.look_up(&self.agent, &path).await })
    }

    fn is_agent(&self, thread: Thread) -> bool {
        caller::thread_status(thread)
            .is_some_and(|status| status.name == agent::NAME && status.ppid as u32 == std::process::id())
    }
}

//! How an operation reads and changes the cache.
//!
//! It is written as if everything were cached. Each access notes the lease that it needs; the first
//! that finds something missing stops the attempt, all that was noted is requested at once, and the
//! operation runs again from the top. So it must change nothing before its last access.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use casfs_protocol::lease::{Hold, Wants};
use casfs_protocol::namespace::{
    self, Attr, Change, Cookie, Edit, Entry, Extent, ExtentMap, Kind, Name, Op, Refusal, Timestamp, View,
};
use casfs_protocol::session::NAME_LINGER;
use casfs_protocol::{Inode, Moment};

use super::cache::Cached;
use super::{Goal, Seq, Session, State, Ticket};
use crate::{Durability, Error};

/// How long the kernel may keep attributes. They are also dropped when the lease goes back.
const ATTR_TTL: Duration = Duration::from_secs(1);
/// How long the kernel may keep a name. The rest of [`NAME_LINGER`] allows for the
/// time until the kernel starts to count.
const NAME_TTL: Duration = Duration::from_millis(100);

/// The names of files are lent only in a directory that has been unchanged for this long.
const QUIET_SECONDS: i64 = 2;
/// An overwrite leaves timestamps alone that are younger than this and that nobody has seen, as on ext4.
const TIME_GRAIN: Duration = Duration::from_millis(10);

/// Why an attempt stopped.
pub(crate) enum Stop {
    Failed(Error),
    /// Something has to be requested.
    Missing,
    /// Unsent changes have to commit first.
    Wait(Seq),
    /// Unsent data has to be durable first.
    WaitForData(Seq),
    /// Another mount's kernel may use a name for this much longer. The leases are kept meanwhile, so
    /// that it is not lent out again.
    Linger(Duration),
}

impl<E: Into<Error>> From<E> for Stop {
    fn from(error: E) -> Self {
        Self::Failed(error.into())
    }
}

pub(crate) struct Txn<'a> {
    pub(crate) session: &'a Arc<Session>,
    pub(super) state: &'a mut State,
    pub(crate) now: Moment,
    tickets: [Option<&'a Ticket>; 2],
    wants: Wants,
}

/// What follows an attempt.
enum Next<T> {
    Return(Result<T, Error>),
    Acquire(Wants),
    Sleep(Duration, Ticket),
}

impl Session {
    /// Runs `attempt` until it has all that it needs. `held` is a ticket that the caller has already.
    pub(crate) async fn with<T>(
        self: &Arc<Self>,
        held: Option<&Ticket>,
        mut attempt: impl FnMut(&mut Txn) -> Result<T, Stop>,
    ) -> Result<T, Error> {
        let mut ticket = None;
        loop {
            let attempted = self.until(|state| {
                if state.closing {
                    return Some(Next::Return(Err(Error::Closed)));
                }
                let now = self.host.clock.now();
                if now >= state.valid_until {
                    return None;
                }
                state.cache_was_used = true;
                let mut txn = Txn {
                    session: self,
                    state,
                    now,
                    tickets: [held, ticket.as_ref()],
                    wants: Wants::default(),
                };
                match attempt(&mut txn) {
                    Ok(value) => Some(Next::Return(Ok(value))),
                    Err(Stop::Failed(error)) => Some(Next::Return(Err(error))),
                    Err(Stop::Missing) if txn.wants.is_sound() => Some(Next::Acquire(txn.wants)),
                    // Only a move under thousands of ancestors needs that much.
                    Err(Stop::Missing) => Some(Next::Return(Err(Refusal::NameTooLong.into()))),
                    Err(Stop::Linger(span)) => {
                        Some(Next::Sleep(span, Ticket::new(self, txn.state, txn.wants.inodes, Vec::new())))
                    }
                    Err(Stop::Wait(seq)) => {
                        self.urge(state, Goal::all_of(seq));
                        None
                    }
                    Err(Stop::WaitForData(data)) => {
                        self.urge(state, Goal { data, ..Goal::default() });
                        None
                    }
                }
            });
            match attempted.await? {
                Next::Return(result) => return result,
                Next::Sleep(span, kept) => {
                    ticket = Some(kept);
                    tokio::time::sleep(span).await;
                }
                Next::Acquire(wants) => {
                    // Nobody waits for one lease while keeping another. A further page of extents never waits.
                    let _kept = ticket.take().filter(|_| wants.extents.is_some() && wants.inodes.len() == 1);
                    ticket = Some(self.acquire(wants).await?);
                }
            }
        }
    }
}

impl Txn<'_> {
    pub(super) fn cached(&mut self, inode: Inode, hold: Hold) -> Result<&mut Cached, Stop> {
        if hold == Hold::Exclusive && self.session.host.options.read_only {
            return Err(Error::ReadOnly.into());
        }
        let wanted = self.wants.inodes.entry(inode).or_default();
        *wanted = hold.max(*wanted);
        let tickets = || self.tickets.iter().flatten();
        let recalled = self.state.leases.recalled.get(&inode).is_some_and(|&limit| limit < hold);
        match self.state.cache.inodes.get_mut(&inode) {
            Some(cached)
                if cached.hold >= hold
                    && (!recalled
                        || tickets().any(|ticket| {
                            ticket.inodes.get(&inode).is_some_and(|&covered| covered >= hold)
                        })) =>
            {
                cached.last_used = self.now;
                Ok(cached)
            }
            None if tickets().any(|ticket| ticket.gone.contains(&inode)) => Err(Refusal::Gone.into()),
            _ => Err(Stop::Missing),
        }
    }

    pub(crate) fn peek(&mut self, inode: Inode, hold: Hold) -> Result<&Attr, Stop> {
        Ok(&self.cached(inode, hold)?.attr)
    }

    /// The whole extent map.
    pub(crate) fn extent_map(&mut self, inode: Inode) -> Result<&ExtentMap, Stop> {
        let known_to = self.cached(inode, Hold::Shared)?.file.known_to;
        if known_to != u64::MAX {
            self.wants.extents = Some((inode, known_to));
            return Err(Stop::Missing);
        }
        Ok(&self.cached(inode, Hold::Shared)?.file.extents)
    }

    /// Up to `most` entries from `from` on; none only at the end.
    pub(crate) fn page(&mut self, dir: Inode, from: Cookie, most: usize) -> Result<Vec<(Name, Entry)>, Stop> {
        self.wants.listing = Some((dir, from));
        self.directory(dir)?.directory.page(from, most).map_err(|missing| {
            self.wants.listing = Some((dir, missing));
            Stop::Missing
        })
    }

    fn directory(&mut self, dir: Inode) -> Result<&mut Cached, Stop> {
        let cached = self.cached(dir, Hold::Shared)?;
        if cached.attr.kind() == Kind::Directory { Ok(cached) } else { Err(Refusal::NotDirectory.into()) }
    }

    /// Hands out the attributes of an inode that this attempt has read. Returns how long they may be kept.
    pub(crate) fn lend_attr(&mut self, inode: Inode) -> Duration {
        self.state.cache.inodes.entry(inode).and_modify(|cached| cached.file.stamped_unseen = None);
        if self.state.leases.recalled.contains_key(&inode) {
            Duration::ZERO
        } else {
            ATTR_TTL.min(self.state.valid_until.since(self.now))
        }
    }

    /// The same for its name in `dir`. Whoever moves or removes it next will wait that out.
    pub(crate) fn lend_name(&mut self, dir: Inode, inode: Inode) -> Duration {
        let (ttl, now) = (NAME_TTL.min(self.lend_attr(inode)), self.wall());
        let inodes = &mut self.state.cache.inodes;
        let is_quiet =
            inodes.get(&dir).is_some_and(|dir| dir.attr.ctime.seconds <= now.seconds - QUIET_SECONDS);
        match inodes.get_mut(&inode) {
            Some(cached) if (is_quiet || cached.attr.kind() == Kind::Directory) && !ttl.is_zero() => {
                cached.name_lingers_here = self.now + NAME_LINGER;
                ttl
            }
            _ => Duration::ZERO,
        }
    }

    /// What `inode` needs of this mount in order to be durable.
    pub(crate) fn goal(&mut self, inode: Inode, durability: Durability) -> Result<Goal, Stop> {
        let cached = self.cached(inode, Hold::Shared)?;
        let enough = cached.file.data_needs.filter(|_| durability == Durability::Data);
        Ok(Goal { data: cached.last_changed, commit: enough.unwrap_or(cached.last_changed) })
    }

    pub(crate) fn wall(&self) -> Timestamp {
        self.session.host.clock.wall()
    }

    /// The number that the next new inode gets.
    pub(crate) fn next_inode(&self) -> Result<Inode, Error> {
        Inode::in_range_of(self.session.client, self.state.inodes_created).ok_or(Error::Full)
    }

    /// Makes a change: it takes effect here at once, and joins the journal.
    pub(crate) fn commit(&mut self, now: Timestamp, op: Op) -> Result<Seq, Stop> {
        if self.session.host.options.read_only {
            return Err(Error::ReadOnly.into());
        }
        let change = Change { now, op };
        let edits = namespace::plan(self, &change)?;
        let state = &mut *self.state;
        if state.journal.is_full() {
            return Err(Stop::Wait(state.journal.last()));
        }
        for edit in &edits {
            if let Edit::RemoveEntry(_, _, entry) = edit
                && let Some(cached) = state.cache.inodes.get(&entry.inode)
                && cached.name_lingers_elsewhere > self.now
            {
                return Err(Stop::Linger(cached.name_lingers_elsewhere.since(self.now)));
            }
        }
        for edit in &edits {
            if let Edit::PutEntry(_, _, Entry { inode, kind: Kind::File, .. }) = edit {
                self.session.host.uses.lock().for_publishing(*inode)?;
            }
        }
        self.session.has_work.notify_one();
        let written = if let Op::Write { inode, .. } = change.op { Some(inode) } else { None };
        if let Some(cached) = written.and_then(|inode| state.cache.inodes.get_mut(&inode))
            && let [Edit::PutInode(_, attr)] = &edits[..]
            && (Attr { mtime: cached.attr.mtime, ctime: cached.attr.ctime, ..attr.clone() }) == cached.attr
        {
            let stamps =
                cached.file.stamped_unseen.is_none_or(|stamped| self.now.since(stamped) >= TIME_GRAIN);
            if stamps {
                (cached.attr, cached.file.stamped_unseen) = (attr.clone(), Some(self.now));
            }
            let (seq, essential) = state.journal.push_overwrite(stamps.then_some(change));
            (cached.needed_by, cached.last_changed, cached.file.data_needs) = (seq, seq, Some(essential));
            return Ok(seq);
        }
        state.inodes_created += u64::from(matches!(change.op, Op::Create { .. }));
        let seq = state.journal.push(change);
        for inode in self.wants.inodes.keys() {
            state.cache.inodes.entry(*inode).and_modify(|cached| cached.needed_by = seq);
        }
        for edit in edits {
            if let Edit::PutInode(inode, Attr { links: 0, .. }) = edit {
                state.leases.unlinked.insert(inode);
            }
            state.cache.apply(edit, seq, self.now);
        }
        if let Some(cached) = written.and_then(|inode| state.cache.inodes.get_mut(&inode)) {
            cached.file.stamped_unseen = Some(self.now);
        }
        Ok(seq)
    }

    /// The attributes of an inode that this attempt has just changed.
    pub(crate) fn changed(&self, inode: Inode) -> Result<Attr, Error> {
        Ok(self.state.cache.inodes.get(&inode).ok_or(Refusal::Gone)?.attr.clone())
    }
}

impl View for Txn<'_> {
    type Error = Stop;

    fn block_bytes(&self) -> u64 {
        self.session.block_bytes
    }

    fn attr(&mut self, inode: Inode, hold: Hold) -> Result<Attr, Stop> {
        self.peek(inode, hold).cloned()
    }

    fn entry(&mut self, dir: Inode, name: &Name, child: Hold) -> Result<Option<Entry>, Stop> {
        let wanted = (dir, name.clone(), child);
        if !self.wants.names.contains(&wanted) {
            self.wants.names.push(wanted);
        }
        self.directory(dir)?.directory.get(name).ok_or(Stop::Missing)
    }

    fn extents(&mut self, inode: Inode, blocks: Range<u64>) -> Result<Vec<Extent>, Stop> {
        Ok(self.extent_map(inode)?.overlapping(blocks).collect())
    }
}

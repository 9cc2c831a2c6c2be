//! How an operation reads and changes the cache.
//!
//! It is written as if everything were cached. Each access notes the lease that it needs; the first
//! that finds something missing stops the attempt, all that was noted is requested at once, and the
//! operation runs again from the top. So it must change nothing before its last access.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use casfs_protocol::namespace::{
    Attr, Cookie, Entry, Extent, ExtentMap, Kind, Name, Refusal, Timestamp, View,
};
use casfs_protocol::session::lease::{LeaseMode, LeaseRequest};
use casfs_protocol::{Inode, Moment};

use super::cache::Cached;
use super::{Goal, Session, State, Ticket};
use crate::Error;

/// Why an attempt stopped.
pub(crate) enum Stop {
    Failed(Error),
    /// Something has to be requested.
    Missing,
    /// Unsent changes have to get this far first.
    Wait(Goal),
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
    pub(super) wants: LeaseRequest,
}

/// What follows an attempt.
enum Next<T> {
    Return(Result<T, Error>),
    Acquire(LeaseRequest),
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
                    wants: LeaseRequest::default(),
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
                    Err(Stop::Wait(goal)) => {
                        self.urge(state, goal);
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
    pub(super) fn cached(&mut self, inode: Inode, mode: LeaseMode) -> Result<&mut Cached, Stop> {
        if mode == LeaseMode::Exclusive && self.session.host.options.read_only {
            return Err(Error::ReadOnly.into());
        }
        let wanted = self.wants.inodes.entry(inode).or_default();
        *wanted = mode.max(*wanted);
        let tickets = || self.tickets.iter().flatten();
        let recalled = self.state.leases.recalled.get(&inode).is_some_and(|&limit| limit < mode);
        match self.state.cache.inodes.get_mut(&inode) {
            Some(cached)
                if cached.mode >= mode
                    && (!recalled
                        || tickets().any(|ticket| {
                            ticket.inodes.get(&inode).is_some_and(|&covered| covered >= mode)
                        })) =>
            {
                cached.last_used = self.now;
                Ok(cached)
            }
            None if tickets().any(|ticket| ticket.gone.contains(&inode)) => Err(Refusal::Gone.into()),
            _ => Err(Stop::Missing),
        }
    }

    pub(crate) fn peek(&mut self, inode: Inode, mode: LeaseMode) -> Result<&Attr, Stop> {
        Ok(&self.cached(inode, mode)?.attr)
    }

    /// The whole extent map.
    pub(crate) fn extent_map(&mut self, inode: Inode) -> Result<&ExtentMap, Stop> {
        let known_to = self.cached(inode, LeaseMode::Shared)?.file.known_to;
        if known_to != u64::MAX {
            self.wants.extents = Some((inode, known_to));
            return Err(Stop::Missing);
        }
        Ok(&self.cached(inode, LeaseMode::Shared)?.file.extents)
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
        let cached = self.cached(dir, LeaseMode::Shared)?;
        if cached.attr.kind() == Kind::Directory { Ok(cached) } else { Err(Refusal::NotDirectory.into()) }
    }

    pub(crate) fn wall(&self) -> Timestamp {
        self.session.host.clock.wall()
    }
}

impl View for Txn<'_> {
    type Error = Stop;

    fn block_bytes(&self) -> u64 {
        self.session.block_bytes
    }

    fn attr(&mut self, inode: Inode, mode: LeaseMode) -> Result<Attr, Stop> {
        self.peek(inode, mode).cloned()
    }

    fn entry(&mut self, dir: Inode, name: &Name, child: LeaseMode) -> Result<Option<Entry>, Stop> {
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

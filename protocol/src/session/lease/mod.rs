//! The leader's table of leases and pins.
//!
//! A request names all that one operation needs, and is granted whole or not at all, so no client
//! waits for one lease while it keeps another from someone else. Requests are served in the order of
//! the [`queue`] wherever they conflict, so none starves. A lease ends only when its client gives it back
//! or is expelled: the table never takes one away.

mod cut;
mod queue;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use self::cut::Barred;
use self::cut::Cut;
use self::queue::{Queue, Turn, Waiter};
pub use crate::lease_mode::LeaseMode;
use crate::namespace::{Cookie, Name};
use crate::{ClientId, Inode, RequestId};

/// How long after it last heard from a client the leader may expel it.
pub const LEASE: Duration = Duration::from_secs(10);
/// How long after asking for a renewal a client trusts its leases. The rest allows for clock drift.
pub const TRUSTED: Duration = Duration::from_millis(9500);

/// The most inodes and names in one request.
pub(super) const MAX_REQUESTED: usize = 8192;

/// All that one operation needs.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LeaseRequest {
    pub inodes: BTreeMap<Inode, LeaseMode>,
    /// Entries of directories in `inodes`, each with the lease mode wanted on whatever it names by then.
    pub names: Vec<(Inode, Name, LeaseMode)>,
    /// The listing of a directory in `inodes`, from this place on.
    pub listing: Option<(Inode, Cookie)>,
    /// The extents of a file in `inodes`, from this block on.
    pub extents: Option<(Inode, u64)>,
    /// No operation needs these yet. They are recalled once, and offered when that is done or overdue.
    /// Nobody queues behind such a request, and nobody is expelled for it.
    pub speculative: bool,
}

impl LeaseRequest {
    /// Whether this asks for all that `other` does.
    pub fn includes(&self, other: &Self) -> bool {
        other.inodes.iter().all(|(inode, mode)| self.inodes.get(inode) >= Some(mode))
            && other.names.iter().all(|name| self.names.contains(name))
            && other.listing.is_none_or(|_| other.listing == self.listing)
            && other.extents == self.extents
    }

    /// Whether the request is bounded, and asks for no state without the lease that covers it.
    pub fn is_sound(&self) -> bool {
        let mut covered = self.names.iter().map(|(dir, ..)| *dir).chain(self.listing.map(|(dir, _)| dir));
        self.inodes.len() + self.names.len() <= MAX_REQUESTED
            && covered.all(|dir| {
                !self.speculative && self.inodes.get(&dir).is_some_and(|&mode| mode >= LeaseMode::Shared)
            })
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Existence {
    Linked,
    Orphan,
    Absent,
}

/// The committed namespace.
pub trait Catalog {
    type Error;

    fn child(&self, dir: Inode, name: &Name) -> Result<Option<Inode>, Self::Error>;

    fn existence(&self, inode: Inode) -> Result<Existence, Self::Error>;
}

#[derive(Debug, PartialEq, Eq)]
pub struct Granted {
    pub client: ClientId,
    pub id: RequestId,
    pub request: LeaseRequest,
    /// The inodes asked for or named. Those that no longer exist have `LeaseMode::Nothing`.
    pub modes: BTreeMap<Inode, LeaseMode>,
}

/// What to tell clients: the grants first, then the recalls.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Decisions {
    pub granted: Vec<Granted>,
    /// For each client, inodes with the most that it may keep.
    pub recalls: BTreeMap<ClientId, Vec<(Inode, LeaseMode)>>,
}

#[derive(Debug)]
struct Holding {
    mode: LeaseMode,
    /// What the client was told to go down to.
    recalled_to: Option<LeaseMode>,
    /// Whether the client has been told that the inode has no links.
    knows_orphan: bool,
    /// Whether the cut waits for it to be shared.
    holds_up_cut: bool,
}

/// A speculative request that waits for its recalls.
#[derive(Debug)]
struct Speculative {
    client: ClientId,
    id: RequestId,
    request: LeaseRequest,
    has_recalled: bool,
    ticks_left: u8,
}

#[derive(Debug, Default)]
pub struct LeaseTable {
    speculative: Vec<Speculative>,
    holdings: BTreeMap<(Inode, ClientId), Holding>,
    /// The keys of `holdings` by client, so that forgetting one costs only as much as it holds.
    held_by: BTreeMap<ClientId, BTreeSet<Inode>>,
    waiting: Queue,
    /// What the waiting requests need, as of the last `decide`.
    claims: BTreeMap<Inode, Vec<(ClientId, LeaseMode)>>,
    /// The clients that they wait for.
    blockers: BTreeSet<ClientId>,
    cut: Option<Cut>,
}

impl LeaseTable {
    pub fn request(&mut self, client: ClientId, id: RequestId, request: LeaseRequest) {
        if request.speculative {
            self.speculative.push(Speculative { client, id, request, has_recalled: false, ticks_left: 2 });
        } else {
            self.waiting.add(client, id, request, Turn::Next);
        }
    }

    /// Like [`Self::request`], but it does not queue for the leases that the client holds. The client ends its turn
    /// with them by itself, so nobody starves.
    pub fn request_within_turn(&mut self, client: ClientId, id: RequestId, request: LeaseRequest) {
        self.waiting.add(client, id, request, Turn::Present);
    }

    /// To be called at a steady pace.
    pub fn tick(&mut self) {
        self.waiting.tick();
        self.speculative
            .iter_mut()
            .for_each(|pending| pending.ticks_left = pending.ticks_left.saturating_sub(1));
    }

    pub fn waiting_requests(&self, client: ClientId) -> usize {
        self.waiting.count_of(client)
            + self.speculative.iter().filter(|pending| pending.client == client).count()
    }

    /// Records a lease that a client has reclaimed, or has by creating the inode.
    pub fn record(&mut self, client: ClientId, inode: Inode, mode: LeaseMode) {
        if mode > LeaseMode::Nothing {
            let holding = self.holdings.entry((inode, client)).or_insert(Holding {
                mode,
                recalled_to: None,
                knows_orphan: false,
                holds_up_cut: false,
            });
            (holding.mode, holding.knows_orphan) = (holding.mode.max(mode), false);
            self.held_by.entry(client).or_default().insert(inode);
            if let Some(cut) = self.cut.as_mut().filter(|cut| cut.bars(client)) {
                cut.await_return((inode, client), holding);
            }
        }
    }

    /// The client now holds `keep` at most.
    pub fn release(&mut self, client: ClientId, inode: Inode, keep: LeaseMode) {
        if let Some(cut) = self.cut.as_mut().filter(|_| keep < LeaseMode::Exclusive) {
            self.holdings.entry((inode, client)).and_modify(|holding| cut.on_return(client, holding));
        }
        if keep == LeaseMode::Nothing {
            self.holdings.remove(&(inode, client));
            self.held_by.entry(client).and_modify(|inodes| _ = inodes.remove(&inode));
        } else if let Some(holding) = self.holdings.get_mut(&(inode, client)) {
            holding.mode = holding.mode.min(keep);
            holding.recalled_to = holding.recalled_to.filter(|&limit| limit < holding.mode);
        }
    }

    pub fn cancel_requests(&mut self, client: ClientId) {
        self.waiting.cancel(client);
        self.speculative.retain(|pending| pending.client != client);
    }

    /// Forgets a client that has left, was expelled, or is about to reclaim what it holds.
    pub fn forget(&mut self, client: ClientId) {
        self.cancel_requests(client);
        self.cut.iter_mut().for_each(|cut| cut.forget(client));
        for inode in self.held_by.remove(&client).unwrap_or_default() {
            self.holdings.remove(&(inode, client));
        }
    }

    pub fn is_held(&self, inode: Inode) -> bool {
        self.holdings.range(Self::holders(inode)).next().is_some()
    }

    /// The clients that have a pin on `inode` and no lease, and so do not see what becomes of it.
    pub fn pinners(&self, inode: Inode) -> impl Iterator<Item = ClientId> {
        let holdings = self.holdings.range(Self::holders(inode));
        holdings.filter(|(_, holding)| holding.mode == LeaseMode::Pin).map(|(&(_, client), _)| client)
    }

    /// The pinners of an inode without links that have not been told so. They count as told from now on.
    pub fn take_unaware_pinners(&mut self, orphan: Inode) -> impl Iterator<Item = ClientId> {
        self.holdings.range_mut(Self::holders(orphan)).filter_map(|(&(_, client), holding)| {
            (holding.mode == LeaseMode::Pin && !std::mem::replace(&mut holding.knows_orphan, true))
                .then_some(client)
        })
    }

    /// The clients whose leases others are waiting for.
    pub fn blockers(&self) -> &BTreeSet<ClientId> {
        &self.blockers
    }

    /// Whether a lease would be in nobody's way. Call after `decide`.
    pub fn is_free(&self, client: ClientId, inode: Inode, mode: LeaseMode) -> bool {
        let conflicts = |(&(_, holder), held): (&(Inode, ClientId), &Holding)| {
            holder != client && held.mode > mode.leaves()
        };
        !self.is_barred(client, inode, mode)
            && !self.claims.contains_key(&inode)
            && !self.holdings.range(Self::holders(inode)).any(conflicts)
    }

    /// Grants what can be granted, and recalls what is in the way of the rest.
    pub fn decide<C: Catalog>(&mut self, catalog: &C) -> Result<Decisions, C::Error> {
        let mut decisions = Decisions::default();
        self.claims.clear();
        self.decide_speculative(&mut decisions);
        self.blockers.clear();
        self.advance_cut(&mut decisions);
        for waiter in self.waiting.take_all() {
            let Waiter { client, id, ref request, turn, .. } = waiter;
            if self.waits_for_cut(client, request) {
                self.waiting.put_back(waiter);
                continue;
            }
            let mut modes = request.inodes.clone();
            let mut clear = self.is_next_page(client, request)
                || self.clear_the_way((client, turn), &modes, &mut decisions);
            if clear && !request.names.is_empty() {
                // No other client can change these directories now, so the committed names are current.
                for (dir, name, mode) in request.names.iter().filter(|(.., mode)| *mode > LeaseMode::Nothing)
                {
                    if let Some(child) = catalog.child(*dir, name)? {
                        let wanted = modes.entry(child).or_default();
                        *wanted = (*wanted).max(*mode);
                    }
                }
                clear = self.clear_the_way((client, turn), &modes, &mut decisions);
            }
            if !clear {
                for (inode, mode) in modes {
                    self.claims.entry(inode).or_default().push((client, mode));
                }
                self.waiting.put_back(waiter);
                continue;
            }
            for (&inode, mode) in &mut modes {
                match catalog.existence(inode)? {
                    Existence::Linked => self.record(client, inode, *mode),
                    // An orphan that nobody holds may already be on its way out.
                    Existence::Orphan if self.is_held(inode) => self.record(client, inode, *mode),
                    Existence::Orphan | Existence::Absent => *mode = LeaseMode::Nothing,
                }
            }
            self.waiting.on_granted(&waiter);
            decisions.granted.push(Granted { client, id, request: waiter.request, modes });
        }
        Ok(decisions)
    }

    fn decide_speculative(&mut self, out: &mut Decisions) {
        for mut pending in std::mem::take(&mut self.speculative) {
            if !std::mem::replace(&mut pending.has_recalled, true) {
                self.clear_the_way((pending.client, Turn::Next), &pending.request.inodes, out);
            }
            let mut holdings =
                pending.request.inodes.keys().flat_map(|&inode| self.holdings.range(Self::holders(inode)));
            if pending.ticks_left > 0 && holdings.any(|(_, holding)| holding.recalled_to.is_some()) {
                self.speculative.push(pending);
            } else {
                let Speculative { client, id, request, .. } = pending;
                out.granted.push(Granted { client, id, request, modes: BTreeMap::new() });
            }
        }
    }

    /// Whether the client only wants more of an extent map whose lease it has. That is part of the
    /// one operation which it gets to finish, so it does not queue.
    fn is_next_page(&self, client: ClientId, request: &LeaseRequest) -> bool {
        let is_held = |(&inode, &mode)| self.holds(client, inode, mode);
        request.extents.is_some() && request.names.is_empty() && request.inodes.iter().all(is_held)
    }

    fn holds(&self, client: ClientId, inode: Inode, mode: LeaseMode) -> bool {
        self.holdings.get(&(inode, client)).is_some_and(|held| held.mode >= mode)
    }

    /// Recalls the leases that conflict with `modes`. Returns whether nothing is in the way.
    fn clear_the_way(
        &mut self,
        (client, turn): (ClientId, Turn),
        modes: &BTreeMap<Inode, LeaseMode>,
        out: &mut Decisions,
    ) -> bool {
        let mut clear = true;
        for (&inode, wanted) in modes {
            if turn == Turn::Present && self.holds(client, inode, *wanted) {
                continue;
            }
            let limit = wanted.leaves();
            let mut earlier = self.claims.get(&inode).into_iter().flatten();
            if earlier.any(|&(other, claim)| other != client && claim > limit) {
                clear = false;
                continue;
            }
            for (&(_, holder), holding) in self.holdings.range_mut(Self::holders(inode)) {
                if holder != client && holding.mode > limit {
                    clear = false;
                    self.blockers.insert(holder);
                    if holding.recalled_to.is_none_or(|told| told > limit) {
                        holding.recalled_to = Some(limit);
                        out.recalls.entry(holder).or_default().push((inode, limit));
                    }
                }
            }
        }
        clear
    }

    fn holders(inode: Inode) -> std::ops::RangeInclusive<(Inode, ClientId)> {
        (inode, ClientId(0))..=(inode, ClientId(u32::MAX))
    }
}

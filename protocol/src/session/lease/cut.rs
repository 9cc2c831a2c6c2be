//! The instant of a snapshot: one at which no client has an exclusive lease.
//!
//! An exclusive lease goes back only when its changes have committed. So at that instant the committed state has every
//! call that has returned, and no block is being overwritten.

use std::collections::{BTreeMap, BTreeSet};

use super::{Decisions, Holding, LeaseMode, LeaseRequest, LeaseTable};
use crate::{ClientId, Inode};

/// Who gets no exclusive lease during a cut.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Barred {
    /// Those that are held now are recalled all the same.
    Nobody,
    /// Only theirs are recalled.
    These(BTreeSet<ClientId>),
    All,
}

#[derive(Debug)]
pub(super) struct Cut {
    barred: Barred,
    /// How many leases each client has yet to give back.
    awaited: BTreeMap<ClientId, usize>,
    to_recall: Vec<(Inode, ClientId)>,
    /// Once it is, it stays so. A barred client can then only create files without a name, which no snapshot has.
    is_reached: bool,
}

impl Cut {
    pub(super) fn bars(&self, client: ClientId) -> bool {
        match &self.barred {
            Barred::Nobody => false,
            Barred::These(clients) => clients.contains(&client),
            Barred::All => true,
        }
    }

    pub(super) fn await_return(&mut self, (inode, client): (Inode, ClientId), holding: &mut Holding) {
        if changes_the_volume(inode, holding.mode) && !std::mem::replace(&mut holding.holds_up_cut, true) {
            *self.awaited.entry(client).or_default() += 1;
            self.to_recall.push((inode, client));
        }
    }

    pub(super) fn on_return(&mut self, client: ClientId, holding: &mut Holding) {
        if std::mem::take(&mut holding.holds_up_cut) {
            self.awaited.entry(client).and_modify(|count| *count -= 1);
        }
    }

    pub(super) fn forget(&mut self, client: ClientId) {
        self.awaited.remove(&client);
    }

    fn laggards(&self) -> impl Iterator<Item = ClientId> {
        self.awaited.iter().filter(|(_, count)| **count > 0).map(|(&client, _)| client)
    }
}

fn changes_the_volume(inode: Inode, mode: LeaseMode) -> bool {
    mode == LeaseMode::Exclusive && !inode.is_token()
}

impl LeaseTable {
    /// It takes the place of any cut under way.
    pub fn begin_cut(&mut self, barred: Barred) {
        let mut cut = Cut { barred, awaited: BTreeMap::new(), to_recall: Vec::new(), is_reached: false };
        for (&(inode, client), holding) in &mut self.holdings {
            holding.holds_up_cut = false;
            if cut.barred == Barred::Nobody || cut.bars(client) {
                cut.await_return((inode, client), holding);
            }
        }
        self.cut = Some(cut);
    }

    /// As of the last `decide`.
    pub fn has_reached_cut(&self) -> bool {
        self.cut.as_ref().is_some_and(|cut| cut.is_reached)
    }

    /// The clients that the cut is waiting for.
    pub fn laggards(&self) -> BTreeSet<ClientId> {
        self.cut.iter().flat_map(Cut::laggards).collect()
    }

    pub fn end_cut(&mut self) {
        self.cut = None;
    }

    pub(super) fn is_barred(&self, client: ClientId, inode: Inode, mode: LeaseMode) -> bool {
        changes_the_volume(inode, mode) && self.cut.as_ref().is_some_and(|cut| cut.bars(client))
    }

    /// A busy client that was granted a lease again before it had given it back would never finish flushing.
    fn is_awaited(&self, client: ClientId, inode: Inode, mode: LeaseMode) -> bool {
        changes_the_volume(inode, mode)
            && self.holdings.get(&(inode, client)).is_some_and(|holding| holding.holds_up_cut)
    }

    /// Such a request stands aside, so that nobody queues behind it.
    pub(super) fn waits_for_cut(&self, client: ClientId, request: &LeaseRequest) -> bool {
        let modes = request.inodes.iter().map(|(&inode, &mode)| (inode, mode));
        let mut wanted = modes.chain(request.names.iter().map(|&(dir, _, mode)| (dir, mode)));
        self.cut.is_some()
            && wanted.any(|(inode, mode)| {
                self.is_barred(client, inode, mode) || self.is_awaited(client, inode, mode)
            })
            && !self.is_next_page(client, request)
    }

    pub(super) fn advance_cut(&mut self, out: &mut Decisions) {
        let Some(cut) = &mut self.cut else { return };
        for (inode, client) in std::mem::take(&mut cut.to_recall) {
            if let Some(holding) = self.holdings.get_mut(&(inode, client))
                && holding.holds_up_cut
                && holding.recalled_to.is_none()
            {
                holding.recalled_to = Some(LeaseMode::Shared);
                out.recalls.entry(client).or_default().push((inode, LeaseMode::Shared));
            }
        }
        self.blockers.extend(cut.laggards());
        let is_reached = cut.laggards().next().is_none();
        cut.is_reached |= is_reached;
    }
}

//! The leases on the inodes of snapshots.
//!
//! Those never change, so the leader records only one lease for each snapshot, on its token. Within the mount, each inode
//! has a lease like any other, under [this mount's number](crate::snapshot_numbers) for it. The token goes back after the
//! last of them.

use casfs_protocol::namespace::{Content, Entry};
use casfs_protocol::session::lease::{LeaseMode, LeaseRequest};
use casfs_protocol::session::{Grant, ToLeader};
use casfs_protocol::{Inode, RequestId, SnapshotId};

use super::State;
use crate::session::Host;
use crate::snapshot_numbers::{SnapshotNumbers, SnapshotTree};

pub(super) fn is_about_one(request: &LeaseRequest) -> bool {
    request.inodes.keys().any(|inode| inode.is_in_snapshot())
}

impl Host {
    /// `None` for a live inode.
    fn tree_of(&self, inode: Inode) -> Option<SnapshotTree> {
        inode
            .is_in_snapshot()
            .then(|| self.snapshot_numbers.lock().real(inode))
            .flatten()
            .map(|(tree, _)| tree)
    }

    /// The request must be about one tree.
    pub(super) fn message_for(&self, id: RequestId, request: LeaseRequest) -> ToLeader {
        if !is_about_one(&request) {
            return ToLeader::Acquire { id, request };
        }
        let Some(tree) = request.inodes.keys().find_map(|&inode| self.tree_of(inode)) else {
            return ToLeader::Acquire { id, request: LeaseRequest::default() };
        };
        let numbers = self.snapshot_numbers.lock();
        let real = |local| numbers.real(local).map_or(tree.top, |(_, real)| real);
        let request = LeaseRequest {
            inodes: request.inodes.into_keys().map(|inode| (real(inode), LeaseMode::Shared)).collect(),
            names: request.names.into_iter().map(|(dir, name, mode)| (real(dir), name, mode)).collect(),
            listing: request.listing.map(|(dir, from)| (real(dir), from)),
            extents: request.extents.map(|(file, from)| (real(file), from)),
            speculative: request.speculative,
        };
        ToLeader::AcquireIn { snapshot: tree.snapshot, id, request }
    }
}

impl State {
    /// One request is about the live volume or about one tree. An operation that needs both gets them one after the other,
    /// which works since nobody competes for what is in a snapshot.
    pub(super) fn part_to_ask_for(&self, mut request: LeaseRequest) -> LeaseRequest {
        if !is_about_one(&request) {
            return request;
        }
        let is_lacking = |&(&inode, &mode): &(&Inode, &LeaseMode)| {
            self.leases.mode(inode) < mode || self.leases.is_recalled(inode)
        };
        let missing = (request.extents.map(|(file, _)| file))
            .or(request.inodes.iter().find(is_lacking).map(|(&inode, _)| inode))
            .or(request.listing.map(|(dir, _)| dir))
            .or(request.names.last().map(|(dir, ..)| *dir));
        let tree_of = |inode: Inode| (inode.is_in_snapshot(), self.host.tree_of(inode));
        let tree = missing.map_or((false, None), tree_of);
        request.inodes.retain(|&inode, _| tree_of(inode) == tree);
        request.names.retain(|&(dir, ..)| tree_of(dir) == tree);
        request.listing.take_if(|&mut (dir, _)| tree_of(dir) != tree);
        request
    }

    /// Gives a grant in a snapshot this mount's numbers. Returns the snapshot, if its token has come with it.
    pub(super) fn renumber(&self, grant: &mut Grant) -> Option<SnapshotId> {
        let request = self.requests.get(grant.id).filter(|request| is_about_one(request))?;
        let tree = request.inodes.keys().find_map(|&inode| self.host.tree_of(inode));
        let token = grant.leases.iter().map(|lease| lease.inode).find(|inode| inode.is_token());
        let token = token.filter(|&token| self.leases.grant_stands(token, grant.releases_seen));
        if token.and(tree).is_none() {
            grant.leases.retain(|lease| lease.inode.is_token());
            (grant.names, grant.listing) = (Vec::new(), None);
        }
        let Some(tree) = tree else {
            grant.gone.clear();
            return token?.snapshot_of_token();
        };
        let numbers = &mut *self.host.snapshot_numbers.lock();
        for lease in grant.leases.iter_mut().filter(|lease| !lease.inode.is_token()) {
            if let Content::Directory { parent, .. } = &mut lease.attr.content {
                *parent = match tree.snapshot {
                    SnapshotId::LIST => tree.top,
                    _ if lease.inode == tree.top => numbers.local(SnapshotTree::list_of(tree.top), tree.top),
                    _ => numbers.local(tree, *parent),
                };
            }
            lease.inode = numbers.local(tree, lease.inode);
        }
        grant.gone = grant
            .gone
            .iter()
            .filter(|inode| !inode.is_token())
            .map(|&inode| numbers.local(tree, inode))
            .collect();
        for (dir, _, entry) in &mut grant.names {
            *dir = numbers.local(tree, *dir);
            entry.iter_mut().for_each(|entry| renumber_entry(numbers, tree, entry));
        }
        if let Some(listing) = &mut grant.listing {
            listing.dir = numbers.local(tree, listing.dir);
            listing.entries.iter_mut().for_each(|(_, entry)| renumber_entry(numbers, tree, entry));
        }
        token?.snapshot_of_token()
    }

    pub(super) fn note_leased_in(&mut self, snapshot: SnapshotId, inodes: impl Iterator<Item = Inode>) {
        let (leased, is_leaving) = (
            self.snapshots.entry(snapshot).or_default(),
            self.leases.is_recalled(Inode::of_snapshot(snapshot)),
        );
        for inode in inodes.filter(|inode| inode.is_in_snapshot()) {
            leased.insert(inode);
            if is_leaving {
                self.leases.recall(inode, LeaseMode::Pin);
            }
        }
    }

    /// The lease of `inode` has gone back.
    pub(super) fn forget_in_snapshot(&mut self, inode: Inode) {
        if let Some(snapshot) = inode.snapshot_of_token() {
            self.snapshots.remove(&snapshot);
        } else if let Some(tree) = self.host.tree_of(inode) {
            self.snapshots.entry(tree.snapshot).and_modify(|leased| _ = leased.remove(&inode));
        }
    }

    /// Gives back the tokens that cover nothing, or all of them if there are too many numbers.
    pub(super) fn release_unused_snapshots(&mut self) {
        let is_crowded = self.host.snapshot_numbers.lock().is_crowded();
        let unused = self.snapshots.iter().filter(|(_, leased)| is_crowded || leased.is_empty());
        let tokens: Vec<_> =
            unused.map(|(&snapshot, _)| (Inode::of_snapshot(snapshot), LeaseMode::Pin)).collect();
        self.recall(tokens);
    }

    /// Cached directories hold numbers too, so this waits for a moment without any.
    pub(super) fn thin_out_numbers(&mut self) {
        if self.host.snapshot_numbers.lock().is_crowded()
            && self.snapshots.values().all(|leased| leased.is_empty())
        {
            let known = self.host.uses.lock().known_inodes();
            self.host
                .snapshot_numbers
                .lock()
                .keep_only(known.into_iter().filter(|inode| inode.is_in_snapshot()));
        }
    }
}

fn renumber_entry(numbers: &mut SnapshotNumbers, tree: SnapshotTree, entry: &mut Entry) {
    let snapshot =
        if tree.snapshot == SnapshotId::LIST { SnapshotId::at(entry.cookie) } else { tree.snapshot };
    entry.inode = numbers.local(SnapshotTree { snapshot, ..tree }, entry.inode);
}

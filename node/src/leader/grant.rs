//! Fills a grant with the committed state that its leases cover.

use std::time::Duration;

use casfs_protocol::Inode;
use casfs_protocol::namespace::{Attr, Content, Cookie, Kind, Timestamp};
use casfs_protocol::session::lease::{Granted, LeaseMode, LeaseRequest};
use casfs_protocol::session::{ExtentPage, Grant, Lease, Listing};

use crate::NodeError;
use crate::namespace::Tree;

/// The extents that come with any lease on a file, and those that come when they are asked for.
const FIRST_EXTENTS: usize = 16;
const PAGE_EXTENTS: usize = 1024;
const PAGE_ENTRIES: usize = 1024;
/// For the attributes that come with offered leases.
const PAGE_ATTR_BYTES: usize = 1 << 20;

/// Adds to `grant`, which is empty. Leases that are not needed yet come along if they are free. Those are returned, and
/// have to be recorded.
pub(super) fn fill(
    grant: &mut Grant,
    Granted { request, modes, .. }: Granted,
    tree: Tree,
    is_free: impl Fn(Inode, LeaseMode) -> bool,
    name_ttl: impl Fn(Inode) -> Duration,
) -> Result<Vec<(Inode, LeaseMode)>, NodeError> {
    let lease = |inode, mode, attr: Attr| {
        let asked = request.extents.filter(|(file, _)| *file == inode);
        let (from, most) = asked.map_or((0, FIRST_EXTENTS), |(_, from)| (from, PAGE_EXTENTS));
        let extents = match attr.kind() {
            Kind::File => tree.extent_page(inode, from, most)?,
            _ => ExtentPage { from, to: u64::MAX, extents: Vec::new() },
        };
        Ok::<_, NodeError>(Lease { inode, mode, attr, extents, name_ttl: name_ttl(inode) })
    };
    let of_token = || Attr::new(Content::Fifo, 0, 0, 0, Timestamp::default());
    for (&inode, &mode) in &modes {
        match if inode.is_token() { Some(of_token()) } else { tree.attr(inode)? } {
            Some(_) if mode == LeaseMode::Pin => grant.pins.push(inode),
            Some(attr) if mode > LeaseMode::Pin => grant.leases.push(lease(inode, mode, attr)?),
            _ => grant.gone.push(inode),
        }
    }
    for (dir, name, _) in &request.names {
        let entry = if grant.gone.contains(dir) { None } else { tree.entry(*dir, name)? };
        grant.names.push((*dir, name.clone(), entry));
    }
    let mut offers: Vec<_> =
        request.inodes.iter().filter(|_| request.speculative).map(|(&inode, &mode)| (inode, mode)).collect();
    if let Some((dir, from)) = request.listing {
        let listing = match grant.gone.contains(&dir) {
            true => Listing { dir, from, to: Cookie::END, entries: Vec::new() },
            false => tree.listing_page(dir, from, PAGE_ENTRIES)?,
        };
        let listed = listing.entries.iter().map(|(_, entry)| entry.inode).filter(|&inode| inode != dir);
        offers.extend(listed.map(|inode| (inode, LeaseMode::Shared)));
        grant.listing = Some(listing);
    }
    let (mut offered, mut attr_bytes) = (Vec::new(), 0);
    for (inode, mode) in offers {
        if attr_bytes < PAGE_ATTR_BYTES
            && is_free(inode, mode)
            && let Some(attr) = tree.attr(inode)?.filter(|attr| attr.links > 0 && mode > LeaseMode::Pin)
        {
            attr_bytes += attr.weight_bytes();
            grant.leases.push(lease(inode, mode, attr)?);
            offered.push((inode, mode));
        }
    }
    Ok(offered)
}

/// What a request in a snapshot is granted, once `token` has been: all that it asks for, unless the snapshot is gone.
pub(super) fn in_snapshot(
    token: Granted,
    mut request: LeaseRequest,
    tree: Tree,
) -> Result<Granted, NodeError> {
    let mut modes = token.modes;
    let mode = modes.values().copied().min().unwrap_or_default();
    request.inodes.retain(|inode, _| !inode.is_token());
    request.inodes.values_mut().for_each(|wanted| *wanted = mode);
    modes.extend(request.inodes.iter().filter(|_| !request.speculative));
    for (dir, name, _) in request.names.iter().filter(|(.., wanted)| mode.min(*wanted) >= LeaseMode::Shared) {
        if tree.attr(*dir)?.is_some() {
            modes.extend(tree.entry(*dir, name)?.map(|entry| (entry.inode, mode)));
        }
    }
    Ok(Granted { request, modes, ..token })
}

//! Fills a grant with the committed state that its leases cover.

use std::time::Duration;

use casfs_protocol::Inode;
use casfs_protocol::namespace::{Attr, Cookie, Kind};
use casfs_protocol::session::lease::{Granted, LeaseMode, LeaseTable};
use casfs_protocol::session::{ExtentPage, Grant, Lease, Listing};

use crate::NodeError;
use crate::namespace::Namespace;

/// The extents that come with any lease on a file, and those that come when they are asked for.
const FIRST_EXTENTS: usize = 16;
const PAGE_EXTENTS: usize = 1024;
const PAGE_ENTRIES: usize = 1024;
/// For the attributes that come with offered leases.
const PAGE_ATTR_BYTES: usize = 1 << 20;

pub(super) fn build(
    Granted { client, id, request, modes }: Granted,
    releases_seen: u64,
    namespace: &Namespace,
    table: &mut LeaseTable,
    name_ttl: impl Fn(Inode) -> Duration,
) -> Result<Grant, NodeError> {
    let lease = |inode, mode, attr: Attr| {
        let asked = request.extents.filter(|(file, _)| *file == inode);
        let (from, most) = asked.map_or((0, FIRST_EXTENTS), |(_, from)| (from, PAGE_EXTENTS));
        let mut extents = Vec::new();
        if attr.kind() == Kind::File {
            extents = namespace.extents(inode, from)?.take(most).collect::<Result<_, _>>()?;
        }
        let to = extents.get(most - 1).map_or(u64::MAX, |last: &casfs_protocol::namespace::Extent| last.end);
        Ok::<_, NodeError>(Lease {
            inode,
            mode,
            attr,
            extents: ExtentPage { from, to, extents },
            name_ttl: name_ttl(inode),
        })
    };
    let (leases, pins, gone, names) = Default::default();
    let mut grant =
        Grant { id, epoch: namespace.header.epoch, releases_seen, leases, pins, gone, names, listing: None };
    for (&inode, &mode) in &modes {
        match namespace.attr(inode)? {
            Some(_) if mode == LeaseMode::Pin => grant.pins.push(inode),
            Some(attr) if mode > LeaseMode::Pin => grant.leases.push(lease(inode, mode, attr)?),
            _ => grant.gone.push(inode),
        }
    }
    for (dir, name, _) in &request.names {
        grant.names.push((*dir, name.clone(), namespace.entry(*dir, name)?));
    }
    let mut offers: Vec<_> =
        request.inodes.iter().filter(|_| request.speculative).map(|(&inode, &mode)| (inode, mode)).collect();
    if let Some((dir, from)) = request.listing {
        let entries: Vec<_> = namespace.listing(dir, from)?.take(PAGE_ENTRIES).collect::<Result<_, _>>()?;
        offers.extend(entries.iter().map(|(_, entry)| (entry.inode, LeaseMode::Shared)));
        let to = entries.get(PAGE_ENTRIES - 1).map_or(Cookie::END, |(_, last)| last.cookie.next());
        grant.listing = Some(Listing { dir, from, to, entries });
    }
    let mut attr_bytes = 0;
    for (inode, mode) in offers {
        if attr_bytes < PAGE_ATTR_BYTES
            && let Some(attr) = namespace.attr(inode)?.filter(|attr| attr.links > 0 && mode > LeaseMode::Pin)
            && table.offer(client, inode, mode)
        {
            attr_bytes += attr.weight_bytes();
            grant.leases.push(lease(inode, mode, attr)?);
        }
    }
    Ok(grant)
}

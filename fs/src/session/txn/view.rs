//! How an attempt reads inodes, names and extents, and hands them to the kernel.

use std::ops::Range;
use std::time::Duration;

use casfs_protocol::namespace::{
    Attr, Cookie, Entry, Extent, ExtentMap, Kind, Name, Refusal, Timestamp, View,
};
use casfs_protocol::session::Space;
use casfs_protocol::session::lease::LeaseMode;
use casfs_protocol::{BlockId, Inode};

use super::{State, Stop, Txn};
use crate::Error;
use crate::kernel_cache::{EntryTtls, Reply};
use crate::session::kernel;
use crate::session::metadata::{CachedInode, Directory};

impl Txn<'_> {
    /// Notes that the attempt needs a lease, and stops it unless that is held.
    pub(super) fn need(&mut self, inode: Inode, mode: LeaseMode) -> Result<(), Stop> {
        if mode == LeaseMode::Exclusive && (self.session.host.options.read_only || inode.is_in_snapshot()) {
            return Err(Error::ReadOnly.into());
        }
        let needed = self.needs.inodes.entry(inode).or_default();
        *needed = mode.max(*needed);
        let in_use = || self.guards.iter().flatten().map(|guard| guard.leases());
        let leases = &mut self.state.leases;
        let is_awaited =
            || self.awaited_for == Some(inode) || self.is_lookup && self.session.host.is_being_listed(inode);
        if leases.try_use(
            inode,
            mode,
            || is_awaited() || in_use().any(|leases| leases.covers(inode, mode)),
            self.now,
        ) {
            Ok(())
        } else if leases.mode(inode) == LeaseMode::Nothing && in_use().any(|leases| leases.is_gone(inode))
            || inode.is_in_snapshot() && self.session.host.snapshot_numbers.lock().real(inode).is_none()
        {
            Err(Refusal::Gone.into())
        } else {
            Err(Stop::Missing)
        }
    }

    /// An inode whose lease the attempt has.
    fn cached(&self, inode: Inode) -> Result<&CachedInode, Refusal> {
        self.state.metadata.get(inode).ok_or(Refusal::Gone)
    }

    pub(crate) fn peek(&mut self, inode: Inode, mode: LeaseMode) -> Result<&Attr, Stop> {
        self.need(inode, mode)?;
        Ok(self.cached(inode)?.attr())
    }

    /// The attributes of an inode that this attempt has just changed.
    pub(crate) fn changed(&self, inode: Inode) -> Result<Attr, Error> {
        Ok(self.cached(inode)?.attr().clone())
    }

    /// The file's extent map, which may be relied on for `blocks`.
    pub(crate) fn extent_map(&mut self, inode: Inode, blocks: Range<u64>) -> Result<&ExtentMap, Stop> {
        self.need(inode, LeaseMode::Shared)?;
        let extents = self.state.metadata.get(inode).ok_or(Refusal::Gone)?.extents();
        if let Some(unknown) = extents.first_unknown(blocks) {
            // A write looks at the block before its own too.
            self.needs.extents = Some((inode, unknown.saturating_sub(1)));
            return Err(Stop::Missing);
        }
        Ok(&extents.map)
    }

    /// The register of a file's block, unless it is a hole.
    pub(crate) fn mapped(&mut self, inode: Inode, index: u64) -> Result<Option<BlockId>, Stop> {
        Ok(self.extent_map(inode, index..index + 1)?.block(index))
    }

    /// The blocks at the start of `blocks` that are mapped by no more than `most` extents, which are at hand. There is one at least.
    pub(crate) fn first_extents(
        &mut self,
        inode: Inode,
        blocks: Range<u64>,
        most: usize,
    ) -> Result<Range<u64>, Stop> {
        self.extent_map(inode, blocks.start..blocks.start + 1)?;
        let extents = self.cached(inode)?.extents();
        let known = blocks.start..extents.first_unknown(blocks.clone()).unwrap_or(blocks.end);
        Ok(known.start..extents.map.overlapping(known.clone()).nth(most).map_or(known.end, |next| next.start))
    }

    /// The first block from `from` on that `find` gives. No more of the extent map is fetched than that takes.
    pub(crate) fn find_block(
        &mut self,
        inode: Inode,
        from: u64,
        find: impl Fn(&ExtentMap, Range<u64>) -> Option<u64>,
    ) -> Result<Option<u64>, Stop> {
        self.need(inode, LeaseMode::Shared)?;
        let extents = self.cached(inode)?.extents();
        let known_end = extents.first_unknown(from..u64::MAX).unwrap_or(u64::MAX);
        match find(&extents.map, from..known_end) {
            None => self.extent_map(inode, known_end..u64::MAX).map(|_| None),
            found => Ok(found),
        }
    }

    /// Up to `most` entries from `from` on. The page is empty only at the end of the directory.
    pub(crate) fn page(&mut self, dir: Inode, from: Cookie, most: usize) -> Result<Vec<(Name, Entry)>, Stop> {
        self.needs.listing = Some((dir, from));
        self.directory(dir)?.page(from, most).map_err(|missing| {
            self.needs.listing = Some((dir, missing));
            Stop::Missing
        })
    }

    fn directory(&mut self, dir: Inode) -> Result<&Directory, Stop> {
        self.need(dir, LeaseMode::Shared)?;
        let cached = self.cached(dir)?;
        if cached.attr().kind() == Kind::Directory {
            Ok(cached.directory())
        } else {
            Err(Refusal::NotDirectory.into())
        }
    }

    pub(crate) fn space(&self) -> Space {
        self.state.writeback.space()
    }

    pub(crate) fn wall(&self) -> Timestamp {
        self.session.host.clock.wall()
    }

    /// Hands out the attributes of an inode that this attempt has read. Returns how long they may be kept.
    pub(crate) fn attr_ttl(&mut self, inode: Inode) -> Duration {
        let lease_left = if self.hand_out(inode) { self.lease_left(inode) } else { Duration::ZERO };
        self.state.kernel.cache_attributes(inode, lease_left, self.now)
    }

    /// Hands out the attributes of an inode that this attempt has read. Returns whether they could be kept.
    pub(crate) fn hand_out(&mut self, inode: Inode) -> bool {
        self.state.metadata.note_times_seen(inode);
        self.note_reply(inode, if self.is_stale_in_kernel(inode) { Reply::Trims } else { Reply::Plain });
        self.state.freshness.on_told(inode, self.now)
    }

    /// Hands out an inode's attributes and its name in `dir`.
    pub(crate) fn hand_out_entry(&mut self, dir: Inode, inode: Inode, kind: Kind) -> EntryTtls {
        let attr = self.attr_ttl(inode);
        if !attr.is_zero() {
            self.note_reply(inode, Reply::Creates);
        }
        EntryTtls { name: self.name_ttl(dir, inode, kind), attr }
    }

    /// Hands out an entry along with the listing of `dir`, if that needs no wait and spares the kernel a lookup. The
    /// caller has to [note](Self::note_listing) it.
    pub(crate) fn hand_out_listed(&mut self, dir: Inode, inode: Inode) -> Option<(Attr, EntryTtls)> {
        let State { leases, metadata, freshness, .. } = &mut *self.state;
        // New attributes can make the kernel wait for the reads of a file's pages.
        let is_plain = !freshness.is_stale(inode) && !self.session.host.uses.lock().is_open(inode, |_| true);
        if !is_plain || !leases.try_use(inode, LeaseMode::Shared, || false, self.now) {
            return None;
        }
        let attr = metadata.get(inode)?.attr().clone();
        let name = Some(self.name_ttl(dir, inode, attr.kind())).filter(|ttl| !ttl.is_zero())?;
        self.state.metadata.note_times_seen(inode);
        let lease_left = self.lease_left(inode);
        Some((
            attr,
            EntryTtls { name, attr: self.state.kernel.cache_attributes(inode, lease_left, self.now) },
        ))
    }

    /// How long the kernel may keep the name of `inode` in `dir`, which it is about to get.
    fn name_ttl(&mut self, dir: Inode, inode: Inode, kind: Kind) -> Duration {
        let uses = self.session.host.uses.lock();
        let path = std::iter::once(dir).chain(std::iter::once(dir).flat_map(|dir| uses.names.ancestors(dir)));
        if self.state.unrest.includes(path, self.now) {
            return Duration::ZERO;
        }
        let is_quiet = self.cached(dir).is_ok_and(|dir| kernel::is_quiet(dir.attr().ctime, self.wall()));
        let lease_left = self.lease_left(inode);
        self.state.kernel.cache_name((inode, kind), is_quiet, lease_left, self.now)
    }

    /// How long the kernel may rely on the inode's lease.
    fn lease_left(&self, inode: Inode) -> Duration {
        let leases = &self.state.leases;
        if leases.is_recalled(inode) { Duration::ZERO } else { leases.valid_for(self.now) }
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
        let needed = (dir, name.clone(), child);
        if !self.needs.names.contains(&needed) {
            self.needs.names.push(needed);
        }
        self.directory(dir)?.get(name).ok_or(Stop::Missing)
    }

    fn extents(&mut self, inode: Inode, blocks: Range<u64>) -> Result<Vec<Extent>, Stop> {
        Ok(self.extent_map(inode, blocks.clone())?.overlapping(blocks).collect())
    }
}

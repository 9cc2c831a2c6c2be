//! The last step of an operation that changes something: it takes effect here, and joins the journal.

use casfs_protocol::Inode;
use casfs_protocol::namespace::{self, Change, Edit, Entry, Extent, Kind, Op, Timestamp};
use casfs_protocol::session::lease::LeaseMode;

use super::{Stop, Txn};
use crate::flags::{self, Flags};
use crate::kernel_cache::Fingerprint;
use crate::session::effects::Notice;
use crate::session::metadata::mapped_blocks;
use crate::session::writeback::{self, Goal, Order};
use crate::{Durability, Error};

impl Txn<'_> {
    /// The number that the next new inode gets.
    pub(crate) fn next_inode(&self) -> Result<Inode, Error> {
        Inode::in_range_of(self.state.client, self.state.inodes_created).ok_or(Error::Full)
    }

    pub(crate) fn commit(&mut self, now: Timestamp, op: Op) -> Result<(), Stop> {
        if self.session.host.options.read_only
            || matches!(op, Op::Create { parent, .. } if parent.is_in_snapshot())
        {
            return Err(Error::ReadOnly.into());
        }
        let change = Change { now, op };
        let edits = namespace::plan(self, &change)?;
        let flags_of =
            |inode| self.state.metadata.get(inode).map(|cached| Flags::of(cached.attr())).unwrap_or_default();
        flags::allow(&change, &edits, flags_of)?;
        let room_bytes = writeback::room_for_change(&change, &edits);
        self.require(self.state.writeback.room_for_names(room_bytes))?;
        let charge = self.check_quotas(&change.op, &edits)?;
        self.admit(&edits)?;
        self.state.writeback.take_room(room_bytes);
        self.has_committed = true;
        self.needs.inodes.keys().for_each(|&inode| self.state.leases.note_change(inode, self.now));
        self.state.effects.wake_flusher = true;
        match (&change.op, &edits[..]) {
            (&Op::Write { inode, .. }, [Edit::PutInode(_, attr)])
                if self.state.metadata.differs_only_in_times(inode, attr) =>
            {
                self.overwrite(inode, change, edits);
            }
            _ => self.apply(change, edits, Order::After),
        }
        charge
            .into_iter()
            .for_each(|(quota, growth)| self.state.quotas.spend(quota, growth, self.state.writeback.last()));
        Ok(())
    }

    /// Commits a rename, and with it the `whiteout` that creates something under its old name.
    pub(crate) fn commit_with_whiteout(
        &mut self,
        now: Timestamp,
        rename: Op,
        whiteout: Op,
    ) -> Result<(), Stop> {
        let whiteout = Change { now, op: whiteout };
        let room_bytes = writeback::room_for_change(&whiteout, &[]);
        self.require(self.state.writeback.room_for_names(room_bytes))?;
        self.commit(now, rename)?;
        // A rename between two names of one file leaves both, and so no place for a whiteout.
        let _ = self.commit_along(whiteout);
        Ok(())
    }

    /// Adds a change to the one that the attempt has just committed. No crash comes between the two.
    pub(super) fn commit_along(&mut self, change: Change) -> Result<(), Stop> {
        debug_assert!(self.has_committed);
        let edits = namespace::plan(self, &change)?;
        self.state.writeback.take_room(writeback::room_for_change(&change, &edits));
        self.apply(change, edits, Order::Along);
        Ok(())
    }

    /// Stops the attempt unless the edits may be made now.
    fn admit(&self, edits: &[Edit]) -> Result<(), Stop> {
        if let Some(goal) = self.state.writeback.wait_before_change() {
            return Err(Stop::Wait(goal));
        }
        for edit in edits {
            if let Edit::RemoveEntry(_, _, entry) = edit {
                let ttl = self.state.kernel.name_ttl_elsewhere(entry.inode, self.now);
                if !ttl.is_zero() {
                    return Err(Stop::NameCached(ttl));
                }
            }
        }
        for edit in edits {
            if let Edit::PutEntry(_, _, Entry { inode, kind: Kind::File, .. }) = edit {
                self.session.host.uses.lock().for_publishing(*inode)?;
            }
        }
        Ok(())
    }

    /// Makes a write that changes no attribute but the timestamps, and those only if they are due.
    fn overwrite(&mut self, inode: Inode, change: Change, edits: Vec<Edit>) {
        let metadata = &mut self.state.metadata;
        let sets_times = metadata.needs_new_times(inode, self.now);
        if sets_times {
            edits.into_iter().for_each(|edit| metadata.apply(edit));
            metadata.note_times_set(inode, self.now);
        }
        self.state.writeback.append_overwrite(inode, sets_times.then_some(change));
    }

    fn apply(&mut self, change: Change, edits: Vec<Edit>, order: Order) {
        let state = &mut *self.state;
        let written = if let Op::Write { inode, .. } | Op::Replace { inode, .. } = change.op {
            Some(inode)
        } else {
            None
        };
        if let Op::Replace { inode, ref filled, .. } = change.op
            && filled.iter().any(Extent::is_frozen)
        {
            state.on_cloned_into(inode, filled.iter().filter(|extent| extent.is_frozen()));
        }
        let sets_xattr = matches!(change.op, Op::SetXattr { .. });
        if let Op::Create { parent, inode, .. } = change.op {
            state.quotas.inherit(parent, inode);
            state.inodes_created += 1;
            state.leases.take(inode, LeaseMode::Exclusive, self.now);
        }
        let relied_on = self.needs.inodes.keys().copied();
        debug_assert!(relied_on.clone().all(|inode| state.leases.mode(inode) >= LeaseMode::Shared));
        let changed = edits
            .iter()
            .filter_map(|edit| if let Edit::PutInode(inode, _) = edit { Some(*inode) } else { None });
        state.writeback.append_in(order, change, relied_on, changed);
        for edit in edits {
            if let Edit::PutInode(inode, attr) = &edit {
                debug_assert_eq!(state.leases.mode(*inode), LeaseMode::Exclusive);
                state.note_links(*inode, attr.links);
                // The kernel does not work out what a new ACL does to the mode.
                if sets_xattr
                    && state
                        .metadata
                        .get(*inode)
                        .is_some_and(|old| Fingerprint::of(old.attr()) != Fingerprint::of(attr))
                {
                    state.freshness.mark_stale(*inode);
                }
                if state
                    .metadata
                    .get(*inode)
                    .is_some_and(|old| mapped_blocks(attr) < mapped_blocks(old.attr()))
                {
                    state.data.objects.stop_filling(*inode);
                }
            }
            state.metadata.apply(edit);
        }
        written.into_iter().for_each(|inode| state.metadata.note_times_set(inode, self.now));
    }

    /// Has the kernel drop an inode's attributes before the operation returns.
    pub(crate) fn drop_kernel_attributes(&mut self, inode: Inode) {
        self.state.effects.notices.push(Notice::DropAttributes(inode));
    }

    /// What `inode` needs of this mount in order to be durable.
    pub(crate) fn goal(&mut self, inode: Inode, durability: Durability) -> Result<Goal, Stop> {
        self.need(inode, LeaseMode::Shared)?;
        self.state.note_waiter(inode);
        Ok(self.state.writeback.goal(inode, durability))
    }
}

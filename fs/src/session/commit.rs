//! The last step of an operation that changes something: it takes effect here, and joins the journal.

use std::time::Duration;

use casfs_protocol::Inode;
use casfs_protocol::namespace::{self, Attr, Change, Edit, Entry, Kind, Op, Refusal, Timestamp};
use casfs_protocol::session::lease::LeaseMode;

use super::{Goal, Seq, Stop, Txn};
use crate::{Durability, Error};

/// An overwrite leaves timestamps alone that are younger than this and that nobody has seen, as on ext4.
const TIME_GRAIN: Duration = Duration::from_millis(10);

impl Txn<'_> {
    /// The number that the next new inode gets.
    pub(crate) fn next_inode(&self) -> Result<Inode, Error> {
        Inode::in_range_of(self.session.client, self.state.inodes_created).ok_or(Error::Full)
    }

    pub(crate) fn commit(&mut self, now: Timestamp, op: Op) -> Result<Seq, Stop> {
        if self.session.host.options.read_only {
            return Err(Error::ReadOnly.into());
        }
        let change = Change { now, op };
        let edits = namespace::plan(self, &change)?;
        self.admit(&edits)?;
        self.session.has_work.notify_one();
        Ok(self.overwrite(&change, &edits).unwrap_or_else(|| self.apply(change, edits)))
    }

    /// Stops the attempt unless the edits may be made now.
    fn admit(&self, edits: &[Edit]) -> Result<(), Stop> {
        if self.state.journal.is_full() {
            return Err(Stop::Wait(Goal::all_of(self.state.journal.last())));
        }
        for edit in edits {
            if let Edit::RemoveEntry(_, _, entry) = edit
                && let Some(cached) = self.state.cache.inodes.get(&entry.inode)
                && cached.name_ttl_elsewhere > self.now
            {
                return Err(Stop::Linger(cached.name_ttl_elsewhere.since(self.now)));
            }
        }
        for edit in edits {
            if let Edit::PutEntry(_, _, Entry { inode, kind: Kind::File, .. }) = edit {
                self.session.host.uses.lock().for_publishing(*inode)?;
            }
        }
        Ok(())
    }

    /// Makes the change if it is a write that changes no attribute but the timestamps.
    fn overwrite(&mut self, change: &Change, edits: &[Edit]) -> Option<Seq> {
        let (Op::Write { inode, .. }, [Edit::PutInode(_, attr)]) = (&change.op, edits) else { return None };
        let cached = self.state.cache.inodes.get_mut(inode)?;
        if (Attr { mtime: cached.attr.mtime, ctime: cached.attr.ctime, ..attr.clone() }) != cached.attr {
            return None;
        }
        let stamps = cached.file.stamped_unseen.is_none_or(|stamped| self.now.since(stamped) >= TIME_GRAIN);
        if stamps {
            (cached.attr, cached.file.stamped_unseen) = (attr.clone(), Some(self.now));
        }
        let Goal { data, commit } = self.state.journal.push_overwrite(stamps.then(|| change.clone()));
        (cached.needed_by, cached.last_changed, cached.file.data_needs) = (data, data, Some(commit));
        Some(data)
    }

    fn apply(&mut self, change: Change, edits: Vec<Edit>) -> Seq {
        let state = &mut *self.state;
        let written = if let Op::Write { inode, .. } = change.op { Some(inode) } else { None };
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
        seq
    }

    /// The attributes of an inode that this attempt has just changed.
    pub(crate) fn changed(&self, inode: Inode) -> Result<Attr, Error> {
        Ok(self.state.cache.inodes.get(&inode).ok_or(Refusal::Gone)?.attr.clone())
    }

    /// What `inode` needs of this mount in order to be durable.
    pub(crate) fn goal(&mut self, inode: Inode, durability: Durability) -> Result<Goal, Stop> {
        let cached = self.cached(inode, LeaseMode::Shared)?;
        let enough = cached.file.data_needs.filter(|_| durability == Durability::Data);
        Ok(Goal { data: cached.last_changed, commit: enough.unwrap_or(cached.last_changed) })
    }
}

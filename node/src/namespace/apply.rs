//! The commands in the Raft log, and what each does to the replicated state.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use casfs_protocol::keyring::{KeyChange, KeyId, KeyRefusal, Keyring};
use casfs_protocol::level::Level;
use casfs_protocol::manage::ManageError;
use casfs_protocol::namespace::{
    Attr, Change, Content, Edit, Entry, Extent, MAX_DROPPED_EXTENTS, Name, Op, Refusal, Timestamp, View, plan,
};
use casfs_protocol::quota::Limits;
use casfs_protocol::session::lease::LeaseMode;
use casfs_protocol::session::{Batch, BatchNumber};
use casfs_protocol::snapshot::{Schedule, Snapshot};
use casfs_protocol::wire::MAX_CALL_REQUESTS;
use casfs_protocol::{ClientId, ClusterMap, Inode, NodeId, SnapshotId, Term};
use serde::{Deserialize, Serialize};

use super::history::RowKey;
use super::{
    EXTENT, FIRST_LEVEL, GARBAGE, GarbageNumber, INODE, LEVEL, LISTING, Namespace, ORPHAN, Registration,
    TOTALS, mapped_key, name_key,
};
use crate::NodeError;
use crate::storage::kv::key;

/// The most blocks in one row of garbage, so that a row's deletions fit in one call. It decides which rows
/// an entry writes, so all voters must agree on it.
const GARBAGE_BLOCKS: usize = 4096;
const _: () = assert!(GARBAGE_BLOCKS <= MAX_CALL_REQUESTS);

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Command {
    /// Creates the root directory. Only the first one counts.
    Found {
        map: Arc<ClusterMap>,
        owner: (u32, u32),
        now: Timestamp,
    },
    Register(Option<KeyId>),
    /// A client has finished all its writes and gone.
    Leave(ClientId),
    Expel(ClientId),
    Commit(ClientId, Batch),
    /// Removes orphans that nobody held in `term`. It does nothing in any other term. From level 2 on, it
    /// drops a limited number of extents, and the orphans that have more are left for the next one.
    Reap {
        term: Term,
        inodes: Vec<Inode>,
    },
    /// Every node has deleted the garbage before this number.
    Collected(GarbageNumber),
    /// It does nothing unless it is the very next revision.
    Remap(Arc<ClusterMap>),
    ChangeKeys(KeyChange),

    // Level 2 begins here.
    /// These members have marked their folders for `level`, and these clients can follow it. It does nothing
    /// if the cluster has any others by then.
    RaiseLevel {
        level: Level,
        members: BTreeSet<NodeId>,
        clients: BTreeSet<ClientId>,
    },
    /// No client had an exclusive lease in `term`, and none gets one before this is applied. It does nothing in any
    /// other term.
    TakeSnapshot {
        term: Term,
        snapshot: Snapshot,
    },
    /// The same holds for leases on the snapshot.
    DeleteSnapshot {
        term: Term,
        snapshot: SnapshotId,
    },
    SetSchedule(Schedule),
    SetQuota(Inode, Limits),
    /// One step of each chore: clearing deleted snapshots away, indexing names, and counting for quotas.
    Tidy,
}

impl Command {
    /// The level that a program has to know in order to apply this.
    pub(crate) fn level(&self) -> Level {
        match self {
            Self::RaiseLevel { level, .. } => *level,
            Self::Commit(_, batch) => batch.level(),
            Self::Remap(map) => map.level(),
            Self::TakeSnapshot { .. }
            | Self::DeleteSnapshot { .. }
            | Self::SetSchedule(_)
            | Self::SetQuota(..)
            | Self::Tidy => Level::TWO,
            _ => Level::ONE,
        }
    }
}

impl std::fmt::Display for Command {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:?}", std::mem::discriminant(self))
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Applied {
    Done,
    Registered(ClientId),
    NotRegistered,
    KeyRefused(KeyRefusal),
    Refused(ManageError),
}

pub(crate) enum Stop {
    Refused(Refusal),
    Failed(NodeError),
}

impl From<Refusal> for Stop {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl From<NodeError> for Stop {
    fn from(error: NodeError) -> Self {
        Self::Failed(error)
    }
}

impl View for &Namespace {
    type Error = Stop;

    fn block_bytes(&self) -> u64 {
        Namespace::block_bytes(self)
    }

    fn attr(&mut self, inode: Inode, _: LeaseMode) -> Result<Attr, Stop> {
        Ok(Namespace::attr(self, inode)?.ok_or(Refusal::Gone)?)
    }

    fn entry(&mut self, dir: Inode, name: &Name, _: LeaseMode) -> Result<Option<Entry>, Stop> {
        Ok(Namespace::entry(self, dir, name)?)
    }

    fn extents(&mut self, inode: Inode, blocks: Range<u64>) -> Result<Vec<Extent>, Stop> {
        let overlaps = |row: &Result<Extent, _>| {
            !blocks.is_empty() && !row.as_ref().is_ok_and(|extent| extent.start >= blocks.end)
        };
        Ok(Namespace::extents(self, inode, blocks.start)?.take_while(overlaps).collect::<Result<_, _>>()?)
    }
}

impl Namespace {
    /// `term` is that of the log entry.
    pub(crate) fn apply(&mut self, command: Command, term: Term) -> Result<Applied, NodeError> {
        let totals = self.totals.clone();
        let applied = self.carry_out(command, term)?;
        self.apply_share_changes()?;
        if self.totals != totals {
            self.put_new(vec![TOTALS], &self.totals.clone());
        }
        Ok(applied)
    }

    fn carry_out(&mut self, command: Command, term: Term) -> Result<Applied, NodeError> {
        match command {
            Command::Found { map, owner: (uid, gid), now } if self.header.map.is_none() => {
                if self.level > Level::ONE {
                    self.first_level = self.level;
                    self.kv.put_at(self.level, vec![FIRST_LEVEL], &self.level);
                }
                self.header.map = Some(map);
                (self.header.inodes, self.header.keys) = (1, Keyring::first(now));
                self.edit(Edit::PutInode(
                    Inode::ROOT,
                    Attr::new(Content::empty_directory(Inode::ROOT), 0o755, uid, gid, now),
                ))?;
            }
            Command::ChangeKeys(change) => {
                return Ok(self.change_keys(&change).map_or_else(Applied::KeyRefused, |()| Applied::Done));
            }
            Command::Register(Some(key)) if !self.header.keys.is_valid(key) => {
                return Ok(Applied::NotRegistered);
            }
            Command::Register(key) => {
                let client = self.header.newest_client.next();
                debug_assert!(!self.header.clients.contains_key(&client), "a client id is used twice");
                self.header.newest_client = client;
                self.header.clients.insert(client, Registration { key, last_batch: BatchNumber(0) });
                return Ok(Applied::Registered(client));
            }
            Command::Leave(client) => _ = self.header.clients.remove(&client),
            Command::Expel(client) => self.expel(client),
            Command::Commit(client, batch) => return self.commit(client, &batch),
            Command::Reap { term: decided, inodes } if decided == term => {
                let mut budget = if self.level >= Level::TWO { MAX_DROPPED_EXTENTS } else { usize::MAX };
                inodes.into_iter().try_for_each(|inode| self.reap(inode, &mut budget))?;
            }
            Command::Collected(before) => {
                let Range { start, end } = self.header.garbage;
                self.header.garbage.start = before.min(end).max(start);
                (start.0..self.header.garbage.start.0)
                    .for_each(|number| self.kv.remove(key(GARBAGE, &[number])));
            }
            Command::Remap(map)
                if self.header.map.as_ref().is_some_and(|old| old.revision.next() == map.revision) =>
            {
                self.header.map = Some(map);
            }
            Command::RaiseLevel { level, members, clients } => self.raise_level(level, &members, &clients),
            Command::TakeSnapshot { term: decided, snapshot } if decided == term => {
                if let Err(refusal) = self.snapshots.add(snapshot) {
                    return Ok(Applied::Refused(refusal));
                }
                self.start_indexing();
                self.save_snapshots();
            }
            Command::DeleteSnapshot { term: decided, snapshot } if decided == term => {
                self.snapshots.deleted.extend(self.snapshots.live.remove(&snapshot).map(|_| snapshot));
                self.save_snapshots();
            }
            Command::SetSchedule(schedule) => {
                self.snapshots.schedule = schedule;
                self.save_snapshots();
            }
            Command::SetQuota(dir, limits) => {
                return Ok(self.set_quota(dir, limits)?.map_or_else(Applied::Refused, |()| Applied::Done));
            }
            Command::Tidy => {
                self.clear_deleted_snapshots()?;
                self.index_names()?;
                self.count_for_quotas()?;
            }
            Command::Found { .. }
            | Command::Remap(_)
            | Command::Reap { .. }
            | Command::TakeSnapshot { .. }
            | Command::DeleteSnapshot { .. } => {}
        }
        Ok(Applied::Done)
    }

    fn raise_level(&mut self, level: Level, members: &BTreeSet<NodeId>, clients: &BTreeSet<ClientId>) {
        let mut present_members = self.header.map.iter().flat_map(|map| map.members.keys());
        if level > self.level
            && present_members.all(|node| members.contains(node))
            && self.header.clients.keys().all(|client| clients.contains(client))
        {
            self.level = level;
            self.kv.put_at(level, vec![LEVEL], &level);
        }
    }

    /// A revocation expels the key's mounts, and raises the epoch, which carries it to every node.
    fn change_keys(&mut self, change: &KeyChange) -> Result<(), KeyRefusal> {
        let header = &mut self.header;
        if let KeyChange::Revoke(key) = *change
            && header.keys.is_valid(key)
        {
            header.clients.retain(|_, client| client.key != Some(key));
            header.epoch = header.epoch.next();
        }
        header.keys.change(change)
    }

    fn expel(&mut self, client: ClientId) {
        if self.header.clients.remove(&client).is_some() {
            self.header.epoch = self.header.epoch.next();
        }
    }

    fn commit(&mut self, client: ClientId, batch: &Batch) -> Result<Applied, NodeError> {
        let Some(&Registration { key, last_batch: last }) = self.header.clients.get(&client) else {
            return Ok(Applied::NotRegistered);
        };
        if batch.number <= last {
            return Ok(Applied::Done);
        }
        let result = if batch.number == last.next() {
            batch.changes.iter().try_for_each(|change| self.change(change))
        } else {
            Err(Refusal::Invalid.into())
        };
        match result {
            Ok(()) => {
                self.header.clients.insert(client, Registration { key, last_batch: batch.number });
                Ok(Applied::Done)
            }
            // The client planned this under leases, so its cache is wrong, and must not be used further.
            Err(Stop::Refused(refusal)) => {
                tracing::error!(client = client.0, %refusal, "expelling a mount whose change does not fit the namespace");
                self.expel(client);
                Ok(Applied::NotRegistered)
            }
            Err(Stop::Failed(error)) => Err(error),
        }
    }

    fn change(&mut self, change: &Change) -> Result<(), Stop> {
        let edits = plan(&mut &*self, change)?;
        match change.op {
            Op::Create { inode, .. }
                if (inode.is_token() || inode.is_in_snapshot()) && self.level > Level::ONE =>
            {
                Err(Refusal::Invalid)?
            }
            Op::Create { inode, .. } if Namespace::attr(self, inode)?.is_some() => Err(Refusal::Exists)?,
            Op::Create { .. } => self.header.inodes += 1,
            Op::Link { inode, .. } => self.kv.remove(key(ORPHAN, &[inode.0])),
            Op::Replace { ref filled, .. } => {
                // Blocks that nothing maps may be on their way out.
                for cloned in filled.iter().filter(|extent| extent.is_frozen()) {
                    self.unmapped(cloned)?.is_empty().then_some(()).ok_or(Refusal::Invalid)?;
                }
            }
            _ => {}
        }
        edits.into_iter().try_for_each(|edit| self.edit(edit))?;
        if let Op::Create { parent, name: None, inode, .. } = change.op {
            self.charge_under(parent, inode)?;
        }
        Ok(self.apply_share_changes()?)
    }

    fn edit(&mut self, edit: Edit) -> Result<(), NodeError> {
        let reach = self.keep_for_snapshots(&edit)?;
        match edit {
            Edit::PutInode(inode, attr) => {
                self.charge_change(inode, Some(&attr))?;
                if attr.links == 0 {
                    self.kv.put(key(ORPHAN, &[inode.0]), &inode);
                }
                self.kv.put(key(INODE, &[inode.0]), &attr);
            }
            Edit::PutEntry(dir, name, entry) => {
                self.kv.put(name_key(dir, &name), &entry);
                self.kv.put(key(LISTING, &[dir.0, entry.cookie.0]), &(name, entry));
                self.put_backlink(dir, entry, None);
                self.charge_under(dir, entry.inode)?;
            }
            Edit::RemoveEntry(dir, name, entry) => {
                self.kv.remove(name_key(dir, &name));
                self.kv.remove(key(LISTING, &[dir.0, entry.cookie.0]));
                self.remove_backlink(dir, entry, None);
                self.charge_without(entry)?;
                self.after_removing(&RowKey::Listed(dir, entry.cookie), reach)?;
                self.after_removing(&RowKey::Name(dir, name), reach)?;
            }
            Edit::PutExtent(inode, extent) if extent.is_frozen() => {
                self.put_new(key(EXTENT, &[inode.0, extent.end]), &extent);
                self.share_changes.add(&extent);
            }
            Edit::PutExtent(inode, extent) => {
                debug_assert!(self.is_nobodys_own(&extent), "two files own one block");
                self.kv.put(key(EXTENT, &[inode.0, extent.end]), &extent);
                self.kv.put(mapped_key(inode, &extent), &extent);
            }
            Edit::RemoveExtent(inode, extent) => {
                self.kv.remove(key(EXTENT, &[inode.0, extent.end]));
                if extent.is_frozen() {
                    self.share_changes.remove(&extent);
                } else {
                    self.kv.remove(mapped_key(inode, &extent));
                }
                self.after_removing(&RowKey::Extent(inode, extent.end), reach)?;
            }
            Edit::Discard(extent) => self.share_changes.discard(extent),
        }
        Ok(())
    }

    /// Lists blocks that nothing maps for deletion.
    pub(super) fn add_garbage(&mut self, extent: Extent) {
        for start in (extent.start..extent.end).step_by(GARBAGE_BLOCKS) {
            let number = self.header.garbage.end;
            let piece = extent.within(&(start..start + GARBAGE_BLOCKS as u64));
            self.kv.put(key(GARBAGE, &[number.0]), &(number, piece));
            self.header.garbage.end.0 += 1;
        }
    }

    fn reap(&mut self, inode: Inode, budget: &mut usize) -> Result<(), NodeError> {
        if *budget > 0 && Namespace::attr(self, inode)?.is_some_and(|attr| attr.links == 0) {
            let extents: Vec<_> =
                Namespace::extents(self, inode, 0)?.take(*budget).collect::<Result<_, _>>()?;
            for extent in extents {
                if *budget == 0 {
                    break;
                }
                let (dropped, rest) = self.affordable(extent, budget)?;
                if rest.is_some() && self.would_keep(&RowKey::Extent(inode, extent.end))? {
                    // A snapshot takes the extent over whole, so no block is freed, and steps would only add work.
                    *budget = 0;
                    self.edit(Edit::RemoveExtent(inode, extent))?;
                    break;
                }
                self.edit(Edit::RemoveExtent(inode, extent))?;
                self.edit(Edit::Discard(dropped))?;
                if let Some(rest) = rest {
                    *budget = 0;
                    self.edit(Edit::PutExtent(inode, rest))?;
                }
            }
            if *budget == 0 {
                return Ok(());
            }
            self.charge_change(inode, None)?;
            self.kv.remove(key(INODE, &[inode.0]));
            self.drop_needless_versions(&RowKey::Inode(inode))?;
            self.kv.remove(key(ORPHAN, &[inode.0]));
            self.header.inodes -= 1;
        }
        Ok(())
    }
}

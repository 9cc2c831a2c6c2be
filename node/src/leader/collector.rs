//! Removes the orphans that nobody holds, and has the nodes delete the blocks that no file maps.
//!
//! Each node works through the list of garbage at its own pace. An item leaves the list when all
//! have passed it, so a node that was away deletes its share when it returns.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use casfs_protocol::register::Request;
use casfs_protocol::wire::{Answer, Call, MAX_CALL_REQUESTS};
use casfs_protocol::{BlockId, ClusterMap, GroupId, Inode, NodeId};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::Leader;
use crate::NodeError;
use crate::namespace::{Command, GarbageNumber};

const PERIOD: Duration = Duration::from_millis(500);
/// Garbage waits this many periods, so that no late pre-write or gossip brings a deleted block back.
const GRACE_PERIODS: usize = 4;
const ORPHANS_PER_ROUND: usize = 8192;
const ITEMS_PER_ENTRY: u64 = 4096;
/// A node serves nobody else during a call, and scattered blocks take it longer than a run of them.
const ITEMS_PER_CALL: usize = 512;
/// Nobody waits for a step of this work, so after each the nodes get this many times as long for other work.
const REST_FACTOR: u32 = 3;

struct Progress {
    /// The garbage before this may be deleted.
    due: GarbageNumber,
    deleted: BTreeMap<NodeId, GarbageNumber>,
    /// The groups that it was deleted in. A draft may have got a block that only some nodes had deleted, so when one takes
    /// its group's place, all nodes start again.
    groups: Vec<GroupId>,
}

impl Progress {
    fn has_groups_of(&self, map: &ClusterMap) -> bool {
        map.groups().map(|(group, _)| group).eq(self.groups.iter().copied())
    }

    /// Returns whether `map` has the groups that were known.
    fn follow(&mut self, map: &ClusterMap) -> bool {
        let are_same = self.has_groups_of(map);
        if !are_same {
            (self.groups, self.deleted) = (map.groups().map(|(group, _)| group).collect(), BTreeMap::new());
        }
        are_same
    }

    /// Deletions count only for the groups that they were made in.
    fn note_deleted(&mut self, map: &ClusterMap, node: NodeId, up_to: GarbageNumber) {
        if self.has_groups_of(map) {
            self.deleted.insert(node, up_to);
        }
    }
}

impl Leader {
    pub(super) async fn collect(&self) {
        let start = self.context.consensus.machine.read().header.garbage.start;
        let progress = Mutex::new(Progress { due: start, deleted: BTreeMap::new(), groups: Vec::new() });
        let deleters = self.for_each_member(async |node| _ = self.delete_on(node, &progress).await);
        tokio::join!(self.reap_orphans(), self.keep_list(&progress), deleters);
    }

    async fn reap_orphans(&self) -> Option<()> {
        let mut from = Inode(0);
        loop {
            if from == Inode(0) {
                self.next_beat(PERIOD).await;
            }
            let inodes = self.context.alarm.check(self.unheld_orphans(&mut from))?;
            if inodes.is_empty() {
                tokio::task::yield_now().await;
            } else {
                self.reap(inodes).await;
            }
        }
    }

    /// Nobody can take hold of an orphan again, so those that one entry leaves are still due.
    async fn reap(&self, mut orphans: Vec<Inode>) {
        let is_left = |&inode: &Inode| {
            let attr = self.context.consensus.machine.read().attr(inode);
            attr.is_ok_and(|attr| attr.is_some_and(|attr| attr.links == 0))
        };
        loop {
            let began = Instant::now();
            self.context.propose(Command::Reap { term: self.term, inodes: orphans.clone() }).await;
            // They are reaped in order.
            let Some(first_left) = orphans.iter().position(is_left) else { return };
            orphans.drain(..first_left);
            tokio::time::sleep(PERIOD.min(REST_FACTOR * began.elapsed())).await;
            self.context.consensus.let_checkpoints_catch_up().await;
        }
    }

    /// Looks at some orphans from `from` on, and moves `from` past them, or back to the start.
    fn unheld_orphans(&self, from: &mut Inode) -> Result<Vec<Inode>, NodeError> {
        let mut server = self.server.lock();
        let namespace = self.context.consensus.machine.read();
        let mut orphans: Vec<_> =
            namespace.orphans(*from)?.take(ORPHANS_PER_ROUND).collect::<Result<_, _>>()?;
        *from = orphans.get(ORPHANS_PER_ROUND - 1).map_or(Inode(0), |last| last.next());
        server.announce_orphans(&orphans);
        let all_known = server.roster.is_complete();
        orphans.retain(|&orphan| all_known && !server.leases.is_held(orphan));
        Ok(orphans)
    }

    async fn keep_list(&self, progress: &Mutex<Progress>) {
        let mut recent_ends = VecDeque::new();
        loop {
            tokio::time::sleep(PERIOD).await;
            let garbage = self.context.consensus.machine.read().header.garbage.clone();
            recent_ends.push_back(garbage.end);
            if recent_ends.len() > GRACE_PERIODS {
                progress.lock().due = recent_ends.pop_front().unwrap_or(garbage.start);
            }
            let deleted_by = |node| progress.lock().deleted.get(node).copied().unwrap_or_default();
            // A node whose shards the others have taken drops all that it has when it returns.
            let members = self.map();
            let deleted_by_all =
                members.members.keys().filter(|&&node| !members.is_absent(node)).map(deleted_by).min();
            // The map is looked at afterwards: what was deleted everywhere before a group was closed is not in its draft.
            let map = self.map();
            if !progress.lock().follow(&map) || map.is_closed_for_recoding() {
                continue;
            }
            let (mut collected, deleted) = (garbage.start, deleted_by_all.unwrap_or_default());
            while collected < deleted {
                debug_assert!(deleted <= progress.lock().due, "garbage was deleted before it was due");
                collected = deleted.min(GarbageNumber(collected.0 + ITEMS_PER_ENTRY));
                self.context.propose(Command::Collected(collected)).await;
                self.context.consensus.let_checkpoints_catch_up().await;
            }
        }
    }

    async fn delete_on(&self, node: NodeId, progress: &Mutex<Progress>) -> Option<()> {
        loop {
            let start = self.context.consensus.machine.read().header.garbage.start;
            let map = self.map();
            let todo = {
                let mut progress = progress.lock();
                progress.follow(&map);
                progress.deleted.get(&node).map_or(start, |&deleted| deleted.max(start))..progress.due
            };
            if !todo.is_empty() {
                let began = Instant::now();
                let (requests, next) = self.context.alarm.check(self.deletions(&map, node, todo))?;
                if let Ok(Answer::Replies(_)) =
                    self.context.membership.transport.call(node, Call::Upkeep { requests }).await
                {
                    progress.lock().note_deleted(&map, node, next);
                    tokio::time::sleep(PERIOD.min(REST_FACTOR * began.elapsed())).await;
                    continue;
                }
            }
            self.next_beat(PERIOD).await;
        }
    }

    /// One call's worth of deletions, and the number of the first item that they leave out.
    fn deletions(
        &self,
        map: &ClusterMap,
        node: NodeId,
        todo: std::ops::Range<GarbageNumber>,
    ) -> Result<(Vec<(BlockId, Request)>, GarbageNumber), NodeError> {
        let (mut requests, mut blocks, mut items) = (Vec::new(), 0, 0);
        let namespace = self.context.consensus.machine.read();
        for item in namespace.garbage(todo.clone())? {
            let (number, extent) = item?;
            debug_assert!(namespace.is_unmapped(&extent), "deleting blocks that a file maps");
            (blocks, items) = (blocks + extent.count() as usize, items + 1);
            if blocks > MAX_CALL_REQUESTS || items > ITEMS_PER_CALL {
                return Ok((requests, number));
            }
            let here = extent
                .blocks()
                .map(|block| map.stored(block))
                .filter(|&block| map.shards_of(block).iter().any(|shard| shard.involves(node)));
            requests.extend(here.map(|block| (block, Request::Delete)));
        }
        Ok((requests, todo.end))
    }
}

//! Fills the drafts of a change of layout: reads each block of a group once, and sends its new elements to the draft's nodes.
//!
//! A pass makes the draft equal to the group, whatever it held before, so it can be cut short and done again. While the group
//! is open, a block that changes under a pass is left for the next. The pass over the closed group leaves nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::time::Duration;

use casfs_net::{NetError, Responses};
use casfs_protocol::register::{Digest, Element, Request, Slot, SlotSet, Tag, VersionDigest};
use casfs_protocol::repair::{Summary, tag_to_recode};
use casfs_protocol::wire::{Answer, Call};
use casfs_protocol::{BackfillTask, BlockId, Bucket, ClusterMap, Coding, Fence, GroupId, Layout, NodeId};
use futures::stream::{self, StreamExt};

use super::Repair;
use super::peers::{DISK_TIMEOUT, reach_of};
use crate::NodeError;
use crate::storage::store::Cursor;

/// Each group under way takes about 12 MiB of memory.
const OPEN_GROUPS_AT_ONCE: usize = 2;
const CLOSED_GROUPS_AT_ONCE: usize = 8;
const RETRY_PAUSE: Duration = Duration::from_millis(50);

/// A group in one coding.
struct Side {
    group: GroupId,
    coding: Coding,
    layout: Layout,
    /// By slot.
    nodes: Vec<NodeId>,
}

impl Side {
    fn of(map: &ClusterMap, group: GroupId) -> Self {
        let nodes = map.shards(group).iter().map(|shard| shard.node).collect();
        Self { group, coding: map.coding_of(group), layout: map.layout_of(group), nodes }
    }

    /// By slot. `None` unless all have answered.
    fn all<T>(&self, Responses { mut answers, .. }: Responses<T>) -> Option<Vec<T>> {
        self.nodes.iter().map(|node| answers.remove(node)).collect()
    }
}

/// A block that some shards of the draft have to get, or to drop.
struct Difference {
    /// As files map it.
    block: BlockId,
    /// t₀ if the group does not have the block.
    tag: Tag,
    /// Empty if there are too few to decode it. It then gets its tag and no elements, and stays unreadable.
    sources: Vec<NodeId>,
    slots: Vec<Slot>,
}

enum Setback {
    /// A node did not answer a question, or refused a change.
    TryAgain,
    /// A change was sent and not answered.
    Unanswered,
}

struct Recoder<'a> {
    repair: &'a Repair,
    task: BackfillTask,
    is_closed: bool,
    old: Side,
    new: Side,
}

impl Repair {
    pub(super) async fn do_recodings(&self) -> Result<Infallible, NodeError> {
        let (mut maps, first_revision) = (self.store.maps(), self.store.map().revision);
        let mine = |map: &ClusterMap| {
            Vec::from_iter(map.recodings().filter(|(node, _)| *node == self.me).map(|(_, task)| task))
        };
        loop {
            let map = maps.borrow_and_update().clone();
            let (tasks, is_closed) = (mine(&map), map.is_closed_for_recoding());
            self.recoded.lock().clear();
            self.store.sync_fenced_map().await?;
            // This node may have sent changes for a closed group before it was started again. See `Recoder::insist`.
            let possible = tasks.iter().filter(|task| !is_closed || task.since > first_revision);
            let recoders = Vec::from_iter(possible.map(|&task| {
                let (old, new) = (Side::of(&map, map.original_of(task.group)), Side::of(&map, task.group));
                Recoder { repair: self, task, is_closed, old, new }.run()
            }));
            let at_once = if is_closed { CLOSED_GROUPS_AT_ONCE } else { OPEN_GROUPS_AT_ONCE };
            let work = stream::iter(recoders).buffer_unordered(at_once).chain(stream::pending()).count();
            tokio::select! { _ = work => {}, _ = maps.wait_for(|map| mine(map) != tasks) => {} }
        }
    }

    /// Keeps what depends on the layout up to date.
    pub(super) async fn follow_layouts(&self) -> Result<Infallible, NodeError> {
        let (mut maps, mut known) = (self.store.maps(), Vec::new());
        loop {
            let is_news = |map: &std::sync::Arc<ClusterMap>| {
                map.has_had_other_layouts() && !map.layouts().eq(known.iter().copied())
            };
            let Ok(now) = maps.wait_for(is_news).await.map(|map| Vec::from_iter(map.layouts())) else {
                return std::future::pending().await;
            };
            self.store.note_redundancy(now.iter().any(|(_, layout)| layout.lacks_redundancy()))?;
            if std::mem::replace(&mut known, now).len() > known.len() {
                // Dead blocks may have arrived behind the sweep.
                self.store.update_scans(|scans| scans.swept = Fence::default());
            }
        }
    }
}

impl Recoder<'_> {
    async fn run(self) {
        // Sums do not show an element in the wrong slot, which an earlier draft may have left. So the first pass lists all.
        let passes: &[bool] = if self.is_closed { &[true] } else { &[false, true] };
        for &trusts_sums in passes {
            for part in self.insist(|| self.parts_to_list(trusts_sums)).await {
                let mut after = None;
                while let Some(last) = self.insist(|| self.recode_page(part, after)).await {
                    after = Some(last);
                }
            }
        }
        self.repair.recoded.lock().insert(self.task);
    }

    /// A change that was not answered may land after a later one. So a pass over a closed group that has sent such a change
    /// never ends. The leader opens the group again, which ends the task, and the nodes refuse the change from then on.
    async fn insist<T, F: Future<Output = Result<T, Setback>>>(&self, step: impl Fn() -> F) -> T {
        loop {
            match step().await {
                Ok(result) => return result,
                Err(Setback::Unanswered) if self.is_closed => std::future::pending().await,
                Err(_) => tokio::time::sleep(RETRY_PAUSE).await,
            }
        }
    }

    /// The parts of the group, one for each bucket, in which the draft may differ from it.
    async fn parts_to_list(&self, trusts_sums: bool) -> Result<BTreeSet<u8>, Setback> {
        let map = self.repair.store.map();
        let sums_of =
            async |side: &Side| side.all(self.repair.buckets_of(&map, &side.nodes, &[side.group]).await);
        let (Some(old), Some(new)) = tokio::join!(sums_of(&self.old), sums_of(&self.new)) else {
            return Err(Setback::TryAgain);
        };
        let is_equal = |part: u8| {
            let of =
                |sums: &[BTreeMap<Bucket, Summary>], side: &Side| {
                    Vec::from_iter(sums.iter().map(|sums| {
                        sums.get(&Bucket { group: side.group, part }).copied().unwrap_or_default()
                    }))
                };
            let (old, new) = (of(&old, &self.old), of(&new, &self.new));
            let agrees = |sum: &Summary| {
                (sum.registers, sum.finalized, sum.with_pre_writes) == (old[0].registers, old[0].finalized, 0)
            };
            old.iter().chain(&new).all(agrees) && new.iter().all(|sum| sum.lacking_element == 0)
        };
        let in_use: BTreeSet<_> =
            old.iter().chain(&new).flat_map(BTreeMap::keys).map(|bucket| bucket.part).collect();
        Ok(in_use.into_iter().filter(|&part| !trusts_sums || !is_equal(part)).collect())
    }

    /// Returns the page's last block, unless the bucket ends there.
    async fn recode_page(&self, part: u8, after: Option<BlockId>) -> Result<Option<BlockId>, Setback> {
        let map = self.repair.store.map();
        let list = async |side: &Side| {
            let from = Cursor {
                bucket: Bucket { group: side.group, part },
                after: after.map(|block| side.coding.name(block)),
            };
            let strip = |listing: BTreeMap<_, _>| {
                BTreeMap::from_iter(listing.into_iter().map(|(block, digest)| (Coding::strip(block), digest)))
            };
            Some(Vec::from_iter(
                side.all(self.repair.listings(&map, &side.nodes, from).await)?.into_iter().map(strip),
            ))
        };
        let (Some(old), Some(new)) = tokio::join!(list(&self.old), list(&self.new)) else {
            return Err(Setback::TryAgain);
        };
        let last = reach_of(old.iter().chain(&new));
        let listed = old.iter().chain(&new).flat_map(BTreeMap::keys).copied();
        let blocks: BTreeSet<_> = listed.filter(|&block| last.is_none_or(|last| block <= last)).collect();
        let differences: Vec<_> =
            blocks.into_iter().filter_map(|block| self.difference(block, &old, &new)).collect();
        for some in differences.chunks(map.run_blocks() as usize) {
            self.mend(some).await?;
        }
        Ok(last)
    }

    fn difference(
        &self,
        block: BlockId,
        old: &[BTreeMap<BlockId, Digest>],
        new: &[BTreeMap<BlockId, Digest>],
    ) -> Option<Difference> {
        let absent = Digest::default();
        let [old, new] = [old, new].map(|listings| {
            Vec::from_iter(listings.iter().map(|listing| listing.get(&block).unwrap_or(&absent)))
        });
        // While the group is open, a pre-write may yet be finalized or dropped.
        let finalized = old.iter().map(|digest| digest.finalized()).max().unwrap_or_default();
        let tag = if self.is_closed { tag_to_recode(&self.old.layout, &old) } else { finalized };
        let holders =
            old.iter().zip(&self.old.nodes).filter_map(|(digest, &node)| Some((digest.element(tag)?, node)));
        let mut sources: Vec<_> = holders.collect::<BTreeMap<_, _>>().into_values().collect();
        if sources.len() < self.old.layout.k() {
            sources.clear();
        }
        let is_right = |slot, digest: &Digest| match digest.versions[..] {
            [] => tag == Tag::INITIAL,
            [VersionDigest { tag: held, finalized: true, element }] => {
                held == tag && element.map_or(sources.is_empty(), |of| of == slot)
            }
            _ => false,
        };
        let slots: Vec<_> = (0..)
            .map(Slot)
            .zip(new)
            .filter(|(slot, digest)| !is_right(*slot, digest))
            .map(|(slot, _)| slot)
            .collect();
        (!slots.is_empty()).then_some(Difference { block, tag, sources, slots })
    }

    async fn mend(&self, differences: &[Difference]) -> Result<(), Setback> {
        let wanted = Vec::from_iter(
            differences.iter().map(|one| (self.old.coding.name(one.block), one.tag, &one.sources[..])),
        );
        let (fetched, all_answered) = self.repair.fetch(&self.old.layout, &wanted).await;
        let (old_code, new_code) = (self.old.layout.code(), self.new.layout.code());
        let (mut calls, mut is_complete) = (BTreeMap::<NodeId, Vec<_>>::new(), true);
        for (&Difference { block, tag, ref sources, ref slots }, elements) in differences.iter().zip(fetched)
        {
            let coded = elements.decode(&old_code).map(|value| (value.len() as u32, new_code.encode(&value)));
            // What could not be fetched is only deleted from the draft, so that the sums go on differing.
            let is_known = coded.is_some() || sources.is_empty();
            is_complete &= is_known;
            for &slot in slots {
                let element = coded.as_ref().map(|(len, all)| Element {
                    slot,
                    value_bytes: *len,
                    data: all[slot.index()].clone().into(),
                });
                let restore = Request::Restore { tag, finalized: true, holders: SlotSet::default(), element };
                let requests =
                    [Request::Delete].into_iter().chain((is_known && tag != Tag::INITIAL).then_some(restore));
                let call = calls.entry(self.new.nodes[slot.index()]).or_default();
                call.extend(requests.map(|request| (self.new.coding.name(block), request)));
            }
        }
        let send = async |node| {
            let call = Call::Recoded { task: self.task, requests: calls[&node].clone() };
            let answer = self.repair.membership.transport.call_within(DISK_TIMEOUT, node, call).await?;
            Ok::<_, NetError>(matches!(answer, Answer::Replies(_)))
        };
        let Responses { answers, failures } =
            Responses::gather(&Vec::from_iter(calls.keys().copied()), send).await;
        if !failures.is_empty() {
            return Err(Setback::Unanswered);
        }
        let is_done =
            all_answered && answers.values().all(|&is_taken| is_taken) && (is_complete || !self.is_closed);
        is_done.then_some(()).ok_or(Setback::TryAgain)
    }
}

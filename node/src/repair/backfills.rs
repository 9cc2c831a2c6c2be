//! Takes over the shards that the map gives this node: by copying the shard where its old node lives,
//! and else by learning its tags from the other shards. The elements of a learnt shard come with repair.
//!
//! Both only add to what the store knows, so they can be cut short and done again.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::time::Duration;

use casfs_net::Responses;
use casfs_protocol::register::Request;
use casfs_protocol::repair::Summary;
use casfs_protocol::{BackfillTask, Bucket, ClusterMap, NodeId, Shard, Stage};
use futures::stream::{FuturesUnordered, StreamExt};
use tokio::sync::Semaphore;

use super::Repair;
use super::peers::{MissingVersion, Page, Restored};
use crate::NodeError;
use crate::storage::store::Cursor;

const BACKFILLS_AT_ONCE: usize = 8;
const RETRY_PAUSE: Duration = Duration::from_millis(50);

/// The nodes that a backfill task reads from.
struct Sources {
    nodes: Vec<NodeId>,
    /// How many of them have to answer.
    needed: usize,
}

impl Repair {
    pub(crate) fn backfills_done(&self) -> BTreeSet<BackfillTask> {
        self.done.lock().union(&self.recoded.lock()).copied().collect()
    }

    pub(super) async fn do_backfills(&self) -> Result<Infallible, NodeError> {
        let (mut maps, limits) = (self.store.maps(), [(); 2].map(|()| Semaphore::new(BACKFILLS_AT_ONCE)));
        let (mut begun, mut running) = (BTreeSet::new(), FuturesUnordered::new());
        loop {
            let map = maps.borrow_and_update().clone();
            let mine: BTreeSet<_> =
                map.backfills().filter(|(node, _)| *node == self.me).map(|(_, backfill)| backfill).collect();
            self.done.lock().retain(|backfill| mine.contains(backfill));
            running.extend(mine.difference(&begun).map(|&backfill| self.do_backfill(backfill, &limits)));
            begun = mine;
            loop {
                tokio::select! {
                    _ = maps.changed() => break,
                    Some(result) = running.next() => result?,
                }
            }
        }
    }

    /// Returns when the backfill task is done, or has been called off.
    async fn do_backfill(
        &self,
        backfill: BackfillTask,
        [learning, copying]: &[Semaphore; 2],
    ) -> Result<(), NodeError> {
        let Some(&shard) = self.store.map().shard_for(backfill) else { return Ok(()) };
        // Learning and copying have separate limits, so a closed shard never waits for an open one.
        let _permit = match shard.stage {
            Stage::Learning => learning.acquire().await.ok(),
            Stage::Copying(_) => copying.acquire().await.ok(),
            Stage::Handing(_) | Stage::Serving | Stage::Recoding => None,
        };
        let mut silent = BTreeSet::new();
        // The second pass of a copy picks up what was written during the first.
        for _ in 0..if matches!(shard.stage, Stage::Copying(_)) { 2 } else { 1 } {
            let mut todo: Option<Vec<Cursor>> = None;
            while todo.as_ref().is_none_or(|cursors| !cursors.is_empty()) {
                let map = self.store.map();
                if map.shard_for(backfill).is_none() {
                    return Ok(());
                }
                let sources = self.sources(&map, backfill, shard, &mut silent);
                let went_on = match &mut todo {
                    Some(cursors) => {
                        self.take_page(&map, backfill, shard, &sources, cursors, &mut silent).await?
                    }
                    None => {
                        todo = self.buckets_to_take(&map, backfill, shard, &sources, &mut silent).await;
                        todo.is_some()
                    }
                };
                if !went_on {
                    tokio::time::sleep(RETRY_PAUSE).await;
                }
            }
        }
        self.store.sync().await?;
        self.done.lock().insert(backfill);
        Ok(())
    }

    /// Leaves out the `silent`, as long as enough others remain.
    fn sources(
        &self,
        map: &ClusterMap,
        backfill: BackfillTask,
        shard: Shard,
        silent: &mut BTreeSet<NodeId>,
    ) -> Sources {
        if shard.remembers() {
            return Sources { nodes: vec![shard.node], needed: 1 };
        }
        // A quorum has whatever the lost shard acknowledged, and any `needed` others meet that quorum.
        // A group has fewer only once an administrator has accepted the loss, and then all of them have to do.
        let mut nodes = Vec::from_iter(self.partners(map, backfill.group));
        let needed = map.layout_of(backfill.group).witnesses().min(nodes.len());
        if nodes.iter().filter(|node| !silent.contains(node)).count() < needed {
            silent.clear();
        }
        nodes.retain(|node| !silent.contains(node));
        Sources { nodes, needed }
    }

    /// `None` unless enough sources answer.
    async fn buckets_to_take(
        &self,
        map: &ClusterMap,
        backfill: BackfillTask,
        shard: Shard,
        sources: &Sources,
        silent: &mut BTreeSet<NodeId>,
    ) -> Option<Vec<Cursor>> {
        let responses = self.buckets_of(map, &sources.nodes, &[backfill.group]).await;
        let theirs = sources.are_enough(&responses, silent).then_some(responses.answers)?;
        let mine = self.store.buckets(&[backfill.group]);
        let is_copied = |bucket: &Bucket| {
            let exact = |sums: &BTreeMap<_, Summary>| sums.get(bucket).map(|sum| sum.exact);
            shard.remembers() && theirs.values().all(|sums| exact(sums) == exact(&mine))
        };
        let in_use: BTreeSet<_> = theirs.values().flat_map(|sums| sums.keys()).chain(mine.keys()).collect();
        Some(
            in_use
                .into_iter()
                .filter(|bucket| !is_copied(bucket))
                .map(|&bucket| Cursor { bucket, after: None })
                .collect(),
        )
    }

    /// Works on the last of `cursors`, and returns whether that page is done.
    async fn take_page(
        &self,
        map: &ClusterMap,
        backfill: BackfillTask,
        shard: Shard,
        sources: &Sources,
        cursors: &mut Vec<Cursor>,
        silent: &mut BTreeSet<NodeId>,
    ) -> Result<bool, NodeError> {
        let Some(&from) = cursors.last() else { return Ok(true) };
        let page = self.page(map, &sources.nodes, from).await?;
        let is_taken = if !sources.are_enough(&page.theirs, silent)
            || self.drop_leftovers(map, backfill, shard, &page).await?
        {
            false
        } else if shard.remembers() {
            self.copy(map, backfill, &page).await?
        } else {
            self.learn(map, backfill, &page).await?
        };
        if is_taken {
            cursors.pop();
            cursors.extend(page.last.map(|last| Cursor { after: Some(last), ..from }));
        } else if page.theirs.failures.is_empty() {
            // All who were asked have answered, so the next try has to ask the others too.
            silent.clear();
        }
        Ok(is_taken)
    }

    /// A draft that was called off may have left a finalized tag here which its group then dropped. Returns whether there was any.
    async fn drop_leftovers(
        &self,
        map: &ClusterMap,
        backfill: BackfillTask,
        shard: Shard,
        page: &Page,
    ) -> Result<bool, NodeError> {
        let would_know = shard.remembers() || page.theirs.answers.len() >= page.layout.witnesses();
        if !map.has_had_other_layouts() || !would_know {
            return Ok(false);
        }
        let leftovers = page.compare(backfill.slot).filter(|(_, block)| {
            block.others.iter().all(|(_, other)| other.highest() < block.mine.finalized())
        });
        let deletions: Vec<_> = leftovers.map(|(block, _)| (block, Request::Delete)).collect();
        self.apply(map, &deletions).await.map(|_| !deletions.is_empty())
    }

    /// Makes this node's registers equal to those of the shard's present node. Returns whether all are.
    async fn copy(&self, map: &ClusterMap, backfill: BackfillTask, page: &Page) -> Result<bool, NodeError> {
        let blocks: Vec<_> = page.compare(backfill.slot).collect();
        let (mut removals, mut missing) = (Vec::new(), Vec::new());
        for &(block, ref comparison) in &blocks {
            removals.extend(comparison.discard_foreign().map(|request| (block, request)));
            let [(node, original)] = comparison.others[..] else { continue };
            if original.versions.is_empty() {
                removals.push((block, Request::Delete));
            }
            for version in
                original.versions.iter().filter(|version| !comparison.mine.versions.contains(version))
            {
                let lacks = version.element.is_some() && !comparison.has_element(version.tag);
                let sources = Vec::from_iter(lacks.then_some(node));
                missing.push(MissingVersion {
                    block,
                    tag: version.tag,
                    comparison,
                    sources,
                    element_is_optional: true,
                });
            }
        }
        Ok(self.apply(map, &removals).await? && self.restore(map, &page.layout, &missing).await?.is_complete)
    }

    /// Stores the tags that the lost shard may have acknowledged. Returns whether all are stored.
    async fn learn(&self, map: &ClusterMap, backfill: BackfillTask, page: &Page) -> Result<bool, NodeError> {
        let silent = self.partners(map, backfill.group).count().saturating_sub(page.theirs.answers.len());
        let blocks: Option<Vec<_>> = page
            .compare(backfill.slot)
            .map(|(block, comparison)| Some((block, comparison.for_learning(silent)?)))
            .collect();
        let Some(blocks) = blocks else { return Ok(false) };
        let (mut removals, mut missing) = (Vec::new(), Vec::new());
        for &(block, ref comparison) in &blocks {
            removals.extend(comparison.discard_foreign().map(|request| (block, request)));
            for tag in comparison.tags_to_learn() {
                debug_assert!(
                    !page.layout.rolls_forward()
                        || matches!(comparison.restore(tag, None), Request::Restore { finalized: true, .. }),
                    "a copied pre-write would count towards rolling it forward"
                );
                let sources = comparison.sources_to_learn(tag);
                missing.push(MissingVersion {
                    block,
                    tag,
                    comparison,
                    element_is_optional: sources.is_empty(),
                    sources,
                });
            }
        }
        if !self.apply(map, &removals).await? {
            return Ok(false);
        }
        let Restored { is_complete, with_element } = self.restore(map, &page.layout, &missing).await?;
        Ok(is_complete
            && missing
                .iter()
                .all(|version| version.element_is_optional || with_element.contains(&version.block)))
    }
}

impl Sources {
    /// Whether enough have answered. The others are added to `silent`.
    fn are_enough<T>(&self, responses: &Responses<T>, silent: &mut BTreeSet<NodeId>) -> bool {
        silent.extend(responses.failures.keys());
        responses.answers.len() >= self.needed
    }
}

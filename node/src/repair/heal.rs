//! Round after round: compares with the other nodes, and restores, deletes or trims what differs.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use casfs_protocol::register::{Request, Tag};
use casfs_protocol::repair::{MAX_LISTED_BLOCKS, RepairReport, Verdict};
use casfs_protocol::{Algorithm, BlockId, Bucket, NodeId};
use futures::stream::{self, StreamExt};
use tokio::time::{Instant, sleep, timeout};

use super::Repair;
use super::peers::MissingVersion;
use super::survey::Survey;
use crate::NodeError;
use crate::storage::store::Cursor;

/// The pause after a round that finds nothing to repair, and after any other.
const CALM_PERIOD: Duration = Duration::from_secs(5);
const BUSY_PERIOD: Duration = Duration::from_secs(1);
/// A write under way makes the nodes differ for less than this.
const SECOND_LOOK_AFTER: Duration = Duration::from_millis(250);
/// Older versions go from a bucket that has not changed for this long.
const TRIM_PERIOD: Duration = Duration::from_secs(10);
const REPORT_TIMEOUT: Duration = Duration::from_millis(2500);
const BUCKETS_AT_ONCE: usize = 8;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
struct Shortfall {
    missing: u64,
    lost: u64,
}

#[derive(Default)]
pub(super) struct Progress {
    shortfalls: BTreeMap<Bucket, Shortfall>,
    pub(super) unheard: BTreeSet<NodeId>,
    /// The last request for a comparison that a whole round has answered.
    answered: u64,
}

impl Progress {
    fn misses_nothing(&self) -> bool {
        self.shortfalls.is_empty() && self.unheard.is_empty()
    }
}

/// The blocks of a page that are still short, each with its tag and whether it seems lost.
type Unhealed = BTreeSet<(BlockId, Tag, bool)>;

impl Repair {
    /// Has the node compare itself with the others now. If that takes long, tells how far it has come.
    pub(crate) async fn fresh_report(&self) -> RepairReport {
        let mut round = 0;
        self.asked.send_modify(|asked| (*asked, round) = (*asked + 1, *asked + 1));
        let mut progress = self.progress.subscribe();
        let is_fresh =
            timeout(REPORT_TIMEOUT, progress.wait_for(|progress| progress.answered >= round)).await.is_ok();
        RepairReport { is_fresh, ..self.report() }
    }

    /// As of the last comparison.
    pub(crate) fn report(&self) -> RepairReport {
        let Progress { shortfalls, unheard, .. } = &*self.progress.borrow();
        let total = |part: fn(&Shortfall) -> u64| shortfalls.values().map(part).fold(0, u64::saturating_add);
        RepairReport {
            is_fresh: false,
            missing_blocks: total(|shortfall| shortfall.missing),
            lost_blocks: total(|shortfall| shortfall.lost),
            behind: shortfalls.keys().map(|bucket| bucket.group).collect(),
            unheard: unheard.clone(),
            restored_blocks: self.restored_blocks.load(Relaxed),
        }
    }

    pub(super) async fn heal(&self) -> Result<Infallible, NodeError> {
        let (mut asked, mut maps) = (self.asked.subscribe(), self.store.maps());
        let (mut to_trim, mut last_trim) = (BTreeMap::new(), Instant::now());
        loop {
            let (round, map) = (*asked.borrow_and_update(), maps.borrow_and_update().clone());
            let mut unheard = BTreeSet::new();
            let mut suspects = Survey { repair: self, map: &map, unheard: &mut unheard }.run().await;
            if !suspects.is_empty() {
                sleep(SECOND_LOOK_AFTER).await;
                let earlier = suspects;
                suspects = Survey { repair: self, map: &map, unheard: &mut unheard }.run().await;
                suspects.retain(|bucket, _| earlier.contains_key(bucket));
            }
            if self.store.map().revision != map.revision && !unheard.is_empty() {
                continue;
            }
            let is_calm = suspects.is_empty() && unheard.is_empty();
            if last_trim.elapsed() >= TRIM_PERIOD {
                let earlier = std::mem::replace(&mut to_trim, self.buckets_to_trim());
                let idle = to_trim.iter().filter(|&(bucket, sum)| earlier.get(bucket) == Some(sum));
                idle.for_each(|(&bucket, _)| _ = suspects.entry(bucket).or_default());
                last_trim = Instant::now();
            }
            let (began, restored) = (Instant::now(), self.restored_blocks.load(Relaxed));
            self.visit_all(suspects, &unheard).await?;
            // If this round restored nothing, the next is unlikely to, so it can wait longer.
            let rest = if self.restored_blocks.load(Relaxed) == restored {
                3 * began.elapsed()
            } else {
                Duration::ZERO
            };
            if self.store.map().revision == map.revision {
                self.progress.send_modify(|progress| progress.answered = round);
                // The sums may never agree while mounts write, so this goes by what the listings have shown.
                let is_complete = self.progress.borrow().misses_nothing();
                if is_complete
                    && self.store.is_rebuilding()
                    && map.backfills().all(|(node, _)| node != self.me)
                {
                    self.store.end_rebuilding()?;
                }
            }
            self.drop_strays().await?;
            sleep(rest.min(TRIM_PERIOD)).await;
            tokio::select! {
                () = sleep(if is_calm { CALM_PERIOD } else { BUSY_PERIOD }) => {}
                _ = asked.changed() => {}
                _ = maps.changed() => {}
            }
        }
    }

    async fn visit_all(
        &self,
        suspects: BTreeMap<Bucket, u64>,
        unheard: &BTreeSet<NodeId>,
    ) -> Result<(), NodeError> {
        self.progress.send_modify(|progress| {
            let known = std::mem::take(&mut progress.shortfalls);
            let estimate = |(&bucket, &missing): (_, &u64)| {
                Some((
                    bucket,
                    known.get(&bucket).copied().or((missing > 0).then_some(Shortfall { missing, lost: 0 }))?,
                ))
            };
            progress.shortfalls = suspects.iter().filter_map(estimate).collect();
            progress.unheard = unheard.clone();
        });
        let visits = suspects.into_keys().map(async |bucket| (bucket, self.visit(bucket, unheard).await));
        let mut visits = stream::iter(visits).buffer_unordered(BUCKETS_AT_ONCE);
        while let Some((bucket, shortfall)) = visits.next().await {
            let shortfall = shortfall?;
            self.progress.send_modify(|progress| match shortfall.missing {
                0 => _ = progress.shortfalls.remove(&bucket),
                _ => _ = progress.shortfalls.insert(bucket, shortfall),
            });
        }
        Ok(())
    }

    async fn visit(&self, bucket: Bucket, unheard: &BTreeSet<NodeId>) -> Result<Shortfall, NodeError> {
        let (mut shortfall, mut from) = (Shortfall::default(), Cursor { bucket, after: None });
        loop {
            let (mut unhealed, last) = self.heal_page(from, unheard).await?;
            if !unhealed.is_empty() {
                // The listings were not made at one instant, so a busy block can seem short in one.
                let (again, again_last) = self.heal_page(from, unheard).await?;
                let is_relisted = |block: &BlockId| again_last.is_none_or(|last| *block <= last);
                let is_short =
                    |block, tag| [false, true].iter().any(|&lost| again.contains(&(block, tag, lost)));
                unhealed.retain(|&(block, tag, _)| !is_relisted(&block) || is_short(block, tag));
                shortfall.lost +=
                    unhealed.iter().filter(|short| short.2 && again.contains(short)).count() as u64;
                shortfall.missing += unhealed.len() as u64;
            }
            from.after = last;
            if last.is_none() {
                return Ok(shortfall);
            }
        }
    }

    /// Returns the blocks that are still short, and the page's last block unless the bucket ends there.
    async fn heal_page(
        &self,
        from: Cursor,
        unheard: &BTreeSet<NodeId>,
    ) -> Result<(Unhealed, Option<BlockId>), NodeError> {
        let (map, group) = (self.store.map(), from.bucket.group);
        let Some((slot, _)) = map.shard_of(self.me, group).filter(|(_, shard)| shard.remembers()) else {
            return Ok(Default::default());
        };
        let (layout, mut partners) = (map.layout_of(group), Vec::from_iter(self.partners(&map, group)));
        let all = partners.len();
        partners.retain(|node| !unheard.contains(node));
        // The fence is read before the listings, so that every node which answers has it too.
        let fence = if layout.rolls_forward() {
            Some(self.store.fenced_map().await?.fence)
        } else {
            self.store.sync_fenced_map().await?;
            None
        };
        let page = self.page(&map, &partners, from).await?;
        let blocks: Vec<_> =
            page.compare(slot).map(|(block, comparison)| (block, comparison.for_healing())).collect();
        // Without the verdict, a node that missed a deletion would bring the block back.
        let in_doubt = blocks.iter().filter(|(_, block)| block.is_behind() || block.is_unknown_to_some());
        let verdicts = self.judge(in_doubt.map(|(block, _)| *block).collect()).await.unwrap_or_default();

        let (mut removals, mut missing, mut unhealed) = (Vec::new(), Vec::new(), Unhealed::new());
        for &(block, ref comparison) in &blocks {
            let (tag, verdict) = (comparison.current(), verdicts.get(&block).copied());
            if verdict == Some(Verdict::Dead) {
                removals.push((block, Request::Delete));
                continue;
            }
            let abandoned = fence.iter().flat_map(|fence| comparison.abandon(fence));
            let dropping = comparison.discard_foreign().chain(comparison.trim()).chain(abandoned);
            removals.extend(dropping.map(|request| (block, request)));
            if comparison.is_behind() && verdict != Some(Verdict::Pending) {
                let mut sources = comparison.sources(tag);
                let is_short = comparison.lacks_element() && sources.len() < layout.k();
                if is_short || !comparison.lacks_element() {
                    sources.clear();
                }
                if verdict.is_none() || comparison.lacks_element() {
                    unhealed.insert((
                        block,
                        tag,
                        is_short && verdict.is_some() && page.theirs.answers.len() == all,
                    ));
                }
                // An ABD tag may stand on one node alone, and must not displace a value that a majority has.
                let element_is_optional = layout.algorithm() != Algorithm::Abd;
                missing.extend(verdict.map(|_| MissingVersion {
                    block,
                    tag,
                    comparison,
                    sources,
                    element_is_optional,
                }));
            }
        }
        self.apply(&map, &removals).await?;
        let restored = self.restore(&map, &layout, &missing).await?;
        unhealed.retain(|(block, ..)| !restored.with_element.contains(block));
        if !restored.is_complete {
            let unsure = missing.iter().filter(|version| !version.comparison.lacks_element());
            unhealed.extend(unsure.map(|version| (version.block, version.tag, false)));
        }
        if !page.theirs.failures.is_empty() {
            self.progress.send_modify(|progress| progress.unheard.extend(page.theirs.failures.keys()));
        }
        Ok((unhealed, page.last))
    }

    /// Deletes the groups that have moved away.
    async fn drop_strays(&self) -> Result<(), NodeError> {
        let map = self.store.map();
        let is_stray = |&group: &_| !map.shards(group).iter().any(|shard| shard.involves(self.me));
        for group in self.store.groups().into_keys().filter(is_stray) {
            let (first, last) = group.buckets().into_inner();
            loop {
                let rows =
                    self.store.list(Cursor { bucket: first, after: None }, Some(last), MAX_LISTED_BLOCKS)?;
                let deletions: Vec<_> = rows.into_iter().map(|(block, _)| (block, Request::Delete)).collect();
                if deletions.is_empty() || !self.apply(&map, &deletions).await? {
                    break;
                }
            }
        }
        Ok(())
    }
}

//! What repair asks of other nodes: listings, elements and verdicts.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use casfs_net::{NetError, Responses};
use casfs_protocol::register::{Digest, Elements, Reply, Request, Slot, Tag};
use casfs_protocol::repair::{Comparison, Finding, Inquiry, MAX_LISTED_BLOCKS, Summary, Verdict};
use casfs_protocol::wire::{Answer, Call};
use casfs_protocol::{BlockId, Bucket, ClusterMap, Coding, GroupId, Layout, NodeId};
use futures::stream::{FuturesUnordered, StreamExt};

use super::Repair;
use crate::NodeError;
use crate::storage::store::{Cursor, Requester};

/// The timeouts for a question that the peer answers from memory, and for one that needs its disk.
pub(super) const MEMORY_TIMEOUT: Duration = Duration::from_secs(2);
pub(super) const DISK_TIMEOUT: Duration = Duration::from_secs(20);

/// A stretch of one bucket, as this node and others have it.
pub(super) struct Page {
    pub(super) layout: Layout,
    mine: BTreeMap<BlockId, Digest>,
    pub(super) theirs: Responses<BTreeMap<BlockId, Digest>>,
    /// The last block that all listings reach, unless they reach the bucket's end.
    pub(super) last: Option<BlockId>,
    absent: Digest,
}

impl Page {
    pub(super) fn compare<'a>(&'a self, slot: Slot) -> impl Iterator<Item = (BlockId, Comparison<'a>)> {
        let listed = self.theirs.answers.values().chain([&self.mine]).flat_map(BTreeMap::keys);
        let blocks: BTreeSet<_> =
            listed.filter(|&&block| self.last.is_none_or(|last| block <= last)).collect();
        let compare = move |block: &BlockId| {
            let digest = |listing: &'a BTreeMap<_, _>| listing.get(block).unwrap_or(&self.absent);
            let others = self.theirs.answers.iter().map(|(node, listing)| (*node, digest(listing))).collect();
            (*block, Comparison::new(&self.layout, slot, digest(&self.mine), others))
        };
        blocks.into_iter().map(compare)
    }
}

/// The last block that all listings reach, unless they reach the bucket's end.
pub(super) fn reach_of<'a>(listings: impl Iterator<Item = &'a BTreeMap<BlockId, Digest>>) -> Option<BlockId> {
    let cut_short = listings.filter(|listing| listing.len() >= MAX_LISTED_BLOCKS);
    cut_short.filter_map(|listing| listing.keys().next_back()).min().copied()
}

/// A version that this node lacks. Its element is fetched from `sources`, or rebuilt from theirs.
pub(super) struct MissingVersion<'a> {
    pub(super) block: BlockId,
    pub(super) tag: Tag,
    pub(super) comparison: &'a Comparison<'a>,
    /// Empty if no element is to be fetched.
    pub(super) sources: Vec<NodeId>,
    /// Whether the tag is stored even if no element comes.
    pub(super) element_is_optional: bool,
}

/// The result of [`Repair::restore`].
#[derive(Default)]
pub(super) struct Restored {
    /// Whether every source answered, and the store took all that came of it.
    pub(super) is_complete: bool,
    pub(super) with_element: BTreeSet<BlockId>,
}

impl Repair {
    /// The nodes of a group's other shards, except those that are still learning.
    pub(super) fn partners(&self, map: &ClusterMap, group: GroupId) -> impl Iterator<Item = NodeId> {
        let others = map.shards(group).iter().filter(|shard| shard.node != self.me && shard.remembers());
        others.map(|shard| shard.node)
    }

    pub(super) async fn inquire(
        &self,
        map: &ClusterMap,
        node: NodeId,
        inquiry: Inquiry,
        timeout: Duration,
    ) -> Result<Finding, NetError> {
        let call = Call::Inquire { revision: map.revision, inquiry };
        match self.membership.transport.call_within(timeout, node, call).await? {
            Answer::Finding(finding) => Ok(finding),
            _ => Err(NetError::Unexpected),
        }
    }

    pub(super) async fn buckets_of(
        &self,
        map: &ClusterMap,
        nodes: &[NodeId],
        groups: &[GroupId],
    ) -> Responses<BTreeMap<Bucket, Summary>> {
        let ask = async |node| match self
            .inquire(map, node, Inquiry::Buckets(groups.into()), MEMORY_TIMEOUT)
            .await?
        {
            Finding::Buckets(buckets) => Ok(buckets),
            _ => Err(NetError::Unexpected),
        };
        Responses::gather(nodes, ask).await
    }

    pub(super) async fn listings(
        &self,
        map: &ClusterMap,
        nodes: &[NodeId],
        from: Cursor,
    ) -> Responses<BTreeMap<BlockId, Digest>> {
        let inquiry = Inquiry::List { epoch: self.store.epoch(), bucket: from.bucket, after: from.after };
        let list = async |node| match self.inquire(map, node, inquiry.clone(), DISK_TIMEOUT).await? {
            Finding::Digests(listing) => Ok(listing),
            _ => Err(NetError::Unexpected),
        };
        Responses::gather(nodes, list).await
    }

    /// What `nodes` and this one have from `from` on.
    pub(super) async fn page(
        &self,
        map: &ClusterMap,
        nodes: &[NodeId],
        from: Cursor,
    ) -> Result<Page, NodeError> {
        let theirs = self.listings(map, nodes, from).await;
        // Last, so that a write under way is more likely to be here than missed.
        let mine = BTreeMap::from_iter(self.store.list(from, Some(from.bucket), MAX_LISTED_BLOCKS)?);
        let last = reach_of(theirs.answers.values().chain([&mine]));
        Ok(Page { layout: map.layout_of(from.bucket.group), mine, theirs, last, absent: Digest::default() })
    }

    /// Asks the leader whether files map the blocks, and a second voter about the dead ones. `None` if they
    /// do not answer.
    pub(super) async fn judge(&self, blocks: Vec<BlockId>) -> Option<BTreeMap<BlockId, Verdict>> {
        let as_mapped = |stored: &[BlockId]| stored.iter().copied().map(Coding::strip).collect();
        let mut verdicts = BTreeMap::new();
        for some in blocks.chunks(MAX_LISTED_BLOCKS) {
            let leader = self.membership.leader()?;
            let (mut given, applied) = self.verdicts_of(leader, some, Call::Judge(as_mapped(some))).await?;
            let dead: Vec<_> = given
                .iter()
                .filter(|(_, verdict)| **verdict == Verdict::Dead)
                .map(|(block, _)| *block)
                .collect();
            // Damage to one voter's namespace must not delete a file's data on all nodes.
            let map = self.store.map();
            let others = map.voters().filter(|&voter| voter != leader && !dead.is_empty());
            let mut opinions: FuturesUnordered<_> = others
                .map(|voter| {
                    self.verdicts_of(voter, &dead, Call::SecondOpinion { blocks: as_mapped(&dead), applied })
                })
                .collect();
            while !opinions.is_empty() {
                if let Some(Some((second, _))) = opinions.next().await {
                    let disputed = second.into_iter().filter(|(_, verdict)| *verdict == Verdict::Mapped);
                    given.extend(disputed.map(|(block, _)| (block, Verdict::Pending)));
                    break;
                }
                (!opinions.is_empty()).then_some(())?;
            }
            verdicts.append(&mut given);
        }
        Some(verdicts)
    }

    async fn verdicts_of(
        &self,
        node: NodeId,
        blocks: &[BlockId],
        call: Call,
    ) -> Option<(BTreeMap<BlockId, Verdict>, u64)> {
        match self.membership.transport.call_within(MEMORY_TIMEOUT, node, call).await {
            Ok(Answer::Verdicts(given, applied)) if given.len() == blocks.len() => {
                Some((blocks.iter().copied().zip(given).collect(), applied))
            }
            _ => None,
        }
    }

    /// Returns whether the store took the requests.
    pub(super) async fn apply(
        &self,
        map: &ClusterMap,
        requests: &[(BlockId, Request)],
    ) -> Result<bool, NodeError> {
        debug_assert!(requests.iter().all(|(_, request)| request.is_known_to(map.layout.algorithm())));
        Ok(requests.is_empty() || self.store.serve(Requester::Repair(map.revision), requests).await?.is_ok())
    }

    /// Stores each version's tag, with its element where that can be had.
    pub(super) async fn restore(
        &self,
        map: &ClusterMap,
        layout: &Layout,
        missing: &[MissingVersion<'_>],
    ) -> Result<Restored, NodeError> {
        let mut restored = Restored { is_complete: true, ..Restored::default() };
        let needs_fetching = missing.iter().any(|version| !version.sources.is_empty());
        if needs_fetching && self.store.usage()?.is_full() {
            return Ok(Restored::default());
        }
        for missing in
            missing.chunks(if needs_fetching { map.run_blocks() as usize } else { MAX_LISTED_BLOCKS })
        {
            let wanted: Vec<_> =
                missing.iter().map(|version| (version.block, version.tag, &version.sources[..])).collect();
            let (code, (fetched, all_answered)) = (layout.code(), self.fetch(layout, &wanted).await);
            let requests = missing.iter().zip(fetched).filter_map(|(version, elements)| {
                let element = elements.of_slot(&code, version.comparison.slot);
                (element.is_some() || version.element_is_optional)
                    .then(|| (version.block, version.comparison.restore(version.tag, element)))
            });
            let requests: Vec<_> = requests.collect();
            if !self.apply(map, &requests).await? {
                return Ok(Restored { is_complete: false, ..restored });
            }
            restored.is_complete &= all_answered;
            let stored = requests.iter().filter(|(_, request)| request.element().is_some());
            restored.with_element.extend(stored.clone().map(|(block, _)| *block));
            self.restored_blocks.fetch_add(stored.count() as u64, Relaxed);
        }
        Ok(restored)
    }

    /// Asks the first k sources of each version. Returns the elements that came, and whether all answered.
    pub(super) async fn fetch(
        &self,
        layout: &Layout,
        wanted: &[(BlockId, Tag, &[NodeId])],
    ) -> (Vec<Elements>, bool) {
        let mut shares = BTreeMap::<NodeId, Vec<usize>>::new();
        for (at, (.., sources)) in wanted.iter().enumerate() {
            sources.iter().take(layout.k()).for_each(|&node| shares.entry(node).or_default().push(at));
        }
        let ask = async |node| {
            let fetch = |&at: &usize| (wanted[at].0, Request::Fetch { tag: wanted[at].1, part: None });
            let call = Call::Upkeep { requests: shares[&node].iter().map(fetch).collect() };
            match self.membership.transport.call_within(DISK_TIMEOUT, node, call).await? {
                Answer::Replies(replies) => Ok(replies),
                _ => Err(NetError::Unexpected),
            }
        };
        let nodes: Vec<_> = shares.keys().copied().collect();
        let Responses { answers, failures } = Responses::gather(&nodes, ask).await;
        let (code, mut fetched) = (layout.code(), vec![Elements::default(); wanted.len()]);
        for (node, replies) in answers {
            for (&at, reply) in shares[&node].iter().zip(replies) {
                if let Reply::Element { tag, element } = reply
                    && tag == wanted[at].1
                    && element.fits(layout)
                {
                    fetched[at].add(&code, element);
                }
            }
        }
        (fetched, failures.is_empty())
    }
}

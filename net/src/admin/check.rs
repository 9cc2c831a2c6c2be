//! Walks the namespace and what snapshots keep beside it, and has the nodes verify the elements of every mapped block.
//!
//! The volume stays in use meanwhile, so a block that seems short of elements counts only if it is
//! still mapped, and still short under the same tag, a moment later.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use casfs_protocol::manage::Kept;
use casfs_protocol::namespace::{Cookie, Extent, Kind};
use casfs_protocol::register::{Digest, Tag};
use casfs_protocol::repair::{Finding, Inquiry, MAX_LISTED_BLOCKS, Verdict};
use casfs_protocol::wire::{Answer, Browsed, Call};
use casfs_protocol::{BlockId, ClusterMap, Inode, NodeId};

use super::{Failure, Leader};
use crate::{NetError, Responses};

const TIMEOUT: Duration = Duration::from_secs(60);
const SECOND_LOOK_AFTER: Duration = Duration::from_millis(500);
/// Faults beyond this many are only counted.
const MAX_NAMED_FAULTS: usize = 100_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    /// The entry names no inode, or one of another kind.
    Dangling,
    /// Too few elements of these many blocks were found. `first` is the index of the first.
    Unreadable { blocks: u64, first: u64 },
}

#[derive(Debug, Default)]
pub struct Check {
    pub paths: u64,
    pub blocks: u64,
    /// Those of them that were reached through snapshots.
    pub snapshot_blocks: u64,
    /// Readable, but without all their elements.
    pub degraded_blocks: u64,
    /// By path, from the volume's root.
    pub faults: BTreeMap<Vec<u8>, Fault>,
    pub unnamed_faults: u64,
    /// Nodes that could not be asked. They may have what is missing.
    pub unheard: BTreeSet<NodeId>,
}

/// How many elements of a block the nodes have.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Held {
    TooFew,
    Enough,
    All,
}

/// The path of a file, and the number of a block in it.
type Place = (Arc<[u8]>, u64);

struct Walk<'a> {
    leader: Leader,
    map: Arc<ClusterMap>,
    /// Blocks to verify, each with its file's path and its index there.
    queue: Vec<(BlockId, Place)>,
    check: Check,
    progress: &'a (dyn Fn(&Check) + Sync),
}

pub async fn check(
    leader: Leader,
    map: Arc<ClusterMap>,
    progress: &(dyn Fn(&Check) + Sync),
) -> Result<Check, NetError> {
    let mut walk = Walk { leader, map, queue: Vec::new(), check: Check::default(), progress };
    // Depth first, so that this holds one page's directories for each level.
    let mut pending = vec![(Inode::ROOT, Cookie::FIRST, Vec::new())];
    while let Some((dir, from, path)) = pending.pop() {
        let Answer::Entries(entries) = walk.leader.ask(Call::Browse { dir, from }).await? else {
            return Err(NetError::Unexpected);
        };
        pending.extend(entries.last().map(|last| (dir, last.entry.cookie.next(), path.clone())));
        for browsed in entries {
            let path = [&path, &b"/"[..], browsed.name.as_bytes()].concat();
            walk.check.paths += 1;
            match browsed.kind.filter(|&kind| kind == browsed.entry.kind) {
                None => walk.note(&path, Fault::Dangling),
                Some(Kind::Directory) => pending.push((browsed.entry.inode, Cookie::FIRST, path)),
                Some(_) => walk.file(browsed, path.into()).await?,
            }
        }
        progress(&walk.check);
    }
    walk.snapshots().await?;
    walk.verify_queue().await?;
    Ok(walk.check)
}

impl Walk<'_> {
    fn note(&mut self, path: &[u8], fault: Fault) {
        let has_room = self.check.faults.len() < MAX_NAMED_FAULTS;
        match self.check.faults.get_mut(path) {
            Some(Fault::Unreadable { blocks, .. }) => *blocks += 1,
            Some(Fault::Dangling) => {}
            None if has_room => _ = self.check.faults.insert(path.into(), fault),
            None => self.check.unnamed_faults += 1,
        }
    }

    async fn file(
        &mut self,
        Browsed { entry, mut extents, has_more, .. }: Browsed,
        path: Arc<[u8]>,
    ) -> Result<(), NetError> {
        while let Some(&Extent { end, .. }) = extents.last() {
            for extent in std::mem::take(&mut extents) {
                self.extent(extent, &path).await?;
            }
            if has_more {
                let Answer::Extents(more) =
                    self.leader.ask(Call::Extents { inode: entry.inode, from: end }).await?
                else {
                    return Err(NetError::Unexpected);
                };
                extents = more;
            }
        }
        Ok(())
    }

    /// The blocks that a snapshot has in the same place as the live file have been verified with that.
    async fn snapshots(&mut self) -> Result<(), NetError> {
        let mut after = None;
        loop {
            let page = match self.leader.kept(after).await {
                Ok(page) if !page.is_empty() => page,
                Ok(_) | Err(Failure::Refused(_)) => return Ok(()),
                Err(Failure::Net(error)) => return Err(error),
            };
            for Kept { inode, extent, until, path } in page {
                after = Some((inode, extent.end, until));
                if let Some(path) = path {
                    self.check.snapshot_blocks += extent.count();
                    self.extent(extent, &path[..].into()).await?;
                }
            }
        }
    }

    async fn extent(&mut self, extent: Extent, path: &Arc<[u8]>) -> Result<(), NetError> {
        for (index, block) in (extent.start..).zip(extent.blocks()) {
            self.queue.push((block, (path.clone(), index)));
            if self.queue.len() == MAX_LISTED_BLOCKS {
                self.verify_queue().await?;
            }
        }
        Ok(())
    }

    async fn verify_queue(&mut self) -> Result<(), NetError> {
        let queue = std::mem::take(&mut self.queue);
        let counts = self.count_elements(queue.iter().map(|(block, _)| *block).collect()).await;
        self.check.blocks += queue.len() as u64;
        self.check.degraded_blocks += counts.iter().filter(|(_, held)| *held == Held::Enough).count() as u64;
        let suspects: Vec<_> =
            queue.into_iter().zip(counts).filter(|(_, (_, held))| *held == Held::TooFew).collect();
        if !suspects.is_empty() {
            tokio::time::sleep(SECOND_LOOK_AFTER).await;
            let blocks: Vec<_> = suspects.iter().map(|((block, _), _)| *block).collect();
            let counts = self.count_elements(blocks.clone()).await;
            let Answer::Verdicts(verdicts, _) = self.leader.ask(Call::Judge(blocks)).await? else {
                return Err(NetError::Unexpected);
            };
            for ((((_, (path, first)), (earlier, _)), (tag, held)), verdict) in
                suspects.into_iter().zip(counts).zip(verdicts)
            {
                if tag == earlier && held == Held::TooFew && verdict == Verdict::Mapped {
                    self.note(&path, Fault::Unreadable { blocks: 1, first });
                }
            }
        }
        (self.progress)(&self.check);
        Ok(())
    }

    /// Each block's current tag, and how many different intact elements of it there are.
    async fn count_elements(&mut self, blocks: Vec<BlockId>) -> Vec<(Tag, Held)> {
        let found = loop {
            if let Some(found) = self.ask_nodes(&blocks).await {
                break found;
            }
        };
        let count = |block: &BlockId| {
            let stored = self.map.stored(*block);
            let (layout, digests) = (self.map.layout_of(self.map.bucket_of(stored).group), || {
                found.iter().filter_map(|digests| digests.get(&stored))
            });
            let current = digests().map(Digest::finalized).max().unwrap_or(Tag::INITIAL);
            match digests().filter_map(|digest| digest.element(current)).collect::<BTreeSet<_>>().len() {
                count if count < layout.k() => (current, Held::TooFew),
                count if count < layout.elements() => (current, Held::Enough),
                _ => (current, Held::All),
            }
        };
        blocks.iter().map(count).collect()
    }

    /// `None` if the map has changed.
    async fn ask_nodes(&mut self, blocks: &[BlockId]) -> Option<Vec<BTreeMap<BlockId, Digest>>> {
        let mut shares = BTreeMap::<NodeId, Vec<BlockId>>::new();
        for block in blocks.iter().map(|&block| self.map.stored(block)) {
            let shards =
                self.map.shards_of(block).iter().filter(|shard| !self.check.unheard.contains(&shard.node));
            shards.for_each(|shard| shares.entry(shard.node).or_default().push(block));
        }
        let ask = async |node| {
            let inquiry = Inquiry::Verify(shares[&node].clone());
            let call = Call::Inquire { revision: self.map.revision, inquiry };
            self.leader.transport.call_within(TIMEOUT, node, call).await
        };
        let nodes: Vec<_> = shares.keys().copied().collect();
        let (mut answers, mut found) = (Responses::gather(&nodes, ask).await.answers, Vec::new());
        for node in nodes {
            match answers.remove(&node) {
                Some(Answer::Finding(Finding::Digests(digests))) => found.push(digests),
                Some(Answer::Outdated(map)) if map.supersedes(&self.map) => {
                    self.leader.transport.introduce_members(&map);
                    self.map = map;
                    return None;
                }
                _ => _ = self.check.unheard.insert(node),
            }
        }
        Some(found)
    }
}

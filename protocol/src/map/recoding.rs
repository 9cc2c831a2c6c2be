//! Changes the layout, a batch of placement groups at a time.
//!
//! Each layout that a cluster has had is a coding. A node stores a block under a name that includes the coding, in a group
//! whose number does too, so elements of two codes never meet. For each group of the batch, one node fills a draft in the next
//! coding while mounts use the group. Then the group is closed, the draft gets what has changed, and takes the group's place.
//! The nodes drop the old elements as they drop those of any group that has moved away.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::balance::Planner;
use super::steps::is_whole;
use super::{BackfillTask, ClusterMap, GroupId, ReshapeError, Revision, Shard, Stage, Tally};
use crate::ids::{Slot, number};
use crate::{Algorithm, BlockId, Layout, NodeId};

/// A file has fewer than 2⁵¹ blocks, so the bits of an index from this one on are free.
const CODING_SHIFT: u32 = 52;
const MAX_CODINGS: usize = 1 << (u64::BITS - CODING_SHIFT);
/// One batch is this part of all groups. Its data is stored twice for a while.
const BATCHES: usize = 8;

number! {
    /// Counts the layouts that a cluster has had.
    Coding(u16)
}

impl Coding {
    /// That of a block as the nodes store it.
    pub fn of(stored: BlockId) -> Self {
        Self((stored.index >> CODING_SHIFT) as u16)
    }

    /// The block as files map it.
    pub fn strip(stored: BlockId) -> BlockId {
        Self(0).name(stored)
    }

    /// The name under which nodes store `block` in this coding.
    pub fn name(self, block: BlockId) -> BlockId {
        BlockId {
            index: block.index & ((1 << CODING_SHIFT) - 1) | u64::from(self.0) << CODING_SHIFT,
            ..block
        }
    }
}

/// How much more a node will hold than it does now.
#[derive(Debug, Clone, Copy)]
pub struct Growth {
    /// At the least, once the change has ended.
    pub lasting_bytes: u64,
    /// At the most, with room for one batch of drafts on top.
    pub peak_bytes: u64,
}

/// A change of layout that is under way. It names groups by their places in the map.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Recoding {
    layout: Layout,
    coding: Coding,
    switched: BTreeSet<usize>,
    /// The batch. Mounts use no draft, and repair leaves it alone, so its shards count as learning.
    drafts: BTreeMap<usize, Vec<Shard>>,
    /// Whether the batch is closed, and since when that and the batch have been as they are.
    is_closed: bool,
    since: Revision,
}

impl ClusterMap {
    /// The layout that all groups will have once the change under way has ended.
    pub fn next_layout(&self) -> Option<Layout> {
        self.later.recoding.as_ref().map(|recoding| recoding.layout)
    }

    /// One, or two during a change.
    pub fn layouts(&self) -> impl Iterator<Item = (Coding, Layout)> + use<> {
        let next = self.later.recoding.as_ref().map(|recoding| (recoding.coding, recoding.layout));
        [(self.later.coding, self.layout)].into_iter().chain(next)
    }

    /// `None` if no group has that coding.
    pub fn layout_in(&self, coding: Coding) -> Option<Layout> {
        self.layouts().find(|(known, _)| *known == coding).map(|(_, layout)| layout)
    }

    pub fn layout_of(&self, group: GroupId) -> Layout {
        self.layout_in(self.coding_of(group)).unwrap_or(self.layout)
    }

    pub fn coding_of(&self, group: GroupId) -> Coding {
        self.locate(group).1
    }

    /// The name under which the nodes serve a file's block now.
    pub fn stored(&self, block: BlockId) -> BlockId {
        match &self.later.recoding {
            Some(_) => self.coding_at(self.place_of(block).0).name(block),
            None => self.later.coding.name(block),
        }
    }

    /// The members that can take shards, now or once they are up.
    pub fn usable_nodes(&self) -> usize {
        self.staying().filter(|&(&node, _)| !self.is_absent(node)).count()
    }

    /// How many groups have yet to get the next layout.
    pub fn recodings_left(&self) -> usize {
        self.later.recoding.as_ref().map_or(0, |recoding| self.groups.len() - recoding.switched.len())
    }

    /// The drafts to fill, each with the node that has to do it.
    pub fn recodings(&self) -> impl Iterator<Item = (NodeId, BackfillTask)> + '_ {
        let since = self.later.recoding.as_ref().map_or(self.revision, |recoding| recoding.since);
        let task = move |group| BackfillTask { group, slot: Slot(0), since };
        self.drafts().filter_map(move |(group, shards)| Some((shards.first()?.node, task(group))))
    }

    pub fn is_recoding(&self, task: BackfillTask) -> bool {
        self.recodings().any(|(_, current)| current == task)
    }

    pub fn is_closed_for_recoding(&self) -> bool {
        self.later.recoding.as_ref().is_some_and(|recoding| recoding.is_closed)
    }

    /// The group whose place the draft will take.
    pub fn original_of(&self, draft: GroupId) -> GroupId {
        let place = self.locate(draft).0;
        self.group_at(place, self.coding_at(place))
    }

    /// Whether a cluster that had `layout` may have this map now. Only N, k and f ever change.
    pub fn descends_from(&self, layout: &Layout) -> bool {
        self.layout == *layout || self.has_had_other_layouts() && self.layout.differs_only_in_shape(layout)
    }

    pub fn has_had_other_layouts(&self) -> bool {
        self.later.last_coding > Coding(0)
    }

    /// The file data that the nodes hold, going by those whose bytes of elements are known. Drafts make it err on the high side.
    pub fn data_bytes(&self, element_bytes: &BTreeMap<NodeId, u64>) -> u64 {
        self.data_bytes_in(self.groups(), element_bytes)
    }

    fn data_bytes_in<'a>(
        &self,
        groups: impl Iterator<Item = (GroupId, &'a [Shard])>,
        element_bytes: &BTreeMap<NodeId, u64>,
    ) -> u64 {
        let known = |(group, shards): (_, &[Shard])| {
            shards.iter().filter(|shard| element_bytes.contains_key(&shard.node)).count() as f64
                / self.layout_of(group).k() as f64
        };
        let copies = groups.map(known).sum::<f64>() / self.groups.len() as f64;
        (element_bytes.values().map(|&bytes| bytes as f64).sum::<f64>() / copies) as u64
    }

    /// What the change under way has yet to add on each of those nodes.
    pub fn growth_while_recoding(&self, element_bytes: &BTreeMap<NodeId, u64>) -> BTreeMap<NodeId, Growth> {
        let Some(layout) = self.next_layout() else { return BTreeMap::new() };
        // Nobody knows how full the drafts are.
        let [least, most] = [
            self.data_bytes_in(self.groups().chain(self.drafts()), element_bytes),
            self.data_bytes(element_bytes),
        ]
        .map(|data| data / (self.groups.len() * layout.k()) as u64);
        let loads = self.loads_with(layout);
        let growth = |(&node, &now): (&NodeId, &u64)| {
            let [least, most] = [least, most]
                .map(|shard_bytes| shard_bytes.saturating_mul(loads.get(&node).copied().unwrap_or(0)));
            let peak_bytes = most.saturating_sub(now).saturating_add(most / BATCHES as u64);
            (node, Growth { lasting_bytes: least.saturating_sub(now), peak_bytes })
        };
        element_bytes.iter().map(growth).collect()
    }

    /// How many shards each node will have once all groups have `layout`.
    fn loads_with(&self, layout: Layout) -> BTreeMap<NodeId, u64> {
        let (mut planner, mut loads) = (Planner::counting(self, |_| false), BTreeMap::new());
        for place in 0..self.groups.len() {
            let Some(nodes) = planner.place_anew(place, layout.n()) else {
                // Some nodes are away or have yet to run. The change waits for them, and they are taken to share evenly.
                let share = (self.groups.len() * layout.n()).div_ceil(self.usable_nodes().max(layout.n()));
                return self.staying().map(|(&node, _)| (node, share as u64)).collect();
            };
            nodes.into_iter().for_each(|node| *loads.entry(node).or_default() += 1);
        }
        loads
    }

    /// How much new data fits into `free_bytes`. During a change it needs room for its drafts too.
    pub fn room_for_new_data(&self, free_bytes: u64) -> u64 {
        free_bytes - self.next_layout().map_or(0, |_| free_bytes / BATCHES as u64)
    }

    pub(super) fn locate(&self, group: GroupId) -> (usize, Coding) {
        let (number, places) = (usize::from(group.0), self.groups.len());
        (number % places, Coding((number / places) as u16))
    }

    /// A coding that cannot exist gets a group that does not.
    pub(super) fn group_at(&self, place: usize, coding: Coding) -> GroupId {
        GroupId((place + self.groups.len() * usize::from(coding.0)).try_into().unwrap_or(u16::MAX))
    }

    pub(super) fn coding_at(&self, place: usize) -> Coding {
        let switched = self.later.recoding.as_ref().filter(|recoding| recoding.switched.contains(&place));
        switched.map_or(self.later.coding, |recoding| recoding.coding)
    }

    pub(super) fn draft_at(&self, place: usize, coding: Coding) -> &[Shard] {
        let recoding = self.later.recoding.as_ref().filter(|recoding| recoding.coding == coding);
        recoding.and_then(|recoding| recoding.drafts.get(&place)).map_or(&[], Vec::as_slice)
    }

    pub(super) fn drafts(&self) -> impl Iterator<Item = (GroupId, &[Shard])> {
        self.later.recoding.iter().flat_map(move |Recoding { drafts, coding, .. }| {
            drafts.iter().map(move |(&place, shards)| (self.group_at(place, *coding), &shards[..]))
        })
    }

    fn has_numbers_for(&self, coding: Coding) -> bool {
        let codings = usize::from(coding.0) + 1;
        codings <= MAX_CODINGS && self.groups.len() * codings <= u16::MAX.into()
    }

    pub(super) fn has_sound_codings(&self) -> bool {
        let is_sound = |Recoding { layout, coding, switched, drafts, .. }: &Recoding| {
            *coding != self.later.coding
                && self.has_numbers_for(*coding)
                && layout.differs_only_in_shape(&self.layout)
                && switched.iter().chain(drafts.keys()).all(|&place| place < self.groups.len())
                && drafts.keys().all(|place| !switched.contains(place))
        };
        self.has_numbers_for(self.later.coding) && self.later.recoding.iter().all(is_sound)
    }

    /// Asking for the old layout during a change turns that change around.
    pub(super) fn begin_recoding(&mut self, layout: Layout) -> Result<(), ReshapeError> {
        let staying = self.usable_nodes();
        if layout == self.next_layout().unwrap_or(self.layout) {
            return Ok(());
        } else if !matches!(layout.algorithm(), Algorithm::Casgc | Algorithm::Cas)
            || !layout.differs_only_in_shape(&self.layout)
        {
            return Err(ReshapeError::FixedLayout);
        } else if staying < layout.n() && layout != self.layout {
            return Err(ReshapeError::TooFew { width: layout.n(), left: staying });
        }
        self.call_off_recodings(|_| true);
        let (coding, switched) = match self.later.recoding.take() {
            Some(recoding) if layout != self.layout => return Err(ReshapeError::Recoding(recoding.layout)),
            Some(Recoding { layout, coding, switched, .. }) => {
                self.layout = layout;
                let unswitched = (0..self.groups.len()).filter(|place| !switched.contains(place));
                (std::mem::replace(&mut self.later.coding, coding), unswitched.collect())
            }
            None if !self.has_numbers_for(self.later.last_coding.next()) => {
                return Err(ReshapeError::TooManyLayouts);
            }
            None => {
                self.later.last_coding = self.later.last_coding.next();
                (self.later.last_coding, BTreeSet::new())
            }
        };
        let (drafts, is_closed, since) = (BTreeMap::new(), false, self.revision);
        self.later.recoding = Some(Recoding { layout, coding, switched, drafts, is_closed, since });
        Ok(())
    }

    /// Drops the drafts that have such a shard, in themselves or in their groups. The others start again, with their groups open.
    pub(super) fn call_off_recodings(&mut self, is_affected: impl Fn(&Shard) -> bool) {
        let Some(Recoding { drafts, .. }) = &mut self.later.recoding else { return };
        let before = drafts.len();
        drafts.retain(|&place, draft| !draft.iter().chain(&self.groups[place]).any(&is_affected));
        if drafts.len() < before {
            self.close_batch(false);
        }
    }

    fn close_batch(&mut self, is_closed: bool) {
        let Some(recoding) = &mut self.later.recoding else { return };
        (recoding.is_closed, recoding.since) = (is_closed, self.revision);
        for (place, shards) in self.groups.iter_mut().enumerate() {
            let stage = if is_closed && recoding.drafts.contains_key(&place) {
                Stage::Recoding
            } else {
                Stage::Serving
            };
            let changing = shards.iter_mut().filter(|shard| {
                matches!(shard.stage, Stage::Serving | Stage::Recoding) && shard.stage != stage
            });
            changing.for_each(|shard| (shard.stage, shard.since) = (stage, self.revision));
        }
    }

    /// A draft takes its group's place only when every shard of the one has been compared with every shard of the other.
    pub(super) fn advance_recoding(
        &mut self,
        fit: &BTreeSet<NodeId>,
        takers: &BTreeSet<NodeId>,
        tally: &Tally,
    ) {
        // A draft's shards are the only ones in a batch that count as learning.
        self.call_off_recodings(|shard| !if shard.remembers() { fit } else { takers }.contains(&shard.node));
        let tasks: Vec<_> = self.recodings().map(|(_, task)| task).collect();
        let is_done = !tasks.is_empty() && tasks.iter().all(|task| tally.done.contains(task));
        match (self.is_closed_for_recoding(), is_done) {
            (false, true) => self.close_batch(true),
            (true, true) => self.switch_batch(),
            (true, false) if tasks.iter().any(|task| tally.overdue.contains(task)) => self.close_batch(false),
            _ => {}
        }
        let Some(recoding) = &self.later.recoding else { return };
        if self.recodings_left() == 0 {
            (self.layout, self.later.coding) = (recoding.layout, recoding.coding);
            self.later.recoding = None;
        // Names have to be as safe as the data is about to be.
        } else if recoding.drafts.is_empty() && self.voters().eq(self.wanted_voters()) {
            self.begin_batch(fit, takers);
        }
    }

    fn switch_batch(&mut self) {
        let Some(recoding) = &mut self.later.recoding else { return };
        for (place, draft) in std::mem::take(&mut recoding.drafts) {
            let serving = |shard: Shard| Shard { stage: Stage::Serving, since: self.revision, ..shard };
            self.groups[place] = draft.into_iter().map(serving).collect();
            recoding.switched.insert(place);
        }
        self.close_batch(false);
    }

    fn begin_batch(&mut self, fit: &BTreeSet<NodeId>, takers: &BTreeSet<NodeId>) {
        let Some(Recoding { layout, switched, .. }) = &self.later.recoding else { return };
        let mut planner = Planner::counting(self, |place| switched.contains(&place));
        planner.close_all_but(takers);
        let is_ready = |(place, shards): &(usize, &Vec<Shard>)| {
            !switched.contains(place)
                && is_whole(shards, fit)
                && shards.iter().all(|shard| shard.stage == Stage::Serving)
        };
        let draft = |(place, _)| {
            let shard = |node| Shard { node, stage: Stage::Learning, since: self.revision };
            Some((place, planner.place_anew(place, layout.n())?.into_iter().map(shard).collect()))
        };
        let ready = self.groups.iter().enumerate().filter(is_ready);
        let drafts: BTreeMap<_, _> =
            ready.take(self.groups.len().div_ceil(BATCHES)).map_while(draft).collect();
        if let Some(recoding) = self.later.recoding.as_mut().filter(|_| !drafts.is_empty()) {
            (recoding.drafts, recoding.since) = (drafts, self.revision);
        }
    }
}

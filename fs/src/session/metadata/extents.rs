//! The parts of a file's extent map that this mount has fetched.
//!
//! A part begins and ends at the edges of extents, and the mount changes only what it has fetched. So the
//! leader's map is right everywhere else, whatever has yet to commit.

use std::collections::BTreeMap;
use std::ops::Range;

use casfs_protocol::namespace::ExtentMap;
use casfs_protocol::session::ExtentPage;

#[derive(Default)]
pub(in crate::session) struct FetchedExtents {
    pub(in crate::session) map: ExtentMap,
    /// The gaps between the parts, as ranges of blocks: the start of each, by its end.
    gaps: BTreeMap<u64, u64>,
    /// Whether all that is fetched counts as frozen, whatever the leader says.
    pub(super) arrive_frozen: bool,
}

impl FetchedExtents {
    /// Of a file that has extents, before any has come.
    pub(super) fn none_yet() -> Self {
        Self { gaps: [(u64::MAX, 0)].into(), ..Self::default() }
    }

    fn gaps_in(&self, blocks: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let later = self.gaps.range(blocks.start.saturating_add(1)..).map(|(&end, &start)| start..end);
        later.take_while(move |gap| gap.start < blocks.end && !blocks.is_empty())
    }

    /// The first of `blocks` that is not known to be mapped or to be a hole.
    pub(in crate::session) fn first_unknown(&self, blocks: Range<u64>) -> Option<u64> {
        self.gaps_in(blocks.clone()).next().map(|gap| gap.start.max(blocks.start))
    }

    pub(super) fn learn(&mut self, ExtentPage { from, to, extents }: ExtentPage) {
        let page = extents.first().map_or(from, |first| first.start.min(from))..to;
        // An empty page says nothing, and must not split a gap within an extent.
        if page.is_empty() {
            return;
        }
        for gap in self.gaps_in(page.clone()).collect::<Vec<_>>() {
            let within = extents.iter().filter(|extent| gap.start <= extent.start && extent.end <= gap.end);
            within.for_each(|&extent| {
                self.map.insert(if self.arrive_frozen { extent.frozen() } else { extent })
            });
            self.gaps.remove(&gap.end);
            let rest = [gap.start..page.start, page.end..gap.end].into_iter().filter(|rest| !rest.is_empty());
            self.gaps.extend(rest.map(|rest| (rest.end, rest.start)));
        }
    }
}

#[cfg(test)]
mod tests {
    use casfs_protocol::namespace::Extent;
    use casfs_protocol::{ClientId, ObjectId};

    use super::*;

    fn extent(blocks: Range<u64>) -> Extent {
        Extent::own(blocks, ObjectId { creator: ClientId(1), counter: 1 })
    }

    #[test]
    fn a_later_page_fills_the_gaps_and_leaves_local_changes_alone() {
        let committed = [0..2, 4..8, 10..12, 20..21].map(extent);
        let mut fetched = FetchedExtents::none_yet();
        fetched.learn(ExtentPage { from: 6, to: 12, extents: committed[1..3].into() });
        let unknown = [0..9, 4..12, 4..13, 3..3].map(|blocks| fetched.first_unknown(blocks));
        assert_eq!(unknown, [Some(0), None, Some(12), None]);
        fetched.map.remove(&committed[1]);
        fetched.learn(ExtentPage { from: 0, to: u64::MAX, extents: committed.into() });
        assert_eq!(fetched.first_unknown(0..u64::MAX), None);
        assert!(fetched.map.overlapping(0..u64::MAX).eq([0..2, 10..12, 20..21].map(extent)));
    }
}

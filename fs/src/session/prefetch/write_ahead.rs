//! Decides which blocks to fetch ahead of a writer. A write to a part of a block needs the rest of it, and would
//! otherwise wait a round for each block.

use std::ops::Range;

use crate::session::leases::LeaseGeneration;

/// So many blocks are fetched ahead at first. The window doubles with each refill, up to the second of these.
const FIRST_WINDOW_BLOCKS: u64 = 4;
const MAX_WINDOW_BYTES: u64 = 2 << 20;

/// Follows one handle's writes, for as long as each begins the same distance after the last.
#[derive(Debug, Default)]
pub(crate) struct WriteAhead {
    generation: LeaseGeneration,
    last_start: u64,
    stride: u64,
    /// How many writes to look ahead, and how many of those to come have had their blocks requested.
    window: u64,
    requested: u64,
}

impl WriteAhead {
    /// What was requested under an earlier lease may have changed since.
    pub(in crate::session) fn note_lease(&mut self, generation: LeaseGeneration) {
        if std::mem::replace(&mut self.generation, generation) != generation {
            self.requested = 0;
        }
    }

    /// Returns the blocks, in order, that the next writes will change only in part. None of them is touched by `write`.
    pub(in crate::session) fn observe(
        &mut self,
        write: &Range<u64>,
        block_bytes: u64,
        cache_bytes: u64,
    ) -> Vec<u64> {
        let (len, last_start) =
            (write.end - write.start, std::mem::replace(&mut self.last_start, write.start));
        let stride = write.start.saturating_sub(last_start);
        if std::mem::replace(&mut self.stride, stride) != stride || stride == 0 {
            (self.window, self.requested) = (0, 0);
            return Vec::new();
        }
        self.requested = self.requested.saturating_sub(1);
        if 2 * self.requested > self.window {
            return Vec::new();
        }
        // A write needs two blocks at most: those at its ends.
        let writes_for = |bytes: u64| bytes / stride.min(2 * block_bytes);
        let most = writes_for(MAX_WINDOW_BYTES.min(cache_bytes / 8));
        self.window = (2 * self.window).max(writes_for(FIRST_WINDOW_BLOCKS * block_bytes)).min(most);
        let start_of = |ahead: u64| write.start.saturating_add(ahead.saturating_mul(stride));
        let coming = std::mem::replace(&mut self.requested, self.window) + 1..self.window + 1;
        let mut blocks: Vec<_> = if stride < block_bytes {
            (start_of(coming.start) / block_bytes..start_of(coming.end).div_ceil(block_bytes)).collect()
        } else {
            let edges = coming.map(start_of).flat_map(|start| [start, start.saturating_add(len)]);
            edges.filter(|edge| edge % block_bytes > 0).map(|edge| edge / block_bytes).collect()
        };
        blocks.retain(|&block| block >= write.end.div_ceil(block_bytes));
        blocks.sort_unstable();
        blocks.dedup();
        blocks
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    const BLOCK: u64 = 64 << 10;

    /// The blocks that are requested, and how many of those that are needed were not requested in time.
    fn follow(starts: impl Iterator<Item = u64>, len: u64) -> (BTreeSet<u64>, usize) {
        let (mut ahead, mut requested, mut missed) =
            (WriteAhead::default(), BTreeSet::new(), BTreeSet::new());
        for start in starts {
            let needed = [start, start + len].into_iter().filter(|edge| edge % BLOCK > 0);
            missed.extend(needed.map(|edge| edge / BLOCK).filter(|block| !requested.contains(block)));
            requested.extend(ahead.observe(&(start..start + len), BLOCK, 128 << 20));
        }
        (requested, missed.len())
    }

    #[test]
    fn a_steady_writer_finds_its_blocks_requested_whatever_its_stride() {
        for (stride, len) in
            [(100, 100), (4096, 4096), (188_032, 47_008), (1 << 20, 1 << 20), (10 << 20, 512)]
        {
            let (requested, missed) = follow((0..3000).map(|number| 7 + number * stride), len);
            assert!(missed <= 6, "{missed} missed with a stride of {stride}");
            assert!(requested.len() <= 2 * 3000 + 32, "too many with a stride of {stride}");
        }
    }

    #[test]
    fn nothing_is_fetched_for_whole_blocks_or_for_writes_without_a_pattern() {
        assert!(follow((0..100).map(|number| number * 2 * BLOCK), 2 * BLOCK).0.is_empty());
        assert!(follow((0..100).map(|number| number * number * 4099), 4096).0.is_empty());
        assert!(follow(std::iter::repeat_n(4096, 100), 4096).0.is_empty());
    }

    #[test]
    fn the_end_of_the_largest_file_overflows_nothing() {
        let top = i64::MAX as u64;
        assert!(follow([0, top / 2, top - 1].into_iter(), 1).0.len() <= 2);
    }
}

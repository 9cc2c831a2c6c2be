//! Changes to the shared file. Offsets and sizes count cells, which are eighths of a block.

use std::ops::Range;

use rand::Rng;

pub(crate) const BLOCK_CELLS: usize = 8;
/// Only appends and the ends of writes go beyond this.
const USUAL_CELLS: usize = 3 * BLOCK_CELLS;
/// A read of this many cells gets the whole file, since truncates are more frequent than appends.
pub(crate) const READ_CELLS: usize = 15 * BLOCK_CELLS;

/// A file's content. Each cell that is written gets a random number, and a hole is zero.
pub(crate) type Cells = Vec<u32>;

#[derive(Debug, Clone)]
pub(crate) enum Change {
    Write { at: usize, cells: Cells },
    Append(Cells),
    Truncate(usize),
    Punch(Range<usize>),
}

impl Change {
    /// A few changes to make without a pause, so that the later ones find the earlier ones uncommitted.
    pub(crate) fn burst(random: &mut impl Rng) -> Vec<Self> {
        (0..random.random_range(1..=4)).map(|_| Self::random(random)).collect()
    }

    fn random(random: &mut impl Rng) -> Self {
        let at = random.random_range(0..USUAL_CELLS);
        let edge = at.next_multiple_of(BLOCK_CELLS);
        let cells: Cells =
            (0..random.random_range(1..=5)).map(|_| random.random_range(1..=u32::MAX)).collect();
        match random.random_range(0..20) {
            0..5 => Self::Truncate(at),
            5..7 => Self::Truncate(edge),
            7..9 => Self::Punch(at..at + random.random_range(1..2 * BLOCK_CELLS)),
            9..11 => Self::Punch(at - at % BLOCK_CELLS..at - at % BLOCK_CELLS + BLOCK_CELLS),
            11..16 => Self::Append(cells),
            _ => Self::Write { at, cells },
        }
    }

    /// What a local disk would make of `file`.
    pub(crate) fn applied_to(&self, file: &[u32]) -> Cells {
        let mut file = file.to_vec();
        match self {
            Self::Write { at, cells } => {
                file.resize(file.len().max(at + cells.len()), 0);
                file[*at..][..cells.len()].copy_from_slice(cells);
            }
            Self::Append(cells) => file.extend(cells),
            Self::Truncate(size) => file.resize(*size, 0),
            Self::Punch(range) => {
                file.iter_mut().take(range.end).skip(range.start).for_each(|cell| *cell = 0)
            }
        }
        file
    }
}

/// Fills each cell with its number.
pub(crate) fn encode(cells: &[u32], cell_bytes: usize) -> Vec<u8> {
    Vec::from_iter(cells.iter().map(|cell| cell.to_le_bytes().repeat(cell_bytes / 4))).concat()
}

/// Panics unless `bytes` is the whole file, and consists of whole cells.
pub(crate) fn decode(bytes: &[u8], cell_bytes: usize) -> Cells {
    assert!(bytes.len() < READ_CELLS * cell_bytes, "the shared file has outgrown one read");
    let number = |cell: &[u8]| {
        let is_whole = cell.len() == cell_bytes && cell[4..] == cell[..cell_bytes - 4];
        assert!(is_whole, "the shared file has a size or bytes that nobody gave it");
        u32::from_le_bytes(*cell.first_chunk().unwrap())
    };
    bytes.chunks(cell_bytes).map(number).collect()
}

//! What a read returns, in the buffers that it is cached in. The kernel gathers them, which spares a copy.

use std::ops::Range;

use bytes::Bytes;

use crate::session::Piece;

static ZEROS: [u8; 64 << 10] = [0; _];

#[derive(Default)]
pub(crate) struct Pieces(Vec<Bytes>);

impl Pieces {
    /// Adds a range of a block. What `piece` lacks of it is zeros.
    pub(super) fn push(&mut self, piece: &Piece, within: Range<usize>) {
        let at = |position: usize| position.saturating_sub(piece.offset as usize).min(piece.data.len());
        let present = piece.data.slice(at(within.start)..at(within.end));
        let zeros = within.len() - present.len();
        self.0.extend((!present.is_empty()).then_some(present));
        let zeros_from = |start: usize| Bytes::from_static(&ZEROS[..ZEROS.len().min(zeros - start)]);
        self.0.extend((0..zeros).step_by(ZEROS.len()).map(zeros_from));
    }

    pub(crate) fn len(&self) -> usize {
        self.0.iter().map(Bytes::len).sum()
    }

    pub(crate) fn slices(&self) -> impl Iterator<Item = &[u8]> {
        self.0.iter().map(|piece| &piece[..])
    }

    pub(super) fn joined(self) -> Bytes {
        if let [only] = &self.0[..] { only.clone() } else { self.0.concat().into() }
    }
}

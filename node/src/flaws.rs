//! Flaws that the simulator plants, to show that its checks would find them. A release build has none.

use std::cell::Cell;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Flaw {
    /// A snapshot is taken while mounts have exclusive leases.
    CutWaitsForNobody,
    /// A block is deleted once the file that filled it has dropped it.
    FreesWhatIsShared,
}

thread_local!(static PLANTED: Cell<Option<Flaw>> = const { Cell::new(None) });

impl Flaw {
    /// It holds for the nodes that run on this thread.
    pub fn plant(self) {
        PLANTED.set(Some(self));
    }

    pub(crate) fn is_planted(self) -> bool {
        cfg!(debug_assertions) && PLANTED.get() == Some(self)
    }
}

//! The mount's mutexes, and the one order in which a thread may take them.
//!
//! Builds with debug assertions check the order at every lock, so a possible deadlock fails a test even
//! where the timing never brings it about.

use std::cell::Cell;
use std::ops::{Deref, DerefMut};

use parking_lot::{Mutex, MutexGuard};

/// A session's state.
pub(crate) const STATE: u8 = 0;
/// A session's stream to the leader.
pub(crate) const OUTBOX: u8 = 1;
/// The mount's open files and the kernel's references.
pub(crate) const USES: u8 = 2;
/// The pages that the kernel has.
pub(crate) const PAGES: u8 = 3;

thread_local! {
    /// One bit for each rank that this thread holds.
    static HELD: Cell<u8> = const { Cell::new(0) };
}

/// A mutex that may be taken only while all that the thread holds have a lower rank.
#[derive(Default)]
pub(crate) struct Ranked<T, const RANK: u8>(Mutex<T>);

/// It is not `Send`, so no task can hold it across a wait.
pub(crate) struct RankedGuard<'a, T, const RANK: u8>(MutexGuard<'a, T>);

impl<T, const RANK: u8> Ranked<T, RANK> {
    pub(crate) fn new(value: T) -> Self {
        Self(Mutex::new(value))
    }

    pub(crate) fn lock(&self) -> RankedGuard<'_, T, RANK> {
        if cfg!(debug_assertions) {
            let held = HELD.get();
            assert!(held >> RANK == 0, "lock {RANK} is taken out of order: this thread holds {held:#b}");
            HELD.set(held | 1 << RANK);
        }
        RankedGuard(self.0.lock())
    }
}

impl<T, const RANK: u8> Drop for RankedGuard<'_, T, RANK> {
    fn drop(&mut self) {
        if cfg!(debug_assertions) {
            HELD.set(HELD.get() & !(1 << RANK));
        }
    }
}

impl<T, const RANK: u8> Deref for RankedGuard<'_, T, RANK> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T, const RANK: u8> DerefMut for RankedGuard<'_, T, RANK> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0
    }
}

#[cfg(all(test, debug_assertions))]
mod tests {
    use super::*;

    #[test]
    #[should_panic(expected = "out of order")]
    fn the_state_may_not_be_locked_after_the_uses() {
        let (state, uses) = (Ranked::<_, STATE>::new(()), Ranked::<_, USES>::new(()));
        let _uses = uses.lock();
        let _state = state.lock();
    }
}

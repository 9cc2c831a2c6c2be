//! Makes a process's randomness follow from one seed.
//!
//! Hash maps, tokio's `select!`, Raft's timeouts and the log's salts all start from the C library's
//! `getrandom`. This program defines that function itself. A process that runs one seed on one fresh
//! thread therefore does exactly the same each time.

use std::cell::Cell;

thread_local! {
    static STATE: Cell<u64> = const { Cell::new(0) };
}

/// For the calling thread.
pub(crate) fn reseed(seed: u64) {
    STATE.set(seed << 32);
}

/// # Safety
///
/// `buffer` must be valid for writing `len` bytes.
#[unsafe(no_mangle)]
unsafe extern "C" fn getrandom(buffer: *mut u8, len: usize, _flags: u32) -> isize {
    use rand::{RngCore, SeedableRng};
    if len > 0 {
        // SAFETY: the caller promises this much memory, and zeroing it makes it initialised.
        let bytes = unsafe {
            buffer.write_bytes(0, len);
            std::slice::from_raw_parts_mut(buffer, len)
        };
        rand::rngs::SmallRng::seed_from_u64(STATE.replace(STATE.get() + 1)).fill_bytes(bytes);
    }
    len as isize
}

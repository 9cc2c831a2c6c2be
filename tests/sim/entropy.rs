//! Makes a process's randomness follow from one seed.
//!
//! Hash maps, tokio's `select!`, Raft's timeouts and the log's salts all start from the C library's
//! `getrandom`. This program defines that function itself. A process that runs one seed on one fresh
//! thread therefore does exactly the same each time.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

static STATE: AtomicU64 = AtomicU64::new(0);

pub(crate) fn reseed(seed: u64) {
    STATE.store(seed << 32, Relaxed);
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
        rand::rngs::SmallRng::seed_from_u64(STATE.fetch_add(1, Relaxed)).fill_bytes(bytes);
    }
    len as isize
}

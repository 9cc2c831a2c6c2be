//! The mount. [`Volume`] is the filesystem as a plain type, with its leases, caches and write-behind;
//! [`Mount`] is a thin adapter that lets the kernel call it.

mod error;
mod flags;
mod fuse;
mod kernel_cache;
mod lock_order;
mod meters;
mod options;
mod pages;
mod session;
mod snapshot_numbers;
mod uses;
mod volume;

pub use error::{ConnectError, Error};
pub use fuse::{ACCESS_XATTR, Mount, MountOptions, OPTIONS_XATTR, PID_XATTR, STATS_XATTR, agent};
pub use kernel_cache::EntryTtls;
pub use meters::{Calls, Stats};
pub use options::{Durability, VolumeOptions};
pub use uses::Handle;
pub use volume::{Allocation, Capacity, DirEntry, Found, Seek, Volume, WriteAt, settle_for_a_reader};

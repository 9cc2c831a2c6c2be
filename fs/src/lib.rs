//! The mount. [`Volume`] is the filesystem as a plain type, with its leases, caches and write-behind;
//! [`Mount`] is a thin adapter that lets the kernel call it.

mod error;
mod fuse;
mod lock_order;
mod meters;
mod options;
mod session;
mod uses;
mod volume;

pub use error::{ConnectError, Error};
pub use fuse::{Mount, MountOptions, OPTIONS_XATTR, PID_XATTR, STATS_XATTR};
pub use meters::{Calls, Stats};
pub use options::{Durability, KernelCache, VolumeOptions};
pub use uses::Handle;
pub use volume::{Allocation, DirEntry, Found, Seek, Volume, WriteAt, settle_for_a_reader};

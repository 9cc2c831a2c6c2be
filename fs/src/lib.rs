//! The mount. [`Volume`] is the filesystem as a plain type, with its leases, caches and write-behind;
//! [`Mount`] is a thin adapter that lets the kernel call it.

mod error;
mod fuse;
mod session;
mod uses;
mod volume;

pub use error::{ConnectError, Error};
pub use fuse::{Mount, MountOptions, PID_XATTR};
pub use uses::Handle;
pub use volume::{Allocation, DirEntry, Found, KernelCache, Seek, Volume, VolumeOptions, WriteAt};

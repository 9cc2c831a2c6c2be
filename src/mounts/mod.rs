//! The mounts on this machine: the kernel's mount table, the `-o` options, and unmounting.

pub(crate) mod options;
pub(crate) mod table;
mod unmount;
mod users;

pub(crate) use self::unmount::unmount;

/// The daemon has a thread of this name for as long as the kernel is connected to it.
pub(crate) const SERVING_THREAD: &str = "serving";

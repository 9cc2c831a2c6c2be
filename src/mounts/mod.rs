//! The mounts on this machine: the kernel's mount table, the `-o` options, and unmounting.

pub(crate) mod options;
pub(crate) mod table;
mod unmount;

pub(crate) use self::unmount::unmount;

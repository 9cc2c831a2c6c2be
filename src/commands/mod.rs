//! The subcommands of `casfs`, with one file or folder for each, named after it. `args.rs` defines their
//! flags, and `main.rs` calls them. What they share is in the folders beside this one.

pub(crate) mod bench;
pub(crate) mod check;
pub(crate) mod clone;
pub(crate) mod cluster;
pub(crate) mod dashboard;
pub(crate) mod down;
pub(crate) mod init;
pub(crate) mod key;
pub(crate) mod manual;
pub(crate) mod mount;
pub(crate) mod node;
pub(crate) mod quota;
pub(crate) mod recover;
pub(crate) mod reshape;
pub(crate) mod scrub;
pub(crate) mod snapshot;
pub(crate) mod stats;
pub(crate) mod status;
pub(crate) mod umount;
pub(crate) mod umount_helper;
pub(crate) mod up;
pub(crate) mod upgrade;

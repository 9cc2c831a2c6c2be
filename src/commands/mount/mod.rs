//! `casfs mount`. `foreground` is the daemon itself, `background` starts it, and `fstab` is the entry point
//! for mount(8), which may ask for a `remount`. `checks` has what they verify first.

mod background;
mod checks;
mod foreground;
pub(crate) mod fstab;
mod remount;

pub(crate) use self::background::{describe, start};
pub(super) use self::checks::check_fuse;
pub(crate) use self::foreground::run;

//! `casfs mount`. `foreground` is the daemon itself, `background` starts it, and `fstab` is the entry point
//! for mount(8). `checks` has what they verify first.

mod background;
mod checks;
mod foreground;
pub(crate) mod fstab;

pub(crate) use self::background::start;
pub(super) use self::checks::check_fuse;
pub(crate) use self::foreground::run;

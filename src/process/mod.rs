//! Process handling: this process's log, runtime and signals, starting a daemon in the background, and
//! waiting for one to exit.

mod background;
mod exit;
mod invocation;
mod logging;
mod runtime;
mod signals;

pub(crate) use self::background::{Readiness, StartingDaemon};
pub(crate) use self::exit::await_exit;
pub(crate) use self::invocation::{is_in_mount_unit, is_invoked_as};
pub(crate) use self::logging::start_logging;
pub(crate) use self::runtime::{runtime, serving_runtime};
pub(crate) use self::signals::{HeldSignals, StopSignals};

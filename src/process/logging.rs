//! Sets up the log.

use std::io;

use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::prelude::*;

use crate::output::complain;

/// Logs to standard error. `CASFS_LOG` may hold a filter such as `debug` or `casfs_node=debug`.
pub(crate) fn start_logging() {
    // By default only casfs logs, because the libraries warn of every lost packet and missed heartbeat.
    // Their real failures are returned as errors anyway.
    let quiet = || Targets::new().with_target("casfs", LevelFilter::WARN);
    let parse = |filter: String| {
        filter.parse().inspect_err(|cause| complain(format!("ignoring CASFS_LOG={filter:?}: {cause}"))).ok()
    };
    let filter = std::env::var("CASFS_LOG").ok().and_then(parse).unwrap_or_else(quiet);
    tracing_subscriber::registry()
        .with(tracing_subscriber::fmt::layer().with_writer(io::stderr).with_filter(filter))
        .init();
}

//! The logs that `CASFS_LOG` asks for, with the simulated time and the host that is running.

use std::cell::Cell;
use std::time::Duration;

use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::prelude::*;

use crate::harness::network::Address;

thread_local! {
    pub(super) static RUNNING: Cell<Option<(Duration, Address)>> = const { Cell::new(None) };
}

pub(super) fn start() {
    let stamp: fn(&mut Writer<'_>) -> std::fmt::Result =
        |out| RUNNING.get().map_or(Ok(()), |(time, host)| write!(out, "{time:.2?} {host:?}"));
    if let Ok(filter) = std::env::var("CASFS_LOG") {
        let layer = tracing_subscriber::fmt::layer()
            .with_timer(stamp)
            .with_filter(filter.parse::<Targets>().unwrap());
        // An earlier world of this process may have done it.
        let _ = tracing_subscriber::registry().with(layer).try_init();
    }
}

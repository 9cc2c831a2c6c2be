//! Builds the tokio runtimes.

use std::io;

use tokio::runtime::{Builder, Runtime};

/// Half the cores serve the network; the disk and the kernel have threads of their own.
fn workers() -> io::Result<usize> {
    Ok((std::thread::available_parallelism()?.get() / 2).clamp(1, 8))
}

fn build(mut builder: Builder) -> io::Result<Runtime> {
    builder.worker_threads(workers()?).max_blocking_threads(64).enable_all().build()
}

/// A runtime for a short-lived command. Worker threads keep its connections alive while the main thread
/// blocks, for example at a prompt.
pub(crate) fn runtime() -> io::Result<Runtime> {
    build(Builder::new_multi_thread())
}

/// A runtime for a node or a mount. With one worker it is single-threaded, since work stealing would only
/// add overhead.
pub(crate) fn serving_runtime() -> io::Result<Runtime> {
    if workers()? == 1 { build(Builder::new_current_thread()) } else { runtime() }
}

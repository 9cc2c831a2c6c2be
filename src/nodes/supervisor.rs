//! Starts a node again, within its process, after it has stopped for a reason that needs no operator.
//!
//! Each run has a runtime of its own. Dropping that ends every task and waits for the disk's threads, so the
//! next run finds the folder as a new process would.

use std::collections::VecDeque;
use std::path::Path;
use std::time::{Duration, Instant};

use casfs_node::{NodeError, Remedy};

use crate::process::{self, Readiness, StopSignals};

/// A disk that shows new damage more often than this is failing, and the node gives up.
const MAX_RESTARTS: usize = 8;
const RESTART_WINDOW: Duration = Duration::from_secs(600);
/// A node without room tries again once this much is free, or else after a pause that doubles.
const ENOUGH_ROOM_BYTES: u64 = 8 << 20;
const ROOM_PAUSES: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(600)];

/// What one run is given.
pub(crate) struct Start<'a> {
    pub(crate) signals: StopSignals,
    pub(crate) accept_loss: bool,
    pub(crate) readiness: &'a mut Readiness,
}

/// Returns once `serve` has ended without an error, or with one that another run would not mend.
pub(crate) fn keep_running(
    data: &Path,
    mut accept_loss: bool,
    readiness: &mut Readiness,
    serve: impl AsyncFn(Start<'_>) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let (mut restarts, mut room_pause, mut lacks_room) = (VecDeque::new(), ROOM_PAUSES[0], false);
    loop {
        let (runtime, mut began) = (process::serving_runtime()?, Instant::now());
        let result = runtime.block_on(async {
            let mut signals = StopSignals::new()?;
            if lacks_room {
                readiness.ready();
                tokio::select! { () = await_room(data, room_pause) => {}, () = signals.next() => return Ok(()) }
                began = Instant::now();
            }
            serve(Start { signals, accept_loss, readiness }).await
        });
        restarts.retain(|at: &Instant| at.elapsed() < RESTART_WINDOW);
        let cause = result.as_ref().err().and_then(|error| error.downcast_ref::<NodeError>());
        let Some((cause, remedy)) =
            cause.and_then(|cause| Some((cause, cause.remedy()?))).filter(|_| restarts.len() < MAX_RESTARTS)
        else {
            runtime.shutdown_background();
            return result;
        };
        // A loss that was accepted is the one that the operator knew of.
        accept_loss &= matches!(cause, NodeError::NewIdentity(_));
        if remedy == Remedy::Room {
            tracing::warn!(%cause, "this node is out of service until its disk has room");
            let [shortest, longest] = ROOM_PAUSES;
            room_pause =
                if lacks_room && began.elapsed() < longest { longest.min(2 * room_pause) } else { shortest };
        } else {
            tracing::warn!(%cause, "starting again");
            restarts.push_back(Instant::now());
        }
        lacks_room = remedy == Remedy::Room;
    }
}

async fn await_room(data: &Path, longest: Duration) {
    let has_room = || {
        rustix::fs::statvfs(data)
            .is_ok_and(|disk| disk.f_bavail.saturating_mul(disk.f_frsize) >= ENOUGH_ROOM_BYTES)
    };
    let began = Instant::now();
    loop {
        tokio::time::sleep(ROOM_PAUSES[0]).await;
        if has_room() || began.elapsed() >= longest {
            return;
        }
    }
}

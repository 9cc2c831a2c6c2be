//! Decides when the namespace's file is copied, to give the disk back the pages that removals have freed.

use std::convert::Infallible;
use std::time::Duration;

use casfs_net::Clock;
use openraft::async_runtime::WatchReceiver;
use tokio::time::Instant;

use super::Consensus;
use super::upkeep::is_nearly_full;
use crate::NodeError;

const PERIOD: Duration = Duration::from_secs(2);

impl Consensus {
    /// Without this, a volume that names have filled would stay full when they are removed.
    pub(super) async fn keep_repacking(&self, clock: &dyn Clock) -> Result<Infallible, NodeError> {
        let (mut peak_bytes, mut peak_rows, mut seen) = (self.files().table().file_bytes()?, 0, None);
        loop {
            clock.next_beat(PERIOD).await;
            let (room, snapshot) = (self.disk.room()?, self.raft.metrics().borrow_watched().snapshot);
            let rows = self.machine.read().kv.image().row_count()?;
            peak_rows = peak_rows.max(rows);
            let is_worth_a_look =
                is_nearly_full(room) || rows < peak_rows / 4 * 3 && self.is_cramped(room)?;
            if !is_worth_a_look {
                peak_bytes = self.files().table().file_bytes()?;
            } else if std::mem::replace(&mut seen, snapshot) != snapshot {
                // Measuring reads the whole table, so it gets a small share of the time.
                let began = Instant::now();
                let bytes = self.machine.repack(peak_bytes, room.free_bytes).await?;
                (peak_rows, peak_bytes) = (if bytes < peak_bytes { rows } else { peak_rows }, bytes);
                tokio::time::sleep(20 * began.elapsed()).await;
            }
        }
    }
}

//! The scrub's second part: every byte of the logs and the tables, whether or not anything uses it.
//!
//! A damaged segment of elements is replaced on the spot. Other damage stops the node, and its next start
//! deals with it.

use super::Repair;
use crate::NodeError;
use crate::storage::kv::{Backing, SCRUB_STEP_BYTES};
use crate::storage::log::Scrubbed;

impl Repair {
    /// Returns how many segments of elements had a damaged record, or `None` if the pass has given way.
    pub(super) async fn scrub_files(&self, is_urgent: bool) -> Result<Option<u64>, NodeError> {
        let mut damaged = 0;
        for (segment, bytes) in self.store.log().segments() {
            let log = self.store.log().clone();
            let found = self.disk.run(move || log.scrub(segment)).await?;
            if found != Scrubbed::Sound {
                tracing::warn!(file = self.store.log().file_name(segment), "replacing a damaged segment");
                self.store.replace_segment(segment).await?;
                damaged += u64::from(found == Scrubbed::BadRecord);
            }
            if !self.keep_pace(bytes, is_urgent).await {
                return Ok(None);
            }
        }
        for (segment, bytes) in self.raft.log.segments() {
            let raft = self.raft.clone();
            self.disk.run(move || raft.scrub(segment)).await?;
            if !self.keep_pace(bytes, is_urgent).await {
                return Ok(None);
            }
        }
        // The namespace may move to a new file meanwhile.
        let tables: [fn(&Self) -> Backing; 2] = [|repair| repair.store.table(), |repair| repair.raft.table()];
        for table in tables {
            for offset in (0..).step_by(SCRUB_STEP_BYTES as usize) {
                let (table, disk) = (table(self), self.disk.clone());
                if !self.disk.run(move || table.scrub(&*disk, offset)).await? {
                    break;
                } else if !self.keep_pace(SCRUB_STEP_BYTES, is_urgent).await {
                    return Ok(None);
                }
            }
        }
        Ok(Some(damaged))
    }
}

//! Two walks through the whole store. The scrub reads every element, so that damage is found while
//! the others are still intact. The sweep follows each expulsion, and deletes the blocks which that
//! mount wrote and never mapped. The scrub sweeps too.

use std::convert::Infallible;
use std::time::Duration;

use casfs_protocol::BlockId;
use casfs_protocol::register::Request;
use casfs_protocol::repair::{MAX_LISTED_BLOCKS, ScrubReport, Verdict};
use tokio::time::{Instant, sleep, timeout};

use super::Repair;
use crate::NodeError;
use crate::storage::store::{Cursor, Requester};

const SCRUB_PERIOD_SECONDS: u64 = 7 * 24 * 3600;
const BACKGROUND_BYTES_PER_SECOND: f64 = (8 << 20) as f64;
/// What a block costs the disk at least, however short it is.
const SEEK_BYTES: usize = 16 << 10;
const SCRUB_STEP_BLOCKS: usize = 256;
const BOOKMARK_PERIOD: Duration = Duration::from_secs(60);
const SWEEP_PAUSE: Duration = Duration::from_millis(20);
const SWEEP_POLL: Duration = Duration::from_secs(2);

impl Repair {
    /// With `start`, a pass at full speed begins, unless one is under way.
    pub(crate) fn scrub_report(&self, start: bool) -> ScrubReport {
        if start && !self.scrub.borrow().is_urgent && self.membership.is_trusted() {
            let total_blocks = self.store.groups().values().map(|sum| sum.registers).sum();
            self.scrub.send_replace(ScrubReport { is_urgent: true, total_blocks, ..ScrubReport::default() });
        }
        *self.scrub.borrow()
    }

    pub(super) async fn keep_scrubbing(&self) -> Result<Infallible, NodeError> {
        let mut reports = self.scrub.subscribe();
        loop {
            let scans = self.store.scans();
            let is_due =
                scans.scrubbed.seconds.abs_diff(self.membership.clock.wall().seconds) >= SCRUB_PERIOD_SECONDS;
            if reports.borrow().is_urgent {
                self.scrub_from(Cursor::default(), true).await?;
            } else if let Some(from) = scans.scrubbing.or(is_due.then(Cursor::default)) {
                self.scrub_from(from, false).await?;
            } else {
                let _ = timeout(BOOKMARK_PERIOD, reports.wait_for(|report| report.is_urgent)).await;
            }
        }
    }

    /// A pass that is not urgent gives way to one that is.
    async fn scrub_from(&self, mut from: Cursor, is_urgent: bool) -> Result<(), NodeError> {
        let (reports, mut bookmarked) = (self.scrub.subscribe(), Instant::now());
        loop {
            let blocks: Vec<_> =
                self.store.list(from, None, SCRUB_STEP_BLOCKS)?.into_iter().map(|(block, _)| block).collect();
            let Some(&last) = blocks.last() else { break };
            let (damaged, bytes) = self.store.verify(&blocks).await?;
            let swept = self.sweep(blocks.clone()).await?.unwrap_or(0);
            if reports.borrow().is_urgent != is_urgent {
                return Ok(());
            }
            if is_urgent {
                self.scrub.send_modify(|report| {
                    report.checked_blocks += blocks.len() as u64;
                    report.damaged_elements += damaged;
                    report.swept_blocks += swept;
                });
            }
            from = self.store.after(last);
            if bookmarked.elapsed() >= BOOKMARK_PERIOD {
                self.store.update_scans(|scans| scans.scrubbing = Some(from));
                bookmarked = Instant::now();
            }
            if !self.keep_pace(bytes.max(blocks.len() * SEEK_BYTES) as u64, is_urgent).await {
                return Ok(());
            }
        }
        let Some(damaged) = self.scrub_files(is_urgent).await? else { return Ok(()) };
        self.store
            .update_scans(|scans| (scans.scrubbing, scans.scrubbed) = (None, self.membership.clock.wall()));
        if is_urgent {
            self.scrub.send_modify(|report| {
                (report.is_urgent, report.has_ended) = (false, true);
                report.damaged_elements += damaged;
            });
        }
        Ok(())
    }

    /// Lets a pass that is not urgent rest after it has read `bytes`. Returns whether it is to go on.
    pub(super) async fn keep_pace(&self, bytes: u64, is_urgent: bool) -> bool {
        let pause = Duration::from_secs_f64(bytes as f64 / BACKGROUND_BYTES_PER_SECOND);
        is_urgent || timeout(pause, self.scrub.subscribe().wait_for(|report| report.is_urgent)).await.is_err()
    }

    pub(super) async fn keep_sweeping(&self) -> Result<Infallible, NodeError> {
        loop {
            sleep(SWEEP_POLL).await;
            let (swept, fence) = (self.store.scans().swept, self.store.fenced_map().await?.fence);
            if fence.epoch <= swept.epoch {
                continue;
            }
            let mut from = Cursor::default();
            loop {
                let rows = self.store.list(from, None, MAX_LISTED_BLOCKS)?;
                let Some(&(last, _)) = rows.last() else { break };
                let is_new_orphan = |block: &BlockId| {
                    swept.admits(block.object.creator) && !fence.admits(block.object.creator)
                };
                match self
                    .sweep(rows.into_iter().map(|(block, _)| block).filter(is_new_orphan).collect())
                    .await?
                {
                    Some(_) => from = self.store.after(last),
                    None => sleep(SWEEP_POLL).await,
                }
                sleep(SWEEP_PAUSE).await;
            }
            self.store.update_scans(|scans| scans.swept = fence);
        }
    }

    /// Deletes those of `blocks` that are dead, and returns how many. `None` while no leader answers.
    async fn sweep(&self, blocks: Vec<BlockId>) -> Result<Option<u64>, NodeError> {
        let Some(verdicts) = self.judge(blocks).await else { return Ok(None) };
        let dead = verdicts.into_iter().filter(|(_, verdict)| *verdict == Verdict::Dead);
        let deletions: Vec<_> = dead.map(|(block, _)| (block, Request::Delete)).collect();
        Ok(self.store.serve(Requester::Node, &deletions).await?.ok().map(|handled| handled.len() as u64))
    }
}

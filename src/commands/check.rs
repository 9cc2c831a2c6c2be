//! `casfs check`: names each path whose data cannot be read.

use anyhow::Context;
use casfs_net::admin::{self, Check, Fault};
use serde::Serialize;

use crate::nodes::admin::{Admin, ClusterView};
use crate::output::units::count;
use crate::output::{VolumePath, progress_bar, say_report};

/// The fields of `--json`. Scripts rely on them.
#[derive(Serialize)]
struct Report {
    intact: bool,
    paths: u64,
    blocks: u64,
    /// Those of them that were reached through snapshots.
    snapshot_blocks: u64,
    /// The directories that hold more than their quotas allow. That is no damage.
    over_quota: Vec<VolumePath>,
    degraded_blocks: u64,
    damaged: Vec<Damaged>,
    /// How many faults were found but are not in `damaged`.
    more_damaged: u64,
    unheard_nodes: Vec<String>,
}

#[derive(Serialize)]
struct Damaged {
    #[serde(flatten)]
    path: VolumePath,
    problem: String,
}

/// Returns whether every file can be read.
pub(crate) async fn run(admin: Admin, json: bool) -> anyhow::Result<bool> {
    let ClusterView { mut leader, map, .. } = admin.find_leader().await?;
    let quotas = leader.quotas().await.unwrap_or_default();
    let over_quota = quotas
        .iter()
        .filter(|(_, quota)| quota.is_exceeded())
        .map(|(path, _)| VolumePath::new(path))
        .collect();
    let (bar, block_bytes) = (progress_bar("{spinner} {elapsed} Checked {msg}"), map.layout.block_bytes());
    let progress = |check: &Check| {
        bar.set_message(format!("{} and {}", count(check.paths, "path"), count(check.blocks, "block")))
    };
    let checked = admin::check(leader, map, &progress).await;
    bar.finish_and_clear();
    let check =
        checked.context("the cluster has lost its leader; see `casfs status`, and run the check again")?;
    let describe = |(path, fault): (Vec<u8>, Fault)| Damaged {
        path: VolumePath::new(&path),
        problem: match fault {
            Fault::Dangling => "its entry does not match its inode".into(),
            Fault::Unreadable { blocks, first } => {
                format!(
                    "{} cannot be read, from byte {} on",
                    count(blocks, "block"),
                    first.saturating_mul(block_bytes)
                )
            }
        },
    };
    let report = Report {
        intact: check.faults.is_empty(),
        paths: check.paths,
        blocks: check.blocks,
        snapshot_blocks: check.snapshot_blocks,
        over_quota,
        degraded_blocks: check.degraded_blocks,
        damaged: check.faults.into_iter().map(describe).collect(),
        more_damaged: check.unnamed_faults,
        unheard_nodes: check.unheard.iter().map(ToString::to_string).collect(),
    };
    say_report(&report, json, Report::text)?;
    Ok(report.intact)
}

impl Report {
    fn text(&self) -> String {
        let line = |Damaged { path, problem }: &Damaged| format!("{path}: {problem}");
        let mut lines: Vec<_> = self.damaged.iter().map(line).collect();
        lines.extend(
            self.over_quota.iter().map(|path| format!("{path}: it holds more than its quota allows")),
        );
        let verdict =
            if self.intact { "all can be read".into() } else { format!("{} damaged", self.damaged.len()) };
        lines.push(format!(
            "Checked {} and {}: {verdict}.",
            count(self.paths, "path"),
            count(self.blocks, "block")
        ));
        let notes = [
            (
                self.snapshot_blocks > 0,
                format!("That includes {} kept for snapshots.", count(self.snapshot_blocks, "block")),
            ),
            (self.more_damaged > 0, format!("{} went unlisted.", count(self.more_damaged, "more fault"))),
            (
                self.degraded_blocks > 0,
                format!("Repair has yet to complete {}.", count(self.degraded_blocks, "block")),
            ),
            (
                !self.unheard_nodes.is_empty(),
                format!(
                    "No answer came from {}; what is missing may be there.",
                    self.unheard_nodes.join(", ")
                ),
            ),
            (
                !self.intact && self.unheard_nodes.is_empty(),
                "Restore those files from a backup, or remove them. A snapshot that has them is damaged too."
                    .into(),
            ),
        ];
        lines.extend(notes.into_iter().filter_map(|(applies, note)| applies.then_some(note)));
        lines.join("\n")
    }
}

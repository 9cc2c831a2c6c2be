//! `casfs check`: names each path whose data cannot be read.

use anyhow::Context;
use casfs_net::admin::{self, Check, Fault};
use serde::Serialize;

use crate::nodes::admin::{Admin, ClusterView};
use crate::output::units::count;
use crate::output::{printable, progress_bar, say_report};

/// The fields of `--json`. Scripts rely on them.
#[derive(Serialize)]
struct Report {
    intact: bool,
    paths: u64,
    blocks: u64,
    degraded_blocks: u64,
    damaged: Vec<Damaged>,
    /// How many faults were found but are not in `damaged`.
    more_damaged: u64,
    unheard_nodes: Vec<String>,
}

#[derive(Serialize)]
struct Damaged {
    /// Bytes that are not UTF-8 show as U+FFFD, and `path_bytes` then has the whole path.
    path: String,
    path_bytes: Option<Vec<u8>>,
    problem: String,
}

/// Returns whether every file can be read.
pub(crate) async fn run(admin: Admin, json: bool) -> anyhow::Result<bool> {
    let ClusterView { leader, map, .. } = admin.find_leader().await?;
    let (bar, block_bytes) = (progress_bar("{spinner} {elapsed} Checked {msg}"), map.layout.block_bytes());
    let progress = |check: &Check| {
        bar.set_message(format!("{} and {}", count(check.paths, "path"), count(check.blocks, "block")))
    };
    let checked = admin::check(leader, map, &progress).await;
    bar.finish_and_clear();
    let check =
        checked.context("the cluster has lost its leader; see `casfs status`, and run the check again")?;
    let describe = |(path, fault): (Vec<u8>, Fault)| Damaged {
        path: String::from_utf8_lossy(&path).into(),
        path_bytes: String::from_utf8(path).err().map(|error| error.into_bytes()),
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
        let line = |Damaged { path, path_bytes, problem }: &Damaged| {
            let path =
                path_bytes.as_ref().map_or_else(|| printable(path), |bytes| bytes.escape_ascii().to_string());
            format!("{path}: {problem}")
        };
        let mut lines: Vec<_> = self.damaged.iter().map(line).collect();
        let verdict =
            if self.intact { "all can be read".into() } else { format!("{} damaged", self.damaged.len()) };
        lines.push(format!(
            "Checked {} and {}: {verdict}.",
            count(self.paths, "path"),
            count(self.blocks, "block")
        ));
        let notes = [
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
                "Restore those files from a backup, or remove them.".into(),
            ),
        ];
        lines.extend(notes.into_iter().filter_map(|(applies, note)| applies.then_some(note)));
        lines.join("\n")
    }
}

//! `casfs quota set`, `list` and `remove`.

use std::path::{Component, Path};

use anyhow::{Context, bail};
use casfs_net::admin::{Failure, Leader};
use casfs_protocol::Inode;
use casfs_protocol::manage::ManageError;
use casfs_protocol::namespace::Name;
use casfs_protocol::quota::{Limits, Quota};
use serde::Serialize;
use serde_json::json;

use crate::args::Quotas;
use crate::nodes::admin::Admin;
use crate::output::{VolumePath, complain, say, table, units, while_waiting};

/// The fields of `--json`.
#[derive(Serialize)]
pub(super) struct Report {
    #[serde(flatten)]
    path: VolumePath,
    used_bytes: u64,
    limit_bytes: Option<u64>,
    used_files: u64,
    limit_files: Option<u64>,
    /// Of files that have been removed and are still open. They count against the limit too.
    unlinked_bytes: u64,
    exceeded: bool,
}

impl Report {
    pub(super) fn new(path: &[u8], quota: &Quota) -> Self {
        Self {
            path: VolumePath::new(path),
            used_bytes: quota.linked().bytes,
            limit_bytes: quota.limits.bytes,
            used_files: quota.linked().files,
            limit_files: quota.limits.files,
            unlinked_bytes: quota.unlinked.bytes,
            exceeded: quota.is_exceeded(),
        }
    }

    fn row(self) -> [Option<String>; 6] {
        let shares = [(self.used_bytes, self.limit_bytes), (self.used_files, self.limit_files)];
        let percent = |(used, limit): (u64, Option<u64>)| {
            Some(100.0 * used as f64 / limit.filter(|&limit| limit > 0)? as f64)
        };
        [
            Some(self.path.to_string()),
            Some(units::size(self.used_bytes)),
            self.limit_bytes.map(units::size),
            Some(self.used_files.to_string()),
            self.limit_files.map(|files| files.to_string()),
            shares.into_iter().filter_map(percent).reduce(f64::max).map(|percent| format!("{percent:.0}%")),
        ]
    }
}

fn say_table(reports: impl Iterator<Item = Report>) {
    say(table::of(["PATH", "USED", "LIMIT", "FILES", "FILE LIMIT", "FULL"], reports.map(Report::row)));
}

pub(crate) async fn run(admin: Admin, action: Quotas, json: bool) -> anyhow::Result<()> {
    let mut leader = admin.find_leader().await?.leader;
    match action {
        Quotas::Set { path, size, files } => {
            set(&mut leader, &path, Limits { bytes: size, files }, json).await
        }
        Quotas::Remove { path } => remove(&mut leader, &path, json).await,
        Quotas::List => list(&mut leader, json).await,
    }
}

/// The directory, its path in the usual form, and its quota.
async fn find(leader: &mut Leader, path: &Path) -> anyhow::Result<(Inode, Vec<u8>, Option<Quota>)> {
    let mut names = Vec::new();
    for part in path.components() {
        match part {
            Component::Normal(name) => {
                names.push(Name::new(name.as_encoded_bytes()).with_context(|| path.display().to_string())?)
            }
            Component::ParentDir => bail!("write {} without `..`", path.display()),
            _ => {}
        }
    }
    let usual = [&b"/"[..], &names.iter().map(Name::as_bytes).collect::<Vec<_>>().join(&b'/')].concat();
    match leader.find_directory(names).await {
        Ok((dir, quota)) => Ok((dir, usual, quota)),
        Err(error @ Failure::Refused(ManageError::NotFound | ManageError::NotDirectory)) => {
            bail!(
                "{}: {error}; give a folder's path from the volume's root, without the mount point",
                path.display()
            )
        }
        Err(error) => Err(error.into()),
    }
}

async fn set(leader: &mut Leader, path: &Path, new: Limits, json: bool) -> anyhow::Result<()> {
    let (dir, _, quota) = find(leader, path).await?;
    let old = quota.map(|quota| quota.limits).unwrap_or_default();
    let limits = Limits { bytes: new.bytes.or(old.bytes), files: new.files.or(old.files) };
    while_waiting("Counting what is in the folder", leader.set_quota(dir, limits)).await?;
    let (_, usual, quota) = find(leader, path).await?;
    let report = Report::new(&usual, &quota.context("the folder or its quota has been removed meanwhile")?);
    if report.exceeded {
        complain(format!(
            "{} holds more than that already. Nothing is removed, but it cannot grow until it is below the limit",
            report.path
        ));
    }
    if json {
        say(json!(report))
    } else {
        say_table([report].into_iter())
    }
    Ok(())
}

async fn remove(leader: &mut Leader, path: &Path, json: bool) -> anyhow::Result<()> {
    let (dir, usual, quota) = find(leader, path).await?;
    let quota = quota.with_context(|| {
        format!("{} has no quota; `casfs quota list` shows those that have", path.display())
    })?;
    leader.set_quota(dir, Limits::default()).await?;
    let report = Report::new(&usual, &quota);
    say(if json { json!(report).to_string() } else { format!("Removed the quota of {}", report.path) });
    Ok(())
}

async fn list(leader: &mut Leader, json: bool) -> anyhow::Result<()> {
    let mut quotas = while_waiting("Indexing names", leader.quotas()).await?;
    quotas.sort_by(|(one, _), (other, _)| one.cmp(other));
    let reports = quotas.iter().map(|(path, quota)| Report::new(path, quota));
    if json {
        say(json!({ "quotas": reports.collect::<Vec<_>>() }));
    } else if quotas.is_empty() {
        say("There are no quotas. To set one:  casfs quota set PATH --size SIZE");
    } else {
        say_table(reports);
    }
    Ok(())
}

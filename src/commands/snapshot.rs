//! `casfs snapshot create`, `list`, `delete`, `diff` and `schedule`.

use std::collections::BTreeMap;

use anyhow::{Context, ensure};
use casfs_net::admin::{Failure, Leader};
use casfs_protocol::SnapshotId;
use casfs_protocol::manage::{Difference, How, ManageError};
use casfs_protocol::namespace::Kind;
use casfs_protocol::snapshot::{Period, Schedule, Snapshot, SnapshotName, Snapshots, Taker};
use serde::Serialize;
use serde_json::json;

use crate::args::{self, Manner};
use crate::nodes::admin::Admin;
use crate::output::units::{count, size};
use crate::output::{VolumePath, complain, propose, say, table, while_waiting};

/// The fields of `--json`.
#[derive(Serialize)]
pub(super) struct Report {
    name: String,
    /// Seconds since 1970, and the same in UTC.
    created: i64,
    time: String,
    /// `hourly`, `daily` or `weekly`, if the schedule has taken it.
    schedule: Option<&'static str>,
    /// The file data that deleting it would free.
    freed_bytes: u64,
    mounted_on: Vec<String>,
}

impl Report {
    fn new(Snapshot { name, time, taker }: &Snapshot, freed_bytes: u64, mounted_on: Vec<String>) -> Self {
        let schedule = if let Taker::Schedule(period) = taker { Some(period.name()) } else { None };
        Self {
            name: name.to_string(),
            created: time.seconds,
            time: time.utc(),
            schedule,
            freed_bytes,
            mounted_on,
        }
    }
}

#[derive(Serialize)]
struct ChangeReport {
    /// `added`, `removed`, `modified` or `renamed`.
    change: &'static str,
    #[serde(flatten)]
    path: VolumePath,
    is_directory: bool,
    /// Where it was, if it has been renamed.
    from: Option<VolumePath>,
}

pub(crate) async fn run(admin: Admin, action: args::Snapshots, manner: Manner) -> anyhow::Result<()> {
    let leader = async || admin.find_leader().await.map(|view| view.leader);
    match action {
        args::Snapshots::Create { name } => create(name.try_into()?, &admin, manner.json).await,
        args::Snapshots::List => list(leader().await?, manner.json).await,
        args::Snapshots::Delete { name } => delete(leader().await?, &name, manner).await,
        args::Snapshots::Diff { old, new } => diff(leader().await?, [&old, &new], manner.json).await,
        args::Snapshots::Schedule { hourly, daily, weekly } => {
            schedule(leader().await?, [hourly, daily, weekly], manner).await
        }
    }
}

fn named<'a>(snapshots: &'a Snapshots, name: &str) -> anyhow::Result<(SnapshotId, &'a Snapshot)> {
    let missing = || format!("there is no snapshot named {name:?}; `casfs snapshot list` shows them");
    snapshots.named(name.as_bytes()).with_context(missing)
}

fn mounts_of(snapshot: SnapshotId, mounted: &[(SnapshotId, String)]) -> Vec<String> {
    mounted.iter().filter(|(id, _)| *id == snapshot).map(|(_, at)| at.clone()).collect()
}

async fn create(name: SnapshotName, admin: &Admin, json: bool) -> anyhow::Result<()> {
    let mut leader = admin.find_leader().await?.leader;
    let before = leader.keys_after(None).await??.1;
    while_waiting("Waiting for the mounts to flush", leader.take_snapshot(name.clone(), rand::random()))
        .await?;
    let has_expelled = leader.keys_after(None).await??.1 > before;
    if has_expelled {
        complain(
            "a mount has been expelled meanwhile. What it had not synced is lost, and is not in the snapshot either",
        );
    }
    if json {
        let mut report =
            json!(Report::new(named(&leader.snapshots().await?.0, name.as_str())?.1, 0, Vec::new()));
        report["mount_expelled"] = has_expelled.into();
        say(report);
    } else {
        say(format!("Took the snapshot {name}. Each folder has its files of now in .snapshot/{name}/"));
    }
    Ok(())
}

pub(super) async fn reports(leader: &mut Leader) -> Result<(Snapshots, Vec<Report>), Failure> {
    let ((snapshots, mounted), mut reports) = (leader.snapshots().await?, Vec::new());
    for (&id, snapshot) in &snapshots.live {
        match leader.weigh(id).await {
            Err(Failure::Refused(ManageError::NoSuchSnapshot)) => {}
            bytes => reports.push(Report::new(snapshot, bytes?, mounts_of(id, &mounted))),
        }
    }
    Ok((snapshots, reports))
}

async fn list(mut leader: Leader, json: bool) -> anyhow::Result<()> {
    let (snapshots, reports) = reports(&mut leader).await?;
    if json {
        say(
            json!({ "snapshots": reports, "being_deleted": snapshots.deleted.len(), "schedule": snapshots.schedule }),
        );
    } else if reports.is_empty() {
        say("There are no snapshots. To take one:  casfs snapshot create NAME");
    } else {
        let row = |report: Report| {
            let mounted = Some(report.mounted_on.join(", ")).filter(|mounts| !mounts.is_empty());
            [Some(report.name), Some(report.time), Some(size(report.freed_bytes)), mounted]
        };
        say(table::of(["NAME", "TAKEN", "DELETING FREES", "MOUNTED ON"], reports.into_iter().map(row)));
    }
    Ok(())
}

async fn delete(mut leader: Leader, name: &str, manner: Manner) -> anyhow::Result<()> {
    let (snapshots, mounted) = leader.snapshots().await?;
    let (id, snapshot) = named(&snapshots, name)?;
    let mounts = mounts_of(id, &mounted);
    ensure!(mounts.is_empty(), ManageError::Mounted(mounts));
    let report = Report::new(snapshot, leader.weigh(id).await?, Vec::new());
    propose(
        format!(
            "This deletes the snapshot {name} of {} for good, and frees {}.",
            report.time,
            size(report.freed_bytes)
        ),
        manner,
    )?;
    while_waiting("Waiting for the mounts that read it", leader.delete_snapshot(id)).await?;
    say(if manner.json {
        json!(report).to_string()
    } else {
        "Deleted. Its space returns in the background.".into()
    });
    Ok(())
}

async fn diff(mut leader: Leader, names: [&str; 2], json: bool) -> anyhow::Result<()> {
    let (snapshots, _) = leader.snapshots().await?;
    let [old, new] = names.map(|name| named(&snapshots, name).map(|(id, _)| id));
    let changes = by_path(while_waiting("Comparing", leader.diff(old?, new?)).await?);
    if json {
        say(json!({ "old": names[0], "new": names[1], "changes": changes }));
        return Ok(());
    }
    for ChangeReport { change, path, from, .. } in changes {
        say(match (change, from) {
            (_, Some(from)) => format!("R {from} -> {path}"),
            ("added", _) => format!("+ {path}"),
            ("removed", _) => format!("- {path}"),
            _ => format!("M {path}"),
        });
    }
    Ok(())
}

/// A file that has replaced another, as when an editor saves, shows as modified.
fn by_path(differences: Vec<Difference>) -> Vec<ChangeReport> {
    let (mut by_path, mut reports) = (BTreeMap::<_, Vec<_>>::new(), Vec::new());
    differences
        .into_iter()
        .for_each(|Difference { path, kind, how }| by_path.entry(path).or_default().push((how, kind)));
    for (path, mut changes) in by_path {
        changes.sort_by_key(|(how, _)| *how != How::Removed);
        if let [(How::Removed, old), (How::Added, new)] = changes[..]
            && old == new
        {
            changes = vec![(How::Modified, new)];
        }
        reports.extend(changes.into_iter().map(|(how, kind)| {
            let (change, from) = match how {
                How::Added => ("added", None),
                How::Removed => ("removed", None),
                How::Modified => ("modified", None),
                How::Renamed { from } => ("renamed", Some(VolumePath::new(&from))),
            };
            ChangeReport { change, path: VolumePath::new(&path), is_directory: kind == Kind::Directory, from }
        }));
    }
    reports
}

async fn schedule(
    mut leader: Leader,
    [hourly, daily, weekly]: [Option<u16>; 3],
    manner: Manner,
) -> anyhow::Result<()> {
    let (snapshots, _) = leader.snapshots().await?;
    let old = snapshots.schedule;
    let new = Schedule {
        hourly: hourly.unwrap_or(old.hourly),
        daily: daily.unwrap_or(old.daily),
        weekly: weekly.unwrap_or(old.weekly),
    };
    if new != old {
        let expired = snapshots.expired(new).len() as u64;
        if expired > 0 {
            propose(
                format!("This deletes {} that the new schedule does not keep.", count(expired, "snapshot")),
                manner,
            )?;
        }
        leader.set_schedule(new).await?;
    }
    say(match (manner.json, describe(new)) {
        (true, _) => json!(new).to_string(),
        (false, Some(kept)) => format!("The cluster takes snapshots by itself, and keeps {kept}."),
        (false, None) => "The cluster takes no snapshots by itself.".into(),
    });
    Ok(())
}

/// What the schedule keeps, unless it is off.
pub(super) fn describe(schedule: Schedule) -> Option<String> {
    let scheduled = Period::ALL.into_iter().filter(|&period| schedule.keeps(period) > 0);
    let parts: Vec<_> =
        scheduled.map(|period| format!("{} {}", schedule.keeps(period), period.name())).collect();
    (!parts.is_empty()).then(|| parts.join(", "))
}

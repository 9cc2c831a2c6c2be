//! `casfs status`: asks every node, and says what is wrong.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use casfs_net::admin::{self, Caller, Survey};
use casfs_net::first_failure;
use casfs_protocol::health::{self, Health, Problem};
use casfs_protocol::level::Level;
use casfs_protocol::manage::Summary;
use casfs_protocol::session::Space;
use casfs_protocol::snapshot::{MAX_SNAPSHOTS, Schedule};
use casfs_protocol::wire::{DiskUsage, MountReport};
use casfs_protocol::{ClusterMap, Layout, NodeId};
use serde::Serialize;

use crate::nodes::admin::Admin;
use crate::nodes::levels::LevelView;
use crate::output::{layout, printable, progress_bar, say_report, table, units};

/// The fields of `--json`. Scripts rely on them.
#[derive(Serialize)]
pub(super) struct Report {
    healthy: bool,
    problems: Vec<String>,
    /// What needs attention, though the cluster may be healthy.
    warnings: Vec<String>,
    /// Each is a running node that somebody cannot reach.
    broken_paths: Vec<PathReport>,
    /// How many more nodes may be lost for good, and how many may stop without an outage.
    can_lose: Option<i64>,
    can_stop: Option<i64>,
    missing_elements: u64,
    moves_left: usize,
    cluster: String,
    layout: Option<Layout>,
    /// During a change of layout: the one to come, and how many of the placement groups are yet to get it.
    next_layout: Option<Layout>,
    groups_to_recode: Option<usize>,
    groups: Option<usize>,
    /// The cluster's level, the highest that this program knows, and what to do while that is higher.
    level: Option<Level>,
    newest_level: Level,
    next_step: Option<String>,
    leader: Option<String>,
    epoch: Option<u64>,
    mounts: Option<u32>,
    /// Usable space, in bytes of file data.
    total_bytes: Option<u64>,
    free_bytes: Option<u64>,
    /// Raw space, on the filesystems of the nodes that are up.
    raw_total_bytes: u64,
    raw_free_bytes: u64,
    /// These are unknown while there is no leader, or it runs release 0.1.
    snapshots: Option<u64>,
    snapshots_being_deleted: Option<u64>,
    snapshot_schedule: Option<Schedule>,
    /// The blocks that are kept for snapshots or mapped by clones.
    shared_blocks: Option<u64>,
    quotas: Option<u64>,
    nearly_full_quotas: Option<u64>,
    nodes: Vec<NodeReport>,
    clients: Vec<ClientReport>,
}

#[derive(Serialize)]
struct PathReport {
    /// A node's name, `mount ID`, or `this machine`.
    from: String,
    to: String,
}

#[derive(Serialize)]
struct ClientReport {
    id: u32,
    key: Option<String>,
    connected: bool,
    /// `HOST:MOUNTPOINT`, as the mount reported it.
    mount: Option<String>,
    /// Unknown while the leader runs release 0.1, or has not heard from the mount.
    version: Option<String>,
}

#[derive(Serialize)]
struct NodeReport {
    name: String,
    address: String,
    up: bool,
    role: Option<&'static str>,
    zone: Option<String>,
    version: Option<String>,
    /// The fraction of all elements that the map assigns to this node.
    share: Option<f64>,
    stored_bytes: Option<u64>,
    element_bytes: Option<u64>,
    free_bytes: Option<u64>,
    total_bytes: Option<u64>,
    missing_elements: Option<u64>,
    restored_elements: Option<u64>,
}

/// Returns whether the cluster is healthy.
pub(crate) async fn run(admin: Admin, json: bool, wait_seconds: Option<u32>) -> anyhow::Result<bool> {
    let waiting = progress_bar("{spinner} {elapsed} {wide_msg}");
    let is_healthy = |survey: &Survey| {
        let first = Health::of(&survey.statuses).problems.into_iter().next();
        first.inspect(|problem| waiting.set_message(problem.to_string())).is_none()
    };
    let survey = admin.survey(Duration::from_secs(wait_seconds.unwrap_or(0).into()), is_healthy).await;
    waiting.finish_and_clear();
    let report = Report::gather(&admin, &survey?).await;
    say_report(&report, json, Report::text)?;
    Ok(report.healthy)
}

impl Report {
    pub(super) async fn gather(admin: &Admin, survey: &Survey) -> Self {
        let summary = async { admin::summary(&admin.transport, health::leader(&survey.statuses)?).await };
        let (levels, paths, summary) = tokio::join!(
            LevelView::of(admin, survey),
            admin::broken_paths(&admin.transport, survey),
            summary
        );
        Self::new(admin, survey, &levels, &paths, summary)
    }

    fn new(
        admin: &Admin,
        Survey { statuses, failures }: &Survey,
        levels: &LevelView,
        paths: &BTreeSet<(Caller, NodeId)>,
        summary: Option<Summary>,
    ) -> Self {
        let (health, map, leader) =
            (Health::of(statuses), health::newest_map(statuses), health::leader(statuses));
        let leading = leader.and_then(|node| statuses[&node].leading.as_ref());
        let addresses = map.map_or(admin.config.addresses.clone(), |map| admin.addresses(map));
        let filesystems: BTreeMap<_, _> =
            statuses.values().map(|status| (status.disk.filesystem, status.disk)).collect();
        let raw = |part: fn(&DiskUsage) -> u64| filesystems.values().map(part).fold(0, u64::saturating_add);
        let client = |MountReport { client, key, label }| ClientReport {
            id: client.0,
            key,
            connected: label.is_some(),
            mount: label,
            version: levels.mount_version(client),
        };
        let loads = map.map(|map| (map.loads(), map.shard_count()));
        let describe = |(node, address): (NodeId, String)| {
            let (status, member) = (statuses.get(&node), map.and_then(|map| map.members.get(&node)));
            let role = |voter| {
                if leader == Some(node) {
                    "leader"
                } else if voter {
                    "voter"
                } else {
                    "storage"
                }
            };
            NodeReport {
                name: node.to_string(),
                address,
                up: status.is_some(),
                role: member.map(|member| role(member.voter)),
                zone: member.and_then(|member| member.profile.as_ref()?.zone.clone()),
                version: status.map(|status| status.version.clone()),
                share: loads
                    .as_ref()
                    .map(|(loads, all)| loads.get(&node).map_or(0.0, |&load| load as f64 / *all as f64)),
                stored_bytes: status.map(|status| status.disk.stored_bytes),
                element_bytes: status.map(|status| status.disk.element_bytes),
                free_bytes: status.map(|status| status.disk.free_bytes),
                total_bytes: status.map(|status| status.disk.total_bytes),
                missing_elements: status.map(|status| status.repair.missing_blocks),
                restored_elements: status.map(|status| status.repair.restored_blocks),
            }
        };
        let path = |&(from, to): &(Caller, NodeId)| PathReport {
            from: match from {
                Caller::Admin => "this machine".into(),
                Caller::Node(node) => node.to_string(),
                Caller::Mount(client) => format!("mount {}", client.0),
            },
            to: to.to_string(),
        };
        let with_cause = |problem: &Problem| match problem {
            Problem::Down(node) if paths.contains(&(Caller::Admin, *node)) => {
                format!("{node} runs, but does not answer; check that UDP reaches its port")
            }
            Problem::Down(node) if map.is_some_and(|map| map.is_absent(*node)) => {
                format!("{problem}, and the others have taken over its data; start it, or remove it")
            }
            Problem::Down(node) if failures.contains_key(node) => format!("{problem}: {}", failures[node]),
            Problem::Silence => format!(
                "{problem}{}; start the nodes, and check that UDP reaches their ports",
                first_failure(failures)
            ),
            _ => problem.to_string(),
        };
        Self {
            healthy: health.problems.is_empty(),
            problems: health.problems.iter().map(with_cause).collect(),
            warnings: leading
                .and_then(|leading| space_warning(leading.space, summary))
                .into_iter()
                .chain(summary.into_iter().flat_map(limit_warnings))
                .collect(),
            broken_paths: paths.iter().map(path).collect(),
            can_lose: health.can_lose,
            can_stop: health.can_stop,
            missing_elements: statuses
                .values()
                .map(|status| status.repair.missing_blocks)
                .fold(0, u64::saturating_add),
            moves_left: health.moves_left,
            cluster: admin.config.cluster.clone(),
            layout: map.map(|map| map.layout),
            next_layout: map.and_then(ClusterMap::next_layout),
            groups_to_recode: map.map(ClusterMap::recodings_left),
            groups: map.map(|map| map.groups().len()),
            level: levels.level(),
            newest_level: Level::NEWEST,
            next_step: levels.next_step(&admin.file),
            leader: leader.map(|node| node.to_string()),
            epoch: leading.map(|leading| leading.epoch.0),
            mounts: leading.map(|leading| leading.clients),
            total_bytes: leading.map(|leading| leading.space.total_bytes),
            free_bytes: leading.map(|leading| leading.space.free_bytes),
            raw_total_bytes: raw(|disk| disk.total_bytes),
            raw_free_bytes: raw(|disk| disk.free_bytes),
            snapshots: summary.map(|summary| summary.snapshots),
            snapshots_being_deleted: summary.map(|summary| summary.deleted_snapshots),
            snapshot_schedule: summary.map(|summary| summary.schedule),
            shared_blocks: summary.map(|summary| summary.shared_blocks),
            quotas: summary.map(|summary| summary.quotas),
            nearly_full_quotas: summary.map(|summary| summary.nearly_full_quotas),
            nodes: addresses.into_iter().map(describe).collect(),
            clients: leading.iter().flat_map(|leading| leading.mounts.clone()).map(client).collect(),
        }
    }

    fn text(&self) -> String {
        let mut lines = vec![format!(
            "Cluster {} is {}.",
            self.cluster,
            if self.healthy { "healthy" } else { "NOT healthy" }
        )];
        lines.extend(self.problems.iter().map(|problem| format!("  - {}", printable(problem))));
        lines
            .extend(self.can_lose.zip(self.can_stop).map(|(can_lose, can_stop)| margins(can_lose, can_stop)));
        lines.extend(
            self.broken_paths
                .iter()
                .map(|PathReport { from, to }| format!("Broken path: {from} cannot reach {to}.")),
        );
        lines.extend(self.warnings.iter().map(|warning| format!("Warning: {warning}.")));
        lines.extend(self.layout.map(|layout| format!("Layout: {}.", layout::describe(&layout))));
        lines.extend(self.next_layout.map(|layout| format!("Changing to: {}.", layout::describe(&layout))));
        lines.extend(self.level.map(|level| match &self.next_step {
            Some(step) => format!("Level: {level} of {}. {}", self.newest_level, printable(step)),
            None => format!("Level: {level}."),
        }));
        if let (Some(free), Some(total), Some(mounts)) = (self.free_bytes, self.total_bytes, self.mounts) {
            let [free, total, raw_free, raw_total] =
                [free, total, self.raw_free_bytes, self.raw_total_bytes].map(units::size);
            lines.push(format!(
                "Space: {free} free of {total} usable; {raw_free} free of {raw_total} raw. Mounts: {mounts}."
            ));
        }
        lines.extend(self.snapshots_and_quotas());
        let row = |node: &NodeReport| {
            let state = match node.missing_elements {
                None => "down",
                Some(0) => "up",
                Some(_) => "repairing",
            };
            [
                Some(node.name.clone()),
                Some(node.address.clone()),
                Some(state.into()),
                node.role.map(String::from),
                node.zone.clone(),
                node.version.clone(),
                node.share.map(|share| format!("{:.1}%", share * 100.0)),
                node.stored_bytes.map(units::size),
                node.free_bytes.map(units::size),
            ]
        };
        let headings = ["NODE", "ADDRESS", "STATE", "ROLE", "ZONE", "VERSION", "SHARE", "STORED", "FREE"];
        lines.extend([String::new(), table::of(headings, self.nodes.iter().map(row))]);
        if !self.clients.is_empty() {
            let row = |client: &ClientReport| {
                let state = if client.connected { "connected" } else { "away" };
                [
                    Some(client.id.to_string()),
                    client.key.clone(),
                    Some(state.into()),
                    client.mount.clone(),
                    client.version.clone(),
                ]
            };
            lines.extend([
                String::new(),
                table::of(["MOUNT", "KEY", "STATE", "WHERE", "VERSION"], self.clients.iter().map(row)),
            ]);
        }
        lines.join("\n")
    }

    /// `None` where the volume has no snapshots, clones or quotas.
    fn snapshots_and_quotas(&self) -> Option<String> {
        let figure = |what, count: Option<u64>| {
            count.filter(|&count| count > 0).map(|count| format!("{what}: {count}."))
        };
        let schedule = self.snapshot_schedule.and_then(super::snapshot::describe);
        let parts = [
            figure("Snapshots", self.snapshots),
            figure("Being deleted", self.snapshots_being_deleted),
            schedule.map(|kept| format!("Scheduled: {kept}.")),
            figure("Blocks shared by snapshots and clones", self.shared_blocks),
            figure("Quotas", self.quotas),
        ];
        parts.into_iter().flatten().reduce(|line, part| format!("{line} {part}"))
    }
}

fn space_warning(Space { total_bytes, free_bytes, .. }: Space, summary: Option<Summary>) -> Option<String> {
    let remedy = if summary.is_some_and(|summary| summary.snapshots > 0) {
        "delete snapshots, remove files"
    } else {
        "remove files"
    };
    (free_bytes <= total_bytes / 10).then(|| {
        format!("the volume is nearly full, with {} free; {remedy}, or add a node", units::size(free_bytes))
    })
}

fn limit_warnings(summary: Summary) -> impl Iterator<Item = String> {
    let is_stuck = summary.due_snapshots > 0 && summary.snapshots >= MAX_SNAPSHOTS as u64;
    let stuck = is_stuck
        .then(|| format!("the schedule takes no snapshots while there are {MAX_SNAPSHOTS}; delete some"));
    let full = Some(summary.nearly_full_quotas).filter(|&count| count > 0);
    stuck.into_iter().chain(full.map(|count| {
        format!("a tenth or less is left of {}; see `casfs quota list`", units::count(count, "quota"))
    }))
}

pub(super) fn margins(can_lose: i64, can_stop: i64) -> String {
    let nodes =
        |count| if count == 0 { "no more nodes".into() } else { units::count(count as u64, "more node") };
    match (can_lose, can_stop) {
        (..0, _) => "Some data may be unreadable until nodes return.".into(),
        (_, ..0) => format!("The data can take the loss of {}. Some writes wait.", nodes(can_lose)),
        _ => format!(
            "The data can take the loss of {}; {} may stop without an outage.",
            nodes(can_lose),
            nodes(can_stop)
        ),
    }
}

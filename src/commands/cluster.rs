//! `casfs cluster add`, `remove` and `replace`: each shows its plan, and then has the leader start it.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use casfs_net::NetError;
use casfs_net::admin::Survey;
use casfs_protocol::wire::Role;
use casfs_protocol::{ChangeError, ClusterMap, Layout, LayoutChoices, MemberChange, NodeId, Profile, health};

use crate::config::{NodeSettings, NodeSpec, RollbackGuard};
use crate::nodes::admin::{Admin, ClusterView};
use crate::nodes::levels::LevelView;
use crate::output::{confirm, quoted, say, units};

/// How long to wait for the other nodes to show that they can do without a lost one.
const REDUNDANCY_TIMEOUT: Duration = Duration::from_secs(20);

/// What the user has agreed to in advance, with `--yes` and `--accept-loss`.
#[derive(Clone, Copy)]
pub(crate) struct Consent {
    pub(crate) yes: bool,
    pub(crate) accept_loss: bool,
}

/// A node to add, and where its folder goes.
pub(crate) struct NewNode {
    pub(crate) spec: NodeSpec,
    pub(crate) out: PathBuf,
}

pub(crate) async fn run(
    admin: Admin,
    new_node: Option<NewNode>,
    remove: Option<NodeId>,
    Consent { yes, accept_loss }: Consent,
) -> anyhow::Result<()> {
    if let Some(NewNode { out, .. }) = &new_node {
        admin.config.authority().with_context(|| admin.file.display().to_string())?;
        let is_free = !out.try_exists()? || out.read_dir().is_ok_and(|mut entries| entries.next().is_none());
        ensure!(is_free, "{} is in the way; --out needs a new or empty folder", out.display());
    }
    let mut view = admin.find_leader().await?;
    let is_usable = |&node: &NodeId| {
        view.map.profile(node).is_none() || health::is_trusted(node, &view.map, &view.survey.statuses)
    };
    let change = MemberChange {
        add: new_node.as_ref().map(|new_node| (view.map.next_name(), new_node.spec.address.clone())),
        remove,
        up: view.survey.statuses.keys().copied().filter(is_usable).collect(),
    };
    if let Some(node) = remove.filter(|&node| view.map.has_retired(node)) {
        bail!("{node} has been removed already");
    }
    let (planned, loses_data) = match view.map.changed(&change) {
        Err(ChangeError::TooFew { left, .. })
            if view.map.next_layout().is_some_and(|next| next.n() <= left) =>
        {
            bail!(
                "the old layout needs all of these nodes until the change has ended. Wait for that; it waits for any node \
             that is down, so replace one that is gone for good"
            )
        }
        Err(ChangeError::Irreplaceable { .. }) if accept_loss => {
            (view.map.changed_accepting_loss(&change)?, true)
        }
        planned => (planned?, false),
    };
    say(plan(&view, &planned, &change, new_node.as_ref().map(|new_node| &new_node.spec)));
    if loses_data {
        say(
            "  - Too few nodes are up to rebuild all of it. `casfs check` will name the files that are lost.",
        );
    }
    confirm(yes)?;

    if let Some(lost) = remove.filter(|node| !change.up.contains(node) && !accept_loss) {
        let can_spare = |survey: &Survey| health::can_spare(&survey.statuses, lost);
        // With --yes no time was spent at the prompt, so the first survey is recent enough to use.
        ensure!(
            yes && can_spare(&view.survey) || can_spare(&admin.survey(REDUNDANCY_TIMEOUT, can_spare).await?),
            "nothing was changed: some data may have too few elements without {lost}. Bring it back, or let repair \
             finish; if it is gone for good, add --accept-loss"
        );
    }

    // The new node's folder is written first, so that the cluster never adds a node whose key was not saved.
    let mut rollback = RollbackGuard::default();
    let added = change.add.as_ref().map(|(node, _)| *node).zip(new_node);
    if let Some((node, NewNode { spec, out })) = &added {
        let settings = NodeSettings { joins: true, ..NodeSettings::new(spec, planned.layout) };
        let level = LevelView::of(&admin, &view.survey).await.level();
        let level =
            level.context("nothing was changed: the nodes have stopped answering; see `casfs status`")?;
        let keys = admin.config.authority()?.issue(Role::Node(*node))?;
        rollback
            .write_node_folder(out, (settings, level), &admin.addresses(&planned), keys)
            .and_then(|()| rollback.sync())
            .with_context(|| format!("cannot write {}", out.display()))?;
    }
    let outcome = view.leader.change_members(change, loses_data).await;
    ensure!(
        outcome != Err(NetError::PeerTooOld),
        "nothing was changed: the leader's casfs is too old to accept this loss; upgrade the remaining nodes first"
    );
    if !matches!(outcome, Ok(Err(_))) {
        rollback.commit();
    }
    let map =
        outcome.context("the leader was lost, and the change may have been made; see `casfs status`")??;
    admin.update_address_lists(&map, None);
    if added.is_some() && !admin.config.authority()?.is_alone() {
        say(
            "A mount whose key file is from before `key recover` cannot reach the new node. Give each a new file, and mount again.",
        );
    }
    say(match added {
        Some((node, NewNode { out, .. })) => {
            format!("Move {0} to the host of {node}, and run it there:  casfs node {0}", quoted(&out))
        }
        None => "It has begun. A node that is being drained stops by itself once it is empty.".into(),
    });
    say(format!("To follow it:  casfs status --config {} --wait-healthy 3600", quoted(&admin.file)));
    Ok(())
}

fn plan(
    ClusterView { map, survey, .. }: &ClusterView,
    planned: &ClusterMap,
    change: &MemberChange,
    spec: Option<&NodeSpec>,
) -> String {
    let (loads, mut lines) = (map.loads(), Vec::new());
    let reporting_shards: usize = survey.statuses.keys().filter_map(|node| loads.get(node)).sum();
    let reported_bytes: u128 =
        survey.statuses.values().map(|status| u128::from(status.disk.element_bytes)).sum();
    let size = |shards: usize| {
        units::size((reported_bytes * shards as u128 / reporting_shards.max(1) as u128) as u64)
    };
    let mut planned = planned.clone();
    if let Some(((node, address), spec)) = change.add.as_ref().zip(spec) {
        lines.push(format!("Add {node} at {address}."));
        let capacities =
            || map.members.keys().filter_map(|&node| Some(u128::from(map.profile(node)?.capacity_bytes)));
        let mean_capacity = (capacities().sum::<u128>() / capacities().count().max(1) as u128) as u64;
        let guess = Profile {
            zone: spec.zone.clone(),
            capacity_bytes: spec.capacity.or(spec.limit).unwrap_or(mean_capacity),
            ..Profile::default()
        };
        planned.members.entry(*node).and_modify(|member| member.profile = Some(guess));
    }
    lines.extend(change.remove.map(|node| match change.up.contains(&node) {
        true => format!("Drain {node}, which is up, and then remove it."),
        false => format!(
            "Give up {node}, which {}, for good. Rebuild its {} from the other nodes.",
            if survey.statuses.contains_key(&node) { "has lost records" } else { "does not answer" },
            size(loads.get(&node).copied().unwrap_or(0))
        ),
    }));
    let (moves, shards) = (planned.moves_left(), map.shard_count());
    lines
        .extend((moves > 0).then(|| {
            format!("Move about {}% of the data, {}.", (100 * moves).div_ceil(shards), size(moves))
        }));
    if change.remove.is_none() {
        let nodes = planned.staying().count();
        let now = map.next_layout().unwrap_or(map.layout);
        let is_safer = |other: &Layout| other.f() > now.f() || other.n() > now.n();
        let advice = match LayoutChoices::default().resolve(nodes).ok().filter(is_safer) {
            Some(_) => {
                format!(" Once it runs, `casfs cluster layout` spreads each block over more of the {nodes}.")
            }
            None => " `casfs cluster layout` changes that.".into(),
        };
        let layout = if now.lacks_redundancy() {
            "the loss of any one node loses data".into()
        } else {
            format!("each block stays on {} nodes", now.n())
        };
        lines.push(format!("This adds room, and no redundancy: {layout}.{advice}"));
    }
    lines.extend(spec.and_then(NodeSpec::capacity_note).map(String::from));
    format!(
        "The plan, with the volume in use throughout:{}",
        lines.iter().map(|line| format!("\n  - {line}")).collect::<String>()
    )
}

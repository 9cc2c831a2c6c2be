//! `casfs cluster layout`, `set`, `cancel` and `heal`: each shows its plan, and then has the leader change the map.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use casfs_protocol::{ClusterMap, Layout, LayoutChoices, NodeId, Readdressed, Reshape, ReshapeError, health};
use serde_json::{Value, json};

use crate::args::Manner;
use crate::config::check_address;
use crate::nodes::admin::{Admin, ClusterView};
use crate::output::{propose, quoted, say, units};

async fn carry_out(
    admin: &Admin,
    view: &mut ClusterView,
    change: Reshape,
    plan: &[String],
    manner: Manner,
) -> anyhow::Result<Arc<ClusterMap>> {
    let lines: String = plan.iter().map(|line| format!("\n  - {line}")).collect();
    propose(format!("The plan, with the volume in use throughout:{lines}"), manner)?;
    let moved = if let Reshape::Address(node, _) = change { Some(node) } else { None };
    let map = view.leader.reshape(change).await?;
    admin.update_address_lists(&map, moved);
    Ok(map)
}

fn conclude(manner: Manner, report: Value, text: String) {
    say(if manner.json { report.to_string() } else { text });
}

/// How many of that many nodes may be lost for good.
fn may_be_lost(layout: &Layout, nodes: usize) -> usize {
    (layout.n() - layout.k()).min(layout.n() - layout.witnesses()).min(layout.voters(nodes) / 2)
}

fn safety(layout: &Layout, nodes: usize) -> String {
    let may_be_lost = may_be_lost(layout, nodes);
    format!(
        "N={}, k={}: {} may be down, {may_be_lost} may be lost for good, and {:.2} bytes are stored per byte",
        layout.n(),
        layout.k(),
        units::count(layout.f() as u64, "node"),
        layout.n() as f64 / layout.k() as f64
    )
}

/// What is left out of `shape` gets the default of a new cluster with as many nodes.
pub(crate) async fn layout(admin: Admin, shape: LayoutChoices, manner: Manner) -> anyhow::Result<()> {
    let mut view = admin.find_leader().await?;
    let (map, statuses) = (view.map.clone(), &view.survey.statuses);
    let fixed = LayoutChoices { width: None, k: None, tolerate: None, ..map.layout.into() };
    let new = shape.or(fixed).resolve(map.usable_nodes())?;
    let (old, planned) = (map.next_layout().unwrap_or(map.layout), map.reshaped(&Reshape::Layout(new))?);
    let (nodes, element_bytes) = (map.usable_nodes(), health::element_bytes(statuses));
    let data = map.data_bytes(&element_bytes);
    let groups = map.groups().len() as u64;
    let to_recode = data / groups * planned.recodings_left() as u64;
    let report =
        json!({ "previous_layout": old, "layout": new, "changed": old != new, "bytes_to_recode": to_recode });
    if old == new {
        conclude(manner, report, format!("That is the layout already. {}.", safety(&new, nodes)));
        return Ok(());
    }
    let growth = planned.growth_while_recoding(&element_bytes);
    // Turning around to a layout that takes less space is the way out of a full volume.
    let is_retreat = new == map.layout && new.n() * old.k() <= old.n() * new.k();
    let lack =
        health::short_of_room(statuses, |node| growth.get(&node).map_or(0, |growth| growth.peak_bytes));
    if let Some((node, bytes)) = lack.filter(|_| !is_retreat) {
        bail!(
            "nothing was changed: the data does not fit, since {node} lacks {}; remove files, add a node, or choose a higher --k",
            units::size(bytes)
        );
    }
    let stored = |layout: Layout| units::size((data as f64 * layout.n() as f64 / layout.k() as f64) as u64);
    let mut plan = vec![
        format!("From {}.", safety(&old, nodes)),
        format!("To {}.", safety(&new, nodes)),
        format!(
            "Read and code {} anew. The nodes then hold {}, in the place of {}.",
            units::size(to_recode),
            stored(new),
            stored(old)
        ),
    ];
    plan.extend(
        (new.f() < old.f() || may_be_lost(&new, nodes) < may_be_lost(&old, nodes))
            .then(|| "The data becomes LESS safe.".into()),
    );
    let down = map.members.keys().filter(|&&node| !statuses.contains_key(&node) && !map.is_absent(node));
    plan.extend(down.map(|node| format!("What concerns {node} waits until that is up. If it is gone for good, `casfs cluster replace` it, if only with a node that you remove afterwards.")));
    carry_out(&admin, &mut view, Reshape::Layout(new), &plan, manner).await?;
    conclude(
        manner,
        report,
        format!(
            "It has begun. To follow it:  casfs status --config {} --wait-healthy 3600",
            quoted(&admin.file)
        ),
    );
    Ok(())
}

pub(crate) async fn set_address(
    admin: Admin,
    node: NodeId,
    address: &str,
    manner: Manner,
) -> anyhow::Result<()> {
    let address = check_address(address)?;
    // The node may be there already, and may be needed for a leader.
    admin.transport.readdress(node, &address, &Readdressed::default());
    let mut view = admin.find_leader().await?;
    let change = Reshape::Address(node, address.clone());
    view.map.reshaped(&change)?;
    let old = view.map.members.get(&node).ok_or(ReshapeError::Unknown(node))?.address.clone();
    let plan = [format!("Have all nodes and mounts reach {node} at {address}, and no longer at {old}.")];
    carry_out(&admin, &mut view, change, &plan, manner).await?;
    let report = json!({ "node": node.to_string(), "previous_address": old, "address": address });
    conclude(
        manner,
        report,
        format!(
            "Done. If {node} does not listen there yet, change `listen` in its node.toml, and restart it."
        ),
    );
    Ok(())
}

pub(crate) async fn cancel(admin: Admin, node: NodeId, manner: Manner) -> anyhow::Result<()> {
    let mut view = admin.find_leader().await?;
    if view.map.has_retired(node) {
        bail!(
            "{node} has been removed for good, which cannot be undone; `casfs cluster add` adds a new node"
        );
    }
    view.map.members.get(&node).ok_or(ReshapeError::Unknown(node))?;
    let Some(change @ Reshape::Cancel { add, remove }) = view.map.to_cancel(node) else {
        bail!("{node} is being neither added nor removed; `casfs cluster remove` takes a node out");
    };
    view.map.reshaped(&change)?;
    let undo_add = |node| match view.map.profile(node) {
        Some(_) => format!("Move back what {node} has got so far, and remove it."),
        None => format!("Forget {node}, which has never run. Its folder is then of no use."),
    };
    let plan =
        Vec::from_iter(add.map(undo_add).into_iter().chain(remove.map(|node| format!("Keep {node}."))));
    carry_out(&admin, &mut view, change, &plan, manner).await?;
    let [dropped, kept] = [add, remove].map(|node| node.map(|node| node.to_string()));
    conclude(manner, json!({ "dropped": dropped, "kept": kept }), "Called off.".into());
    Ok(())
}

/// Without `after`, this only shows the setting.
pub(crate) async fn heal(admin: Admin, after: Option<&str>, manner: Manner) -> anyhow::Result<()> {
    let parse = |text: &str| {
        (text != "off")
            .then(|| units::parse_duration(text))
            .transpose()
            .map_err(anyhow::Error::msg)
            .context("--after takes a time, or `off`")
    };
    let (after, mut view) = (after.map(parse).transpose()?, admin.find_leader().await?);
    let describe = |after: Option<Duration>| match after {
        Some(after) => format!(
            "The data of a node that has been down for {} is rebuilt on the others, if there are enough.",
            units::duration(after)
        ),
        None => "The data of a node that is down stays there until the node is replaced or removed.".into(),
    };
    if let Some(after) = after {
        view.map = view.leader.reshape(Reshape::HealAfter(after)).await?;
    }
    let after = view.map.heals_after();
    conclude(manner, json!({ "heal_after_seconds": after.map(|after| after.as_secs()) }), describe(after));
    Ok(())
}

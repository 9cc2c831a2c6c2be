//! `casfs init`: writes a new cluster's keys and settings.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use anyhow::{Context, bail, ensure};
use casfs_net::Authority;
use casfs_protocol::keyring::ClientKey;
use casfs_protocol::level::Level;
use casfs_protocol::wire::Role;
use casfs_protocol::{Layout, LayoutChoices, MAX_NODES, NodeId};

use crate::config::{ADMIN_FILE, CLIENT_FILE, NODE_FILE, NodeSettings, NodeSpec, RollbackGuard, Settings};
use crate::output::{layout, quoted, say};
use crate::process;

pub(crate) fn run(dir: &Path, addresses: &[String], choices: LayoutChoices) -> anyhow::Result<()> {
    let layout = create(dir, addresses, choices)?;
    say(next_steps(dir, addresses.len(), &layout));
    layout::warnings(&layout).for_each(say);
    addresses
        .iter()
        .find_map(|address| NodeSpec::parse(address).ok()?.capacity_note())
        .into_iter()
        .for_each(say);
    Ok(())
}

/// Writes all of the cluster's files into `dir`. If that fails, it leaves none behind.
pub(super) fn create(dir: &Path, addresses: &[String], choices: LayoutChoices) -> anyhow::Result<Layout> {
    ensure!(addresses.len() <= MAX_NODES, "a cluster has at most {MAX_NODES} nodes");
    let mut nodes = BTreeMap::new();
    for (number, address) in (1..).zip(addresses) {
        let spec = NodeSpec::parse(address)?;
        ensure!(
            !nodes.values().any(|other: &NodeSpec| other.address.eq_ignore_ascii_case(&spec.address)),
            "{} is given twice; each node needs its own address",
            spec.address
        );
        nodes.insert(NodeId(number), spec);
    }
    let layout = choices.resolve(nodes.len())?;
    for entry in fs::read_dir(dir).into_iter().flatten().flatten() {
        let name = entry.file_name().to_string_lossy().into_owned();
        if name.parse::<NodeId>().is_ok() || [CLIENT_FILE, ADMIN_FILE, NODE_FILE].contains(&&*name) {
            bail!(
                "{} already holds a cluster ({name}), and init never overwrites one; choose another folder",
                dir.display()
            );
        }
    }
    let _uninterrupted = process::HeldSignals::new();
    write(dir, &nodes, layout).with_context(|| format!("cannot write the cluster to {}", dir.display()))?;
    Ok(layout)
}

fn write(dir: &Path, nodes: &BTreeMap<NodeId, NodeSpec>, layout: Layout) -> anyhow::Result<()> {
    let (dir, mut rollback) = (std::path::absolute(dir)?, RollbackGuard::default());
    rollback.create_folders(&dir)?;
    let authority = Authority::generate()?;
    let addresses = nodes.iter().map(|(&node, spec)| (node, spec.address.clone())).collect();
    for (&node, spec) in nodes {
        let keys = authority.issue(Role::Node(node))?;
        rollback.write_node_folder(
            &dir.join(node.to_string()),
            (NodeSettings::new(spec, layout), Level::NEWEST),
            &addresses,
            keys,
        )?;
    }
    rollback.write_settings(
        dir.join(CLIENT_FILE),
        &Settings::new(&addresses, authority.issue(Role::Client(ClientKey::FIRST))?),
    )?;
    let admin = Settings::new(&addresses, authority.issue(Role::Admin)?);
    rollback.write_settings(
        dir.join(ADMIN_FILE),
        &Settings { authority_key: Some(authority.private_key()), ..admin },
    )?;
    rollback.sync()?;
    rollback.commit();
    Ok(())
}

fn next_steps(dir: &Path, nodes: usize, layout: &Layout) -> String {
    let path = |name: &str| quoted(&dir.join(name));
    format!(
        "Created a cluster of {nodes} in {}: {}.\n\
         Move each node's folder to its host, and run it there:  casfs node {}\n\
         Check the cluster:  casfs status --config {}\n\
         Mount it anywhere:  casfs mount {} MOUNTPOINT",
        quoted(dir),
        layout::describe(layout),
        path("node1"),
        path(ADMIN_FILE),
        path(CLIENT_FILE),
    )
}

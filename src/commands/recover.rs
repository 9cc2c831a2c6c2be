//! `casfs key recover`: makes a new authority, and has the nodes' settings trust it.
//!
//! It talks to no node. The right to do this is the right to write the nodes' files, and a cluster follows the majority of them.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use casfs_net::Authority;
use casfs_protocol::NodeId;
use casfs_protocol::keyring::ClientKey;
use casfs_protocol::wire::Role;
use serde_json::json;

use crate::args::Manner;
use crate::config::{ADMIN_FILE, CLIENT_FILE, Config, NODE_FILE, Rekeyed, RollbackGuard, Settings};
use crate::output::{propose, quoted, say};

type Nodes = BTreeMap<NodeId, (PathBuf, Config)>;

fn load_nodes(paths: &[PathBuf]) -> anyhow::Result<Nodes> {
    let mut nodes = Nodes::new();
    for path in paths {
        let file = if path.is_dir() { path.join(NODE_FILE) } else { path.clone() };
        let config = Config::load(&file)?;
        let Role::Node(node) = config.role else {
            bail!("{} does not hold a node's key; name the nodes' folders", quoted(&file))
        };
        if let Some((other, _)) = nodes.values().find(|(_, other)| other.cluster != config.cluster) {
            bail!("{} and {} belong to different clusters", quoted(other), quoted(&file));
        }
        ensure!(nodes.insert(node, (file, config)).is_none(), "{node} is given twice");
    }
    Ok(nodes)
}

/// The authority of an earlier run, if `admin_file` is from one.
fn earlier_authority(admin_file: &Path, cluster: &str) -> anyhow::Result<Option<Authority>> {
    if admin_file.symlink_metadata().is_err() {
        return Ok(None);
    }
    let admin = Config::load(admin_file)?;
    ensure!(
        admin.cluster == cluster && admin.keys.is_recovered(),
        "{} exists, and this command has not written it; choose another --out",
        quoted(admin_file)
    );
    Ok(Some(admin.authority()?))
}

/// Whether a run that finishes an earlier one shuts the older keys out. It does as that one did: otherwise it would
/// trust a leaked key again, or keep one that has leaked since.
fn goes_on_shutting_out(
    earlier: &Authority,
    admin_file: &Path,
    nodes: &Nodes,
    is_asked_to: bool,
) -> anyhow::Result<bool> {
    let is_finished = nodes.values().all(|(_, node)| earlier.agrees_with(&node.keys));
    ensure!(
        !is_asked_to || earlier.is_alone() && !is_finished,
        "nothing was changed: {} is from an earlier recovery, and would stay valid; to shut out every key, choose a new --out",
        quoted(admin_file)
    );
    Ok(earlier.is_alone())
}

pub(crate) fn run(paths: &[PathBuf], out: &Path, shuts_out: bool, manner: Manner) -> anyhow::Result<()> {
    let (nodes, out) = (load_nodes(paths)?, std::path::absolute(out)?);
    // A node lists the members as of when it was added, so the last one knows best.
    let (_, newest) = nodes.values().next_back().context("name the nodes' folders")?;
    let [admin_file, client_file] = [ADMIN_FILE, CLIENT_FILE].map(|name| out.join(name));
    let left_out: BTreeSet<_> =
        newest.addresses.keys().filter(|node| !nodes.contains_key(node)).map(NodeId::to_string).collect();
    let earlier = earlier_authority(&admin_file, &newest.cluster)?;
    let is_first_run = earlier.is_none();
    let shuts_out = earlier
        .as_ref()
        .map_or(Ok(shuts_out), |earlier| goes_on_shutting_out(earlier, &admin_file, &nodes, shuts_out))?;
    let has_client_file = client_file.symlink_metadata().is_ok();
    let is_first_client =
        |client: Config| client.cluster == newest.cluster && client.role == Role::Client(ClientKey::FIRST);
    ensure!(
        !has_client_file || Config::load(&client_file).is_ok_and(is_first_client),
        "{} exists, and does not hold this cluster's key named client; choose another --out",
        quoted(&client_file)
    );
    let authority = earlier.map_or_else(|| Authority::succeeding(&newest.keys), Ok)?;
    let authority = if shuts_out {
        authority
    } else {
        nodes.values().fold(authority, |authority, (_, node)| authority.also_trusting(&node.keys))
    };

    let mut edits = Vec::new();
    for (file, node) in nodes.values() {
        let keys = if shuts_out { authority.issue(node.role)? } else { authority.adopt(&node.keys) };
        edits.push(Rekeyed::new(file, &keys).with_context(|| quoted(file))?);
    }
    let names: Vec<_> = nodes.keys().map(NodeId::to_string).collect();
    let old = if shuts_out {
        "Every older key is shut out, and every mount needs a new one"
    } else {
        "The older keys stay valid"
    };
    let mut plan =
        format!("This changes the keys of {}, to obey {}. {old}.", names.join(", "), quoted(&admin_file));
    if !is_first_run {
        plan += "\nIt finishes an earlier run, so that file stays valid. If that has leaked too, choose a new --out.";
    } else if nodes.len() <= left_out.len() {
        // The list is from when that node was added, so some of these may be gone.
        plan += &format!(
            "\nThe new key works only once a majority of the voters obeys it, and these nodes are not named: {}.",
            Vec::from_iter(left_out.iter().cloned()).join(", ")
        );
    }
    propose(plan, manner)?;

    // The new admin.toml comes first, so that no node trusts an authority whose key was not saved.
    let mut rollback = RollbackGuard::default();
    rollback.create_folders(&out)?;
    let own = [
        (&admin_file, Role::Admin, !is_first_run, Some(authority.private_key())),
        (&client_file, Role::Client(ClientKey::FIRST), has_client_file, None),
    ];
    for (file, role, exists, authority_key) in own {
        let keys = authority.issue(role)?;
        if !exists {
            let settings = Settings { authority_key, ..Settings::new(&newest.addresses, keys) };
            rollback
                .write_settings(file.clone(), &settings)
                .with_context(|| format!("cannot write {}", quoted(file)))?;
        } else {
            edits.push(Rekeyed::new(file, &keys).with_context(|| quoted(file))?);
        }
    }
    rollback.sync()?;
    rollback.commit();
    edits.iter().try_for_each(Rekeyed::save).context("run the command again with the same --out")?;

    if manner.json {
        let [admin, client] = [admin_file, client_file].map(|file| file.to_string_lossy().into_owned());
        say(
            json!({ "admin": admin, "client": client, "nodes": names, "nodes_left_out": left_out, "shut_out": shuts_out }),
        );
        return Ok(());
    }
    say(format!(
        "Put each node.toml back on its host, and restart {}.",
        if shuts_out { "all nodes" } else { "the nodes one at a time" }
    ));
    if shuts_out {
        say(format!(
            "Put the files in {} in the place of every older admin.toml and client.toml, those of `casfs up` too.",
            quoted(&out)
        ));
    }
    if is_first_run && !left_out.is_empty() {
        say(format!(
            "Run this again with the same --out for {}, if still in the cluster.",
            Vec::from_iter(left_out).join(", ")
        ));
    }
    say(format!(
        "A node that was missed obeys only the older keys. To find any:  casfs status --config {}",
        quoted(&admin_file)
    ));
    Ok(())
}

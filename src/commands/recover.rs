//! `casfs key recover`: makes a new authority, and has the nodes' settings trust it.
//!
//! It talks to no node. The right to do this is the right to write the nodes' files, and a cluster follows the majority of them.

use std::collections::BTreeMap;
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
fn earlier_authority(admin_file: &Path, cluster: &str, nodes: &Nodes) -> anyhow::Result<Option<Authority>> {
    if admin_file.symlink_metadata().is_err() {
        return Ok(None);
    }
    let admin = Config::load(admin_file)?;
    ensure!(
        admin.cluster == cluster && admin.keys.is_recovered(),
        "{} exists, and this command has not written it; choose another --out",
        quoted(admin_file)
    );
    let authority = admin.authority()?;
    for (node, (_, Config { keys, .. })) in nodes {
        // Going on with a run that another has followed would bring back keys which that one may have shut out.
        ensure!(
            keys.generation() < admin.keys.generation() || keys.is_of_the_same_recovery(&admin.keys),
            "nothing was changed: {node} has been through another recovery than the one that wrote {}; choose a new --out, \
             and name all nodes",
            quoted(admin_file)
        );
        ensure!(
            authority.is_alone() || keys.shares_an_authority_with(&admin.keys),
            "nothing was changed: {node} was missed when keys were shut out; run this for it with the --out of that run first"
        );
    }
    Ok(Some(authority))
}

/// A node that was missed when keys were shut out still trusts them, and must not pass that on to the others.
fn check_that_none_was_missed(nodes: &Nodes) -> anyhow::Result<()> {
    for (node, (_, own)) in nodes {
        if let Some((other, _)) =
            nodes.iter().find(|(_, (_, other))| !own.keys.shares_an_authority_with(&other.keys))
        {
            bail!(
                "nothing was changed: {node} and {other} obey no key in common, so one was missed when keys were shut out; \
                 add --shut-out, or those keys would be valid again"
            );
        }
    }
    Ok(())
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

/// What one run is going to do.
struct Recovery<'a> {
    nodes: &'a Nodes,
    /// A node lists the members as of when it was added, so the last one knows best.
    newest: &'a Config,
    out: PathBuf,
    authority: Authority,
    is_first_run: bool,
    shuts_out: bool,
    has_client_file: bool,
}

pub(crate) fn run(paths: &[PathBuf], out: &Path, shuts_out: bool, manner: Manner) -> anyhow::Result<()> {
    let nodes = load_nodes(paths)?;
    let recovery = Recovery::new(&nodes, std::path::absolute(out)?, shuts_out)?;
    let edits = recovery.node_edits()?;
    propose(recovery.plan(), manner)?;
    recovery.write(edits)?;
    recovery.report(manner);
    Ok(())
}

impl<'a> Recovery<'a> {
    fn new(nodes: &'a Nodes, out: PathBuf, shuts_out: bool) -> anyhow::Result<Self> {
        let (_, newest) = nodes.values().next_back().context("name the nodes' folders")?;
        let [admin_file, client_file] = [ADMIN_FILE, CLIENT_FILE].map(|name| out.join(name));
        let earlier = earlier_authority(&admin_file, &newest.cluster, nodes)?;
        let is_first_run = earlier.is_none();
        let shuts_out = earlier
            .as_ref()
            .map_or(Ok(shuts_out), |earlier| goes_on_shutting_out(earlier, &admin_file, nodes, shuts_out))?;
        let has_client_file = client_file.symlink_metadata().is_ok();
        let is_first_client = |client: Config| {
            client.cluster == newest.cluster && client.role == Role::Client(ClientKey::FIRST)
        };
        ensure!(
            !has_client_file || Config::load(&client_file).is_ok_and(is_first_client),
            "{} exists, and does not hold this cluster's key named client; choose another --out",
            quoted(&client_file)
        );
        let latest = nodes.values().map(|(_, node)| &node.keys).max_by_key(|keys| keys.generation());
        let authority = earlier.map_or_else(|| Authority::succeeding(latest.unwrap_or(&newest.keys)), Ok)?;
        let authority = if shuts_out {
            authority
        } else {
            check_that_none_was_missed(nodes)?;
            nodes.values().fold(authority, |authority, (_, node)| authority.also_trusting(&node.keys))
        };
        Ok(Self { nodes, newest, out, authority, is_first_run, shuts_out, has_client_file })
    }

    fn names(&self) -> Vec<String> {
        self.nodes.keys().map(NodeId::to_string).collect()
    }

    /// The list is from when the newest node was added, so some of these may be gone.
    fn left_out(&self) -> Vec<String> {
        let listed = self.newest.addresses.keys();
        listed.filter(|node| !self.nodes.contains_key(node)).map(NodeId::to_string).collect()
    }

    fn node_edits(&self) -> anyhow::Result<Vec<Rekeyed>> {
        let edit = |(file, node): &(PathBuf, Config)| {
            let keys = if self.shuts_out {
                self.authority.issue(node.role)?
            } else {
                self.authority.adopt(&node.keys)
            };
            Rekeyed::new(file, &keys).with_context(|| quoted(file))
        };
        self.nodes.values().map(edit).collect()
    }

    fn plan(&self) -> String {
        let old = if self.shuts_out {
            "Every older key is shut out, and every mount needs a new one"
        } else {
            "The older keys stay valid"
        };
        let (admin_file, left_out) = (quoted(&self.out.join(ADMIN_FILE)), self.left_out());
        let mut plan =
            format!("This changes the keys of {}, to obey {admin_file}. {old}.", self.names().join(", "));
        if !self.is_first_run {
            plan += "\nIt finishes an earlier run, so that file stays valid. If that has leaked too, choose a new --out.";
        } else if self.nodes.len() <= left_out.len() {
            plan += &format!(
                "\nThe new key works only once a majority of the voters obeys it, and these nodes are not named: {}.",
                left_out.join(", ")
            );
        }
        plan
    }

    /// The new admin.toml comes first, so that no node trusts an authority whose key was not saved.
    fn write(&self, mut edits: Vec<Rekeyed>) -> anyhow::Result<()> {
        let mut rollback = RollbackGuard::default();
        rollback.create_folders(&self.out)?;
        let own = [
            (ADMIN_FILE, Role::Admin, !self.is_first_run),
            (CLIENT_FILE, Role::Client(ClientKey::FIRST), self.has_client_file),
        ];
        for (name, role, exists) in own {
            let (file, keys) = (self.out.join(name), self.authority.issue(role)?);
            if exists {
                edits.push(Rekeyed::new(&file, &keys).with_context(|| quoted(&file))?);
            } else {
                let authority_key = (role == Role::Admin).then(|| self.authority.private_key());
                let settings = Settings { authority_key, ..Settings::new(&self.newest.addresses, keys) };
                rollback
                    .write_settings(file.clone(), &settings)
                    .with_context(|| format!("cannot write {}", quoted(&file)))?;
            }
        }
        rollback.sync()?;
        rollback.commit();
        edits.iter().try_for_each(Rekeyed::save).context("run the command again with the same --out")
    }

    fn report(&self, manner: Manner) {
        let [admin_file, client_file] = [ADMIN_FILE, CLIENT_FILE].map(|name| self.out.join(name));
        let left_out = self.left_out();
        if manner.json {
            let [admin, client] = [admin_file, client_file].map(|file| file.to_string_lossy().into_owned());
            return say(json!({
                "admin": admin,
                "client": client,
                "nodes": self.names(),
                "nodes_left_out": left_out,
                "shut_out": self.shuts_out,
            }));
        }
        say(format!(
            "Put each node.toml back on its host, and restart {}.",
            if self.shuts_out { "all nodes" } else { "the nodes one at a time" }
        ));
        if self.shuts_out {
            say(format!(
                "Put the files in {} in the place of every older admin.toml and client.toml, those of `casfs up` too.",
                quoted(&self.out)
            ));
        }
        if self.is_first_run && !left_out.is_empty() {
            say(format!(
                "Run this again with the same --out for {}, if still in the cluster.",
                left_out.join(", ")
            ));
        }
        say(format!(
            "A node that was missed obeys only the older keys. To find any:  casfs status --config {}",
            quoted(&admin_file)
        ));
    }
}

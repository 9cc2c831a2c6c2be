//! `casfs init`: a new cluster's keys and settings.

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, File};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use casfs_net::{Authority, Keys};
use casfs_protocol::keyring::ClientKey;
use casfs_protocol::wire::Role;
use casfs_protocol::{Algorithm, Layout, LayoutChoices, MAX_NODES, NodeId};

use crate::config::{ADMIN_FILE, CLIENT_FILE, NODE_FILE, NodeSettings, NodeSpec, Settings};
use crate::process::quoted;
use crate::units;

/// Writes the whole cluster into `dir`, or nothing.
pub(crate) fn create(dir: &Path, addresses: &[String], choices: LayoutChoices) -> anyhow::Result<Layout> {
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
        let is_node = name.strip_prefix("node").is_some_and(|number| number.parse::<u16>().is_ok());
        if is_node || [CLIENT_FILE, ADMIN_FILE, NODE_FILE].contains(&&*name) {
            bail!(
                "{} already holds a cluster ({name}), and init never overwrites one; choose another folder",
                dir.display()
            );
        }
    }
    write(dir, &nodes, layout).with_context(|| format!("cannot write the cluster to {}", dir.display()))?;
    Ok(layout)
}

/// Files and folders that a command has created. They are removed again unless it succeeds.
#[derive(Default)]
pub(crate) struct Made(Vec<PathBuf>);

impl Made {
    /// Creates a folder, and those above it.
    pub(crate) fn folders(&mut self, path: &Path) -> std::io::Result<()> {
        for folder in
            path.ancestors().take_while(|folder| !folder.exists()).collect::<Vec<_>>().into_iter().rev()
        {
            if !folder.exists() {
                fs::create_dir(folder)?;
                self.0.push(folder.into());
            }
        }
        Ok(())
    }

    /// Never overwrites.
    pub(crate) fn secret_file(&mut self, path: PathBuf) -> std::io::Result<File> {
        let file = File::options().write(true).create_new(true).mode(0o600).open(&path)?;
        self.0.push(path);
        Ok(file)
    }

    fn settings(&mut self, path: PathBuf, settings: &Settings) -> anyhow::Result<()> {
        settings.save(self.secret_file(path)?)
    }

    /// Makes the names of all of them durable.
    pub(crate) fn sync(&self) -> anyhow::Result<()> {
        Ok(self
            .0
            .iter()
            .filter_map(|path| path.parent())
            .try_for_each(|folder| File::open(folder)?.sync_all())?)
    }

    pub(crate) fn keep(mut self) {
        self.0.clear();
    }
}

impl Drop for Made {
    fn drop(&mut self) {
        self.0.iter().rev().for_each(|path| _ = fs::remove_file(path).or_else(|_| fs::remove_dir(path)));
    }
}

fn write(dir: &Path, nodes: &BTreeMap<NodeId, NodeSpec>, layout: Layout) -> anyhow::Result<()> {
    let (dir, mut made) = (std::path::absolute(dir)?, Made::default());
    made.folders(&dir)?;
    let authority = Authority::generate()?;
    let addresses = nodes.iter().map(|(&node, spec)| (node, spec.address.clone())).collect();
    for (&node, spec) in nodes {
        let keys = authority.issue(Role::Node(node))?;
        write_node(
            &dir.join(node.to_string()),
            NodeSettings::new(spec, layout),
            &addresses,
            keys,
            &mut made,
        )?;
    }
    made.settings(
        dir.join(CLIENT_FILE),
        &Settings::new(&addresses, authority.issue(Role::Client(ClientKey::FIRST))?),
    )?;
    let admin = Settings::new(&addresses, authority.issue(Role::Admin)?);
    made.settings(dir.join(ADMIN_FILE), &Settings { authority_key: Some(authority.private_key()), ..admin })?;
    made.sync()?;
    made.keep();
    Ok(())
}

/// Writes one node's folder.
pub(crate) fn write_node(
    folder: &Path,
    own: NodeSettings,
    addresses: &BTreeMap<NodeId, String>,
    keys: Keys,
    made: &mut Made,
) -> anyhow::Result<()> {
    let folder = std::path::absolute(folder)?;
    if !folder.exists() {
        made.folders(folder.parent().unwrap_or(&folder))?;
        DirBuilder::new().mode(0o700).create(&folder)?;
        made.0.push(folder.clone());
    }
    made.settings(folder.join(NODE_FILE), &Settings { node: Some(own), ..Settings::new(addresses, keys) })
}

/// One sentence on what a layout gives.
pub(crate) fn describe(layout: &Layout) -> String {
    let (n, k, f) = (layout.n(), layout.k(), layout.f());
    let (name, block, cost) =
        (layout.algorithm().name(), units::size(layout.block_bytes()), layout.elements() as f64 / k as f64);
    let nodes = if f == 1 { "node" } else { "nodes" };
    format!(
        "{name} with N={n}, k={k} and {block} blocks: {cost:.2} bytes stored per byte, and {f} {nodes} may be down"
    )
}

/// What an algorithm other than the default gives up.
pub(crate) fn warnings(layout: &Layout) -> impl Iterator<Item = String> {
    let algorithm = layout.algorithm();
    let grows = "keeps every version of a block, so space grows without bound as files are overwritten; deleting a file frees it";
    let stalls =
        "can stall reads for good when a mount and a node both die, so even synced data is not safe with it";
    let drawbacks = [(algorithm.keeps_every_version(), grows), (algorithm == Algorithm::Ccoas, stalls)];
    drawbacks
        .into_iter()
        .filter(|(applies, _)| *applies)
        .map(move |(_, text)| format!("Warning: {} {text}.", algorithm.name()))
}

pub(crate) fn next_steps(dir: &Path, nodes: usize, layout: &Layout) -> String {
    let path = |name: &str| quoted(&dir.join(name));
    format!(
        "Created a cluster of {nodes} in {}: {}.\n\
         Move each node's folder to its host, and run it there:  casfs node {}\n\
         Check the cluster:  casfs status --config {}\n\
         Mount it anywhere:  casfs mount {} MOUNTPOINT",
        quoted(dir),
        describe(layout),
        path("node1"),
        path(ADMIN_FILE),
        path(CLIENT_FILE),
    )
}

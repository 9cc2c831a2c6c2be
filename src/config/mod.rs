//! The `.toml` files that `init` writes. Each holds the nodes' addresses and one member's keys.

mod node_list;
mod node_spec;

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{Read, Write};
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, anyhow, ensure};
use casfs_net::{Authority, Dialer, Keys, Transport};
use casfs_protocol::wire::Role;
use casfs_protocol::{Algorithm, Layout, LayoutChoices, NodeId};
use serde::{Deserialize, Deserializer, Serialize, de::DeserializeOwned};

pub(crate) use self::node_list::set_nodes;
pub(crate) use self::node_spec::NodeSpec;
use self::node_spec::{check_address, check_zone};
use crate::spelling;
use crate::units::Size;

pub(crate) const CLIENT_FILE: &str = "client.toml";
pub(crate) const ADMIN_FILE: &str = "admin.toml";
pub(crate) const NODE_FILE: &str = "node.toml";
/// For a node, this is the version of its whole folder.
pub(crate) const FORMAT: u32 = 1;
const MAX_FILE_BYTES: u64 = 1 << 20;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Settings {
    pub(crate) format: u32,
    /// Only in admin.toml: the key that signs the others.
    pub(crate) authority_key: Option<String>,
    pub(crate) node: Option<NodeSettings>,
    pub(crate) nodes: BTreeMap<String, String>,
    pub(crate) keys: Keys,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct NodeSettings {
    /// The local address to bind.
    pub(crate) listen: String,
    /// Whether the node was added to a running cluster.
    #[serde(default)]
    pub(crate) joins: bool,
    pub(crate) zone: Option<String>,
    /// Its weight. By default, the size of its disk.
    pub(crate) capacity: Option<Size>,
    /// Memory for the pages of its index and of the namespace.
    pub(crate) cache: Option<Size>,
    /// Where to serve metrics.
    pub(crate) metrics: Option<String>,
    /// The owner of a new volume's root directory.
    pub(crate) root_uid: u32,
    pub(crate) root_gid: u32,
    #[serde(deserialize_with = "typed_layout")]
    pub(crate) layout: Layout,
}

/// A layout whose block size may have a unit.
fn typed_layout<'de, D: Deserializer<'de>>(input: D) -> Result<Layout, D::Error> {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Typed {
        algorithm: Option<Algorithm>,
        width: Option<u16>,
        k: Option<u16>,
        tolerate: Option<u16>,
        delta: Option<u16>,
        block_bytes: Option<Size>,
    }
    let Typed { algorithm, width, k, tolerate, delta, block_bytes } = Typed::deserialize(input)?;
    let choices =
        LayoutChoices { algorithm, width, k, tolerate, delta, block_bytes: block_bytes.map(|size| size.0) };
    choices.try_into().map_err(serde::de::Error::custom)
}

impl NodeSettings {
    pub(crate) fn new(NodeSpec { address, zone, capacity }: &NodeSpec, layout: Layout) -> Self {
        // On its own machine a host's name often means a loopback address, so a named node listens on all.
        let listen = match address.rsplit_once(':') {
            Some((host, port)) if host != "localhost" && address.parse::<SocketAddr>().is_err() => {
                format!("*:{port}")
            }
            _ => address.clone(),
        };
        let (root_uid, root_gid) = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
        Self {
            listen,
            joins: false,
            zone: zone.clone(),
            capacity: capacity.map(Size),
            cache: None,
            metrics: None,
            root_uid,
            root_gid,
            layout,
        }
    }
}

/// A file that has been read and checked.
pub(crate) struct Config {
    pub(crate) role: Role,
    pub(crate) cluster: String,
    pub(crate) addresses: BTreeMap<NodeId, String>,
    pub(crate) keys: Keys,
    pub(crate) node: Option<NodeSettings>,
    authority_key: Option<String>,
}

impl Settings {
    pub(crate) fn new(addresses: &BTreeMap<NodeId, String>, keys: Keys) -> Self {
        let nodes = addresses.iter().map(|(node, address)| (node.to_string(), address.clone())).collect();
        Self { format: FORMAT, authority_key: None, node: None, nodes, keys }
    }

    pub(crate) fn save(&self, mut file: File) -> anyhow::Result<()> {
        write!(file, "# This file holds a secret key.\n{}", toml::to_string_pretty(self)?)?;
        Ok(file.sync_all()?)
    }
}

impl Config {
    pub(crate) fn load(path: &Path) -> anyhow::Result<Self> {
        let mut bytes = Vec::new();
        let read = File::open(path).and_then(|file| file.take(MAX_FILE_BYTES).read_to_end(&mut bytes));
        read.with_context(|| format!("cannot read {}", path.display()))?;
        Self::parse(&bytes).with_context(|| path.display().to_string())
    }

    fn parse(bytes: &[u8]) -> anyhow::Result<Self> {
        #[derive(Deserialize)]
        struct Version {
            #[serde(default)]
            format: u32,
        }
        let text = std::str::from_utf8(bytes)
            .ok()
            .filter(|text| !text.contains('\0'))
            .context("this is not UTF-8 text; save it as UTF-8")?;
        let text = normalize(text);
        let Version { format } = from_toml(&text)?;
        ensure!(
            format <= FORMAT,
            "format {format} is newer than the format {FORMAT} that this casfs knows; upgrade casfs"
        );
        let Settings { mut node, nodes, keys, authority_key, .. } = from_toml(&text)?;
        if let Some(zone) = node.as_mut().and_then(|node| node.zone.as_mut()) {
            *zone = check_zone(zone)?;
        }
        let mut addresses = BTreeMap::new();
        for (name, address) in nodes {
            addresses.insert(name.parse()?, check_address(&address)?);
        }
        ensure!(!addresses.is_empty(), "[nodes] is empty");
        Ok(Self { role: keys.role()?, cluster: keys.cluster()?, addresses, keys, node, authority_key })
    }

    pub(crate) fn authority(&self) -> anyhow::Result<Authority> {
        let key =
            self.authority_key.as_ref().context("it has no `authority_key` to sign with; use admin.toml")?;
        Ok(Authority::of(&self.keys, key)?)
    }

    /// Needs a runtime.
    pub(crate) fn dial(&self) -> anyhow::Result<Arc<dyn Transport>> {
        Ok(Arc::new(Dialer::new(&self.keys, &self.addresses).context("cannot set up QUIC")?))
    }

    /// What the mount table shows as the source of this cluster's mounts.
    pub(crate) fn mount_source(&self) -> String {
        format!("casfs:{}", self.cluster)
    }
}

/// Removes a byte order mark, and the white space around each line, which would make the PEM keys invalid.
/// Every line keeps its number.
fn normalize(text: &str) -> String {
    text.trim_start_matches('\u{feff}').lines().map(str::trim).collect::<Vec<_>>().join("\n")
}

fn from_toml<T: DeserializeOwned>(text: &str) -> anyhow::Result<T> {
    // The parser's full message quotes the line, which may be part of a key.
    toml::from_str(text).map_err(|error| {
        let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
        anyhow!("line {}: {}", before.matches('\n').count() + 1, spelling::improved(error.message()))
    })
}

//! The keys of a settings file, as they are written and parsed.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Write;
use std::net::SocketAddr;

use casfs_net::Keys;
use casfs_protocol::level::Level;
use casfs_protocol::{Algorithm, Layout, LayoutChoices, NodeId};
use serde::{Deserialize, Deserializer, Serialize};

use super::NodeSpec;
use super::size::Size;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Settings {
    /// The level that a program has to know to use this file. In node.toml, that goes for the whole folder.
    pub(crate) format: Level,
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
    /// The node's weight when data is placed, and no limit. By default, the size of its disk or else its limit.
    pub(crate) capacity: Option<Size>,
    /// The most that its data folder may take.
    pub(crate) limit: Option<Size>,
    /// Memory for caching pages of the element index and of the namespace.
    pub(crate) cache: Option<Size>,
    /// Where to serve metrics.
    pub(crate) metrics: Option<String>,
    /// The owner of a new volume's root directory.
    pub(crate) root_uid: u32,
    pub(crate) root_gid: u32,
    #[serde(deserialize_with = "typed_layout")]
    pub(crate) layout: Layout,
}

/// Parses a layout as a user may type it, with a unit on the block size.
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
    pub(crate) fn new(NodeSpec { address, zone, capacity, limit }: &NodeSpec, layout: Layout) -> Self {
        // A host's name often resolves to a loopback address on the host itself. So a node that is given
        // by name listens on every address.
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
            limit: limit.map(Size),
            cache: None,
            metrics: None,
            root_uid,
            root_gid,
            layout,
        }
    }
}

impl Settings {
    pub(crate) fn new(addresses: &BTreeMap<NodeId, String>, keys: Keys) -> Self {
        let nodes = addresses.iter().map(|(node, address)| (node.to_string(), address.clone())).collect();
        Self { format: Level::ONE, authority_key: None, node: None, nodes, keys }
    }

    pub(crate) fn save(&self, mut file: File) -> anyhow::Result<()> {
        write!(file, "# This file holds a secret key.\n{}", toml::to_string_pretty(self)?)?;
        Ok(file.sync_all()?)
    }
}

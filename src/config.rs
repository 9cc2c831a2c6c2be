//! The `.toml` files that `init` writes. Each holds the nodes' addresses and one member's keys.

use std::collections::BTreeMap;
use std::fs::{File, OpenOptions};
use std::io::{Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, anyhow, bail, ensure};
use casfs_net::{Dialer, Keys, Transport};
use casfs_protocol::wire::Role;
use casfs_protocol::{Layout, NodeId};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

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
    /// The owner of a new volume's root directory.
    pub(crate) root_uid: u32,
    pub(crate) root_gid: u32,
    pub(crate) layout: Layout,
}

/// A file that has been read and checked.
pub(crate) struct Config {
    pub(crate) role: Role,
    pub(crate) cluster: String,
    pub(crate) addresses: BTreeMap<NodeId, String>,
    pub(crate) keys: Keys,
    pub(crate) node: Option<NodeSettings>,
}

impl Settings {
    /// Never overwrites.
    pub(crate) fn save(&self, path: &Path) -> anyhow::Result<()> {
        let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)?;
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
            format: u32,
        }
        let text = std::str::from_utf8(bytes)
            .ok()
            .filter(|text| !text.contains('\0'))
            .context("this is not UTF-8 text; save it as UTF-8")?;
        // Space around a line means nothing here, but would spoil the keys.
        let text = text.trim_start_matches('\u{feff}').lines().map(str::trim).collect::<Vec<_>>().join("\n");
        let Version { format } = from_toml(&text)?;
        ensure!(
            format <= FORMAT,
            "format {format} is newer than the format {FORMAT} that this casfs knows; upgrade casfs"
        );
        let Settings { node, nodes, keys, .. } = from_toml(&text)?;
        let mut addresses = BTreeMap::new();
        for (name, address) in nodes {
            let id = name
                .strip_prefix("node")
                .and_then(|number| number.parse().ok())
                .map(NodeId)
                .filter(|id| id.to_string() == name);
            addresses.insert(
                id.with_context(|| format!("{name:?} is not a node's name, such as node3"))?,
                check_address(&address)?,
            );
        }
        ensure!(!addresses.is_empty(), "[nodes] is empty");
        Ok(Self { role: keys.role()?, cluster: keys.cluster()?, addresses, keys, node })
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

fn from_toml<T: DeserializeOwned>(text: &str) -> anyhow::Result<T> {
    // The parser's full message quotes the line, which may be part of a key.
    toml::from_str(text).map_err(|error| {
        let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
        anyhow!("line {}: {}", before.matches('\n').count() + 1, error.message())
    })
}

/// Returns `HOST:PORT` without the space around it.
pub(crate) fn check_address(address: &str) -> anyhow::Result<String> {
    let address = address.trim();
    let is_name =
        |host: &str| !host.is_empty() && host.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
    let (host_is_good, port) = match (address.parse::<std::net::SocketAddr>(), address.rsplit_once(':')) {
        (Ok(socket), _) => (!socket.ip().is_unspecified(), socket.port()),
        (_, Some((host, port))) => (is_name(host), port.parse().unwrap_or(0)),
        _ => (false, 0),
    };
    if !host_is_good || port == 0 {
        bail!(
            "{address:?} is not an address that others can reach; write it like host:7000, 192.0.2.1:7000 or [2001:db8::1]:7000"
        );
    }
    Ok(address.into())
}

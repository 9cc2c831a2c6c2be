//! Reads and validates a settings file.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, anyhow, ensure};
use casfs_net::{Authority, Dialer, Keys, Transport};
use casfs_protocol::NodeId;
use casfs_protocol::level::Level;
use casfs_protocol::wire::Role;
use serde::{Deserialize, de::DeserializeOwned};

use super::node_spec::{check_address, check_limit, check_zone};
use super::settings::{NodeSettings, Settings};
use crate::output::spelling;

const MAX_FILE_BYTES: u64 = 1 << 20;

/// A file that has been read and checked.
pub(crate) struct Config {
    pub(crate) format: Level,
    pub(crate) role: Role,
    pub(crate) cluster: String,
    pub(crate) addresses: BTreeMap<NodeId, String>,
    pub(crate) keys: Keys,
    pub(crate) node: Option<NodeSettings>,
    authority_key: Option<String>,
}

impl Config {
    pub(crate) fn load(path: &Path) -> anyhow::Result<Self> {
        ensure!(
            !path.is_dir(),
            "{} is a folder, where a settings file such as client.toml or admin.toml is needed",
            path.display()
        );
        let mut bytes = Vec::new();
        let read = File::open(path).and_then(|file| file.take(MAX_FILE_BYTES).read_to_end(&mut bytes));
        read.with_context(|| format!("cannot read {}", path.display()))?;
        Self::parse(&bytes).with_context(|| path.display().to_string())
    }

    pub(super) fn parse(bytes: &[u8]) -> anyhow::Result<Self> {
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
            format <= Level::NEWEST.0.into(),
            "format {format} is newer than the format {} that this casfs knows; upgrade casfs",
            Level::NEWEST
        );
        let Settings { format, mut node, nodes, keys, authority_key, .. } = from_toml(&text)?;
        if let Some(zone) = node.as_mut().and_then(|node| node.zone.as_mut()) {
            *zone = check_zone(zone)?;
        }
        node.as_ref().and_then(|node| node.limit).map(|limit| check_limit(limit.0)).transpose()?;
        let mut addresses = BTreeMap::new();
        for (name, address) in nodes {
            addresses.insert(name.parse()?, check_address(&address)?);
        }
        ensure!(!addresses.is_empty(), "[nodes] is empty");
        Ok(Self {
            format: format.max(Level::ONE),
            role: keys.role()?,
            cluster: keys.cluster()?,
            addresses,
            keys,
            node,
            authority_key,
        })
    }

    pub(crate) fn authority(&self) -> anyhow::Result<Authority> {
        let key =
            self.authority_key.as_ref().context("it has no `authority_key` to sign with; use admin.toml")?;
        Ok(Authority::of(&self.keys, key)?)
    }

    /// Creates the transport to the nodes. Call it inside a tokio runtime.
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
pub(super) fn normalize(text: &str) -> String {
    text.trim_start_matches('\u{feff}').lines().map(str::trim).collect::<Vec<_>>().join("\n")
}

fn from_toml<T: DeserializeOwned>(text: &str) -> anyhow::Result<T> {
    // The parser's full message quotes the line, which may be part of a secret key.
    toml::from_str(text).map_err(|error| {
        let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
        let number = before.matches('\n').count();
        let entry = text.lines().nth(number).and_then(|line| line.split_once('='));
        let value = entry.and_then(|(key, value)| Some((key.trim(), value.split('#').next()?.trim())));
        // An address, a size or a name is short, unlike a key.
        let is_bare_text = |(key, value): &(&str, &str)| {
            let is_plain = |text: &str, others: &str| {
                (1..64).contains(&text.len())
                    && text.chars().all(|c| c.is_ascii_alphanumeric() || others.contains(c))
            };
            is_plain(key, "_") && is_plain(value, ".:-_*[] ") && value.parse::<toml::Value>().is_err()
        };
        match value.filter(is_bare_text) {
            Some((key, value)) => {
                anyhow!("line {}: text needs quotes; write {key} = \"{value}\"", number + 1)
            }
            None => anyhow!("line {}: {}", number + 1, spelling::with_hint(error.message())),
        }
    })
}

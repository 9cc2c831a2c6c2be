//! Edits the list of nodes in a settings file, and leaves the rest of it as its owner wrote it.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, ensure};
use casfs_protocol::NodeId;

use super::Config;

/// Makes `[nodes]` in a file list these nodes. Lines for those that it has already stay as they are.
pub(crate) fn set_nodes(path: &Path, addresses: &BTreeMap<NodeId, String>) -> anyhow::Result<()> {
    let (path, known) = (path.canonicalize()?, Config::load(path)?.addresses);
    let (text, mut edited, mut in_list) = (fs::read_to_string(&path)?, String::new(), false);
    for line in text.split_inclusive('\n') {
        let content = line.split('#').next().unwrap_or_default().trim();
        let named = content.split('=').next().and_then(|name| name.trim().parse::<NodeId>().ok());
        if !(in_list && named.is_some_and(|node| !addresses.contains_key(&node))) {
            edited += line;
        }
        in_list = if content.starts_with('[') { content == "[nodes]" } else { in_list };
        for (node, address) in
            addresses.iter().filter(|(node, _)| content == "[nodes]" && !known.contains_key(node))
        {
            edited += &format!(
                "{node} = {}{}",
                toml::Value::from(&**address),
                if line.ends_with("\r\n") { "\r\n" } else { "\n" }
            );
        }
    }
    ensure!(
        Config::parse(edited.as_bytes())?.addresses.keys().eq(addresses.keys()),
        "it is not a plain list"
    );
    let (folder, before) = (path.parent().context("it is in no folder")?, fs::metadata(&path)?);
    let mut draft = tempfile::NamedTempFile::new_in(folder)?;
    draft.write_all(edited.as_bytes())?;
    std::os::unix::fs::fchown(draft.as_file(), Some(before.uid()), Some(before.gid()))?;
    draft.as_file().set_permissions(before.permissions())?;
    draft.as_file().sync_all()?;
    draft.persist(&path)?;
    Ok(File::open(folder)?.sync_all()?)
}

//! Edits the list of nodes in a settings file.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use anyhow::{Context, ensure};
use casfs_protocol::NodeId;

use super::load::Config;
use super::replace::replace_file;
use super::table::with_entries;

const NOT_PLAIN: &str = "it is not a plain list";

/// Makes `[nodes]` in a file list exactly these nodes. One that is listed already keeps its line, and so
/// its address, unless that `is_outdated`.
pub(crate) fn set_nodes(
    path: &Path,
    addresses: &BTreeMap<NodeId, String>,
    is_outdated: impl Fn(NodeId, &str) -> bool,
) -> anyhow::Result<()> {
    let (path, mut listed) = (path.canonicalize()?, Config::load(path)?.addresses);
    let (text, count) = (fs::read_to_string(&path)?, listed.len());
    listed.retain(|&node, address| addresses.contains_key(&node) && !is_outdated(node, address));
    let is_right = listed.len() == count && count == addresses.len();
    let edited = if is_right { text } else { edit(&text, addresses, &listed).context(NOT_PLAIN)? };
    ensure!(Config::parse(edited.as_bytes())?.addresses.keys().eq(addresses.keys()), NOT_PLAIN);
    replace_file(&path, &edited)
}

fn edit(text: &str, addresses: &BTreeMap<NodeId, String>, kept: &BTreeMap<NodeId, String>) -> Option<String> {
    let new = addresses.iter().filter(|(node, _)| !kept.contains_key(node));
    let lines: String =
        new.map(|(node, address)| format!("{node} = {}\n", toml::Value::from(address.as_str()))).collect();
    with_entries(text, "nodes", |name| name.parse().is_ok_and(|node| kept.contains_key(&node)), &lines)
}

#[cfg(test)]
mod tests {
    use casfs_net::Authority;
    use casfs_protocol::wire::Role;

    use super::*;

    /// Sets the list to node1 and node3 in a file that begins with `start`, and returns how it begins then.
    fn after_setting(start: &str) -> anyhow::Result<String> {
        let keys = Authority::generate()?.issue(Role::Admin)?;
        let rest = toml::to_string_pretty(&BTreeMap::from([("keys", keys)]))?.replace('\n', "\r\n");
        let file = tempfile::NamedTempFile::new()?;
        fs::write(&file, format!("{start}{rest}"))?;
        let result = set_nodes(file.path(), &addresses(), |_, _| false);
        let text = fs::read_to_string(&file)?;
        let after = text.strip_suffix(&rest).expect("the keys are untouched");
        assert!(result.is_ok() || after == start, "a refused file is untouched");
        result.map(|()| after.into())
    }

    fn addresses() -> BTreeMap<NodeId, String> {
        [(NodeId(1), "a:1".into()), (NodeId(3), "c:3".into())].into()
    }

    #[test]
    fn comments_overrides_and_line_endings_stay() {
        let before = "format = 1\n# [nodes]\n[nodes] # all\n# rack 1\nnode1='mine:9' # NAT\n\n# rack 2\nnode2 = \"b:2\" # old\n";
        let after = "format = 1\n# [nodes]\n[nodes] # all\nnode3 = \"c:3\"\n# rack 1\nnode1='mine:9' # NAT\n\n# rack 2\n";
        for ending in ["\n", "\r\n"] {
            assert_eq!(after_setting(&before.replace('\n', ending)).unwrap(), after.replace('\n', ending));
        }
    }

    #[test]
    fn a_byte_order_mark_and_odd_white_space_stay() {
        let start = "\u{feff}format = 1\r\n\u{a0}[nodes]\n";
        let after = after_setting(&format!("{start}\tnode1 = 'a:1'\u{a0}\r\n  node2 = 'b:2'\n")).unwrap();
        assert_eq!(after, format!("{start}node3 = \"c:3\"\n\tnode1 = 'a:1'\u{a0}\r\n"));
    }

    #[test]
    fn quoted_names_and_values_of_several_lines_are_found() {
        let after =
            after_setting("format = 1\n[ 'nodes' ]\n\"node2\" = \"\"\"\nb:2\"\"\"\n'node1' = 'a:1'\n")
                .unwrap();
        assert_eq!(after, "format = 1\n[ 'nodes' ]\nnode3 = \"c:3\"\n'node1' = 'a:1'\n");
    }

    #[test]
    fn the_list_may_end_the_file_without_a_newline() {
        let after =
            edit("[nodes]\nnode2 = 'b:2'\nnode1 = 'a:1'", &addresses(), &[(NodeId(1), String::new())].into())
                .unwrap();
        assert_eq!(after, "[nodes]\nnode3 = \"c:3\"\nnode1 = 'a:1'");
    }

    #[test]
    fn a_list_without_a_header_is_refused_unless_it_is_right_already() {
        for list in ["nodes = { node1 = 'a:1', node2 = 'b:2' }", "nodes.node1 = 'a:1'\nnodes.node2 = 'b:2'"] {
            let stale = format!("format = 1\n{list}\n");
            assert_eq!(format!("{:#}", after_setting(&stale).unwrap_err()), NOT_PLAIN);
            let current = stale.replace("node2", "node3");
            assert_eq!(after_setting(&current).unwrap(), current);
        }
    }
}

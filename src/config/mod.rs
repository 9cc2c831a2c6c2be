//! The `.toml` files that `init` writes. Each holds the nodes' addresses and one member's keys.
//!
//! `settings` defines their content, `load` reads them, and `node_list`, `keys` and `format` edit them. `rollback` creates them,
//! and removes them if the command fails. `folders` has the default locations, and `node_spec` parses a node
//! from the command line.

pub(crate) mod folders;
mod format;
mod keys;
mod load;
mod node_list;
mod node_spec;
mod replace;
mod rollback;
mod settings;
mod size;
mod table;

pub(crate) use self::format::raise_format;
pub(crate) use self::keys::Rekeyed;
pub(crate) use self::load::Config;
pub(crate) use self::node_list::set_nodes;
pub(crate) use self::node_spec::{NodeSpec, check_address};
pub(crate) use self::rollback::RollbackGuard;
pub(crate) use self::settings::{NodeSettings, Settings};

pub(crate) const CLIENT_FILE: &str = "client.toml";
pub(crate) const ADMIN_FILE: &str = "admin.toml";
pub(crate) const NODE_FILE: &str = "node.toml";

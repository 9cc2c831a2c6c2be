//! Reads the keys in a configuration file.

use casfs_net::Keys;

use super::Sandbox;

pub(crate) fn table(cluster: &Sandbox, file: &str) -> toml::Value {
    toml::from_str::<toml::Table>(&std::fs::read_to_string(cluster.path(file)).unwrap()).unwrap()["keys"]
        .clone()
}

pub(crate) fn keys(cluster: &Sandbox, file: &str) -> Keys {
    table(cluster, file).try_into().unwrap()
}

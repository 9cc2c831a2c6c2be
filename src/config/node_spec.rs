//! Parses and validates a node's address, zone and capacity.

use anyhow::{anyhow, bail, ensure};
use casfs_protocol::MAX_ZONE_BYTES;

use crate::output::spelling;
use crate::output::units::parse_size;

/// A node as the command line gives it: `HOST:PORT[,zone=NAME][,capacity=SIZE]`.
#[derive(Clone)]
pub(crate) struct NodeSpec {
    pub(crate) address: String,
    pub(crate) zone: Option<String>,
    pub(crate) capacity: Option<u64>,
}

impl NodeSpec {
    pub(crate) fn parse(text: &str) -> anyhow::Result<Self> {
        let mut parts = text.split(',');
        let mut spec =
            Self { address: check_address(parts.next().unwrap_or_default())?, zone: None, capacity: None };
        for part in parts {
            match part.split_once('=').map(|(key, value)| (key.trim(), value)) {
                Some(("zone", zone)) => spec.zone = Some(check_zone(zone)?),
                Some(("capacity", size)) => {
                    spec.capacity = Some(parse_size(size).map_err(|cause| anyhow!(cause))?)
                }
                _ => bail!(
                    "{part:?} says nothing about a node, which is written like host:7000,zone=rack1,capacity=4TiB{}",
                    spelling::hint(part.split('=').next().unwrap_or_default().trim(), ["zone", "capacity"])
                ),
            }
        }
        Ok(spec)
    }
}

pub(super) fn check_zone(zone: &str) -> anyhow::Result<String> {
    let zone = zone.trim();
    ensure!(
        (1..=MAX_ZONE_BYTES).contains(&zone.len()),
        "a zone's name has 1 to {MAX_ZONE_BYTES} bytes, unlike {zone:?}"
    );
    Ok(zone.into())
}

/// Returns `HOST:PORT` without the space around it.
pub(super) fn check_address(address: &str) -> anyhow::Result<String> {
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

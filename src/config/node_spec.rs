//! Parses and validates a node's address, zone, capacity and limit.

use anyhow::{anyhow, bail, ensure};
use casfs_protocol::MAX_ZONE_BYTES;

use crate::output::spelling;
use crate::output::units::parse_size;

const MIN_LIMIT_BYTES: u64 = 256 << 20;

/// A node as the command line gives it: `HOST:PORT[,zone=NAME][,capacity=SIZE][,limit=SIZE]`.
#[derive(Clone)]
pub(crate) struct NodeSpec {
    pub(crate) address: String,
    pub(crate) zone: Option<String>,
    pub(crate) capacity: Option<u64>,
    pub(crate) limit: Option<u64>,
}

impl NodeSpec {
    pub(crate) fn parse(text: &str) -> anyhow::Result<Self> {
        let mut parts = text.split(',');
        let mut spec = Self {
            address: check_address(parts.next().unwrap_or_default())?,
            zone: None,
            capacity: None,
            limit: None,
        };
        for part in parts {
            match part.split_once('=').map(|(key, value)| (key.trim(), value)) {
                Some(("zone", zone)) => spec.zone = Some(check_zone(zone)?),
                Some(("capacity", size)) => {
                    spec.capacity = Some(parse_size(size).map_err(|cause| anyhow!(cause))?)
                }
                Some(("limit", size)) => {
                    spec.limit = Some(check_limit(parse_size(size).map_err(|cause| anyhow!(cause))?)?)
                }
                _ => bail!(
                    "{part:?} says nothing about a node, which is written like host:7000,zone=rack1,capacity=4TiB{}",
                    spelling::hint(
                        part.split('=').next().unwrap_or_default().trim(),
                        ["zone", "capacity", "limit"]
                    )
                ),
            }
        }
        Ok(spec)
    }

    pub(crate) fn capacity_note(&self) -> Option<&'static str> {
        (self.capacity.is_some() && self.limit.is_none()).then_some("Note: capacity only weighs a node against the others. To bound what it stores, give it limit=SIZE.")
    }
}

pub(super) fn check_limit(bytes: u64) -> anyhow::Result<u64> {
    ensure!(bytes >= MIN_LIMIT_BYTES, "a node's limit has to be 256MiB or more, for its logs and tables");
    Ok(bytes)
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
pub(crate) fn check_address(address: &str) -> anyhow::Result<String> {
    let address = address.trim();
    let is_name =
        |host: &str| !host.is_empty() && host.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
    let (host_is_good, port) = match (address.parse::<std::net::SocketAddr>(), address.rsplit_once(':')) {
        (Ok(socket), _) => (!socket.ip().is_unspecified(), socket.port()),
        (_, Some((host, port))) => (is_name(host), port.parse().unwrap_or(0)),
        _ => (false, 0),
    };
    let bare = address.trim_start_matches('[').trim_end_matches([']', ':']);
    if is_name(bare) || bare.parse::<std::net::Ipv6Addr>().is_ok() {
        let host = if is_name(bare) { bare.into() } else { format!("[{bare}]") };
        bail!("{address:?} has no port; write it like {host}:7000");
    } else if !host_is_good || port == 0 {
        bail!(
            "{address:?} is not an address that others can reach; write it like host:7000, 192.0.2.1:7000 or [2001:db8::1]:7000"
        );
    }
    Ok(address.into())
}

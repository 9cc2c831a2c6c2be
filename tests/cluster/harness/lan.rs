//! Hosts on one bridge, each in a network namespace of its own, and packet filters between them.
//!
//! The namespaces are bound to files in the sandbox, so they end with it. The test itself is on the
//! bridge too, and no filter touches its packets: `casfs status` always sees every running node.

use std::collections::BTreeMap;

use serde_json::Value;

use crate::harness::{Sandbox, eventually, succeed};

const SUBNET: &str = "10.77.0";

pub(crate) struct Lan {
    /// The last byte of each host's address.
    hosts: BTreeMap<String, u8>,
}

/// Drops packets until it is lifted. A host can be at the receiving end of one filter at a time.
#[must_use]
pub(crate) struct Filter {
    receivers: Vec<String>,
}

impl Lan {
    pub(crate) fn new(here: &Sandbox) -> Self {
        here.sh(&format!(
            "ip link add hub type bridge; ip addr add {SUBNET}.254/24 dev hub; ip link set hub up"
        ));
        Self { hosts: BTreeMap::new() }
    }

    /// Makes the host on which the node or mount `name` will run, in place of any that had this number.
    pub(crate) fn plug_in(&mut self, here: &Sandbox, name: &str, number: u8) {
        if self.hosts.extract_if(.., |_, taken| *taken == number).count() > 0 {
            here.sh(&format!("ip link del port{number}"));
        }
        let network = here.network_of(name).display().to_string();
        // The hardware address follows the number, so that a successor meets no stale ARP entries.
        here.sh(&format!(
            "touch {network}; unshare --net={network} ip link set lo up
            ip link add port{number} type veth peer name eth0 address 02:00:00:00:00:{number:02x} netns {network}
            ip link set port{number} master hub up
            nsenter --net={network} sh -ec 'ip addr add {SUBNET}.{number}/24 dev eth0; ip link set eth0 up'"
        ));
        self.hosts.insert(name.into(), number);
    }

    pub(crate) fn address(&self, name: &str) -> String {
        format!("{SUBNET}.{}", self.hosts[name])
    }

    pub(crate) fn number(&self, name: &str) -> u8 {
        self.hosts[name]
    }

    pub(crate) fn hosts(&self) -> Vec<String> {
        self.hosts.keys().cloned().collect()
    }

    /// Drops `percent` of what `senders` send to `receivers`. It does so on arrival, so that a sender
    /// gets no error, as on a real network.
    pub(crate) fn filter(
        &self,
        here: &Sandbox,
        senders: &[String],
        receivers: &[String],
        percent: u8,
    ) -> Filter {
        let sources = senders.iter().map(|name| self.address(name)).collect::<Vec<_>>().join(", ");
        let chance = if percent < 100 { format!("numgen random mod 100 < {percent}") } else { String::new() };
        let rules = format!(
            "add table ip faults; add counter ip faults dropped
            add chain ip faults input {{ type filter hook input priority 0; }}
            add rule ip faults input ip saddr {{ {sources} }} {chance} counter name dropped drop"
        );
        receivers.iter().for_each(|name| _ = succeed(here.command_on(name, "nft").arg(&rules)));
        Filter { receivers: receivers.into() }
    }
}

impl Filter {
    /// Waits until it has dropped something, and returns how many packets.
    pub(crate) fn lift(self, here: &Sandbox) -> u64 {
        let nft = |name: &String, command| succeed(here.command_on(name, "nft").args(["--json", command]));
        let dropped_at = |name| {
            let listing: Value = serde_json::from_str(&nft(name, "list counter ip faults dropped")).unwrap();
            let mut items = listing["nftables"].as_array().unwrap().iter();
            items.find_map(|item| item["counter"]["packets"].as_u64()).unwrap()
        };
        let mut dropped = 0;
        eventually("the filter has dropped a packet", || {
            dropped = self.receivers.iter().map(dropped_at).sum();
            dropped > 0
        });
        self.receivers.iter().for_each(|name| _ = nft(name, "delete table ip faults"));
        dropped
    }
}

#[test]
fn a_host_can_be_replaced_and_its_processes_end_with_the_sandbox() {
    use std::os::unix::process::ExitStatusExt;

    let here = Sandbox::new();
    let mut lan = Lan::new(&here);
    lan.plug_in(&here, "old", 1);
    lan.plug_in(&here, "new", 1);
    let has_address = |name| succeed(here.command_on(name, "ip").arg("addr")).contains(&lan.address("new"));
    assert!(has_address("new") && !has_address("old"));

    let mut sleeper =
        here.command_on("new", "sh").args(["-c", "touch ready; exec sleep 60"]).spawn().unwrap();
    eventually("it runs on its host", || here.path("ready").exists());
    let network = here.network_of("new");
    drop(here);
    assert_eq!(sleeper.wait().unwrap().signal(), Some(libc::SIGKILL));
    assert!(!network.exists());
}

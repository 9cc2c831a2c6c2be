//! Until when kernels may still use names of inodes whose leases their mounts have given back.

use std::collections::BTreeMap;
use std::time::Duration;

use casfs_protocol::session::MAX_NAME_TTL;
use casfs_protocol::{ClientId, Inode, Moment};

#[derive(Default)]
pub(super) struct NameTtls {
    by_inode: BTreeMap<Inode, BTreeMap<ClientId, Moment>>,
    all: Moment,
}

impl NameTtls {
    pub(super) fn note(&mut self, inode: Inode, client: ClientId, now: Moment, span: Duration) {
        if !span.is_zero() {
            self.by_inode.entry(inode).or_default().insert(client, now + span.min(MAX_NAME_TTL));
        }
    }

    pub(super) fn note_all(&mut self, until: Moment) {
        self.all = until;
    }

    /// For kernels other than that of `asker`.
    pub(super) fn remaining(&self, inode: Inode, asker: ClientId, now: Moment) -> Duration {
        let others = self.by_inode.get(&inode).into_iter().flatten().filter(|(client, _)| **client != asker);
        others.fold(self.all, |latest, (_, &until)| latest.max(until)).since(now)
    }

    pub(super) fn prune(&mut self, now: Moment) {
        self.by_inode.retain(|_, clients| clients.values().any(|&until| until > now));
    }
}

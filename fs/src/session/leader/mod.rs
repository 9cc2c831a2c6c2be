//! Keeps the mount in touch with the leader. It finds the leader and registers, reclaims its leases on each
//! new stream, renews them, and starts a new session when the mount is expelled.

mod dialer;
mod search;
mod stream;

use std::sync::Arc;
use std::time::Duration;

use casfs_net::{NetError, Registers};
use casfs_protocol::level::Level;
use casfs_protocol::register::Client;
use casfs_protocol::session::lease::{LeaseMode, LeaseRequest};
use casfs_protocol::{Inode, RequestId};
use tokio::sync::watch;

use self::dialer::{Dialer, Welcome};
pub(crate) use self::search::await_leader;
use super::{Host, Session};
use crate::Error;

/// When the leader says nothing for this long, the mount looks for the leader again.
pub(super) const SILENCE: Duration = Duration::from_millis(1500);
const PINS_PER_REQUEST: usize = 4096;

/// What the session keeps about its dealings with the leader, from one stream to the next.
#[derive(Default)]
pub(super) struct Link {
    is_open: bool,
    /// The highest that the leader of the last stream knows.
    level: Level,
    last_request: RequestId,
    progress: u64,
}

impl Link {
    pub(super) fn is_open(&self) -> bool {
        self.is_open
    }

    pub(super) fn set_open(&mut self, is_open: bool) {
        self.is_open = is_open;
    }

    pub(super) fn level(&self) -> Level {
        self.level
    }

    pub(super) fn set_level(&mut self, level: Level) {
        self.level = level;
    }

    pub(super) fn new_request(&mut self) -> RequestId {
        self.last_request = self.last_request.next();
        self.last_request
    }

    /// Counts a write, a commit or an operation that a recall may have been waiting for. The leader expels
    /// a mount whose count stands still during a recall.
    pub(super) fn note_progress(&mut self) {
        self.progress += 1;
    }

    pub(super) fn progress(&self) -> u64 {
        self.progress
    }
}

/// Runs one session after another, until one leaves on purpose or the key is revoked.
pub(crate) async fn keep_registered(host: Arc<Host>, current: watch::Sender<Option<Arc<Session>>>) {
    let mut dialer = Dialer::new(host.transport.clone(), host.options.label.clone());
    while !dialer.is_revoked() {
        let Some((stream, Welcome { client, epoch, map })) = dialer.dial(None).await else {
            continue;
        };
        let own = if host.options.read_only {
            Client::read_only(client, map.layout)
        } else {
            Client::new(client, map.layout, host.options.shortcuts)
        };
        let registers = Registers::new(host.transport.clone(), map, own);
        registers.enter_epoch(epoch);
        let session = Session::start(host.clone(), client, registers);
        session.pin_known_inodes();
        current.send_replace(Some(session.clone()));
        let streams = async {
            let mut stream = Some(stream);
            while let Some(open) = stream.take()
                && let Err(error) = session.run_stream(open).await
            {
                tracing::debug!(%error, "lost the leader");
                stream = dialer.dial(Some(client)).await.map(|(stream, welcome)| {
                    session.registers.adopt(welcome.map);
                    stream
                });
            }
        };
        session.ended.run_until_cancelled(streams).await;
        session.end();
        if session.state().is_closing() {
            return;
        }
    }
    tracing::error!("every call fails from now on: {}", NetError::Revoked);
}

impl Session {
    /// Pins the inodes that are still in use from an earlier session, whose pins ended with it.
    fn pin_known_inodes(self: &Arc<Self>) {
        let mut known = self.host.uses.lock().known_inodes();
        known.retain(|inode| !inode.is_in_snapshot());
        let session = self.clone();
        self.spawn(async move {
            for inodes in known.chunks(PINS_PER_REQUEST) {
                let _ = session.pin(inodes).await;
            }
        });
    }

    /// The pins last for as long as the inodes are in use.
    pub(crate) async fn pin(self: &Arc<Self>, inodes: &[Inode]) -> Result<(), Error> {
        let inodes = inodes.iter().map(|&inode| (inode, LeaseMode::Pin)).collect();
        self.acquire(LeaseRequest { inodes, ..LeaseRequest::default() }).await.map(drop)
    }
}

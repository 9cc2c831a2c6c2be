//! Opens a session's stream to the leader.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use casfs_net::{NetError, Stream, Transport};
use casfs_protocol::level::Program;
use casfs_protocol::session::{ToClient, ToLeader};
use casfs_protocol::wire::Call;
use casfs_protocol::{ClientId, ClusterMap, Epoch, Term};
use tokio::time::{Instant, sleep, timeout};

use super::SILENCE;
use super::search::{Route, find_leader, pause};

/// The log says so when no leader has answered for this long, and again after each further period.
const FIRST_WARNING_AFTER: Duration = Duration::from_secs(10);
const WARNING_PERIOD: Duration = Duration::from_secs(300);

pub(super) struct Dialer {
    label: String,
    is_revoked: bool,
    transport: Arc<dyn Transport>,
    /// The latest term seen. Leaders of earlier ones are ignored.
    term: Term,
    attempt: u64,
}

pub(super) struct Welcome {
    pub(super) client: ClientId,
    pub(super) epoch: Epoch,
    pub(super) map: Arc<ClusterMap>,
}

impl Dialer {
    pub(super) fn new(transport: Arc<dyn Transport>, label: String) -> Self {
        Self { transport, label, term: Term(0), attempt: 0, is_revoked: false }
    }

    pub(super) fn is_revoked(&self) -> bool {
        self.is_revoked
    }

    /// Tries until a leader answers. `None` if the client has been expelled, or its key revoked.
    pub(super) async fn dial(&mut self, client: Option<ClientId>) -> Option<((Stream, Route), Welcome)> {
        let start = Instant::now();
        let warn = async {
            sleep(FIRST_WARNING_AFTER).await;
            loop {
                tracing::warn!(
                    seconds = start.elapsed().as_secs(),
                    "no leader answers, so calls wait; see `casfs status`"
                );
                sleep(WARNING_PERIOD).await;
            }
        };
        tokio::select! { biased; found = self.keep_dialling(client, start) => found, never = warn => never }
    }

    async fn keep_dialling(
        &mut self,
        client: Option<ClientId>,
        start: Instant,
    ) -> Option<((Stream, Route), Welcome)> {
        let mut failed_relays = BTreeMap::new();
        loop {
            let Some(route) = find_leader(&self.transport, self.term, start, &failed_relays).await else {
                self.is_revoked = true;
                return None;
            };
            self.attempt += 1;
            // A new client waits longer: giving up would leave a registration behind for the leader to expel.
            let limit = if client.is_some() { SILENCE } else { 4 * SILENCE };
            match timeout(limit, self.say_hello(route, client)).await {
                Ok(Ok((ToClient::Welcome { term, client, epoch, map }, stream)))
                    if term >= self.term && map.is_sound() =>
                {
                    self.term = term;
                    return Some(((stream, route), Welcome { client, epoch, map }));
                }
                Ok(Ok((ToClient::Expelled, _))) => return None,
                _ => {
                    // The node that answers first may be one that has no room for another relay.
                    failed_relays.extend(route.relay.map(|relay| (relay, Instant::now() + SILENCE)));
                    sleep(pause(start)).await;
                }
            }
        }
    }

    async fn say_hello(
        &self,
        route: Route,
        client: Option<ClientId>,
    ) -> Result<(ToClient, Stream), NetError> {
        let Route { leader, relay } = route;
        let mut stream = match relay {
            Some(relay) => {
                self.transport.begin(relay, Call::RelaySession { leader, program: Program::this() }).await?
            }
            None => self.transport.begin_session(leader).await?,
        };
        stream
            .sender
            .send(ToLeader::Hello { client, attempt: self.attempt, label: self.label.clone() })
            .await?;
        Ok((stream.receiver.receive().await?, stream))
    }
}

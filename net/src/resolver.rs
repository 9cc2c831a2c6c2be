//! Turns one node's `HOST:PORT` into addresses.
//!
//! A lookup can take far longer than a caller waits: a name server that is down costs 5 s by default. So it
//! runs in a task of its own, and its result is kept for the next attempt.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, timeout};

use crate::NetError;

/// How long a caller waits for a lookup if no addresses are known, and if older ones are.
const FIRST_LOOKUP_WAIT: Duration = Duration::from_secs(30);
const REFRESH_WAIT: Duration = Duration::from_millis(100);
/// Addresses that are younger than this are not looked up again.
const FRESH: Duration = Duration::from_secs(2);

#[derive(Default)]
struct Lookups {
    /// From the last lookup that succeeded, with its time.
    found: Option<(Vec<SocketAddr>, Instant)>,
    last_failure: Option<String>,
    is_running: bool,
}

pub(crate) struct Resolver {
    pub(crate) address: String,
    lookups: watch::Sender<Lookups>,
}

impl Resolver {
    pub(crate) fn new(address: &str) -> Arc<Self> {
        Arc::new(Self { address: address.into(), lookups: watch::Sender::default() })
    }

    /// Whether any lookup has ended, with or without success.
    pub(crate) fn has_tried(&self) -> bool {
        let lookups = self.lookups.borrow();
        lookups.found.is_some() || lookups.last_failure.is_some()
    }

    /// The host's addresses. While the name servers are slow or down, those of an earlier lookup will do.
    pub(crate) async fn resolve(self: &Arc<Self>) -> Result<Vec<SocketAddr>, NetError> {
        if let Ok(literal) = self.address.parse() {
            return Ok(vec![literal]);
        }
        let starts = self.lookups.send_if_modified(|lookups| {
            let is_fresh = lookups.found.as_ref().is_some_and(|(_, at)| at.elapsed() < FRESH);
            !is_fresh && !std::mem::replace(&mut lookups.is_running, true)
        });
        if starts {
            tokio::spawn(self.clone().look_up());
        }
        let wait = if self.lookups.borrow().found.is_some() { REFRESH_WAIT } else { FIRST_LOOKUP_WAIT };
        let _ = timeout(wait, self.lookups.subscribe().wait_for(|lookups| !lookups.is_running)).await;
        match &*self.lookups.borrow() {
            Lookups { found: Some((addresses, _)), .. } => Ok(addresses.clone()),
            Lookups { last_failure: Some(cause), .. } => Err(NetError::Unreachable(cause.clone())),
            _ => Err(NetError::Unreachable("no name server answers".into())),
        }
    }

    async fn look_up(self: Arc<Self>) {
        let result = tokio::net::lookup_host(&self.address).await;
        self.lookups.send_modify(|lookups| {
            lookups.is_running = false;
            match result {
                Ok(addresses) => lookups.found = Some((addresses.collect(), Instant::now())),
                Err(cause) => lookups.last_failure = Some(cause.to_string()),
            }
        });
    }
}

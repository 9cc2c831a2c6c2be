//! The leader's record of the registered clients: who has reclaimed, who is alive, who must go.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::session::lease::LEASE;
use crate::{ClientId, Moment, ObjectId};

/// A silent client that is in nobody's way is kept this long.
const SILENCE: Duration = Duration::from_secs(600);
/// A client that makes no progress on a recall for this long gets no more renewals.
const STUCK: Duration = Duration::from_secs(30);

#[derive(Debug)]
struct Record {
    /// When the client was last renewed. All of its leases count from this moment or an earlier one.
    heard: Moment,
    attempt: u64,
    /// When it registered, if that was with this leader.
    registered: Option<Moment>,
    reclaimed: bool,
    condemned: bool,
    progress: u64,
    sealed: u64,
    /// Since when others have waited for its leases while it made no progress.
    blocking_since: Option<Moment>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Admission {
    Admitted,
    /// The client has opened a newer stream since.
    Outdated,
    Expelled,
}

#[derive(Debug, Default)]
pub struct Roster(BTreeMap<ClientId, Record>);

impl Roster {
    /// Adds a client that has just registered, or that an earlier leader may have given leases to.
    pub fn add(&mut self, client: ClientId, is_new: bool, now: Moment) {
        let record = Record {
            heard: now,
            attempt: 0,
            registered: is_new.then_some(now),
            reclaimed: is_new,
            condemned: false,
            progress: 0,
            sealed: 0,
            blocking_since: None,
        };
        self.0.insert(client, record);
    }

    pub fn clients(&self) -> impl Iterator<Item = ClientId> {
        self.0.keys().copied()
    }

    /// Whether the client has registered within `span`.
    pub fn is_newer_than(&self, client: ClientId, span: Duration, now: Moment) -> bool {
        self.0.get(&client).and_then(|record| record.registered).is_some_and(|at| now.since(at) < span)
    }

    pub fn remove(&mut self, client: ClientId) {
        self.0.remove(&client);
    }

    pub fn admit(&mut self, client: ClientId, attempt: u64) -> Admission {
        match self.0.get_mut(&client) {
            None => Admission::Expelled,
            // Its expulsion is not certain until it commits, so the client is only turned away.
            Some(record) if record.condemned || attempt <= record.attempt => Admission::Outdated,
            Some(record) => {
                record.attempt = attempt;
                Admission::Admitted
            }
        }
    }

    /// Whether the stream that began with `attempt` still speaks for the client.
    pub fn is_current(&self, client: ClientId, attempt: u64) -> bool {
        self.0.get(&client).is_some_and(|record| record.attempt == attempt && !record.condemned)
    }

    pub fn mark_reclaimed(&mut self, client: ClientId) {
        self.0.entry(client).and_modify(|record| record.reclaimed = true);
    }

    /// Whether the leader knows all that is held, and so may grant more.
    pub fn is_complete(&self) -> bool {
        self.0.values().all(|record| record.reclaimed)
    }

    /// Returns whether the client's leases may be renewed.
    pub fn renew(&mut self, client: ClientId, progress: u64, now: Moment) -> bool {
        let Some(record) = self.0.get_mut(&client).filter(|record| !record.condemned) else { return false };
        if std::mem::replace(&mut record.progress, progress) != progress {
            record.blocking_since = None;
        }
        let stuck = record.blocking_since.is_some_and(|since| now.since(since) > STUCK);
        if !stuck {
            record.heard = now;
        }
        !stuck
    }

    /// The client will map no further block of its objects up to that counter.
    pub fn seal(&mut self, client: ClientId, counter: u64) {
        self.0.entry(client).and_modify(|record| record.sealed = record.sealed.max(counter));
    }

    pub fn is_sealed(&self, object: ObjectId) -> bool {
        self.0.get(&object.creator).is_some_and(|record| object.counter <= record.sealed)
    }

    /// Restarts every client's lease period. A leader does this after it was paused itself.
    pub fn excuse_all(&mut self, now: Moment) {
        for record in self.0.values_mut() {
            (record.heard, record.blocking_since) = (now, None);
        }
    }

    /// Whether the client's leases and locks have run out.
    pub fn has_expired(&self, client: ClientId, now: Moment) -> bool {
        self.0.get(&client).is_none_or(|record| now.since(record.heard) >= LEASE)
    }

    /// Picks the clients to expel. None of them is renewed or admitted again.
    ///
    /// `can_flush` says that enough nodes are up for a recalled client to write its data; while they
    /// are not, slowness is not the client's fault.
    pub fn condemn(
        &mut self,
        lease_blockers: &BTreeSet<ClientId>,
        lock_blockers: &BTreeSet<ClientId>,
        can_flush: bool,
        now: Moment,
    ) -> Vec<ClientId> {
        let mut condemned = Vec::new();
        for (client, record) in self.0.iter_mut().filter(|(_, record)| !record.condemned) {
            let blocks_leases = lease_blockers.contains(client);
            record.blocking_since =
                (blocks_leases && can_flush).then(|| record.blocking_since.unwrap_or(now));
            let in_the_way = blocks_leases || lock_blockers.contains(client) || !record.reclaimed;
            if now.since(record.heard) >= if in_the_way { LEASE } else { SILENCE } {
                record.condemned = true;
                condemned.push(*client);
            }
        }
        condemned
    }
}

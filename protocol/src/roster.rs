//! The leader's record of the registered clients: who has restated, who is alive, who must go.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::lease::LEASE;
use crate::{ClientId, Moment, ObjectId};

/// A silent client that is in nobody's way is kept this long.
const SILENCE: Duration = Duration::from_secs(600);
/// A client that makes no progress on a recall for this long gets no more renewals.
const STUCK: Duration = Duration::from_secs(30);

#[derive(Debug)]
struct Seat {
    /// No lease of this client was counted from later than this.
    heard: Moment,
    attempt: u64,
    restated: bool,
    condemned: bool,
    progress: u64,
    sealed: u64,
    /// Since when others have waited for its leases without it getting anywhere.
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
pub struct Roster(BTreeMap<ClientId, Seat>);

impl Roster {
    /// Adds a client that has just registered, or that an earlier leader may have given leases to.
    pub fn add(&mut self, client: ClientId, is_new: bool, now: Moment) {
        let seat = Seat {
            heard: now,
            attempt: 0,
            restated: is_new,
            condemned: false,
            progress: 0,
            sealed: 0,
            blocking_since: None,
        };
        self.0.insert(client, seat);
    }

    pub fn clients(&self) -> impl Iterator<Item = ClientId> {
        self.0.keys().copied()
    }

    pub fn remove(&mut self, client: ClientId) {
        self.0.remove(&client);
    }

    pub fn admit(&mut self, client: ClientId, attempt: u64) -> Admission {
        match self.0.get_mut(&client) {
            None => Admission::Expelled,
            // Its expulsion is not certain until it commits, so the client is only turned away.
            Some(seat) if seat.condemned || attempt <= seat.attempt => Admission::Outdated,
            Some(seat) => {
                seat.attempt = attempt;
                Admission::Admitted
            }
        }
    }

    /// Whether the stream that began with `attempt` still speaks for the client.
    pub fn is_current(&self, client: ClientId, attempt: u64) -> bool {
        self.0.get(&client).is_some_and(|seat| seat.attempt == attempt && !seat.condemned)
    }

    pub fn mark_restated(&mut self, client: ClientId) {
        self.0.entry(client).and_modify(|seat| seat.restated = true);
    }

    /// Whether the leader knows all that is held, and so may grant more.
    pub fn is_complete(&self) -> bool {
        self.0.values().all(|seat| seat.restated)
    }

    /// Returns whether the client's leases may be renewed.
    pub fn renew(&mut self, client: ClientId, progress: u64, now: Moment) -> bool {
        let Some(seat) = self.0.get_mut(&client).filter(|seat| !seat.condemned) else { return false };
        if std::mem::replace(&mut seat.progress, progress) != progress {
            seat.blocking_since = None;
        }
        let stuck = seat.blocking_since.is_some_and(|since| now.since(since) > STUCK);
        if !stuck {
            seat.heard = now;
        }
        !stuck
    }

    /// The client will map no further block of its objects up to that counter.
    pub fn seal(&mut self, client: ClientId, counter: u64) {
        self.0.entry(client).and_modify(|seat| seat.sealed = seat.sealed.max(counter));
    }

    pub fn is_sealed(&self, object: ObjectId) -> bool {
        self.0.get(&object.creator).is_some_and(|seat| object.counter <= seat.sealed)
    }

    /// Gives everyone a whole lease from now. For a leader that was itself not running.
    pub fn excuse_all(&mut self, now: Moment) {
        for seat in self.0.values_mut() {
            (seat.heard, seat.blocking_since) = (now, None);
        }
    }

    /// Whether the client's leases and locks have run out.
    pub fn has_lapsed(&self, client: ClientId, now: Moment) -> bool {
        self.0.get(&client).is_none_or(|seat| now.since(seat.heard) >= LEASE)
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
        for (client, seat) in self.0.iter_mut().filter(|(_, seat)| !seat.condemned) {
            let blocks_leases = lease_blockers.contains(client);
            seat.blocking_since = (blocks_leases && can_flush).then(|| seat.blocking_since.unwrap_or(now));
            let in_the_way = blocks_leases || lock_blockers.contains(client) || !seat.restated;
            if now.since(seat.heard) >= if in_the_way { LEASE } else { SILENCE } {
                seat.condemned = true;
                condemned.push(*client);
            }
        }
        condemned
    }
}

//! The calls that the mounts made on the shared file, and the check that they are linearizable.
//!
//! The check goes through the calls in the order in which they returned. It keeps every state of the
//! model that explains them so far, each with the calls still under way that it has already applied.
//! So its memory does not grow with the length of a soak, as porcupine's would.

use std::collections::{BTreeMap, BTreeSet};

use super::change::{Cells, Change};
use super::file_model::{State, Tally};

/// How many calls a failure prints.
const CALLS_SHOWN: usize = 30;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Outcome {
    /// The call failed or never returned, and may have taken effect.
    Unknown,
    Refused,
    Done,
    Synced,
}

#[derive(Debug)]
enum Action {
    /// A read of the whole file, with its result if it had one.
    Read(Option<Cells>),
    Change(Change, Outcome),
}

#[derive(Debug)]
struct Call {
    mount: u32,
    action: Action,
    /// Whether the mount has reported an error, after which it need not see its own unsynced changes.
    follows_an_error: bool,
}

#[derive(Debug, Clone, Copy)]
enum Event {
    Called(usize),
    Returned(usize),
}

#[derive(Default)]
struct Mount {
    under_way: Option<usize>,
    unsynced: Vec<usize>,
    /// From an error until the next change that succeeds.
    has_failed: bool,
}

/// Each mount makes one call at a time, and keeps the file open while it has unsynced changes.
#[derive(Default)]
pub(crate) struct FileHistory {
    calls: Vec<Call>,
    events: Vec<Event>,
    mounts: BTreeMap<u32, Mount>,
}

/// A state of the model, and the calls under way that have taken effect in it.
type Candidate = (State, BTreeSet<usize>);

impl FileHistory {
    pub(crate) fn begin_read(&mut self, mount: u32) {
        self.begin(mount, Action::Read(None));
    }

    pub(crate) fn end_read(&mut self, mount: u32, found: Cells) {
        let call = self.end(mount).unwrap();
        self.reveal(call, found);
    }

    /// Ends a read whose result is found out later, as that of a snapshot is. Returns its number.
    #[allow(dead_code, reason = "only the simulator takes snapshots of it")]
    pub(crate) fn end_blind_read(&mut self, mount: u32) -> usize {
        self.end(mount).unwrap()
    }

    pub(crate) fn reveal(&mut self, call: usize, found: Cells) {
        self.calls[call].action = Action::Read(Some(found));
    }

    pub(crate) fn begin_change(&mut self, mount: u32, change: Change) {
        self.begin(mount, Action::Change(change, Outcome::Unknown));
    }

    /// A change that was not accepted, as on a full volume, must have no effect.
    pub(crate) fn end_change(&mut self, mount: u32, was_accepted: bool) {
        let call = self.end(mount).unwrap();
        self.set_outcome(call, if was_accepted { Outcome::Done } else { Outcome::Refused });
        if was_accepted {
            let mount = self.mounts.entry(mount).or_default();
            mount.unsynced.push(call);
            mount.has_failed = false;
        }
    }

    /// A sync has succeeded.
    pub(crate) fn note_sync(&mut self, mount: u32) {
        for call in std::mem::take(&mut self.mounts.entry(mount).or_default().unsynced) {
            self.set_outcome(call, Outcome::Synced);
        }
    }

    /// The mount has died or reported an expulsion. This ends its call, if one is under way.
    pub(crate) fn note_failure(&mut self, mount: u32) {
        self.end(mount);
        self.mounts.insert(mount, Mount { has_failed: true, ..Mount::default() });
    }

    /// How many changes the mount has made.
    #[allow(dead_code, reason = "only the simulator times its crashes by this")]
    pub(crate) fn changes_of(&self, mount: u32) -> usize {
        let is_made = |call: &Call| matches!(call.action, Action::Change(_, Outcome::Done | Outcome::Synced));
        self.calls.iter().filter(|call| call.mount == mount && is_made(call)).count()
    }

    fn begin(&mut self, mount: u32, action: Action) {
        let (call, caller) = (self.calls.len(), self.mounts.entry(mount).or_default());
        assert_eq!(caller.under_way.replace(call), None, "mount {mount} has a call under way");
        self.calls.push(Call { mount, action, follows_an_error: caller.has_failed });
        self.events.push(Event::Called(call));
    }

    fn end(&mut self, mount: u32) -> Option<usize> {
        let call = self.mounts.get_mut(&mount)?.under_way.take()?;
        self.events.push(Event::Returned(call));
        Some(call)
    }

    fn set_outcome(&mut self, call: usize, new: Outcome) {
        let Action::Change(_, outcome) = &mut self.calls[call].action else { panic!("it is no change") };
        *outcome = new;
    }

    /// Returns what happened in an order that explains all reads, or else the read that none explains.
    pub(crate) fn check(&self) -> Result<Tally, String> {
        let mut candidates = BTreeMap::from([((State::empty(), BTreeSet::new()), Tally::default())]);
        let mut under_way = BTreeSet::new();
        for (at, &event) in self.events.iter().enumerate() {
            match event {
                Event::Called(call) => _ = under_way.insert(call),
                Event::Returned(call) => {
                    candidates = self.advance(candidates, &under_way, call);
                    under_way.remove(&call);
                    if candidates.is_empty() {
                        return Err(self.describe_failure(at, call));
                    }
                }
            }
        }
        Ok(candidates.into_values().min().unwrap())
    }

    /// Applies calls that are under way, in every order, until `returned` has taken effect.
    fn advance(
        &self,
        candidates: BTreeMap<Candidate, Tally>,
        under_way: &BTreeSet<usize>,
        returned: usize,
    ) -> BTreeMap<Candidate, Tally> {
        let (mut to_visit, mut visited) = (Vec::from_iter(candidates), BTreeMap::new());
        while let Some((candidate, tally)) = to_visit.pop() {
            if visited.get(&candidate).is_some_and(|least| *least <= tally) {
                continue;
            }
            let (state, applied) = &candidate;
            if !applied.contains(&returned) {
                for &call in under_way.difference(applied) {
                    let applied = applied | &[call].into();
                    let next = self.calls[call].successors(state, tally);
                    to_visit.extend(next.into_iter().map(|(state, tally)| ((state, applied.clone()), tally)));
                }
            }
            visited.insert(candidate, tally);
        }
        let finish = |((state, mut applied), tally): (Candidate, Tally)| {
            applied.remove(&returned).then_some(((state, applied), tally))
        };
        visited.into_iter().filter_map(finish).collect()
    }

    fn describe_failure(&self, at: usize, call: usize) -> String {
        let line = |event: &Event| match *event {
            Event::Called(call) => format!("\n{call} begins: {:?}", self.calls[call]),
            Event::Returned(call) => format!("\n{call} returns"),
        };
        let lines: String = self.events[at.saturating_sub(2 * CALLS_SHOWN)..=at].iter().map(line).collect();
        format!(
            "no order of the calls on the shared file explains call {call}: {:?}{lines}",
            self.calls[call]
        )
    }
}

impl Call {
    /// The states that may follow `state` when this call takes effect.
    fn successors(&self, state: &State, tally: Tally) -> Vec<(State, Tally)> {
        let is_writer = state.writer == Some(self.mount);
        let mut before = Vec::from_iter(is_writer.then(|| (state.clone(), tally)));
        if !is_writer || self.follows_an_error {
            before.extend(state.outcomes().map(|outcome| {
                let mut tally = tally;
                tally.rollbacks += u32::from(outcome.latest() != state.latest());
                (outcome, tally)
            }));
        }
        let unchanged = (state.clone(), tally);
        match &self.action {
            Action::Read(None) | Action::Change(_, Outcome::Refused) => vec![unchanged],
            Action::Read(Some(found)) => {
                before.into_iter().filter(|(state, _)| state.latest() == found).collect()
            }
            Action::Change(change, outcome) => {
                let apply = |(state, mut tally): (State, Tally)| {
                    tally.count(&state, self.mount, change);
                    (state.after(self.mount, change, *outcome == Outcome::Synced), tally)
                };
                before
                    .into_iter()
                    .map(apply)
                    .chain((*outcome == Outcome::Unknown).then_some(unchanged))
                    .collect()
            }
        }
    }
}

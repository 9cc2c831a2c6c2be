//! The one interface that every algorithm's readers and writers are run through.

use bytes::Bytes;

use super::{Reply, Request, Slot, SlotSet, Tag};
use crate::ids::number;

number! {
    /// Numbers the phases of one operation, so that a late reply is not taken for a current one.
    Round(u32)
}

#[derive(Debug, Clone)]
pub struct Outgoing {
    pub to: Slot,
    pub round: Round,
    pub request: Request,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Outcome {
    Written(Tag),
    /// The write is complete, since all N servers have its pre-write. The caller should finalize it later.
    PreWritten(Tag),
    Read {
        tag: Tag,
        /// The value from `offset` on: all of it, unless the reader was asked for a part.
        data: Bytes,
        offset: u32,
        /// Whether `data` is the whole value.
        whole: bool,
        /// The highest tag seen. If it is above `tag`, some write is unfinished.
        highest: Tag,
    },
    /// The tag, if a quorum has it as finalized and none of them has anything above it.
    Probed(Option<Tag>),
    /// The value of a write that seems half-done, if that may have been complete.
    Rescued(Option<Bytes>),
    /// Every server answered, and too few elements of the current version are intact.
    Lost,
    /// The read would have to change the register, which this client may not.
    Unsettled,
}

/// Where a state machine puts its requests.
#[derive(Debug, Default)]
pub(super) struct Outbox {
    round: Round,
    answered: SlotSet,
    outgoing: Vec<Outgoing>,
    pub(super) restarts: u32,
}

impl Outbox {
    /// Starts a phase. Replies to earlier phases are ignored from here on.
    pub(super) fn begin_phase(&mut self) {
        self.round = self.round.next();
        self.answered = SlotSet::default();
    }

    pub(super) fn send(&mut self, to: SlotSet, mut request: impl FnMut(Slot) -> Request) {
        let round = self.round;
        self.outgoing.extend(to.iter().map(|to| Outgoing { to, round, request: request(to) }));
    }

    /// Starts a phase that says the same to every server in `to`.
    pub(super) fn broadcast(&mut self, to: SlotSet, request: &Request) {
        self.begin_phase();
        self.send(to, |_| request.clone());
    }

    /// The servers that have answered in this phase.
    pub(super) fn answered(&self) -> SlotSet {
        self.answered
    }
}

/// A reader or a writer. It sees each server's reply to the current phase at most once.
pub(super) trait Machine: Send {
    fn start(&mut self, out: &mut Outbox);

    fn on_reply(&mut self, from: Slot, reply: Reply, out: &mut Outbox) -> Option<Outcome>;

    /// Some server is slow or down: a machine that asked only a few should ask the rest.
    fn on_late(&mut self, _out: &mut Outbox) {}

    /// Whether it has a quorum, and waits for the slowest servers only to save a round.
    fn awaits_stragglers(&self, _out: &Outbox) -> bool {
        false
    }

    /// The outcome of an operation that is only worth having if it is quick.
    fn gives_up_when_late(&self) -> Option<Outcome> {
        None
    }
}

/// One read or write in progress.
pub struct Operation {
    machine: Box<dyn Machine>,
    out: Outbox,
    done: bool,
    pub(super) read_only: bool,
}

impl Operation {
    pub(super) fn start(mut machine: impl Machine + 'static) -> Self {
        let mut out = Outbox::default();
        machine.start(&mut out);
        Self { machine: Box::new(machine), out, done: false, read_only: false }
    }

    /// The requests to send now.
    pub fn outgoing(&mut self) -> Vec<Outgoing> {
        std::mem::take(&mut self.out.outgoing)
    }

    /// Whether a request is still worth resending.
    pub fn awaits(&self, from: Slot, round: Round) -> bool {
        !self.done && round == self.out.round && !self.out.answered.contains(from)
    }

    /// Returns the outcome, once.
    pub fn on_reply(&mut self, from: Slot, round: Round, reply: Reply) -> Option<Outcome> {
        if !self.awaits(from, round) || reply == Reply::Waiting {
            return None;
        }
        self.out.answered.insert(from);
        let outcome = self.machine.on_reply(from, reply, &mut self.out);
        self.conclude(outcome)
    }

    fn conclude(&mut self, mut outcome: Option<Outcome>) -> Option<Outcome> {
        if self.read_only && self.out.outgoing.iter().any(|outgoing| !outgoing.request.only_reads()) {
            self.out.outgoing.clear();
            outcome = Some(Outcome::Unsettled);
        }
        self.done = outcome.is_some();
        outcome
    }

    /// Whether it waits only to save a round, so that [`Self::on_late`] should be called sooner than usual.
    pub fn awaits_stragglers(&self) -> bool {
        !self.done && self.machine.awaits_stragglers(&self.out)
    }

    /// To be called when replies are overdue, or are expected to be.
    pub fn on_late(&mut self) -> Option<Outcome> {
        if self.done {
            return None;
        }
        self.machine.on_late(&mut self.out);
        self.conclude(self.machine.gives_up_when_late())
    }

    /// How often a read began again because its version had been collected.
    #[cfg(test)]
    pub(super) fn restarts(&self) -> u32 {
        self.out.restarts
    }
}

//! Rolling forward: a CASGC write may end after its pre-write, and leave the finalize for later.
//!
//! Whoever knows that a quorum has a pre-write may finalize it, as its writer would. So a query takes a
//! tag as finalized when a quorum reports it as their highest. A tag that all N servers have meets that
//! rule in every quorum, so its write is complete.

use super::cas::{WritePhase, Writer};
use super::operation::{Machine, Outbox};
use super::{Client, Outcome, Reply, Request, Slot, Tag};

/// Whether a query takes a tag as finalized because this many servers report it as their highest.
pub(super) fn counts_as_finalized(client: &Client, servers: usize) -> bool {
    client.rolls_forward() && servers >= client.quorum
}

/// The CAS writer, ending early where it can.
pub(super) struct RollingWriter {
    writer: Writer,
    /// The previous write, which may have ended without its finalize. The new pre-write would hide it
    /// from queries, and so finalizes it first.
    after: Tag,
    /// Whether the write ends with the pre-write, if all servers answer that.
    may_end_early: bool,
}

impl RollingWriter {
    pub(super) fn new(writer: Writer, after: Tag, may_end_early: bool) -> Self {
        Self { writer, after, may_end_early }
    }

    fn pre_write(&mut self, tag: Tag, out: &mut Outbox) {
        let (writer, after) = (&mut self.writer, self.after);
        if after == Tag::INITIAL {
            return writer.pre_write(tag, out);
        }
        writer.client.send_elements(&writer.value, out, |element| Request::Overwrite { tag, element, after });
        writer.phase = WritePhase::PreWrite(tag);
    }

    /// The tag, if a quorum has its pre-write and the finalize has not been sent.
    fn ready_to_finalize(&self, out: &Outbox) -> Option<Tag> {
        let WritePhase::PreWrite(tag) = self.writer.phase else { return None };
        (out.answered().count() >= self.writer.client.quorum).then_some(tag)
    }
}

impl Machine for RollingWriter {
    fn start(&mut self, out: &mut Outbox) {
        if let Some(tag) = self.writer.query.start(&self.writer.client, &Request::Query, out) {
            self.pre_write(tag, out);
        }
    }

    fn on_reply(&mut self, from: Slot, reply: Reply, out: &mut Outbox) -> Option<Outcome> {
        match self.writer.phase {
            WritePhase::Query => {
                let tag = self.writer.query.count(&self.writer.client, &reply)?;
                self.after = self.writer.query.finalized();
                self.pre_write(tag, out);
                None
            }
            WritePhase::PreWrite(tag) => {
                // A server that has a higher tag would not report this one to a query.
                self.may_end_early &= matches!(reply, Reply::Tags { highest, .. } if highest == tag);
                if self.may_end_early {
                    (out.answered().count() == self.writer.client.layout.n())
                        .then_some(Outcome::PreWritten(tag))
                } else {
                    self.writer.on_reply(from, reply, out)
                }
            }
            WritePhase::Finalize(_) => self.writer.on_reply(from, reply, out),
        }
    }

    fn on_late(&mut self, out: &mut Outbox) {
        self.may_end_early = false;
        if let Some(tag) = self.ready_to_finalize(out) {
            self.writer.finalize(tag, out);
        }
    }

    fn awaits_stragglers(&self, out: &Outbox) -> bool {
        self.ready_to_finalize(out).is_some()
    }
}

//! CAS, the paper's Figure 1: the writer, the reader and the server. CASGC uses all three, and CCOAS the clients.
//!
//! The faster clients in `fast_read.rs` and `roll_forward.rs` wrap the ones here.

use std::sync::Arc;

use bytes::Bytes;

use super::operation::{Machine, Outbox};
use super::query::{Query, WriterQuery};
use super::{
    Client, Elements, Outcome, Register, Reply, Request, ServeResult, Served, Slot, Tag, UnknownRequest,
};

pub(super) struct Writer {
    pub(super) client: Arc<Client>,
    pub(super) value: Bytes,
    pub(super) query: WriterQuery,
    pub(super) phase: WritePhase,
}

#[derive(Clone, Copy)]
pub(super) enum WritePhase {
    /// Learn the largest tag from a quorum, and form a larger one.
    Query,
    /// Send each server its coded element, and wait for a quorum.
    PreWrite(Tag),
    /// Have the tag labelled `fin`, and wait for a quorum.
    Finalize(Tag),
}

impl Writer {
    pub(super) fn new(client: Arc<Client>, value: Bytes, known: Option<Tag>) -> Self {
        Self { client, value, query: WriterQuery::new(known), phase: WritePhase::Query }
    }

    pub(super) fn pre_write(&mut self, tag: Tag, out: &mut Outbox) {
        self.client.send_elements(&self.value, out, |element| Request::PreWrite { tag, element });
        self.phase = WritePhase::PreWrite(tag);
    }

    pub(super) fn finalize(&mut self, tag: Tag, out: &mut Outbox) {
        out.broadcast(self.client.servers(), &Request::Finalize { tag });
        self.phase = WritePhase::Finalize(tag);
    }
}

impl Machine for Writer {
    fn start(&mut self, out: &mut Outbox) {
        if let Some(tag) = self.query.start(&self.client, &Request::Query, out) {
            self.pre_write(tag, out);
        }
    }

    fn on_reply(&mut self, _from: Slot, reply: Reply, out: &mut Outbox) -> Option<Outcome> {
        let has_quorum = out.answered().count() >= self.client.quorum;
        match self.phase {
            WritePhase::Query => {
                let tag = self.query.count(&self.client, &reply)?;
                self.pre_write(tag, out);
            }
            WritePhase::PreWrite(tag) if has_quorum => self.finalize(tag, out),
            WritePhase::Finalize(tag) if has_quorum => return Some(Outcome::Written(tag)),
            WritePhase::PreWrite(_) | WritePhase::Finalize(_) => {}
        }
        None
    }
}

pub(super) struct Reader {
    pub(super) client: Arc<Client>,
    pub(super) query: Query,
    pub(super) phase: ReadPhase,
    elements: Elements,
    /// The highest finalized tag of the servers that have garbage-collected the version being read.
    superseded_by: Option<Tag>,
}

#[derive(Clone, Copy)]
pub(super) enum ReadPhase {
    /// Learn the largest finalized tag from a quorum.
    Query,
    /// Have that tag labelled `fin`, wait for a quorum, and decode from k coded elements in the replies.
    Finalize,
}

impl Reader {
    pub(super) fn new(client: Arc<Client>) -> Self {
        let (query, elements) = Default::default();
        Self { client, query, phase: ReadPhase::Query, elements, superseded_by: None }
    }

    /// The value of t₀ is known to be empty, so a read that finds that tag has no second phase.
    pub(super) fn initial_value(&self) -> Option<Outcome> {
        (self.query.finalized == Tag::INITIAL).then(|| self.query.outcome(Bytes::new()))
    }

    pub(super) fn finalize(&mut self, out: &mut Outbox) {
        out.broadcast(self.client.servers(), &Request::FinalizeRead { tag: self.query.finalized });
        self.phase = ReadPhase::Finalize;
    }

    /// Takes in a reply of the second phase.
    pub(super) fn collect(&mut self, reply: Reply) {
        match reply {
            Reply::Element { element, .. } => self.elements.add(&self.client.code, element),
            Reply::Collected { finalized } => self.superseded_by = self.superseded_by.max(Some(finalized)),
            _ => {}
        }
    }

    /// Returns the value, if there are k elements. Otherwise the paper's reader would wait for ever. This
    /// one starts again if its version has been garbage-collected, and fails once all servers have answered.
    pub(super) fn decode(&mut self, out: &mut Outbox) -> Option<Outcome> {
        if let Some(value) = self.elements.decode(&self.client.code) {
            return Some(self.query.outcome(value));
        }
        let answered = out.answered().count();
        if let Some(newer) = self.superseded_by.filter(|_| answered >= self.client.quorum) {
            out.restarts += 1;
            *self = Self::new(self.client.clone());
            self.start(out);
            self.query.raise(newer);
            return None;
        }
        (answered == self.client.layout.n()).then_some(Outcome::Lost)
    }
}

impl Machine for Reader {
    fn start(&mut self, out: &mut Outbox) {
        out.broadcast(self.client.servers(), &Request::Query);
    }

    fn on_reply(&mut self, _from: Slot, reply: Reply, out: &mut Outbox) -> Option<Outcome> {
        match self.phase {
            ReadPhase::Query => {
                if self.query.count(&self.client, &reply) {
                    if let Some(empty) = self.initial_value() {
                        return Some(empty);
                    }
                    self.finalize(out);
                }
                None
            }
            ReadPhase::Finalize => {
                self.collect(reply);
                if out.answered().count() >= self.client.quorum { self.decode(out) } else { None }
            }
        }
    }
}

pub(super) fn serve<E: Clone>(register: &mut Register<E>, request: Request<E>) -> ServeResult<E> {
    Ok(match request {
        Request::Query => Served::unchanged(register.tags()),
        Request::PreWrite { tag, element } => {
            // Unlike in the paper, an element that arrives after its finalize fills the null.
            let changed = register.store(tag, element);
            let gossip = (changed && register.is_finalized(tag)).then_some(tag);
            Served { reply: Reply::Ack, changed, gossip }
        }
        Request::Finalize { tag } => {
            Served { reply: Reply::Ack, changed: register.finalize(tag), gossip: Some(tag) }
        }
        Request::FinalizeRead { tag } => {
            let changed = register.finalize(tag);
            Served { reply: register.offer(tag), changed, gossip: Some(tag) }
        }
        // Not in the paper: a fill. It needs no gossip, since there is no older version and no reader yet.
        Request::Put { tag, element } => Served::ack(register.store(tag, element) | register.finalize(tag)),
        Request::Gossip { tag, .. } => Served::ack(register.finalize(tag)),
        Request::Fetch { tag, .. } => Served::unchanged(register.offer(tag)),
        Request::QueryAndFetch => {
            let tag = register.highest();
            let is_at_hand = register.is_finalized(tag) && register.element(tag).is_some();
            Served::unchanged(if is_at_hand { register.offer(tag) } else { register.tags() })
        }
        _ => return Err(UnknownRequest),
    })
}

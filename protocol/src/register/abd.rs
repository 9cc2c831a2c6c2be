//! ABD, the paper's Figure 4: every server keeps a whole copy of the newest value.

use std::sync::Arc;

use bytes::Bytes;

use super::operation::{Machine, Outbox};
use super::query::{ReplicaQuery, WriterQuery};
use super::{
    Client, Outcome, ReadHints, Register, Reply, Request, ServeResult, Served, Slot, Tag, UnknownRequest,
};

/// The *put* phase. ABD's writer and reader share it with LDR's writer.
pub(super) fn put(client: &Client, tag: Tag, value: &Bytes, out: &mut Outbox) {
    client.send_elements(value, out, |element| Request::Put { tag, element });
}

pub(super) struct Writer {
    client: Arc<Client>,
    value: Bytes,
    phase: WritePhase,
}

enum WritePhase {
    Get(WriterQuery),
    Put(Tag),
}

impl Writer {
    pub(super) fn new(client: Arc<Client>, value: Bytes, known: Option<Tag>) -> Self {
        Self { client, value, phase: WritePhase::Get(WriterQuery::new(known)) }
    }

    fn put(&mut self, tag: Tag, out: &mut Outbox) {
        put(&self.client, tag, &self.value, out);
        self.phase = WritePhase::Put(tag);
    }
}

impl Machine for Writer {
    fn start(&mut self, out: &mut Outbox) {
        if let WritePhase::Get(query) = &self.phase
            && let Some(tag) = query.start(&self.client, &Request::Query, out)
        {
            self.put(tag, out);
        }
    }

    fn on_reply(&mut self, _from: Slot, reply: Reply, out: &mut Outbox) -> Option<Outcome> {
        match self.phase {
            WritePhase::Get(ref mut query) => {
                let tag = query.count(&self.client, &reply)?;
                self.put(tag, out);
                None
            }
            WritePhase::Put(tag) => {
                (out.answered().count() >= self.client.quorum).then_some(Outcome::Written(tag))
            }
        }
    }
}

pub(super) struct Reader {
    client: Arc<Client>,
    get: ReplicaQuery,
    /// The newest copy so far.
    value: (Tag, Bytes),
    /// The tags of servers whose copy is damaged, or is yet to be rebuilt. Such a server counts only
    /// once another has shown a copy that is as new: its tag may be that of a write which went no further.
    without_copy: Vec<Tag>,
    putting: bool,
}

impl Reader {
    pub(super) fn new(client: Arc<Client>, hints: ReadHints) -> Self {
        Self {
            get: ReplicaQuery::new(&client, hints),
            client,
            value: Default::default(),
            without_copy: Vec::new(),
            putting: false,
        }
    }

    fn write_back(&mut self, out: &mut Outbox) {
        put(&self.client, self.get.tag(), &self.value.1, out);
        self.putting = true;
    }
}

impl Machine for Reader {
    fn start(&mut self, out: &mut Outbox) {
        out.broadcast(self.client.servers(), &Request::Get);
    }

    fn on_reply(&mut self, _from: Slot, reply: Reply, out: &mut Outbox) -> Option<Outcome> {
        if self.putting {
            return (out.answered().count() >= self.client.quorum)
                .then(|| self.get.outcome(self.value.1.clone()));
        }
        match reply {
            Reply::Element { tag, element } => {
                if tag > self.value.0 {
                    self.value = (tag, element.data.bytes().clone());
                }
                self.get.count(&self.client, tag);
            }
            Reply::Tags { finalized, .. } => self.without_copy.push(finalized),
            // The server has just found its copy damaged, and reports no tag.
            _ => self.get.stop_waiting_for_all(),
        }
        for tag in self.without_copy.extract_if(.., |tag| *tag <= self.value.0) {
            self.get.count(&self.client, tag);
        }
        if out.answered().count() == self.client.layout.n() {
            self.get.stop_waiting_for_all();
        }
        if !self.get.is_done(&self.client) {
            return (out.answered().count() == self.client.layout.n()).then_some(Outcome::Lost);
        }
        if self.get.needs_no_write_back(&self.client) {
            return Some(self.get.outcome(Bytes::copy_from_slice(&self.value.1)));
        }
        self.write_back(out);
        None
    }

    fn on_late(&mut self, out: &mut Outbox) {
        self.get.stop_waiting_for_all();
        if !self.putting && self.get.is_done(&self.client) {
            self.write_back(out);
        }
    }
}

pub(super) fn serve<E: Clone>(register: &mut Register<E>, request: Request<E>) -> ServeResult<E> {
    let stored = register.highest_finalized();
    Ok(match request {
        Request::Get if register.element(stored).is_some() => Served::unchanged(register.offer(stored)),
        Request::Get | Request::Query => Served::unchanged(register.tags()),
        Request::Put { tag, element } if tag > stored => {
            register.store(tag, element);
            register.finalize(tag);
            register.collect_below(tag);
            Served::ack(true)
        }
        Request::Put { tag, element } if tag == stored => Served::ack(register.store(tag, element)),
        // An older value is acknowledged and ignored.
        Request::Put { .. } => Served::ack(false),
        // Not in the paper: repair and the scrub read a copy by its tag.
        Request::Fetch { tag, .. } => Served::unchanged(register.offer(tag)),
        _ => return Err(UnknownRequest),
    })
}

//! LDR, the paper's Figure 5: directories say which replicas have the newest value.
//!
//! All N servers of a register are directories, and the first 2f+1 are replicas too.

use std::sync::Arc;

use bytes::Bytes;

use super::operation::{Machine, Outbox};
use super::query::{ReplicaQuery, WriterQuery};
use super::{
    Client, Outcome, ReadHints, Register, Reply, Request, ServeResult, Served, Slot, SlotSet, Tag,
    UnknownRequest, abd,
};

fn replicas(client: &Client) -> SlotSet {
    SlotSet::first(client.layout.elements())
}

pub(super) struct Writer {
    client: Arc<Client>,
    value: Bytes,
    phase: WritePhase,
}

enum WritePhase {
    GetMetadata(WriterQuery),
    Put(Tag),
    PutMetadata(Tag),
}

impl Writer {
    pub(super) fn new(client: Arc<Client>, value: Bytes, known: Option<Tag>) -> Self {
        Self { client, value, phase: WritePhase::GetMetadata(WriterQuery::new(known)) }
    }

    fn put(&mut self, tag: Tag, out: &mut Outbox) {
        abd::put(&self.client, tag, &self.value, out);
        self.phase = WritePhase::Put(tag);
    }
}

impl Machine for Writer {
    fn start(&mut self, out: &mut Outbox) {
        if let WritePhase::GetMetadata(query) = &self.phase
            && let Some(tag) = query.start(&self.client, &Request::GetMetadata, out)
        {
            self.put(tag, out);
        }
    }

    fn on_reply(&mut self, _from: Slot, reply: Reply, out: &mut Outbox) -> Option<Outcome> {
        match self.phase {
            WritePhase::GetMetadata(ref mut query) => {
                let tag = query.count(&self.client, &reply)?;
                self.put(tag, out);
            }
            WritePhase::Put(tag) if out.answered().count() > self.client.layout.f() => {
                out.broadcast(self.client.servers(), &Request::PutMetadata { tag, holders: out.answered() });
                self.phase = WritePhase::PutMetadata(tag);
            }
            WritePhase::PutMetadata(tag) if out.answered().count() >= self.client.quorum => {
                return Some(Outcome::Written(tag));
            }
            WritePhase::Put(_) | WritePhase::PutMetadata(_) => {}
        }
        None
    }
}

pub(super) struct Reader {
    client: Arc<Client>,
    avoid: SlotSet,
    metadata: ReplicaQuery,
    /// The paper's S: replicas that have the value.
    holders: SlotSet,
    phase: ReadPhase,
}

enum ReadPhase {
    GetMetadata,
    PutMetadata,
    Get { asked: SlotSet },
}

impl Reader {
    pub(super) fn new(client: Arc<Client>, hints: ReadHints) -> Self {
        let metadata = ReplicaQuery::new(&client, hints);
        Self {
            client,
            avoid: hints.avoid,
            metadata,
            holders: SlotSet::default(),
            phase: ReadPhase::GetMetadata,
        }
    }

    fn put_metadata(&mut self, out: &mut Outbox) {
        out.broadcast(
            self.client.servers(),
            &Request::PutMetadata { tag: self.metadata.tag(), holders: self.holders },
        );
        self.phase = ReadPhase::PutMetadata;
    }

    fn get(&mut self, out: &mut Outbox) -> Option<Outcome> {
        let tag = self.metadata.tag();
        if tag == Tag::INITIAL {
            return Some(self.metadata.outcome(Bytes::new()));
        }
        let wanted = if self.client.shortcuts.fetch_least { 1 } else { self.client.layout.f() + 1 };
        let prompt = self.holders.without(self.avoid);
        let asked = prompt.iter().chain(self.holders.without(prompt).iter()).take(wanted).collect();
        out.broadcast(asked, &Request::Fetch { tag, part: None });
        self.phase = ReadPhase::Get { asked };
        None
    }

    fn ask_other_replicas(&mut self, among: SlotSet, out: &mut Outbox) {
        if let ReadPhase::Get { asked } = &mut self.phase {
            let (tag, more) = (self.metadata.tag(), among.without(*asked));
            out.send(more, |_| Request::Fetch { tag, part: None });
            *asked = asked.union(more);
        }
    }
}

impl Machine for Reader {
    fn start(&mut self, out: &mut Outbox) {
        out.broadcast(self.client.servers(), &Request::GetMetadata);
    }

    fn on_reply(&mut self, _from: Slot, reply: Reply, out: &mut Outbox) -> Option<Outcome> {
        match (&self.phase, reply) {
            (ReadPhase::GetMetadata, Reply::Located { tag, holders }) => {
                if tag > self.metadata.tag() {
                    self.holders = holders;
                }
                self.metadata.count(&self.client, tag);
                if self.metadata.is_done(&self.client) {
                    if self.metadata.needs_no_write_back(&self.client) {
                        return self.get(out);
                    }
                    self.put_metadata(out);
                }
                None
            }
            (ReadPhase::PutMetadata, _) if out.answered().count() >= self.client.quorum => self.get(out),
            (ReadPhase::GetMetadata | ReadPhase::PutMetadata, _) => None,
            (ReadPhase::Get { .. }, Reply::Element { element, .. }) => {
                Some(self.metadata.outcome(Bytes::copy_from_slice(element.data.bytes())))
            }
            // That copy is damaged. A replica outside S may have one too.
            (ReadPhase::Get { .. }, _) => {
                self.ask_other_replicas(replicas(&self.client), out);
                (out.answered() == replicas(&self.client)).then_some(Outcome::Lost)
            }
        }
    }

    fn on_late(&mut self, out: &mut Outbox) {
        self.metadata.stop_waiting_for_all();
        match self.phase {
            ReadPhase::GetMetadata if self.metadata.is_done(&self.client) => self.put_metadata(out),
            ReadPhase::Get { .. } if self.client.shortcuts.fetch_least => {
                self.ask_other_replicas(self.holders, out)
            }
            _ => {}
        }
    }
}

pub(super) fn serve<E: Clone>(f: usize, register: &mut Register<E>, request: Request<E>) -> ServeResult<E> {
    let (stored, located) = register.location();
    Ok(match request {
        // The replica server.
        Request::Put { tag, element } => Served::ack(register.store(tag, element)),
        Request::Fetch { tag, .. } => Served::unchanged(register.offer(tag)),
        // The directory server.
        Request::GetMetadata => Served::unchanged(Reply::Located { tag: stored, holders: located }),
        Request::PutMetadata { tag, holders } if tag == stored => {
            Served::ack(register.locate(tag, holders.union(located)))
        }
        Request::PutMetadata { tag, holders } if tag > stored && holders.count() > f => {
            Served::ack(register.locate(tag, holders))
        }
        // An older tag, or one with too few replicas, is acknowledged and ignored.
        Request::PutMetadata { .. } => Served::ack(false),
        _ => return Err(UnknownRequest),
    })
}

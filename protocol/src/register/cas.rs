//! CAS, the paper's Figure 1: the writer, the reader and the server. CASGC uses all three, and CCOAS the clients.

use std::sync::Arc;

use bytes::Bytes;

use super::operation::{Machine, Outbox};
use super::part::Part;
use super::phases::Query;
use super::{
    Client, Elements, Outcome, ReadHints, Register, Reply, Request, ServeResult, Served, Slot, SlotSet, Tag,
    UnknownRequest,
};

pub(super) struct Writer {
    client: Arc<Client>,
    value: Bytes,
    known: Option<Tag>,
    /// The last write that may have ended without its finalize. This one's pre-write would hide it.
    after: Tag,
    /// Whether the write ends with the pre-write, should all servers answer that.
    may_end_early: bool,
    phase: WritePhase,
}

enum WritePhase {
    Query(Query),
    PreWrite(Tag),
    Finalize(Tag),
}

impl Writer {
    pub(super) fn new(client: Arc<Client>, value: Bytes, known: Option<Tag>, after: Tag) -> Self {
        Self { client, value, known, after, may_end_early: true, phase: WritePhase::Query(Query::default()) }
    }

    fn pre_write(&mut self, largest: Tag, out: &mut Outbox) {
        let (tag, element) = (self.client.tag_above(largest), self.client.encode(&self.value));
        let after = Some(self.after).filter(|&after| after != Tag::INITIAL && self.client.rolls_forward());
        out.begin_phase();
        out.send(self.client.servers(), |slot| match after {
            Some(after) => Request::Overwrite { tag, element: element(slot), after },
            None => Request::PreWrite { tag, element: element(slot) },
        });
        self.phase = WritePhase::PreWrite(tag);
    }

    fn finalize_if_due(&mut self, out: &mut Outbox) {
        if let WritePhase::PreWrite(tag) = self.phase
            && out.answered().count() >= self.client.quorum
            && !self.may_end_early
        {
            out.broadcast(self.client.servers(), &Request::Finalize { tag });
            self.phase = WritePhase::Finalize(tag);
        }
    }
}

impl Machine for Writer {
    fn start(&mut self, out: &mut Outbox) {
        match self.known {
            Some(tag) => self.pre_write(tag, out),
            None => self.phase = WritePhase::Query(Query::start(&self.client, out)),
        }
    }

    fn on_reply(&mut self, _from: Slot, reply: Reply, out: &mut Outbox) -> Option<Outcome> {
        let answered = out.answered().count();
        match self.phase {
            WritePhase::Query(ref mut query) => {
                if query.count(&self.client, &reply) {
                    // Above pre-written tags too, so that a half-done write cannot surface later.
                    let largest = query.highest;
                    self.after = query.finalized;
                    self.pre_write(largest, out);
                }
            }
            WritePhase::PreWrite(tag) => {
                self.may_end_early &= matches!(reply, Reply::Tags { highest, .. } if highest == tag);
                if self.may_end_early && answered == self.client.layout.n() {
                    return Some(Outcome::PreWritten(tag));
                }
                self.finalize_if_due(out);
            }
            WritePhase::Finalize(tag) if answered >= self.client.quorum => {
                return Some(Outcome::Written(tag));
            }
            WritePhase::Finalize(_) => {}
        }
        None
    }

    fn on_late(&mut self, out: &mut Outbox) {
        self.may_end_early = false;
        self.finalize_if_due(out);
    }

    fn awaits_stragglers(&self, out: &Outbox) -> bool {
        matches!(self.phase, WritePhase::PreWrite(_)) && out.answered().count() >= self.client.quorum
    }
}

pub(super) struct Reader {
    client: Arc<Client>,
    hints: ReadHints,
    query: Query,
    phase: ReadPhase,
    elements: Elements,
    /// The highest finalized tag of the servers that have collected the one being read.
    superseded_by: Option<Tag>,
}

enum ReadPhase {
    Query,
    Finalize,
    /// In place of the finalize, when a quorum has the tag as finalized already.
    Fetch {
        asked: SlotSet,
    },
    /// The same, for bytes that lie within one data element.
    FetchPart(Part),
}

impl Reader {
    pub(super) fn new(client: Arc<Client>, hints: ReadHints) -> Self {
        let (query, elements) = Default::default();
        Self { client, hints, query, phase: ReadPhase::Query, elements, superseded_by: None }
    }

    fn query(&mut self, out: &mut Outbox) {
        self.query = Query::start(&self.client, out);
        self.query.raise(self.superseded_by.take().unwrap_or_default());
        self.elements = Elements::default();
        self.phase = ReadPhase::Query;
    }

    /// Asks for the elements of the largest finalized tag.
    fn ask(&mut self, out: &mut Outbox) {
        let (client, tag) = (&self.client, self.query.finalized);
        if !self.query.needs_no_finalize(client) {
            out.broadcast(client.servers(), &Request::FinalizeRead { tag });
            self.phase = ReadPhase::Finalize;
        } else if let Some(part) = Part::ask(client, tag, self.hints, out) {
            self.phase = ReadPhase::FetchPart(part);
        } else {
            let fewest = client.fewest(self.hints.avoid).filter(|_| client.shortcuts.fetch_least);
            self.fetch(fewest.unwrap_or(client.servers()), out);
        }
    }

    fn fetch(&mut self, asked: SlotSet, out: &mut Outbox) {
        out.broadcast(asked, &Request::Fetch { tag: self.query.finalized, part: None });
        self.phase = ReadPhase::Fetch { asked };
    }

    fn gather(&mut self, reply: Reply, out: &mut Outbox) -> Option<Outcome> {
        match reply {
            Reply::Element { element, .. } => self.elements.add(&self.client.code, element),
            other => {
                if let Reply::Collected { finalized } = other {
                    self.superseded_by = self.superseded_by.max(Some(finalized));
                }
                self.on_late(out);
            }
        }
        let answered = out.answered().count();
        let quorum_answered = answered >= self.client.quorum;
        if (quorum_answered || !matches!(self.phase, ReadPhase::Finalize))
            && let Some(value) = self.elements.decode(&self.client.code)
        {
            return Some(self.query.outcome(value));
        }
        if quorum_answered && self.superseded_by.is_some() {
            out.restarts += 1;
            self.query(out);
            return None;
        }
        (answered == self.client.layout.n()).then_some(Outcome::Lost)
    }
}

impl Machine for Reader {
    fn start(&mut self, out: &mut Outbox) {
        match self.hints.known {
            Some(tag) => {
                self.query.raise(tag);
                self.ask(out);
            }
            None => self.query(out),
        }
    }

    fn on_reply(&mut self, from: Slot, reply: Reply, out: &mut Outbox) -> Option<Outcome> {
        match self.phase {
            ReadPhase::Query => {
                let has_quorum = self.query.count(&self.client, &reply);
                // One that may not finalize does well to hear the rest first.
                if self.client.read_only
                    && !self.query.needs_no_finalize(&self.client)
                    && out.answered().count() < self.client.layout.n()
                {
                    return None;
                }
                if has_quorum
                    || self.client.lacks_quorum_without(self.hints.avoid)
                        && self.query.is_settled_majority(&self.client)
                {
                    if self.query.finalized == Tag::INITIAL {
                        return Some(self.query.outcome(Bytes::new()));
                    }
                    self.ask(out);
                }
                None
            }
            ReadPhase::Finalize | ReadPhase::Fetch { .. } => self.gather(reply, out),
            ReadPhase::FetchPart(ref mut part) => match reply {
                Reply::Element { element, .. } if part.fits(&self.client, from, &element) => {
                    let (offset, data) = part.add(&self.client, element)?;
                    let Query { finalized: tag, highest, .. } = self.query;
                    Some(Outcome::Read { tag, data, offset, whole: false, highest })
                }
                _ => {
                    self.on_late(out);
                    None
                }
            },
        }
    }

    fn on_late(&mut self, out: &mut Outbox) {
        let (all, tag) = (self.client.servers(), self.query.finalized);
        match self.phase {
            ReadPhase::Fetch { asked } => {
                out.send(all.without(asked), |_| Request::Fetch { tag, part: None });
                self.phase = ReadPhase::Fetch { asked: all };
            }
            ReadPhase::FetchPart(_) => self.fetch(all, out),
            ReadPhase::Query if tag != Tag::INITIAL && self.query.is_settled_majority(&self.client) => {
                self.fetch(all, out);
            }
            ReadPhase::Query if out.answered().count() >= self.client.quorum => self.ask(out),
            ReadPhase::Query | ReadPhase::Finalize => {}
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
        // No gossip: there is no older version to collect, and no reader to help.
        Request::Put { tag, element } => Served::ack(register.store(tag, element) | register.finalize(tag)),
        Request::Gossip { tag, .. } => Served::ack(register.finalize(tag)),
        Request::Fetch { tag, .. } => Served::unchanged(register.offer(tag)),
        _ => return Err(UnknownRequest),
    })
}

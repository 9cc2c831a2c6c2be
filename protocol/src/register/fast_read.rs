//! The CAS reader with its shortcuts. It runs the paper's reader, and departs from it in these ways:
//!
//! - The query is skipped if the tag is known under a lease.
//! - Otherwise k servers send their elements along with their tags. If those are of the tag that the query
//!   finds, and no finalize is needed, the read ends after one round.
//! - If those k are a large majority, the others are asked only when the k disagree, or one of them is late.
//! - Any query may end with a majority that agrees, if a quorum is late or is not expected.
//! - A fetch, which changes nothing, replaces the finalize if a quorum has the tag as finalized already.
//!   It asks only k servers, or only for the bytes wanted, and asks the rest if one is late or has nothing.

use std::sync::Arc;

use super::cas::{ReadPhase, Reader};
use super::operation::{Machine, Outbox};
use super::part::Part;
use super::query::Query;
use super::{Client, Element, Elements, Outcome, ReadHints, Reply, Request, Slot, SlotSet, Tag};

pub(super) struct FastReader {
    reader: Reader,
    hints: ReadHints,
    /// What replaces the finalize in the second phase, if anything does.
    fetch: Option<Fetch>,
    early: Option<EarlyFetch>,
}

/// The elements that come with the query.
struct EarlyFetch {
    /// The servers whose elements are worth waiting for.
    awaited: SlotSet,
    /// The servers that have been left out of the query so far.
    spared: SlotSet,
    elements: Vec<(Tag, Element)>,
}

enum Fetch {
    Whole { asked: SlotSet },
    Part(Part),
}

impl FastReader {
    pub(super) fn new(client: Arc<Client>, hints: ReadHints) -> Self {
        Self { reader: Reader::new(client), hints, fetch: None, early: None }
    }

    fn begin_query(&mut self, out: &mut Outbox) {
        let client = &self.reader.client;
        let helps = self.hints.may_fetch_early
            && client.shortcuts.fetch_least
            && Request::<Element>::QueryAndFetch.is_known_to(client.layout.algorithm())
            && self.hints.part.is_none();
        let Some(asked) = client.fewest(self.hints.avoid).filter(|_| helps) else {
            return self.reader.start(out);
        };
        let queried = if client.may_query_fewest() { asked } else { client.servers() };
        out.begin_phase();
        out.send(queried, |slot| if asked.contains(slot) { Request::QueryAndFetch } else { Request::Query });
        let spared = client.servers().without(queried);
        self.early = Some(EarlyFetch { awaited: asked, spared, elements: Vec::new() });
    }

    fn spared_servers(&self) -> usize {
        self.early.as_ref().map_or(0, |early| early.spared.count())
    }

    /// Extends the query to all servers. The elements of the new ones make up for any that are late or outdated.
    fn widen_query(&mut self, out: &mut Outbox) {
        if let Some(early) = &mut self.early {
            let spared = std::mem::take(&mut early.spared);
            out.send(spared, |_| Request::QueryAndFetch);
            early.awaited = spared.without(self.hints.avoid);
        }
    }

    /// Takes stock of a query that has gone to only k servers. It needs an element of one tag from each.
    fn on_narrow_reply(&mut self, out: &mut Outbox) -> Option<Outcome> {
        let (Reader { client, query, .. }, early) = (&self.reader, self.early.as_ref()?);
        let all_agree = query.is_unanimous() && early.elements.len() == out.answered().count();
        if all_agree && out.answered().count() < client.layout.k() {
            return None;
        }
        let read = query.is_settled_majority(client).then(|| self.decode_early(early)).flatten();
        if read.is_none() {
            self.widen_query(out);
        }
        read
    }

    /// The value, if k elements of the query's tag have come with it.
    fn decode_early(&self, early: &EarlyFetch) -> Option<Outcome> {
        let (Reader { client, query, .. }, mut elements) = (&self.reader, Elements::default());
        let current = early.elements.iter().filter(|(tag, _)| *tag == query.finalized);
        current.for_each(|(_, element)| elements.add(&client.code, element.clone()));
        Some(query.outcome(elements.decode(&client.code)?))
    }

    fn on_query_reply(&mut self, reply: Reply, out: &mut Outbox) -> Option<Outcome> {
        let reply = match (reply, &mut self.early) {
            (Reply::Element { tag, element }, Some(early)) => {
                early.elements.push((tag, element));
                Reply::Tags { finalized: tag, highest: tag }
            }
            // The server could not read its element, and has left out its tags.
            (Reply::Missing | Reply::Collected { .. }, Some(_)) => {
                *self = Self::new(self.reader.client.clone(), self.hints);
                self.reader.start(out);
                return None;
            }
            (reply, _) => reply,
        };
        let has_quorum = self.reader.query.count(&self.reader.client, &reply);
        if self.spared_servers() > 0 {
            return self.on_narrow_reply(out);
        }
        let Reader { client, query, .. } = &self.reader;
        // A read-only client may not finalize, so it waits for the replies that could make that unnecessary.
        if client.read_only && !query.needs_no_finalize(client) && out.answered().count() < client.layout.n()
        {
            return None;
        }
        if has_quorum || client.lacks_quorum_without(self.hints.avoid) && query.is_settled_majority(client) {
            if let Some(empty) = self.reader.initial_value() {
                return Some(empty);
            }
            if let Some(early) =
                self.early.as_ref().filter(|_| self.reader.query.needs_no_finalize(&self.reader.client))
            {
                let read = self.decode_early(early);
                if read.is_some() || early.awaited.without(out.answered()).count() > 0 {
                    return read;
                }
            }
            self.begin_second_phase(out);
        }
        None
    }

    /// Asks for the elements of the largest finalized tag, in the cheapest way that is safe.
    fn begin_second_phase(&mut self, out: &mut Outbox) {
        self.early = None;
        let Reader { client, query, .. } = &self.reader;
        if !query.needs_no_finalize(client) {
            self.fetch = None;
            self.reader.finalize(out);
        } else if let Some(part) = Part::ask(client, query.finalized, self.hints, out) {
            self.replace_finalize(Fetch::Part(part));
        } else {
            let fewest = client.fewest(self.hints.avoid).filter(|_| client.shortcuts.fetch_least);
            self.fetch_whole(fewest.unwrap_or(client.servers()), out);
        }
    }

    fn fetch_whole(&mut self, asked: SlotSet, out: &mut Outbox) {
        self.early = None;
        out.broadcast(asked, &Request::Fetch { tag: self.reader.query.finalized, part: None });
        self.replace_finalize(Fetch::Whole { asked });
    }

    fn replace_finalize(&mut self, fetch: Fetch) {
        (self.reader.phase, self.fetch) = (ReadPhase::Finalize, Some(fetch));
    }

    /// Extends a fetch to whole elements from all servers.
    fn widen_fetch(&mut self, out: &mut Outbox) {
        let (all, tag) = (self.reader.client.servers(), self.reader.query.finalized);
        match &mut self.fetch {
            Some(Fetch::Whole { asked }) => {
                out.send(all.without(*asked), |_| Request::Fetch { tag, part: None });
                *asked = all;
            }
            Some(Fetch::Part(_)) => self.fetch_whole(all, out),
            None => {}
        }
    }
}

impl Machine for FastReader {
    fn start(&mut self, out: &mut Outbox) {
        match self.hints.known {
            Some(tag) => {
                self.reader.query.raise(tag);
                self.begin_second_phase(out);
            }
            None => self.begin_query(out),
        }
    }

    fn on_reply(&mut self, from: Slot, reply: Reply, out: &mut Outbox) -> Option<Outcome> {
        match (self.reader.phase, &mut self.fetch) {
            (ReadPhase::Query, _) => self.on_query_reply(reply, out),
            (ReadPhase::Finalize, None) => self.reader.on_reply(from, reply, out),
            // A fetch needs k elements, but no quorum.
            (ReadPhase::Finalize, Some(Fetch::Whole { .. })) => {
                if reply.element().is_none() {
                    self.widen_fetch(out);
                }
                self.reader.collect(reply);
                self.reader.decode(out)
            }
            (ReadPhase::Finalize, Some(Fetch::Part(part))) => match reply {
                Reply::Element { element, .. } if part.fits(&self.reader.client, from, &element) => {
                    let (offset, data) = part.add(&self.reader.client, element)?;
                    let Query { finalized: tag, highest, .. } = self.reader.query;
                    Some(Outcome::Read { tag, data, offset, whole: false, highest })
                }
                _ => {
                    self.widen_fetch(out);
                    None
                }
            },
        }
    }

    fn on_late(&mut self, out: &mut Outbox) {
        let Reader { client, query, phase, .. } = &self.reader;
        // A client that may finalize does so for the servers that are behind.
        let needs_no_quorum =
            query.includes_settled_majority(client) && (client.read_only || query.is_unanimous());
        match phase {
            // If too many are late for the others to make up for them, the link is slow, and more elements would only add to that.
            ReadPhase::Query if self.spared_servers() > 0 => {
                if out.answered().count() + self.spared_servers() >= client.layout.k() {
                    self.widen_query(out);
                }
            }
            ReadPhase::Query if query.finalized != Tag::INITIAL && needs_no_quorum => {
                self.fetch_whole(client.servers(), out);
            }
            // It stops waiting for the servers beyond its quorum, and asks none of them alone.
            ReadPhase::Query if out.answered().count() >= client.quorum => {
                self.hints.avoid = client.servers().without(out.answered());
                self.begin_second_phase(out);
            }
            ReadPhase::Query => {}
            ReadPhase::Finalize => self.widen_fetch(out),
        }
    }
}

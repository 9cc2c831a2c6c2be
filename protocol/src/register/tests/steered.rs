//! One register whose messages a test delivers or withholds by hand.

use std::sync::Arc;

use bytes::Bytes;

use crate::register::*;
use crate::{ClientId, Epoch, Layout};

pub(super) struct Steered {
    pub(super) servers: Vec<Register<Element>>,
    /// Each request that was delivered, with its slot.
    pub(super) delivered: Vec<(usize, Request)>,
    pub(super) epoch: Epoch,
    layout: Layout,
    shortcuts: Shortcuts,
    last_client: ClientId,
}

impl Steered {
    pub(super) fn new(layout: Layout, shortcuts: Shortcuts) -> Self {
        let servers = vec![Register::default(); layout.n()];
        Self { servers, delivered: Vec::new(), epoch: Epoch(0), layout, shortcuts, last_client: ClientId(0) }
    }

    /// A new one each time.
    pub(super) fn client(&mut self) -> Arc<Client> {
        self.last_client = self.last_client.next();
        let client = Client::new(self.last_client, self.layout, self.shortcuts);
        client.enter_epoch(self.epoch);
        client
    }

    pub(super) fn serve(&mut self, slot: usize, request: Request) -> Served<Element> {
        self.delivered.push((slot, request.clone()));
        serve(&self.layout, &mut self.servers[slot], request).unwrap()
    }

    /// Delivers the requests that `arrives` lets through, until the operation ends or is stuck.
    pub(super) fn drive(
        &mut self,
        operation: &mut Operation,
        arrives: impl Fn(usize, &Request) -> bool,
    ) -> Option<Outcome> {
        let mut outcome = None;
        for _ in 0..20 {
            let outgoing = operation.outgoing();
            if outgoing.is_empty() {
                outcome = outcome.or(operation.on_late());
            }
            for Outgoing { to, round, request } in
                outgoing.into_iter().filter(|out| arrives(out.to.index(), &out.request))
            {
                let part = if let Request::Fetch { part, .. } = request { part } else { None };
                let cut =
                    |whole: &Bytes| whole.slice(part.map_or(0..whole.len(), |part| part.within(whole.len())));
                let reply = self
                    .serve(to.index(), request)
                    .reply
                    .map(|element| Some(element.with_data(cut(element.data.bytes()).into())));
                outcome = outcome.or(operation.on_reply(to, round, reply));
            }
        }
        outcome
    }

    pub(super) fn write(
        &mut self,
        value: impl Into<Bytes>,
        arrives: impl Fn(usize, &Request) -> bool,
    ) -> Option<Tag> {
        let mut write = self.client().write(value.into(), None);
        self.drive(&mut write, &arrives).map(|outcome| match outcome {
            Outcome::Written(tag) => tag,
            Outcome::PreWritten(tag) => {
                let finalize = Request::Finalize { tag };
                (0..self.layout.n())
                    .filter(|&slot| arrives(slot, &finalize))
                    .for_each(|slot| _ = self.serve(slot, finalize.clone()));
                tag
            }
            _ => panic!("{outcome:?}"),
        })
    }

    pub(super) fn read(
        &mut self,
        hints: ReadHints,
        arrives: impl Fn(usize, &Request) -> bool,
    ) -> Option<Outcome> {
        self.delivered.clear();
        let mut read = self.client().read(hints);
        self.drive(&mut read, arrives)
    }
}

#[track_caller]
pub(super) fn value_of(outcome: Option<Outcome>) -> Bytes {
    if let Some(Outcome::Read { data, .. }) = outcome { data } else { panic!("{outcome:?}") }
}

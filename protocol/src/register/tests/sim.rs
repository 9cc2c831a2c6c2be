//! Clients and servers of one register, joined by a network that a seed makes hostile.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use porcupine_rs::{Model, check_operations};
use rand::{Rng, SeedableRng, rngs::SmallRng, seq::IndexedRandom};

use crate::register::*;
use crate::{Algorithm, BlockId, ClientId, Epoch, Layout, ObjectId};

const BLOCK: BlockId = BlockId { object: ObjectId { creator: ClientId(1), counter: 1 }, index: 0 };
const OPERATIONS_PER_CLIENT: usize = 8;
const RETRY_TICKS: u64 = 400;
const LAST_TICK: u64 = 400_000;

/// A deliberate flaw, for showing that the checker can fail.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Flaw {
    QuorumOneTooSmall,
    ReaderNeverFinalizes,
    QueryShowsPreWrites,
    QueryHidesPreWrites,
    OverwriteHidesTheLastWrite,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Setup {
    pub(super) seed: u64,
    pub(super) layout: Layout,
    pub(super) shortcuts: Shortcuts,
    pub(super) clients: usize,
    /// The chances that a message is lost or repeated, and that a client crashes at a step.
    pub(super) loss: f64,
    pub(super) duplication: f64,
    pub(super) client_crashes: f64,
    /// The paper's channels, which deliver what was sent even if the sender then crashes.
    pub(super) reliable: bool,
    pub(super) trimming: bool,
    pub(super) flaw: Option<Flaw>,
}

impl Setup {
    /// One client at a time writes, as under a lease, and half its finalizes that can wait are lost.
    pub(super) fn rolling(algorithm: Algorithm, seed: u64) -> Self {
        let setup = Self::random(algorithm, seed);
        Self {
            shortcuts: Shortcuts { roll_forward: true, skip_query: seed % 4 < 2, ..setup.shortcuts },
            ..setup
        }
    }

    pub(super) fn random(algorithm: Algorithm, seed: u64) -> Self {
        let mut random = SmallRng::seed_from_u64(seed ^ 0x5e7);
        let n = random.random_range(1..=10);
        let f =
            random.random_range(0..=((n - 1) / 2).min(3)).max(u16::from(n >= 3 && !seed.is_multiple_of(8)));
        let k = matches!(algorithm, Algorithm::Cas | Algorithm::Casgc)
            .then(|| random.random_range(1..=n - 2 * f));
        let delta = (algorithm == Algorithm::Casgc).then(|| random.random_range(0..4));
        let reliable = algorithm == Algorithm::Ccoas || random.random_bool(0.3);
        Self {
            seed,
            layout: super::layout(algorithm, n, f, k, delta),
            shortcuts: Shortcuts {
                skip_query: false,
                skip_finalize: random.random(),
                fetch_least: random.random(),
                fill_at_once: false,
                roll_forward: false,
            },
            clients: random.random_range(2..=5),
            loss: if reliable { 0.0 } else { random.random_range(0.0..0.3) },
            duplication: random.random_range(0.0..0.2),
            client_crashes: *[0.0, 0.005, 0.03].choose(&mut random).unwrap(),
            reliable,
            trimming: random.random::<bool>() && algorithm == Algorithm::Casgc,
            flaw: None,
        }
    }
}

#[derive(Debug, Clone)]
enum Event {
    Invoke { client: usize },
    Retry { call: usize },
    Request { call: Option<usize>, outgoing: Outgoing },
    Reply { call: usize, from: Slot, round: Round, reply: Reply },
    ServerCrash(Slot),
}

/// One read or write.
#[derive(Debug)]
pub(super) struct Call {
    client: usize,
    pub(super) written: Option<Bytes>,
    pub(super) tag: Option<Tag>,
    pub(super) invoked: u64,
    /// When it returned, or its client crashed.
    pub(super) ended: Option<u64>,
    pub(super) outcome: Option<Outcome>,
    pub(super) restarts: u32,
}

pub(super) struct Server {
    pub(super) register: Register<Element>,
    pub(super) up: bool,
    /// Whether it crashes at some point.
    pub(super) doomed: bool,
    waiting: WaitingReaders<(Option<usize>, Outgoing)>,
    /// The tags that it has been told are finalized, each with the first step at which it was.
    pub(super) told: BTreeMap<Tag, u64>,
}

#[derive(Debug, Default, Clone, Copy)]
pub(super) struct Faults {
    pub(super) lost: u32,
    pub(super) repeated: u32,
    pub(super) server_crashes: u32,
    pub(super) client_crashes: u32,
}

pub(super) struct World {
    pub(super) setup: Setup,
    pub(super) servers: Vec<Server>,
    pub(super) calls: Vec<Call>,
    pub(super) faults: Faults,
    random: SmallRng,
    clients: Vec<Arc<Client>>,
    /// The only client that writes, if there is one, with its last tag.
    writer: Option<(usize, Option<Tag>)>,
    running: BTreeMap<usize, (Operation, Vec<Outgoing>)>,
    /// By tick, then by order of sending.
    events: BTreeMap<(u64, u64), Event>,
    tick: u64,
    step: u64,
    sent: u64,
    /// The servers that hold each tag, finalized and with its element.
    holders: BTreeMap<Tag, BTreeSet<Slot>>,
}

impl World {
    /// Runs until nothing is left to happen, and calls `check` after every step.
    pub(super) fn run(setup: Setup, mut check: impl FnMut(&Self)) -> Self {
        let server = |_| Server {
            register: Register::default(),
            up: true,
            doomed: false,
            waiting: Default::default(),
            told: BTreeMap::new(),
        };
        let mut world = Self {
            setup,
            servers: (0..setup.layout.n()).map(server).collect(),
            calls: Vec::new(),
            faults: Faults::default(),
            random: SmallRng::seed_from_u64(setup.seed),
            clients: Vec::new(),
            writer: setup.shortcuts.roll_forward.then_some((0, None)),
            running: BTreeMap::new(),
            events: BTreeMap::new(),
            tick: 0,
            step: 0,
            sent: 0,
            holders: BTreeMap::new(),
        };
        (0..setup.clients).for_each(|_| world.add_client());
        for _ in 0..setup.layout.f() {
            let (slot, when) =
                (world.random.random_range(0..setup.layout.n()), world.random.random_range(0..1500));
            world.servers[slot].doomed = true;
            world.schedule(when, Event::ServerCrash(Slot(slot as u8)));
        }
        while let Some(((tick, _), event)) =
            world.events.pop_first().filter(|((tick, _), _)| *tick < LAST_TICK)
        {
            (world.tick, world.step) = (tick, world.step + 1);
            world.handle(event);
            check(&world);
        }
        world
    }

    fn add_client(&mut self) {
        let mut client =
            Client::new(ClientId(self.clients.len() as u32 + 1), self.setup.layout, self.setup.shortcuts);
        if self.setup.flaw == Some(Flaw::QuorumOneTooSmall) {
            Arc::get_mut(&mut client).unwrap().quorum -= 1;
        }
        self.clients.push(client);
        self.schedule(0, Event::Invoke { client: self.clients.len() - 1 });
    }

    fn schedule(&mut self, delay: u64, event: Event) {
        self.sent += 1;
        self.events.insert((self.tick + delay, self.sent), event);
    }

    /// Most messages are quick, and some take far longer than a whole operation.
    fn transmit(&mut self, message: Event) {
        let (lost, repeated) =
            (self.random.random_bool(self.setup.loss), self.random.random_bool(self.setup.duplication));
        self.faults.lost += u32::from(lost);
        self.faults.repeated += u32::from(repeated);
        for _ in 0..usize::from(!lost) + usize::from(repeated) {
            let longest = *[3, 3, 3, 30, 30, 300].choose(&mut self.random).unwrap();
            // In half the worlds gossip is too slow to cover for a client's mistakes.
            let is_slow = self.setup.seed % 2 == 1 && matches!(message, Event::Request { call: None, .. });
            let delay = self.random.random_range(1..=if is_slow { 3000 } else { longest });
            self.schedule(delay, message.clone());
        }
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::Invoke { client } => self.invoke(client),
            Event::ServerCrash(slot) => {
                self.faults.server_crashes += u32::from(std::mem::take(&mut self.servers[slot.index()].up))
            }
            Event::Request { call, outgoing } if self.servers[outgoing.to.index()].up => {
                self.serve(call, outgoing)
            }
            Event::Request { .. } => {}
            Event::Retry { call } => {
                if let Some((operation, sent)) = self.running.get_mut(&call) {
                    operation.on_late();
                    sent.retain(|outgoing| {
                        !self.setup.reliable && operation.awaits(outgoing.to, outgoing.round)
                    });
                    sent.clone()
                        .into_iter()
                        .for_each(|outgoing| self.transmit(Event::Request { call: Some(call), outgoing }));
                    self.schedule(RETRY_TICKS, Event::Retry { call });
                    self.advance(call);
                }
            }
            Event::Reply { call, from, round, reply } => {
                if let Some((operation, _)) = self.running.get_mut(&call) {
                    self.calls[call].outcome = operation.on_reply(from, round, reply);
                    self.calls[call].restarts = operation.restarts();
                    self.advance(call);
                }
            }
        }
    }

    fn invoke(&mut self, client: usize) {
        if self.calls.len() >= self.setup.clients * OPERATIONS_PER_CLIENT {
            return;
        }
        let (call, padding) = (self.calls.len(), self.random.random_range(0..20));
        let chance = self.writer.map_or(0.45, |(writer, _)| if writer == client { 0.9 } else { 0.0 });
        let written = self
            .random
            .random_bool(chance)
            .then(|| Bytes::from(format!("value {call}{}", ".".repeat(padding))));
        let operation = match &written {
            Some(value) => {
                self.clients[client].write(value.clone(), self.writer.and_then(|(_, known)| known))
            }
            None => self.clients[client]
                .read(ReadHints { may_fetch_early: client.is_multiple_of(2), ..ReadHints::default() }),
        };
        self.calls.push(Call {
            client,
            written,
            tag: None,
            invoked: self.step,
            ended: None,
            outcome: None,
            restarts: 0,
        });
        self.running.insert(call, (operation, Vec::new()));
        self.schedule(RETRY_TICKS, Event::Retry { call });
        self.advance(call);
    }

    /// Sends what the operation wants sent. A client that crashes sends only some of that.
    fn advance(&mut self, call: usize) {
        let (operation, sent) = self.running.get_mut(&call).unwrap();
        let mut outgoing = operation.outgoing();
        sent.extend(outgoing.clone());
        let crashes = !outgoing.is_empty() && self.random.random_bool(self.setup.client_crashes * 5.0);
        if crashes {
            outgoing.retain(|_| self.random.random());
        }
        for mut outgoing in outgoing {
            match outgoing.request {
                Request::PreWrite { tag, .. } => self.calls[call].tag = Some(tag),
                Request::Overwrite { ref mut after, .. }
                    if self.setup.flaw == Some(Flaw::OverwriteHidesTheLastWrite) =>
                {
                    *after = Tag::INITIAL;
                }
                Request::FinalizeRead { tag } if self.setup.flaw == Some(Flaw::ReaderNeverFinalizes) => {
                    outgoing.request = Request::Fetch { tag, part: None };
                }
                _ => {}
            }
            self.transmit(Event::Request { call: Some(call), outgoing });
        }
        if crashes || self.calls[call].outcome.is_some() {
            self.running.remove(&call);
            self.calls[call].ended = Some(self.step);
            if crashes {
                self.faults.client_crashes += 1;
                self.add_client();
                if self.writer.is_some_and(|(writer, _)| writer == self.calls[call].client) {
                    let heir = self.clients.len() - 1;
                    self.clients[heir].enter_epoch(Epoch(heir as u64));
                    self.writer = Some((heir, None));
                }
            } else {
                self.conclude_write(call);
                let pause = self.random.random_range(1..20);
                self.schedule(pause, Event::Invoke { client: self.calls[call].client });
            }
        }
    }

    fn conclude_write(&mut self, call: usize) {
        let outcome = self.calls[call].outcome.clone();
        if let (Some(Outcome::Written(tag) | Outcome::PreWritten(tag)), Some((_, known))) =
            (&outcome, &mut self.writer)
        {
            *known = Some(*tag);
        }
        if let Some(Outcome::PreWritten(tag)) = outcome
            && self.random.random()
        {
            for to in SlotSet::first(self.servers.len()).iter() {
                let outgoing = Outgoing { to, round: Round(0), request: Request::Finalize { tag } };
                self.transmit(Event::Request { call: None, outgoing });
            }
        }
    }

    fn serve(&mut self, call: Option<usize>, outgoing: Outgoing) {
        let (me, server) = (outgoing.to, &mut self.servers[outgoing.to.index()]);
        let Served { mut reply, gossip, .. } =
            serve(&self.setup.layout, &mut server.register, outgoing.request.clone()).unwrap();
        if let Request::Finalize { tag } | Request::FinalizeRead { tag } | Request::Gossip { tag, .. } =
            outgoing.request
        {
            server.told.entry(tag).or_insert(self.step);
        }
        if let (Reply::Tags { finalized, highest }, Request::Query) = (&mut reply, &outgoing.request) {
            match self.setup.flaw {
                Some(Flaw::QueryShowsPreWrites) => *finalized = *highest,
                Some(Flaw::QueryHidesPreWrites) => *highest = *finalized,
                _ => {}
            }
        }
        let held = gossip.is_some_and(|tag| server.register.element(tag).is_some());
        match (&reply, &outgoing.request) {
            (Reply::Waiting, &(Request::FinalizeRead { tag } | Request::Fetch { tag, .. })) => {
                assert!(server.waiting.register(BLOCK, tag, (call, outgoing)));
                return;
            }
            (_, &Request::PreWrite { tag, .. }) => {
                server
                    .waiting
                    .take(BLOCK, tag, |_| true)
                    .into_iter()
                    .for_each(|(reader, request)| self.serve(reader, request));
            }
            _ => {}
        }
        if let Some(call) = call {
            self.transmit(Event::Reply { call, from: me, round: outgoing.round, reply });
        }
        let Some(tag) = gossip else { return };
        let holders = self.holders.entry(tag).or_default();
        // Trimming at the first moment at which it is allowed is the hardest case for readers.
        let trim =
            held && holders.insert(me) && holders.len() == self.setup.layout.quorum() && self.setup.trimming;
        for to in SlotSet::first(self.servers.len()).iter() {
            let requests =
                [(to != me).then_some(Request::Gossip { tag, held }), trim.then_some(Request::Trim { tag })];
            for request in requests.into_iter().flatten() {
                self.transmit(Event::Request {
                    call: None,
                    outgoing: Outgoing { to, round: Round(0), request },
                });
            }
        }
    }

    /// Whether every operation of a client that did not crash has returned.
    pub(super) fn all_returned(&self) -> bool {
        self.calls.iter().all(|call| call.ended.is_some() && call.outcome != Some(Outcome::Lost))
    }

    pub(super) fn is_linearizable(&self) -> bool {
        let operation = |call: &Call| {
            let op = match (&call.written, &call.outcome) {
                (Some(value), _) => Access::Write(value.clone()),
                (None, Some(Outcome::Read { data, .. })) => Access::Read(data.clone()),
                (None, _) => return None,
            };
            // A write that never returned may take effect at any later time.
            let return_time = call.outcome.as_ref().and(call.ended).map_or(i64::MAX, |step| step as i64);
            Some(porcupine_rs::Operation::<Cell> {
                client_id: None,
                call_time: call.invoked as i64,
                return_time,
                op,
                metadata: None,
            })
        };
        check_operations(&self.calls.iter().filter_map(operation).collect::<Vec<_>>())
    }
}

#[derive(Debug, Clone)]
enum Access {
    Write(Bytes),
    Read(Bytes),
}

#[derive(Debug, Clone)]
struct Cell;

impl Model for Cell {
    type State = Bytes;
    type Op = Access;
    type Metadata = ();

    fn init() -> Bytes {
        Bytes::new()
    }

    fn step(state: &Bytes, access: &Access) -> (bool, Bytes) {
        match access {
            Access::Write(value) => (true, value.clone()),
            Access::Read(value) => (value == state, state.clone()),
        }
    }
}

/// The seeds to run: `CASFS_SEED` alone if it is set, else the first `CASFS_SEEDS`, or `default` many.
pub(super) fn seeds(default: u64) -> std::ops::Range<u64> {
    let number = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().unwrap());
    number("CASFS_SEED").map_or(0..number("CASFS_SEEDS").unwrap_or(default), |seed| seed..seed + 1)
}

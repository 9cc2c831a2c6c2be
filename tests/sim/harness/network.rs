//! Streams between simulated hosts.
//!
//! As under QUIC, a stream delivers in order or breaks. So loss shows as delay and as broken streams,
//! and duplication as requests that are repeated because their answer was lost.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use casfs_codec::{FormatError, frame};
use casfs_net::{Channel, FrameSink, FrameSource, Incoming, NetError, Receiver, Sender, Stream, Transport};
use casfs_protocol::NodeId;
use casfs_protocol::keyring::ClientKey;
use casfs_protocol::level::Level;
use casfs_protocol::wire::{Answer, Call, Role};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout};

use crate::harness::world::OBSERVER;

const IDLE_TIMEOUT: Duration = Duration::from_secs(6);
const RETRANSMIT: Duration = Duration::from_millis(200);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Address {
    Node(NodeId),
    Mount(u32),
}

/// One direction of a connection: its link, who dialled, and whether it is for control.
type Wire = ((Address, Address), Address, bool);

/// Rewrites a frame on its way, to model a flaw in the product.
pub(crate) type Tamper = fn(Bytes) -> Bytes;

#[derive(Default)]
pub(crate) struct Switch {
    listeners: BTreeMap<NodeId, mpsc::Sender<(Role, Stream)>>,
    /// The links that deliver nothing, as (from, to).
    pub(crate) blocked: BTreeSet<(Address, Address)>,
    /// Links that stay blocked when partitions end, so that what a dead mount sent on them never arrives.
    pub(crate) severed: BTreeSet<(Address, Address)>,
    /// Hosts that cannot dial a node, as if its port were closed to them. What that node dials still works.
    pub(crate) deaf: BTreeSet<(Address, NodeId)>,
    /// The mounts that can open no session, not even through a relay. Their data still flows.
    pub(crate) without_sessions: BTreeSet<Address>,
    /// The mounts whose key may only read.
    pub(crate) readers: BTreeSet<Address>,
    /// The hosts that run the old program.
    pub(crate) old: BTreeSet<Address>,
    /// What each node's settings give as `format`.
    pub(crate) formats: BTreeMap<NodeId, Level>,
    /// The hosts whose links carry only so many bytes a second, each way.
    pub(crate) bandwidths: BTreeMap<Address, f64>,
    /// Each is held while a frame is on it.
    wires: BTreeMap<Wire, Arc<tokio::sync::Mutex<()>>>,
    pub(crate) slow_share: f64,
    pub(crate) break_share: f64,
    pub(crate) broken_streams: u32,
    pub(crate) delivered_bytes: usize,
    /// Counts the frames that reach voters on Raft's streams.
    pub(crate) raft_frames: u32,
    /// Rewrites the first frame of each stream, and the first frame of its answer.
    pub(crate) tamper: [Option<Tamper>; 2],
    /// A checksum of all traffic, to show that a replay is exact.
    pub(crate) trace: u32,
}

#[derive(Clone, Default)]
pub(crate) struct Network(pub(crate) Arc<Mutex<Switch>>);

impl Network {
    pub(crate) fn listen(&self, node: NodeId) -> impl Incoming + use<> {
        let (sender, streams) = mpsc::channel(4096);
        self.0.lock().listeners.insert(node, sender);
        Acceptor(streams)
    }

    pub(crate) fn transport(&self, from: Address, nodes: Vec<NodeId>) -> Arc<dyn Transport> {
        Arc::new(Port { network: self.clone(), from, nodes: Mutex::new(nodes.into_iter().collect()) })
    }

    fn pipe(
        &self,
        link: (Address, Address),
        (dialled, channel): ((Address, NodeId), Channel),
        level: Level,
        tamper: Option<Tamper>,
    ) -> (Sender, Receiver) {
        let (sender, frames) = mpsc::channel(1024);
        (
            Sender(Box::new(PipeIn(sender, tamper))),
            Receiver(Box::new(PipeOut {
                network: self.clone(),
                link,
                dialled,
                channel,
                level,
                is_raft: None,
                frames,
            })),
        )
    }
}

struct Acceptor(mpsc::Receiver<(Role, Stream)>);

#[async_trait]
impl Incoming for Acceptor {
    async fn accept(&mut self) -> Option<(Role, Stream)> {
        self.0.recv().await
    }
}

struct Port {
    network: Network,
    from: Address,
    nodes: Mutex<BTreeSet<NodeId>>,
}

fn unreachable() -> NetError {
    NetError::Unreachable("no answer".into())
}

#[async_trait]
impl Transport for Port {
    async fn open(&self, node: NodeId, channel: Channel) -> Result<Stream, NetError> {
        if channel == Channel::Control && self.network.0.lock().without_sessions.contains(&self.from) {
            return Err(unreachable());
        }
        let (to, [ask, answer]) = (Address::Node(node), self.network.0.lock().tamper);
        let has_old_end = [self.from, to].iter().any(|end| self.network.0.lock().old.contains(end));
        let level = if has_old_end { Level::ONE } else { Level::NEWEST };
        let ((sender, theirs_in), (theirs_out, receiver)) = (
            self.network.pipe((self.from, to), ((self.from, node), channel), level, ask),
            self.network.pipe((to, self.from), ((self.from, node), channel), level, answer),
        );
        let role = match self.from {
            Address::Node(id) => Role::Node(id),
            OBSERVER => Role::Admin,
            mount => Role::Client(ClientKey {
                read_only: self.network.0.lock().readers.contains(&mount),
                ..ClientKey::FIRST
            }),
        };
        let listener =
            self.network.0.lock().listeners.get(&node).filter(|_| self.nodes.lock().contains(&node)).cloned();
        if listener.is_some_and(|listener| {
            listener.try_send((role, Stream { sender: theirs_out, receiver: theirs_in, level })).is_ok()
        }) {
            return Ok(Stream { sender, receiver, level });
        }
        sleep(Duration::from_millis(rand::random_range(10..1000))).await;
        Err(unreachable())
    }

    fn nodes(&self) -> Vec<NodeId> {
        self.nodes.lock().iter().copied().collect()
    }

    fn introduce(&self, node: NodeId, _: &str) {
        self.nodes.lock().insert(node);
    }
}

struct PipeIn(mpsc::Sender<Bytes>, Option<Tamper>);

#[async_trait]
impl FrameSink for PipeIn {
    async fn send(&mut self, pieces: Vec<Bytes>) -> Result<(), NetError> {
        let whole = Bytes::from(pieces.concat());
        assert!(whole.len() <= frame::MAX_FRAME_BYTES);
        self.0.send(self.1.take().unwrap_or(|same| same)(whole)).await.map_err(|_| NetError::Closed)
    }
}

struct PipeOut {
    network: Network,
    link: (Address, Address),
    /// Who dialled whom.
    dialled: (Address, NodeId),
    channel: Channel,
    level: Level,
    /// Whether the stream carries a Raft leader's requests. Its first frame tells.
    is_raft: Option<bool>,
    frames: mpsc::Receiver<Bytes>,
}

impl PipeOut {
    /// Takes the time that a frame needs on a narrow link, after the frames of its connection that came first.
    async fn transmit(&self, frame: &Bytes) {
        let (wire, rate) = {
            let mut switch = self.network.0.lock();
            let rates = [self.link.0, self.link.1].map(|end| switch.bandwidths.get(&end).copied());
            let Some(rate) = rates.into_iter().flatten().reduce(f64::min) else { return };
            let connection = (self.link, self.dialled.0, self.channel == Channel::Control);
            (switch.wires.entry(connection).or_default().clone(), rate)
        };
        let _alone = wire.lock().await;
        sleep(Duration::from_secs_f64(frame.len() as f64 / rate)).await;
    }

    /// Checks that the frame is not too new for the program or the folder that it reaches.
    fn check_level(&mut self, switch: &Switch, frame: &Bytes) -> Result<(), NetError> {
        let is_raft = *self.is_raft.get_or_insert_with(|| frame::decode(frame.clone()) == Ok(Call::Raft));
        let needs = Level(frame[0]);
        if let (true, Address::Node(node)) = (is_raft, self.link.1) {
            assert!(needs <= switch.formats[&node], "{node} gets an entry that its folder may not hold");
        }
        if needs > self.level {
            assert_eq!(
                frame::decode(frame.clone()),
                Ok(Answer::TooOld(needs)),
                "an old program gets a new message"
            );
            return Err(FormatError::Version { found: needs.0, known: self.level.0 }.into());
        }
        Ok(())
    }
}

#[async_trait]
impl FrameSource for PipeOut {
    async fn receive(&mut self) -> Result<Bytes, NetError> {
        let (network, link, dialled) = (self.network.clone(), self.link, self.dialled);
        let is_blocked = || {
            let switch = network.0.lock();
            switch.blocked.contains(&link) || switch.severed.contains(&link) || switch.deaf.contains(&dialled)
        };
        let frame = loop {
            match timeout(IDLE_TIMEOUT, self.frames.recv()).await {
                Ok(frame) => break frame,
                Err(_) if is_blocked() => return Err(unreachable()),
                Err(_) => {}
            }
        };
        let since = Instant::now();
        while is_blocked() {
            if since.elapsed() > IDLE_TIMEOUT {
                return Err(unreachable());
            }
            sleep(RETRANSMIT).await;
        }
        if let Some(frame) = &frame {
            self.transmit(frame).await;
        }
        if rand::random_bool(network.0.lock().slow_share) {
            sleep(Duration::from_millis(1 << rand::random_range(3..10))).await;
        }
        let mut switch = network.0.lock();
        if rand::random_bool(switch.break_share) {
            switch.broken_streams += 1;
            self.frames.close();
            return Err(unreachable());
        }
        let frame = frame.ok_or(NetError::Closed)?;
        switch.delivered_bytes += frame.len();
        switch.trace = casfs_codec::checksum::of(&[&switch.trace.to_le_bytes(), &frame]);
        self.check_level(&switch, &frame)?;
        switch.raft_frames += u32::from(self.is_raft == Some(true));
        Ok(frame)
    }
}

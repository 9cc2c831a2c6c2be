//! The network as the rest of casfs sees it: ordered two-way streams of messages between known peers.

use std::collections::BTreeMap;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use casfs_codec::{FormatError, Message, frame};
use casfs_protocol::level::{Level, Program};
use casfs_protocol::wire::{Answer, Call, Role};
use casfs_protocol::{ClusterMap, NodeId, Readdressed};
use tokio::sync::mpsc;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum NetError {
    #[error("{0}")]
    Unreachable(String),
    #[error("the keys do not match: one side's key belongs to another cluster, or to another node")]
    WrongKey,
    #[error("this key is not allowed to do that")]
    Denied,
    #[error("this key has been revoked; get another from `casfs key issue`")]
    Revoked,
    #[error("it runs a version of casfs that is too old for this; upgrade casfs there")]
    PeerTooOld,
    #[error("the stream ended early")]
    Closed,
    #[error("the peer's message does not fit the conversation")]
    Unexpected,
    #[error("bad frame: {0}")]
    Frame(#[from] FormatError),
}

impl NetError {
    /// Whether trying again cannot help until somebody changes the set-up.
    pub fn is_permanent(&self) -> bool {
        matches!(
            self,
            Self::WrongKey
                | Self::Denied
                | Self::Revoked
                | Self::PeerTooOld
                | Self::Frame(FormatError::Version { .. })
        )
    }
}

/// Gives up on `work` after `limit`.
pub async fn within<T>(
    limit: Duration,
    work: impl Future<Output = Result<T, NetError>>,
) -> Result<T, NetError> {
    tokio::time::timeout(limit, work).await.unwrap_or_else(|_| Err(NetError::Unreachable("no answer".into())))
}

/// In brackets, to follow a sentence. Empty if there is none.
pub fn first_failure(failures: &BTreeMap<NodeId, NetError>) -> String {
    failures.first_key_value().map(|(node, cause)| format!(" ({node}: {cause})")).unwrap_or_default()
}

/// Dropping it ends the stream, after what was sent.
#[async_trait]
pub trait FrameSink: Send {
    async fn send(&mut self, pieces: Vec<Bytes>) -> Result<(), NetError>;
}

#[async_trait]
pub trait FrameSource: Send {
    /// One whole frame.
    async fn receive(&mut self) -> Result<Bytes, NetError>;
}

/// A send that was cancelled half-way leaves the stream unusable.
pub struct Sender(pub Box<dyn FrameSink>);

/// A receive that was cancelled half-way leaves the stream unusable.
pub struct Receiver(pub Box<dyn FrameSource>);

impl Sender {
    pub async fn send(&mut self, message: impl Message) -> Result<(), NetError> {
        // Trying again cannot make it fit, so this must not pass for a lost connection.
        let name = std::any::type_name_of_val(&message);
        let pieces = frame::encode(message)
            .inspect_err(|error| tracing::error!(kind = name, %error, "cannot send a message"));
        self.0.send(pieces?).await
    }

    /// Sends what is put into `outbox`, until that is closed.
    pub async fn forward(mut self, mut outbox: mpsc::Receiver<impl Message>) -> Result<(), NetError> {
        while let Some(message) = outbox.recv().await {
            self.send(message).await?;
        }
        Ok(())
    }
}

impl Receiver {
    pub async fn receive<M: Message>(&mut self) -> Result<M, NetError> {
        Ok(frame::decode(self.0.receive().await?)?)
    }
}

pub struct Stream {
    pub sender: Sender,
    pub receiver: Receiver,
    /// The highest level that both ends know. No message of a later one may be sent.
    pub level: Level,
}

/// Each has a connection of its own, so that file data never holds up what keeps leases and leaders in place.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Channel {
    /// Sessions, Raft and the leader's heartbeats.
    Control,
    /// Everything else.
    Data,
}

impl Channel {
    fn of(call: &Call) -> Self {
        match call {
            Call::Session | Call::SessionOf(_) | Call::RelaySession { .. } | Call::RelayedSession { .. } => {
                Self::Control
            }
            Call::Raft | Call::Heartbeat(_) | Call::FencedMap | Call::CallBack => Self::Control,
            Call::Witness(_) | Call::Rejoin(_) => Self::Control,
            _ => Self::Data,
        }
    }
}

/// Opens streams to nodes, connecting and reconnecting as needed.
#[async_trait]
pub trait Transport: Send + Sync + 'static {
    async fn open(&self, node: NodeId, channel: Channel) -> Result<Stream, NetError>;

    /// The nodes whose addresses are known.
    fn nodes(&self) -> Vec<NodeId>;

    /// Adds a node's address, unless one is known.
    fn introduce(&self, node: NodeId, address: &str);

    /// Uses `address` for new connections, in the place of any former one. Only a transport that has addresses has to.
    /// Returns whether that is news.
    fn readdress(&self, _node: NodeId, _address: &str, _change: &Readdressed) -> bool {
        false
    }

    /// Waits until each node's host name has been looked up once, which may take longer than a call waits.
    async fn await_lookups(&self) {}
}

impl dyn Transport {
    /// Returns the nodes that have turned out to have other addresses.
    pub fn introduce_members(&self, map: &ClusterMap) -> Vec<NodeId> {
        let mut moved = Vec::new();
        for (&node, member) in &map.members {
            self.introduce(node, &member.address);
            let is_news =
                map.readdressed(node).is_some_and(|change| self.readdress(node, &member.address, change));
            moved.extend(is_news.then_some(node));
        }
        moved
    }

    /// Like [`Self::call`], but gives up after `timeout`.
    pub async fn call_within(&self, timeout: Duration, node: NodeId, call: Call) -> Result<Answer, NetError> {
        within(timeout, self.call(node, call)).await
    }

    /// Opens a stream and sends its first message.
    pub async fn begin(&self, node: NodeId, call: Call) -> Result<Stream, NetError> {
        self.begin_on(Channel::of(&call), node, call).await
    }

    /// Like [`Self::begin`], for a stream that carries other traffic than its first message suggests.
    pub async fn begin_on(&self, channel: Channel, node: NodeId, call: Call) -> Result<Stream, NetError> {
        let mut stream = self.open(node, channel).await?;
        if Level(call.version()) > stream.level {
            return Err(NetError::PeerTooOld);
        }
        stream.sender.send(call).await?;
        Ok(stream)
    }

    /// Opens a session's stream, and tells the node this program's version if it is new enough to hear that.
    pub async fn begin_session(&self, node: NodeId) -> Result<Stream, NetError> {
        let mut stream = self.open(node, Channel::Control).await?;
        let call = if stream.level >= Level::TWO { Call::SessionOf(Program::this()) } else { Call::Session };
        stream.sender.send(call).await?;
        Ok(stream)
    }

    /// One message and its answer.
    pub async fn call(&self, node: NodeId, call: Call) -> Result<Answer, NetError> {
        self.call_on(Channel::of(&call), node, call).await
    }

    /// Like [`Self::call`], on a channel of the caller's choice.
    pub async fn call_on(&self, channel: Channel, node: NodeId, call: Call) -> Result<Answer, NetError> {
        let Stream { sender, mut receiver, .. } = self.begin_on(channel, node, call).await?;
        drop(sender);
        match receiver.receive().await? {
            Answer::Denied => Err(NetError::Denied),
            Answer::Revoked => Err(NetError::Revoked),
            answer => Ok(answer),
        }
    }
}

/// The streams that peers open to a node.
#[async_trait]
pub trait Incoming: Send + 'static {
    /// The next stream, with the role that its peer has proved.
    async fn accept(&mut self) -> Option<(Role, Stream)>;
}

//! The real transport: a QUIC connection to each node for each channel in use, and one stream for each conversation.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use async_trait::async_trait;
use bytes::{BufMut, Bytes};
use casfs_codec::frame;
use casfs_protocol::level::Level;
use casfs_protocol::wire::Role;
use casfs_protocol::{NodeId, Readdressed, Revision};
use futures::future::{FutureExt, join_all, select_ok};
use quinn::congestion::CubicConfig;
use quinn::{
    AckFrequencyConfig, Connection, ConnectionError, Endpoint, EndpointConfig, TransportConfig, VarInt,
};
use rustls::pki_types::CertificateDer;
use tokio::io::AsyncReadExt;
use tokio::sync::{Mutex, mpsc};

use crate::keys::{name_of, role_of};
use crate::resolver::Resolver;
use crate::runtime::Runtime;
use crate::socket::{MAX_PACKET_BYTES, Socket};
use crate::tls::agreed_level;
use crate::{Channel, FrameSink, FrameSource, Incoming, Keys, NetError, Receiver, Sender, Stream, Transport};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// Only the side that has dialled sends these. Between idle nodes they are most of the packets.
const KEEP_ALIVE: Duration = Duration::from_secs(3);
const IDLE_TIMEOUT_MS: u32 = 6000;
/// A call of so many packets is acknowledged along with its answer, and that with the next call. An acknowledgement
/// of its own would wake the peer. A sender whose window has shrunk to this waits for the delay in each round trip.
const UNACKNOWLEDGED_PACKETS: u32 = 4;
const MAX_ACK_DELAY: Duration = Duration::from_millis(10);
const STREAM_WINDOW_BYTES: u32 = 4 << 20;
const CONNECTION_WINDOW_BYTES: u32 = 16 << 20;
const MAX_STREAMS: u32 = 256;
const MAX_CONNECTIONS: usize = 8192;
/// A stream that has sent a larger frame goes after the others of its connection.
const SMALL_FRAME_BYTES: usize = 64 << 10;

fn transport_config(keep_alive: Option<Duration>) -> Arc<TransportConfig> {
    let mut discovery = quinn::MtuDiscoveryConfig::default();
    discovery.upper_bound(MAX_PACKET_BYTES).black_hole_cooldown(Duration::from_secs(1));
    let (mut acks, mut congestion) = (AckFrequencyConfig::default(), CubicConfig::default());
    acks.ack_eliciting_threshold(UNACKNOWLEDGED_PACKETS.into()).max_ack_delay(Some(MAX_ACK_DELAY));
    congestion.initial_window(u64::from(UNACKNOWLEDGED_PACKETS + 1) * u64::from(MAX_PACKET_BYTES));
    let mut config = TransportConfig::default();
    config
        .ack_frequency_config(Some(acks))
        .congestion_controller_factory(Arc::new(congestion))
        .max_concurrent_bidi_streams(MAX_STREAMS.into())
        .max_concurrent_uni_streams(0_u32.into())
        .datagram_receive_buffer_size(None)
        .stream_receive_window(STREAM_WINDOW_BYTES.into())
        .receive_window(CONNECTION_WINDOW_BYTES.into())
        .send_window(CONNECTION_WINDOW_BYTES.into())
        .send_fairness(false)
        .initial_rtt(Duration::from_millis(10))
        .keep_alive_interval(keep_alive)
        .max_idle_timeout(Some(VarInt::from_u32(IDLE_TIMEOUT_MS).into()))
        .mtu_discovery_config(Some(discovery));
    Arc::new(config)
}

fn endpoint(
    socket: UdpSocket,
    mut config: EndpointConfig,
    server: Option<quinn::ServerConfig>,
) -> io::Result<Endpoint> {
    config.max_udp_payload_size(MAX_PACKET_BYTES).map_err(io::Error::other)?;
    let socket = Arc::new(Socket::new(socket)?);
    Endpoint::new_with_abstract_socket(config, server, socket, Arc::new(Runtime))
}

struct Peer {
    addresses: parking_lot::Mutex<Addresses>,
    /// By [`Channel`].
    links: [Link; 2],
}

#[derive(Default)]
struct Addresses {
    /// The one that was known first, until it turns out to be out of date. It may be another way to the node, as through NAT.
    listed: Option<Arc<Resolver>>,
    /// The one that an administrator has set, with when.
    set: Option<(Arc<Resolver>, Revision)>,
    /// The listed one, once it is out of date. It is tried only after the others have failed: if all nodes have gone
    /// back to their former addresses, nobody could say so until they had found each other there.
    former: Option<Arc<Resolver>>,
}

impl Peer {
    fn resolvers(&self, is_retry: bool) -> Vec<Arc<Resolver>> {
        let Addresses { listed, set, former } = &*self.addresses.lock();
        let last_resort = former.iter().filter(|_| is_retry);
        listed.iter().chain(set.iter().map(|(set, _)| set)).chain(last_resort).cloned().collect()
    }

    async fn resolve(&self, is_retry: bool) -> Result<Vec<SocketAddr>, NetError> {
        let found = join_all(self.resolvers(is_retry).iter().map(Resolver::resolve)).await;
        let addresses: Vec<_> = found.iter().flatten().flatten().copied().collect();
        found.into_iter().find_map(Result::err).filter(|_| addresses.is_empty()).map_or(Ok(addresses), Err)
    }
}

#[derive(Default)]
struct Link {
    /// With the level that its handshake agreed on.
    connection: parking_lot::Mutex<Option<(Connection, Level)>>,
    /// Held while connecting, so that all who wait share one handshake.
    connecting: Mutex<()>,
    /// Whether an attempt to connect has begun since the last that succeeded.
    has_tried: AtomicBool,
}

impl Link {
    fn live(&self) -> Option<(Connection, Level)> {
        self.connection.lock().clone().filter(|(connection, _)| connection.close_reason().is_none())
    }
}

/// The client side of QUIC.
pub struct Dialer {
    config: quinn::ClientConfig,
    /// For IPv4 and for IPv6, each made when it is first needed.
    endpoints: parking_lot::Mutex<[Option<Endpoint>; 2]>,
    peers: parking_lot::RwLock<BTreeMap<NodeId, Arc<Peer>>>,
}

impl Dialer {
    /// `addresses` are `HOST:PORT`. Hosts are resolved at each connection.
    pub fn new(keys: &Keys, addresses: &BTreeMap<NodeId, String>) -> io::Result<Self> {
        let mut config = quinn::ClientConfig::new(Arc::new(keys.client_tls().map_err(io::Error::other)?));
        config.transport_config(transport_config(Some(KEEP_ALIVE)));
        let dialer = Self { config, endpoints: Default::default(), peers: Default::default() };
        addresses.iter().for_each(|(&node, address)| dialer.introduce(node, address));
        Ok(dialer)
    }

    fn endpoint_for(&self, to: SocketAddr) -> io::Result<Endpoint> {
        let slot = &mut self.endpoints.lock()[usize::from(to.is_ipv6())];
        if let Some(endpoint) = slot {
            return Ok(endpoint.clone());
        }
        let any: IpAddr =
            if to.is_ipv6() { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() };
        Ok(slot.insert(endpoint(UdpSocket::bind((any, 0))?, EndpointConfig::default(), None)?).clone())
    }

    /// The UDP payload that the current connections have carried, both ways.
    pub fn wire_bytes(&self) -> u64 {
        let peers = self.peers.read();
        let links = peers.values().flat_map(|peer| &peer.links);
        let stats = links.filter_map(|link| Some(link.connection.lock().as_ref()?.0.stats()));
        stats.map(|stats| stats.udp_tx.bytes + stats.udp_rx.bytes).sum()
    }

    /// Tries all of the host's addresses at once.
    async fn connect(
        &self,
        node: NodeId,
        link: &Link,
        addresses: Vec<SocketAddr>,
    ) -> Result<(Connection, Level), NetError> {
        let _alone = link.connecting.lock().await;
        if let Some(live) = link.live() {
            return Ok(live);
        }
        let name = name_of(Role::Node(node));
        let attempt = |to| self.endpoint_for(to).ok()?.connect_with(self.config.clone(), to, &name).ok();
        let attempts: Vec<_> = addresses.into_iter().filter_map(attempt).collect();
        if attempts.is_empty() {
            return Err(unreachable("no usable address"));
        }
        let connection = select_ok(attempts).await?.0;
        let level = agreed_level(&connection);
        Ok(link.connection.lock().insert((connection, level)).clone())
    }
}

#[async_trait]
impl Transport for Dialer {
    async fn open(&self, node: NodeId, channel: Channel) -> Result<Stream, NetError> {
        let peer =
            self.peers.read().get(&node).cloned().ok_or_else(|| unreachable("no address is known for it"))?;
        let link = &peer.links[channel as usize];
        let (connection, level) = match link.live() {
            Some(live) => live,
            None => {
                let addresses = peer.resolve(link.has_tried.swap(true, Relaxed)).await?;
                let connected = tokio::time::timeout(CONNECT_TIMEOUT, self.connect(node, link, addresses));
                let live = connected.await.map_err(|_| unreachable("no answer"))??;
                link.has_tried.store(false, Relaxed);
                live
            }
        };
        Ok(stream(connection.open_bi().await?, level))
    }

    fn nodes(&self) -> Vec<NodeId> {
        self.peers.read().keys().copied().collect()
    }

    fn introduce(&self, node: NodeId, address: &str) {
        let addresses = || Addresses { listed: Some(Resolver::new(address)), ..Addresses::default() }.into();
        self.peers
            .write()
            .entry(node)
            .or_insert_with(|| Arc::new(Peer { addresses: addresses(), links: Default::default() }));
    }

    fn readdress(&self, node: NodeId, address: &str, Readdressed { since, former }: &Readdressed) -> bool {
        let Some(peer) = self.peers.read().get(&node).cloned() else { return false };
        let known = &mut *peer.addresses.lock();
        let is_news = known.set.as_ref().is_none_or(|(_, set_at)| set_at < since);
        if is_news {
            known.set = Some((Resolver::new(address), *since));
            known.listed.take_if(|listed| listed.address == address);
            known.former =
                known.listed.take_if(|listed| former.contains(&listed.address)).or(known.former.take());
        }
        is_news
    }

    async fn await_lookups(&self) {
        let resolvers: Vec<_> = self.peers.read().values().flat_map(|peer| peer.resolvers(false)).collect();
        join_all(resolvers.iter().filter(|resolver| !resolver.has_tried()).map(Resolver::resolve)).await;
    }
}

/// The server side of QUIC.
pub struct Listener {
    endpoint: Endpoint,
    streams: mpsc::Receiver<(Role, Stream)>,
}

impl Listener {
    pub fn new(keys: &Keys, socket: UdpSocket) -> io::Result<Self> {
        let mut server =
            quinn::ServerConfig::with_crypto(Arc::new(keys.server_tls().map_err(io::Error::other)?));
        server.transport_config(transport_config(None)).max_incoming(MAX_CONNECTIONS);
        let endpoint = endpoint(socket, lasting_config(keys), Some(server))?;
        let (sender, streams) = mpsc::channel(MAX_STREAMS as usize);
        tokio::spawn(accept_connections(endpoint.clone(), sender));
        Ok(Self { endpoint, streams })
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.endpoint.close(0_u32.into(), b"stopping");
    }
}

#[async_trait]
impl Incoming for Listener {
    async fn accept(&mut self) -> Option<(Role, Stream)> {
        self.streams.recv().await
    }
}

/// Settings whose secrets outlast a restart. With them a restarted node can reset its old
/// connections at their first packet, and its peers need not wait for the idle timeout.
fn lasting_config(keys: &Keys) -> EndpointConfig {
    use ring::hmac::{HMAC_SHA256, Key, sign};
    let secret = Key::new(HMAC_SHA256, keys.private_key.as_bytes());
    let mut config = EndpointConfig::new(Arc::new(Key::new(HMAC_SHA256, sign(&secret, b"reset").as_ref())));
    let ids =
        sign(&secret, b"connection ids").as_ref().iter().fold(0, |key, &byte| key << 8 | u64::from(byte));
    config.cid_generator(move || Box::new(quinn_proto::HashedConnectionIdGenerator::from_key(ids)));
    config
}

async fn accept_connections(endpoint: Endpoint, streams: mpsc::Sender<(Role, Stream)>) {
    while let Some(incoming) = endpoint.accept().await {
        if endpoint.open_connections() >= MAX_CONNECTIONS {
            incoming.refuse();
        } else {
            tokio::spawn(accept_streams(incoming, streams.clone()));
        }
    }
}

async fn accept_streams(incoming: quinn::Incoming, streams: mpsc::Sender<(Role, Stream)>) -> Option<()> {
    let connection = incoming.await.inspect_err(|error| tracing::debug!(%error, "handshake failed")).ok()?;
    let chain = connection.peer_identity()?.downcast::<Vec<CertificateDer<'static>>>().ok()?;
    let (role, level) = (role_of(chain.first()?)?, agreed_level(&connection));
    loop {
        streams.send((role, stream(connection.accept_bi().await.ok()?, level))).await.ok()?;
    }
}

fn stream((send, receive): (quinn::SendStream, quinn::RecvStream), level: Level) -> Stream {
    Stream { sender: Sender(Box::new(send)), receiver: Receiver(Box::new(Frames(receive))), level }
}

struct Frames(quinn::RecvStream);

impl Drop for Frames {
    /// Reads the stream's end, if that has come. Else quinn spends a packet on asking the peer to stop.
    fn drop(&mut self) {
        tokio::task::unconstrained(self.0.read(&mut [0])).now_or_never();
    }
}

#[async_trait]
impl FrameSink for quinn::SendStream {
    async fn send(&mut self, mut pieces: Vec<Bytes>) -> Result<(), NetError> {
        if pieces.iter().map(Bytes::len).sum::<usize>() > SMALL_FRAME_BYTES {
            self.set_priority(-1).map_err(|_| NetError::Closed)?;
        }
        self.write_all_chunks(&mut pieces).await.map_err(|error| match error {
            quinn::WriteError::ConnectionLost(lost) => lost.into(),
            _ => NetError::Closed,
        })
    }
}

#[async_trait]
impl FrameSource for Frames {
    async fn receive(&mut self) -> Result<Bytes, NetError> {
        let mut prefix = [0; frame::PREFIX_BYTES];
        self.0.read_exact(&mut prefix).await.map_err(|error| match error {
            quinn::ReadExactError::ReadError(quinn::ReadError::ConnectionLost(lost)) => lost.into(),
            _ => NetError::Closed,
        })?;
        let total = frame::total_bytes(&prefix)?;
        let mut frame = Vec::with_capacity(total);
        frame.extend(prefix);
        while frame.len() < total {
            let missing = total - frame.len();
            if self.0.read_buf(&mut (&mut frame).limit(missing)).await.map_err(unreachable)? == 0 {
                return Err(NetError::Closed);
            }
        }
        Ok(frame.into())
    }
}

fn unreachable(cause: impl ToString) -> NetError {
    NetError::Unreachable(cause.to_string())
}

impl From<ConnectionError> for NetError {
    fn from(error: ConnectionError) -> Self {
        let code = match &error {
            ConnectionError::TransportError(ours) => u64::from(ours.code),
            ConnectionError::ConnectionClosed(theirs) => u64::from(theirs.error_code),
            _ => 0,
        };
        // QUIC carries TLS alerts in this range.
        if (0x100..0x200).contains(&code) { Self::WrongKey } else { unreachable(error) }
    }
}

//! The UDP socket under QUIC. It keeps each batch of packets within what the kernel takes in one call.
//!
//! quinn hands over up to ten packets at a time, whatever their size. The kernel segments at most 64 KiB, and a
//! larger batch would be lost without a word.

use std::io::{self, IoSliceMut};
use std::net::{SocketAddr, UdpSocket};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use quinn::udp::{RecvMeta, Transmit};
use quinn::{AsyncUdpSocket, Runtime, TokioRuntime, UdpPoller};

/// What UDP carries in one datagram, and so in one batch.
const MAX_BATCH_BYTES: usize = 65_507;
/// Each packet costs about as much as several kilobytes of its content, so they grow as far as the path allows. Two of
/// these make a batch.
pub(crate) const MAX_PACKET_BYTES: u16 = 32_000;
const BUFFER_BYTES: usize = 8 << 20;

#[derive(Debug)]
pub(crate) struct Socket(Arc<dyn AsyncUdpSocket>);

impl Socket {
    pub(crate) fn new(socket: UdpSocket) -> io::Result<Self> {
        // The kernel cuts these down to net.core.rmem_max and wmem_max.
        rustix::net::sockopt::set_socket_recv_buffer_size(&socket, BUFFER_BYTES)?;
        rustix::net::sockopt::set_socket_send_buffer_size(&socket, BUFFER_BYTES)?;
        TokioRuntime.wrap_udp_socket(socket).map(Self)
    }
}

impl AsyncUdpSocket for Socket {
    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        self.0.clone().create_io_poller()
    }

    fn try_send(&self, transmit: &Transmit) -> io::Result<()> {
        let Some(packet_bytes) = transmit.segment_size.filter(|_| transmit.contents.len() > MAX_BATCH_BYTES)
        else {
            return self.0.try_send(transmit);
        };
        let batches = transmit.contents.chunks(MAX_BATCH_BYTES - MAX_BATCH_BYTES % packet_bytes);
        for (number, contents) in batches.enumerate() {
            let segment_size = (contents.len() > packet_bytes).then_some(packet_bytes);
            match self.0.try_send(&Transmit { contents, segment_size, ..*transmit }) {
                // quinn would send all again, and might never get further. So the rest counts as lost.
                Err(error) if error.kind() == io::ErrorKind::WouldBlock && number > 0 => break,
                sent => sent?,
            }
        }
        Ok(())
    }

    fn poll_recv(
        &self,
        cx: &mut Context,
        buffers: &mut [IoSliceMut<'_>],
        meta: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        self.0.poll_recv(cx, buffers, meta)
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.0.local_addr()
    }

    fn max_transmit_segments(&self) -> usize {
        self.0.max_transmit_segments()
    }

    /// quinn sizes its buffers for this many of the largest packets, and no batch is larger than a datagram.
    fn max_receive_segments(&self) -> usize {
        self.0.max_receive_segments().min(MAX_BATCH_BYTES.div_ceil(MAX_PACKET_BYTES.into()))
    }

    fn may_fragment(&self) -> bool {
        self.0.may_fragment()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[tokio::test]
    async fn every_packet_of_a_batch_arrives_whatever_their_size() {
        let receiver = UdpSocket::bind("127.0.0.1:0").unwrap();
        receiver.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
        let socket = Arc::new(Socket::new(UdpSocket::bind("127.0.0.1:0").unwrap()).unwrap());
        let mut poller = socket.clone().create_io_poller();
        for packet_bytes in [1200, 8952, 21_835, 21_836, MAX_PACKET_BYTES.into()] {
            let contents: Vec<_> =
                (0..70_000).map(|at| (at % 251) as u8).take(9 * packet_bytes + 1).collect();
            let (destination, segment_size) = (receiver.local_addr().unwrap(), Some(packet_bytes));
            std::future::poll_fn(|cx| poller.as_mut().poll_writable(cx)).await.unwrap();
            socket
                .try_send(&Transmit {
                    destination,
                    ecn: None,
                    contents: &contents,
                    segment_size,
                    src_ip: None,
                })
                .unwrap();
            let mut buffer = vec![0; MAX_BATCH_BYTES];
            for packet in contents.chunks(packet_bytes) {
                let len = receiver.recv(&mut buffer).unwrap();
                assert!(buffer[..len] == *packet, "packets of {packet_bytes} bytes");
            }
        }
    }
}

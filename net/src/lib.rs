//! The links between mounts and nodes, and register operations run over them.
//!
//! Everything above this crate reaches the network through [`Transport`] and [`Incoming`], and the
//! time of day through [`Clock`]. Timers are tokio's.

pub mod admin;
mod clock;
mod keys;
mod peer_queue;
mod quic;
mod registers;
mod resolver;
mod responses;
mod routes;
mod runtime;
mod socket;
mod tls;
mod transport;

pub use clock::{Clock, SystemClock};
pub use keys::{Authority, KeyError, Keys};
pub use quic::{Dialer, Listener};
pub use registers::{Halt, Registers, Task};
pub use responses::Responses;
pub use transport::{
    Channel, FrameSink, FrameSource, Incoming, NetError, Receiver, Sender, Stream, Transport, first_failure,
    within,
};

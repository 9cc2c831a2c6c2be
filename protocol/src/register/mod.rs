//! Atomic registers, after Cadambe, Lynch, Médard and Musial, "A Coded Shared Atomic Memory
//! Algorithm for Message Passing Architectures".
//!
//! A [`Client`] starts [`Operation`]s, which exchange [`Request`]s and [`Reply`]s with the N servers
//! of a register. Each server keeps a [`Register`] and passes requests to [`serve`]. Channels may
//! lose, repeat and reorder messages: whoever runs an operation resends what went unanswered.

mod abd;
mod cas;
mod casgc;
mod ccoas;
mod client;
mod ldr;
mod message;
mod operation;
mod phases;
mod state;
#[cfg(test)]
mod tests;
mod trim;

pub use ccoas::WaitingReaders;
pub use client::{Client, ReadHints, Shortcuts};
pub use message::{Element, Reply, Request, Slot, SlotSet, Span, Tag};
pub use operation::{Operation, Outcome, Outgoing, Round};
pub use state::Register;
pub use trim::Witnesses;

use crate::{Algorithm, Layout};

/// What a server does about one request.
#[derive(Debug)]
pub struct Served<E> {
    /// To be sent once the register, as it now stands, is on disk.
    pub reply: Reply<E>,
    /// Whether the register changed.
    pub changed: bool,
    /// A finalized tag to tell the other servers about, also once it is on disk.
    pub gossip: Option<Tag>,
}

impl<E> Served<E> {
    fn unchanged(reply: Reply<E>) -> Self {
        Self { reply, changed: false, gossip: None }
    }

    fn ack(changed: bool) -> Self {
        Self { reply: Reply::Ack, changed, gossip: None }
    }
}

/// The server of the layout's algorithm. `E` is an element, or the place where one is kept.
pub fn serve<E: Clone>(layout: &Layout, register: &mut Register<E>, request: Request<E>) -> Served<E> {
    if let Request::Delete = request {
        return Served::ack(!std::mem::take(register).is_initial());
    }
    match layout.algorithm() {
        Algorithm::Casgc => casgc::serve(layout.delta(), register, request),
        Algorithm::Cas => cas::serve(register, request),
        Algorithm::Ccoas => ccoas::serve(register, request),
        Algorithm::Abd => abd::serve(register, request),
        Algorithm::Ldr => ldr::serve(layout.f(), register, request),
    }
}

//! Atomic registers, after Cadambe, Lynch, Médard and Musial, "A Coded Shared Atomic Memory
//! Algorithm for Message Passing Architectures".
//!
//! A [`Client`] starts [`Operation`]s, which exchange [`Request`]s and [`Reply`]s with the N servers
//! of a register. Each server keeps a [`Register`] and passes requests to [`serve`]. Channels may
//! lose, repeat and reorder messages: whoever runs an operation resends what went unanswered.
//!
//! The paper's figures are in `cas.rs`, `casgc.rs`, `ccoas.rs`, `abd.rs` and `ldr.rs`. The shortcuts for
//! coded registers are beside them, in `fast_read.rs`, `part.rs`, `probe.rs`, `roll_forward.rs`, `rescue.rs` and `trim.rs`.

mod abd;
mod cas;
mod casgc;
mod ccoas;
mod client;
mod digest;
mod elements;
mod fast_read;
mod ldr;
mod message;
mod operation;
mod part;
mod probe;
mod query;
mod rescue;
mod roll_forward;
mod state;
#[cfg(test)]
mod tests;
mod trim;

pub use ccoas::WaitingReaders;
pub use client::{Client, ReadHints, Shortcuts};
pub use digest::{Digest, VersionDigest};
pub use elements::Elements;
pub use message::{Element, Reply, Request, SlotSet, Span, Tag};
pub use operation::{Operation, Outcome, Outgoing, Round};
pub use state::Register;
pub use trim::TrimTracker;

pub use crate::ids::Slot;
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

/// The request belongs to another algorithm. The server has changed nothing, and must not acknowledge it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("the request is not part of the cluster's algorithm")]
pub struct UnknownRequest;

type ServeResult<E> = Result<Served<E>, UnknownRequest>;

impl<E> Served<E> {
    fn unchanged(reply: Reply<E>) -> Self {
        Self { reply, changed: false, gossip: None }
    }

    fn ack(changed: bool) -> Self {
        Self { reply: Reply::Ack, changed, gossip: None }
    }
}

/// The server of the layout's algorithm. `E` is an element, or the place where one is kept.
///
/// [`Request::is_known_to`] tells beforehand whether this will fail.
pub fn serve<E: Clone>(layout: &Layout, register: &mut Register<E>, request: Request<E>) -> ServeResult<E> {
    match (request, layout.algorithm()) {
        (Request::Delete, _) => Ok(Served::ack(!std::mem::take(register).is_initial())),
        (Request::Abandon { tag }, _) => Ok(Served::ack(register.abandon(tag))),
        (Request::Discard { tag }, _) => Ok(Served::ack(register.discard(tag))),
        (Request::Restore { tag, finalized, holders, element }, _) => {
            Ok(Served::ack(restore(layout, register, tag, finalized.then_some(holders), element)))
        }
        (request, Algorithm::Casgc) => casgc::serve(layout.delta(), register, request),
        (request, Algorithm::Cas) => cas::serve(register, request),
        (request, Algorithm::Ccoas) => ccoas::serve(register, request),
        (request, Algorithm::Abd) => abd::serve(register, request),
        (request, Algorithm::Ldr) => ldr::serve(layout.f(), register, request),
    }
}

/// Has the effect of the writer's messages that other servers got and this one missed. `finalized` is
/// `Some` for a finalized tag, with LDR's set of replicas. Returns whether anything changed.
fn restore<E>(
    layout: &Layout,
    register: &mut Register<E>,
    tag: Tag,
    finalized: Option<SlotSet>,
    element: Option<E>,
) -> bool {
    let (stored, located) = register.location();
    if tag < stored {
        return false;
    }
    let mut changed = register.note(tag) | element.is_some_and(|element| register.store(tag, element));
    if let Some(holders) = finalized {
        changed |= match layout.algorithm() {
            Algorithm::Ldr => {
                register.locate(tag, if tag == stored { holders.union(located) } else { holders })
            }
            Algorithm::Abd => register.finalize(tag) | register.collect_below(tag),
            Algorithm::Casgc => register.finalize(tag) | casgc::collect_garbage(layout.delta(), register),
            Algorithm::Cas | Algorithm::Ccoas => register.finalize(tag),
        };
    }
    changed
}

//! A mount's session with the leader: the messages of both, and the leader's tables of leases, locks and
//! registered clients.

mod grant_parts;
pub mod lease;
pub mod lock;
pub mod lock_queue;
mod messages;
pub mod roster;

pub use self::grant_parts::GrantParts;
pub use self::messages::*;

//! Pins every message of level 1 to the bytes that release 0.1 makes of it.
//!
//! The node's tests do the same for Raft's messages and for what is stored. They share all modules but `wire`.

mod later;
mod pins;
mod trace;
mod values;
mod wire;

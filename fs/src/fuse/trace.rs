//! One line in the debug log for each request of the kernel, with its result and its time.

use std::time::{Duration, Instant};

use bytes::Bytes;
use casfs_protocol::namespace::Attr;

use casfs_protocol::session::lock::Lock;

use super::convert;
use crate::volume::{Pieces, Thread};
use crate::{DirEntry, Error, Found, Handle};

/// A request that is being served.
pub(super) struct Call {
    pub(super) thread: Thread,
    /// The kernel's number for it.
    pub(super) request: u64,
    /// The request in words, and when it came. `None` unless it is to be logged.
    logged: Option<(String, Instant)>,
}

/// `call!(req, "lookup", parent, name)` starts a [`Call`]. The arguments are shown by name, in their `Debug`
/// form, which escapes whatever a file name holds.
macro_rules! call {
    ($req:expr, $operation:expr $(, $argument:ident)*) => {
        $crate::fuse::trace::Call::new($req, || {
            format!(concat!("{}" $(, " ", stringify!($argument), "={:?}")*), $operation $(, $argument)*)
        })
    };
}
pub(super) use call;

impl Call {
    pub(super) fn new(req: &fuser::Request, describe: impl FnOnce() -> String) -> Self {
        let logged = tracing::enabled!(tracing::Level::DEBUG).then(|| (describe(), Instant::now()));
        Self { thread: Thread(req.pid()), request: req.unique().0, logged }
    }

    pub(super) fn log<T: Summary>(self, result: &Result<T, Error>) {
        if let Some((request, began)) = self.logged {
            let result = match result {
                Ok(value) => value.summary(),
                Err(error) => format!("errno {}: {error}", convert::errno(*error).code()),
            };
            tracing::debug!(
                pid = self.thread.0,
                micros = began.elapsed().as_micros() as u64,
                "{request} -> {result}"
            );
        }
    }
}

/// A result in a few words. It never shows the contents of files or attributes.
pub(super) trait Summary: Send + 'static {
    fn summary(&self) -> String;
}

macro_rules! summaries {
    ($($type:ty: $value:pat => $text:expr,)*) => {$(
        impl Summary for $type {
            fn summary(&self) -> String {
                let $value = self;
                $text
            }
        }
    )*};
}

summaries! {
    (): () => "ok".into(),
    u32: len => format!("{len} bytes"),
    u64: offset => format!("offset {offset}"),
    Bytes: data => format!("{} bytes", data.len()),
    Attr: attr => format!("{:?} of size {}, mode {:o}", attr.kind(), attr.size(), attr.mode),
    (Attr, Duration): (attr, ttl) => format!("{}, ttl {ttl:?}", attr.summary()),
    Found: found => format!("inode {}, {}, name ttl {:?}", found.inode.0, found.attr.summary(), found.ttls.name),
    Handle: handle => format!("handle {}", handle.0),
    (Found, Handle): (found, handle) => format!("inode {}, {}", found.inode.0, handle.summary()),
    Vec<DirEntry>: entries => format!("{} entries", entries.len()),
    Vec<(DirEntry, Option<Found>)>: entries => format!("{} entries, {} looked up", entries.len(), entries.iter().flat_map(|entry| &entry.1).count()),
    Pieces: data => format!("{} bytes", data.len()),
    crate::Capacity: capacity => format!("{} bytes free", capacity.available_bytes),
    Option<Lock>: conflict => conflict.map_or("free".into(), |lock| format!("{lock:?}")),
}

//! Prometheus metrics. `endpoint` is the HTTP server, and `mount` and `node` fill a `page` with the metrics
//! of each kind of daemon.

mod endpoint;
pub(crate) mod mount;
pub(crate) mod node;
mod page;

pub(crate) use self::endpoint::Endpoint;

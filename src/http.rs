//! A small HTTP server, for metrics and the dashboard. It answers one request on each connection.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use hyper::body::Incoming;
use hyper::{Request, Response};
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::task::JoinSet;

const MAX_CONNECTIONS: usize = 16;
/// A browser sends along the cookies of every other server on the same host.
const MAX_REQUEST_BYTES: usize = 32 << 10;
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(10);

/// Call this inside a tokio runtime.
pub(crate) fn bind(address: &str) -> io::Result<TcpListener> {
    let listener = std::net::TcpListener::bind(address.trim())?;
    listener.set_nonblocking(true).and_then(|()| TcpListener::from_std(listener))
}

pub(crate) async fn serve(
    listener: TcpListener,
    respond: impl Fn(&Request<Incoming>) -> Response<String> + Send + Sync + 'static,
) {
    let (respond, mut connections) = (Arc::new(respond), JoinSet::new());
    loop {
        while connections.try_join_next().is_some() {}
        if connections.len() >= MAX_CONNECTIONS {
            connections.join_next().await;
        }
        let Ok((stream, _)) = listener.accept().await else {
            // The process has probably run out of file descriptors, so wait before trying again.
            tokio::time::sleep(CONNECTION_TIMEOUT / 10).await;
            continue;
        };
        let respond = respond.clone();
        let service = hyper::service::service_fn(move |request| {
            std::future::ready(Ok::<_, Infallible>(respond(&request)))
        });
        let mut http = hyper::server::conn::http1::Builder::new();
        let connection = http
            .keep_alive(false)
            .max_buf_size(MAX_REQUEST_BYTES)
            .serve_connection(TokioIo::new(stream), service);
        connections.spawn(tokio::time::timeout(CONNECTION_TIMEOUT, connection));
    }
}

//! Serves Prometheus metrics over HTTP. They are collected anew for each request.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::{Response, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use super::page::Page;

const MAX_CONNECTIONS: usize = 16;
const MAX_REQUEST_BYTES: usize = 8192;
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(10);
const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub(crate) struct Endpoint(TcpListener);

impl Endpoint {
    /// Call this inside a tokio runtime.
    pub(crate) fn bind(address: &str) -> anyhow::Result<Self> {
        let bind = || {
            let listener = std::net::TcpListener::bind(address.trim())?;
            listener.set_nonblocking(true).and_then(|()| TcpListener::from_std(listener))
        };
        bind().map(Self).with_context(|| {
            format!("cannot serve metrics on {address:?}; give a free address such as 127.0.0.1:9700")
        })
    }

    /// Serves in the background. `cluster` is a label of every metric.
    pub(crate) fn serve(self, cluster: String, fill: impl Fn(&mut Page) + Send + Sync + 'static) {
        let respond = Arc::new(move |path: &str| {
            let mut response = Response::new(String::new());
            if path == "/metrics" {
                let mut page = Page::new(cluster.clone());
                fill(&mut page);
                page.encode(response.body_mut());
                response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(OPEN_METRICS));
            } else {
                *response.status_mut() = StatusCode::NOT_FOUND;
                response.body_mut().push_str("The metrics are at /metrics.\n");
            }
            response
        });
        tokio::spawn(async move {
            let mut connections = JoinSet::new();
            loop {
                while connections.try_join_next().is_some() {}
                if connections.len() >= MAX_CONNECTIONS {
                    connections.join_next().await;
                }
                let Ok((stream, _)) = self.0.accept().await else {
                    // The process has probably run out of file descriptors, so wait before trying again.
                    tokio::time::sleep(CONNECTION_TIMEOUT / 10).await;
                    continue;
                };
                let respond = respond.clone();
                let service = hyper::service::service_fn(move |request| {
                    std::future::ready(Ok::<_, Infallible>(respond(request.uri().path())))
                });
                let mut http = hyper::server::conn::http1::Builder::new();
                let connection = http
                    .keep_alive(false)
                    .max_buf_size(MAX_REQUEST_BYTES)
                    .serve_connection(TokioIo::new(stream), service);
                connections.spawn(tokio::time::timeout(CONNECTION_TIMEOUT, connection));
            }
        });
    }
}

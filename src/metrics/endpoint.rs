//! Serves Prometheus metrics over HTTP. They are collected anew for each request.

use anyhow::Context;
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::{Response, StatusCode};
use tokio::net::TcpListener;

use super::page::Page;
use crate::http;

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub(crate) struct Endpoint(TcpListener);

impl Endpoint {
    /// Call this inside a tokio runtime.
    pub(crate) fn bind(address: &str) -> anyhow::Result<Self> {
        http::bind(address).map(Self).with_context(|| {
            format!("cannot serve metrics on {address:?}; give a free address such as 127.0.0.1:9700")
        })
    }

    /// Serves in the background. `cluster` is a label of every metric.
    pub(crate) fn serve(self, cluster: String, fill: impl Fn(&mut Page) + Send + Sync + 'static) {
        tokio::spawn(http::serve(self.0, move |request| {
            let mut response = Response::new(String::new());
            if request.uri().path() == "/metrics" {
                let mut page = Page::new(cluster.clone());
                fill(&mut page);
                page.encode(response.body_mut());
                response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(OPEN_METRICS));
            } else {
                *response.status_mut() = StatusCode::NOT_FOUND;
                response.body_mut().push_str("The metrics are at /metrics.\n");
            }
            response
        }));
    }
}

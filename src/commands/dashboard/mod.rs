//! `casfs dashboard`: serves one read-only page, with all that it needs, to its own origin alone.

mod watch;

use std::net::IpAddr;
use std::sync::Arc;

use anyhow::Context;
use hyper::body::Incoming;
use hyper::header::{HOST, HeaderValue};
use hyper::{Method, Request, Response, StatusCode};

use self::watch::Board;
use crate::http;
use crate::nodes::admin::Admin;
use crate::output::{complain, say};
use crate::process::StopSignals;

const TEXT: &str = "text/plain; charset=utf-8";
const POLICY: &str =
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; frame-ancestors 'none'";

pub(crate) async fn run(admin: Admin, listen: &str, json: bool) -> anyhow::Result<()> {
    let listener = http::bind(listen).with_context(|| {
        format!("cannot listen on {listen:?}; give a free address such as --listen 127.0.0.1:7081")
    })?;
    let (address, board, mut signals) = (listener.local_addr()?, Arc::new(Board::new()), StopSignals::new()?);
    board.survey(&admin).await?;
    if !address.ip().is_loopback() {
        complain("whoever reaches that address can see the page, without a key");
    }
    let url = format!("http://{address}/");
    say(if json {
        serde_json::json!({ "url": url }).to_string()
    } else {
        format!("The dashboard is at {url}  Ctrl-C stops it.")
    });
    let (name, shown) = (host_of(listen.trim()).to_owned(), board.clone());
    tokio::select! {
        () = http::serve(listener, move |request| respond(request, &name, &shown)) => Ok(()),
        ended = board.keep_current(&admin) => ended,
        () = signals.next() => Ok(()),
    }
}

fn host_of(authority: &str) -> &str {
    let host = authority
        .rsplit_once(':')
        .filter(|(_, port)| !port.ends_with(']'))
        .map_or(authority, |(host, _)| host);
    host.trim_start_matches('[').trim_end_matches(']')
}

/// Another site can point a name of its own at this address. So only the name that was given to `--listen` will do.
fn is_from_own_origin(request: &Request<Incoming>, name: &str) -> bool {
    let header = |key: &str| request.headers().get(key).map(|value| value.to_str().unwrap_or_default());
    let Some(authority) = header(HOST.as_str()) else { return false };
    let host = host_of(authority);
    let is_a_visit = header("sec-fetch-dest") == Some("document") && request.uri().path() == "/";
    (host.parse::<IpAddr>().is_ok()
        || ["localhost", name].iter().any(|known| known.eq_ignore_ascii_case(host)))
        && header("origin").is_none_or(|origin| origin.strip_prefix("http://") == Some(authority))
        && (is_a_visit || matches!(header("sec-fetch-site"), None | Some("same-origin" | "none")))
}

fn respond(request: &Request<Incoming>, name: &str, board: &Board) -> Response<String> {
    let (status, kind, body) = match request.uri().path() {
        _ if !is_from_own_origin(request, name) => (
            StatusCode::FORBIDDEN,
            TEXT,
            "Open this page itself, by the address that it listens on.\n".into(),
        ),
        _ if ![Method::GET, Method::HEAD].contains(request.method()) => {
            (StatusCode::METHOD_NOT_ALLOWED, TEXT, "This page only shows.\n".into())
        }
        "/" => (StatusCode::OK, "text/html; charset=utf-8", include_str!("page.html").into()),
        "/page.css" => (StatusCode::OK, "text/css", include_str!("page.css").into()),
        "/page.js" => (StatusCode::OK, "text/javascript; charset=utf-8", include_str!("page.js").into()),
        "/state.json" => (StatusCode::OK, "application/json", board.show()),
        _ => (StatusCode::NOT_FOUND, TEXT, "The dashboard is at /.\n".into()),
    };
    let mut response = Response::new(body);
    *response.status_mut() = status;
    for (key, value) in [
        ("content-type", kind),
        ("content-security-policy", POLICY),
        ("cross-origin-resource-policy", "same-origin"),
        ("x-content-type-options", "nosniff"),
        ("cache-control", "no-store"),
    ] {
        response.headers_mut().insert(key, HeaderValue::from_static(value));
    }
    response
}

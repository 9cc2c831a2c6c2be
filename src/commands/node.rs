//! `casfs node`: locks a node's folder, and runs the node in the foreground.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::net::UdpSocket;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, bail};
use casfs_net::{Listener, SystemClock};
use casfs_node::{LocalDisk, Node, NodeError, NodeSetup, Purpose};
use casfs_protocol::ClusterMap;
use casfs_protocol::wire::Role;
use rustix::process::Pid;

use crate::config::{self, Config, NODE_FILE};
use crate::metrics::{self, Endpoint};
use crate::nodes::lock;
use crate::nodes::supervisor::{self, Start};
use crate::output::complain;
use crate::process::Readiness;

const DATA_FOLDER: &str = "data";

pub(crate) fn run(
    dir: &Path,
    accept_loss: bool,
    metrics: Option<String>,
    readiness: &mut Readiness,
) -> anyhow::Result<()> {
    let file = dir.join(NODE_FILE);
    let config = Config::load(&file)?;
    let (Role::Node(id), Some(settings)) = (config.role, &config.node) else {
        bail!(
            "{} does not hold a node's key and settings; use a folder that `casfs init` wrote",
            file.display()
        );
    };
    let map =
        ClusterMap::unformed(settings.layout, &config.addresses).filter(|map| map.members.contains_key(&id));
    let map =
        map.with_context(|| format!("{}: [nodes] lacks some of the cluster's nodes", file.display()))?;
    let already_running = |pid: Pid| {
        format!("{} is in use by a running node (process {})", dir.display(), pid.as_raw_nonzero())
    };
    if let Some(pid) = lock::holder(dir)? {
        bail!(already_running(pid));
    }
    let socket =
        bind(&settings.listen).with_context(|| format!("{id} cannot listen on UDP {}", settings.listen))?;
    let _lock = lock::acquire(dir)
        .with_context(|| format!("cannot lock {}; is a node running there?", dir.display()))?;
    let data = dir.join(DATA_FOLDER);
    fs::create_dir_all(&data)
        .and_then(|()| File::open(dir)?.sync_all())
        .with_context(|| format!("cannot create {}", data.display()))?;

    let metrics = metrics.or(settings.metrics.clone());
    let serve = async |start: Start<'_>| {
        let Start { mut signals, accept_loss, readiness } = start;
        let disk = Arc::new(
            LocalDisk::new(data.clone())?
                .with_cache(settings.cache.map(|size| size.0))
                .with_limit(settings.limit.map(|size| size.0)),
        );
        let endpoint = metrics.as_deref().map(Endpoint::bind).transpose()?;
        let transport = config.dial()?;
        let settler_transport = transport.clone();
        let settle = move |snapshot, inode, bytes| {
            casfs_fs::settle_for_a_reader(
                settler_transport.clone(),
                Arc::new(SystemClock),
                (snapshot, inode),
                bytes,
            )
        };
        let file = file.clone();
        let mark_format = move |level| {
            // The data folder has a mark of its own, so the node can go on without this one.
            if let Err(error) = config::raise_format(&file, level) {
                tracing::warn!(?file, "cannot set `format = {level}`; set it by hand: {error:#}");
            }
        };
        let root_owner = (settings.root_uid, settings.root_gid);
        let setup = NodeSetup {
            id,
            cluster: config.cluster.clone(),
            unformed: map.clone(),
            format: config.format,
            mark_format: Some(Arc::new(mark_format)),
            purpose: if settings.joins { Purpose::Join } else { Purpose::Found { root_owner } },
            zone: settings.zone.clone(),
            accept_loss,
            capacity_bytes: settings.capacity.map(|size| size.0),
            disk,
            transport,
            settler: Some(Box::new(settle)),
            clock: Arc::new(SystemClock),
        };
        let node = Node::open(setup).await.with_context(|| format!("cannot open {}", data.display()))?;
        let listener = Listener::new(&config.keys, socket.try_clone()?)?;
        if let Some(endpoint) = endpoint {
            let node = node.clone();
            // A disk error is ignored here, because it stops the node anyway.
            endpoint.serve(config.cluster.clone(), move |page| {
                _ = node.vitals().map(|vitals| metrics::node::fill(page, &vitals))
            });
        }
        readiness.ready();
        // Spawned, so that the node runs on a worker thread, like the tasks that it wakes.
        let served =
            tokio::spawn(node.run(Box::new(listener), Box::pin(async move { signals.next().await }))).await?;
        match served {
            Err(retired @ NodeError::Retired(_)) => complain(retired),
            served => served.with_context(|| format!("{id} in {} has stopped", dir.display()))?,
        }
        Ok(())
    };
    supervisor::keep_running(&data, accept_loss, readiness, serve)
}

/// `*:PORT` listens on every address: IPv6 and IPv4, or only IPv4 on a machine without IPv6.
fn bind(listen: &str) -> std::io::Result<UdpSocket> {
    let Some(port) = listen.trim().strip_prefix("*:") else { return UdpSocket::bind(listen.trim()) };
    match UdpSocket::bind(format!("[::]:{port}")) {
        Err(error) if error.kind() != ErrorKind::AddrInUse => UdpSocket::bind(format!("0.0.0.0:{port}")),
        bound => bound,
    }
}

//! `casfs node`: runs one node, in a folder that it alone holds.

use std::fs::{self, File, OpenOptions};
use std::io::ErrorKind;
use std::net::UdpSocket;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, bail};
use casfs_net::{Listener, SystemClock};
use casfs_node::{LocalDisk, Node, NodeError, NodeSetup, Purpose};
use casfs_protocol::ClusterMap;
use casfs_protocol::wire::Role;
use rustix::fs::FlockOperation;
use rustix::process::{Flock, FlockType, Pid};

use crate::background::Readiness;
use crate::config::{Config, NODE_FILE};
use crate::metrics::{self, Endpoint};
use crate::process::{self, StopSignals};

const LOCK_FILE: &str = "lock";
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
    if let Some(pid) = holder(dir)? {
        bail!(already_running(pid));
    }
    let socket =
        bind(&settings.listen).with_context(|| format!("{id} cannot listen on UDP {}", settings.listen))?;
    let _lock =
        lock(dir).with_context(|| format!("cannot lock {}; is a node running there?", dir.display()))?;
    let data = dir.join(DATA_FOLDER);
    fs::create_dir_all(&data)
        .and_then(|()| File::open(dir)?.sync_all())
        .with_context(|| format!("cannot create {}", data.display()))?;

    let runtime = process::serving_runtime()?;
    let result = runtime.block_on(async {
        let mut signals = StopSignals::new()?;
        let disk = Arc::new(LocalDisk::new(data.clone())?.with_cache(settings.cache.map(|size| size.0)));
        let endpoint = metrics.or(settings.metrics.clone()).as_deref().map(Endpoint::bind).transpose()?;
        let transport = config.dial()?;
        let as_a_mount = transport.clone();
        let settle = move |inode, bytes| {
            casfs_fs::settle_for_a_reader(as_a_mount.clone(), Arc::new(SystemClock), inode, bytes)
        };
        let root_owner = (settings.root_uid, settings.root_gid);
        let setup = NodeSetup {
            id,
            cluster: config.cluster.clone(),
            unformed: map,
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
        let listener = Listener::new(&config.keys, socket)?;
        if let Some(endpoint) = endpoint {
            let node = node.clone();
            // An error of the disk stops the node anyway.
            endpoint.serve(config.cluster.clone(), move |page| {
                _ = node.vitals().map(|vitals| metrics::node::fill(page, &vitals))
            });
        }
        readiness.ready();
        // On a worker, beside the tasks that it wakes.
        let served =
            tokio::spawn(node.run(Box::new(listener), Box::pin(async move { signals.next().await }))).await?;
        match served {
            Err(news @ NodeError::Retired(_)) => process::complain(news),
            served => served.with_context(|| format!("{id} in {} has stopped", dir.display()))?,
        }
        Ok(())
    });
    runtime.shutdown_background();
    result
}

/// `*:PORT` is every address, of both families where the machine has both.
fn bind(listen: &str) -> std::io::Result<UdpSocket> {
    let Some(port) = listen.trim().strip_prefix("*:") else { return UdpSocket::bind(listen.trim()) };
    match UdpSocket::bind(format!("[::]:{port}")) {
        Err(error) if error.kind() != ErrorKind::AddrInUse => UdpSocket::bind(format!("0.0.0.0:{port}")),
        bound => bound,
    }
}

/// An `fcntl` lock, because the kernel tells who holds one.
fn lock(dir: &Path) -> std::io::Result<File> {
    let file = OpenOptions::new().write(true).create(true).truncate(false).open(dir.join(LOCK_FILE))?;
    rustix::fs::fcntl_lock(&file, FlockOperation::NonBlockingLockExclusive)?;
    Ok(file)
}

/// The node that is running in `dir`, if one is.
pub(crate) fn holder(dir: &Path) -> anyhow::Result<Option<Pid>> {
    let file = match File::open(dir.join(LOCK_FILE)) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        opened => opened.with_context(|| format!("cannot read the lock in {}", dir.display()))?,
    };
    let held = rustix::process::fcntl_getlk(&file, &Flock::from(FlockType::WriteLock))?;
    held.map(|lock| {
        lock.pid.with_context(|| format!("{} is in use by a node in another container", dir.display()))
    })
    .transpose()
}

//! `casfs up`: starts a whole cluster on this machine and mounts it. The first run creates the cluster.

use std::net::{Ipv4Addr, UdpSocket};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use casfs_net::admin::Versions;
use casfs_protocol::level::Level;
use casfs_protocol::{Layout, LayoutChoices};

use super::{init, mount};
use crate::config::{self, ADMIN_FILE, CLIENT_FILE, Config, NODE_FILE, RollbackGuard};
use crate::mounts;
use crate::nodes::admin::Admin;
use crate::nodes::levels::upgrade_command;
use crate::nodes::local::{member_folders, start_nodes, stop_nodes};
use crate::nodes::lock;
use crate::output::{complain, layout, quoted, say, units};

const DEFAULT_NODES: u16 = 6;
/// These are below the kernel's ephemeral ports, so they are likely to be free again at the next `up`.
const PORTS: std::ops::Range<u16> = 20_000..32_000;

pub(crate) fn run(
    mountpoint: &Path,
    dir: &Path,
    nodes: Option<u16>,
    choices: LayoutChoices,
    options: &[String],
) -> anyhow::Result<()> {
    mount::check_fuse()?;
    let asked = mounts::options::parse(options)?.mount.summary;
    let mountpoint = std::path::absolute(mountpoint)?;
    ensure!(
        !destination(dir).starts_with(destination(&mountpoint)),
        "the data in {} would be hidden under the mount; choose another --dir",
        dir.display()
    );
    let existing = mounts::table::resolve(&mountpoint).ok();
    let mounted = existing.as_deref().map(mounts::table::find).transpose()?.flatten();
    ensure!(
        mounted.is_some() || existing.as_ref().is_none_or(|path| path.is_dir()),
        "cannot mount on {}: it is not a folder",
        mountpoint.display()
    );
    let live = mounted.map(|mounted| anyhow::Ok(mounted.daemon()?.map(|_| mounted))).transpose()?.flatten();

    let taken = || format!("another casfs volume is mounted on {}", mountpoint.display());

    let (mut rollback, mut started) = (RollbackGuard::default(), Vec::new());
    let mut missing = 0;
    let mut bring_up = || {
        if existing.is_none() {
            rollback
                .create_folders(&mountpoint)
                .with_context(|| format!("cannot create {}", mountpoint.display()))?;
        }
        if !dir.join(ADMIN_FILE).exists() {
            ensure!(live.is_none(), taken());
            init::create(dir, &free_addresses(nodes.unwrap_or(DEFAULT_NODES))?, choices)?;
        }
        let config = Config::load(&dir.join(CLIENT_FILE))?;
        if let Some(live) = &live {
            ensure!(live.is_of(&config), taken());
            ensure!(
                !live.is_shut_out()?,
                "the mount on {} fails every call, since its key has been revoked; unmount it with `fusermount3 -u`, and put a new key in {}",
                quoted(&mountpoint),
                quoted(&dir.join(CLIENT_FILE))
            );
            if !options.is_empty() {
                live.check_options(&asked)?;
            }
        }
        let folders = member_folders(dir, &config);
        let layout = check_unchanged(dir, &folders, nodes, choices)?;
        missing = config.addresses.len().saturating_sub(folders.len());
        start_nodes(&folders, &mut started)?;
        if live.is_none() {
            mount::start(&dir.join(CLIENT_FILE), &mountpoint, options, Some(dir), None)?;
        }
        Ok((layout, folders))
    };
    // An error while stopping the nodes is dropped, so that the original error is reported.
    let (layout, folders) = bring_up().inspect_err(|_: &anyhow::Error| _ = stop_nodes(&started))?;
    rollback.commit();
    let is_default = config::folders::local_cluster().is_some_and(|default| default == dir);
    let dir_flag = if is_default { String::new() } else { format!(" --dir {}", quoted(dir)) };
    let (layout, stopped) =
        (current_layout(&dir.join(ADMIN_FILE)).unwrap_or(layout), stopped_nodes(&folders)?);
    say(format!("Mounted on {}: {}.", quoted(&mountpoint), layout::describe(&layout)));
    layout::warnings(&layout).for_each(say);
    say(format!(
        "The data and logs of its {} local node(s) are in {}",
        folders.len() - stopped.len(),
        quoted(dir)
    ));
    stopped.iter().for_each(|folder| {
        complain(format!("the node in {} has stopped; its node.log says why", quoted(folder)))
    });
    if missing > 0 {
        complain(format!(
            "the cluster has {} without a folder here; `casfs status` shows whether that is up",
            units::count(missing as u64, "node")
        ));
    }
    level_hint(&dir.join(ADMIN_FILE), &dir_flag).into_iter().for_each(say);
    say(format!("To stop, keeping the data:  casfs down{dir_flag}"));
    Ok(())
}

/// The layout in the nodes' settings is the one that they began with.
fn current_layout(admin_file: &Path) -> Option<Layout> {
    let ask = async |admin: Admin| Ok(admin.find_leader().await?.map);
    Admin::run(admin_file, ask).ok().map(|map| map.next_layout().unwrap_or(map.layout))
}

/// A node with a new data folder finds out only from the others that it was not always empty, and stops then.
fn stopped_nodes(folders: &[PathBuf]) -> anyhow::Result<Vec<&PathBuf>> {
    let stopped = folders.iter().map(|folder| Ok(lock::holder(folder)?.is_none().then_some(folder)));
    stopped.filter_map(Result::transpose).collect()
}

/// How to raise the level, if the cluster is below the newest. The volume is mounted by now, so a failure
/// to find that out is no error.
fn level_hint(admin_file: &Path, dir_flag: &str) -> Option<String> {
    let ask = async |admin: Admin| {
        let nodes = admin.transport.nodes();
        let versions = Versions::ask(&admin.transport, &nodes).await;
        let is_old = |&node: &_| versions.program(node).is_some_and(|program| program.level < Level::NEWEST);
        Ok((versions.level(), nodes.iter().any(is_old)))
    };
    let (level, has_old_nodes) = Admin::run(admin_file, ask).ok()?;
    let level = level.filter(|&level| level < Level::NEWEST)?;
    let first = if has_old_nodes {
        format!(" restart its nodes with `casfs down{dir_flag}` and `casfs up`, and")
    } else {
        String::new()
    };
    Some(format!(
        "The cluster is at level {level}. To raise it to level {},{first} run:  {}",
        Level::NEWEST,
        upgrade_command(admin_file)
    ))
}

/// Resolves the symbolic links in `path`, whose last components need not exist yet.
fn destination(path: &Path) -> PathBuf {
    let resolved = path
        .ancestors()
        .find_map(|start| Some(mounts::table::resolve(start).ok()?.join(path.strip_prefix(start).ok()?)));
    resolved.unwrap_or_else(|| path.into())
}

fn free_addresses(count: u16) -> anyhow::Result<Vec<String>> {
    let from = rand::random_range(PORTS);
    let free = (from..PORTS.end)
        .chain(PORTS.start..from)
        .filter(|&port| UdpSocket::bind((Ipv4Addr::LOCALHOST, port)).is_ok());
    let addresses: Vec<_> =
        free.take(count.into()).map(|port| format!("{}:{port}", Ipv4Addr::LOCALHOST)).collect();
    ensure!(
        addresses.len() == usize::from(count),
        "cannot find {count} free UDP ports on the loopback interface; is it up?"
    );
    Ok(addresses)
}

/// Returns the cluster's layout. Fails if the flags ask for another layout or number of nodes.
fn check_unchanged(
    dir: &Path,
    folders: &[PathBuf],
    nodes: Option<u16>,
    asked: LayoutChoices,
) -> anyhow::Result<Layout> {
    let file =
        folders.first().with_context(|| format!("{} holds no node folders", dir.display()))?.join(NODE_FILE);
    let layout = Config::load(&file)?
        .node
        .with_context(|| format!("{} has no [node] section", file.display()))?
        .layout;
    if asked.or(layout.into()) != layout.into()
        || nodes.is_some_and(|nodes| usize::from(nodes) != folders.len())
    {
        bail!(
            "{} already holds a cluster of {} ({}); drop the layout flags, or choose another --dir",
            dir.display(),
            folders.len(),
            layout::describe(&layout)
        );
    }
    Ok(layout)
}

//! `casfs up`: starts a whole cluster on this machine and mounts it. The first run creates the cluster.

use std::net::{Ipv4Addr, UdpSocket};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use casfs_protocol::level::Level;
use casfs_protocol::{Layout, LayoutChoices};

use super::{init, mount};
use crate::config::{self, ADMIN_FILE, CLIENT_FILE, Config, NODE_FILE, RollbackGuard};
use crate::mounts;
use crate::nodes::findings::Findings;
use crate::nodes::levels::upgrade_command;
use crate::nodes::local::{member_folders, start_nodes, stop_nodes};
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
        let mut folders = member_folders(dir, &config);
        let first_layout = first_layout(dir, &folders)?;
        let failures = start_nodes(&folders, &mut started);
        let found = Findings::of(&dir.join(ADMIN_FILE), &folders)?;
        if let Some((_, error)) = failures.into_iter().find(|(folder, _)| !found.retired.contains(folder)) {
            return Err(error);
        }
        folders.retain(|folder| !found.retired.contains(folder));
        found.drop_retired_addresses(&dir.join(ADMIN_FILE), &config);
        let missing = found.members().unwrap_or(config.addresses.len()).saturating_sub(folders.len());
        let layout = found.layout().unwrap_or(first_layout);
        // The flags that made the cluster stay good after `cluster layout`, since a script may have them.
        ensure!(
            [layout, first_layout].map(LayoutChoices::from).into_iter().any(|had| choices.or(had) == had)
                && nodes.is_none_or(|nodes| usize::from(nodes) == folders.len()),
            "{} already holds a cluster of {} ({}); drop the layout flags, or choose another --dir",
            dir.display(),
            folders.len(),
            layout::describe(&layout)
        );
        if live.is_none() {
            mount::start(&dir.join(CLIENT_FILE), &mountpoint, options, Some(dir), None)?;
        }
        Ok((layout, folders, missing, found))
    };
    // An error while stopping the nodes is dropped, so that the original error is reported.
    let (layout, folders, missing, found) =
        bring_up().inspect_err(|_: &anyhow::Error| _ = stop_nodes(&started))?;
    rollback.commit();
    let is_default = config::folders::local_cluster().is_some_and(|default| default == dir);
    let dir_flag = if is_default { String::new() } else { format!(" --dir {}", quoted(dir)) };
    say(format!("Mounted on {}: {}.", quoted(&mountpoint), layout::describe(&layout)));
    layout::warnings(&layout).for_each(say);
    say(format!(
        "The data and logs of its {} local node(s) are in {}",
        folders.len() - found.stopped.len(),
        quoted(dir)
    ));
    found.stopped.iter().for_each(|folder| {
        complain(format!("the node in {} has stopped; its node.log says why", quoted(folder)))
    });
    if missing > 0 {
        complain(format!(
            "the cluster has {} without a folder here; `casfs status` shows whether that is up",
            units::count(missing as u64, "node")
        ));
    }
    level_hint(&found, &dir.join(ADMIN_FILE), &dir_flag).into_iter().for_each(say);
    say(format!("To stop, keeping the data:  casfs down{dir_flag}"));
    Ok(())
}

/// How to raise the level, if the cluster is below the newest.
fn level_hint(found: &Findings, admin_file: &Path, dir_flag: &str) -> Option<String> {
    let level = found.level.filter(|&level| level < Level::NEWEST)?;
    let first = if found.has_old_nodes {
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

/// The layout that the cluster began with, which is all that its nodes' settings know.
fn first_layout(dir: &Path, folders: &[PathBuf]) -> anyhow::Result<Layout> {
    let file =
        folders.first().with_context(|| format!("{} holds no node folders", dir.display()))?.join(NODE_FILE);
    Ok(Config::load(&file)?.node.with_context(|| format!("{} has no [node] section", file.display()))?.layout)
}

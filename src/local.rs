//! `casfs up` and `casfs down`: a whole cluster on this machine.

use std::net::{Ipv4Addr, UdpSocket};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use casfs_protocol::wire::Role;
use casfs_protocol::{Layout, LayoutChoices};
use rustix::process::Signal;

use crate::background::Starting;
use crate::config::{ADMIN_FILE, CLIENT_FILE, Config, NODE_FILE};
use crate::process::{self, quoted, say};
use crate::rollback::RollbackGuard;
use crate::{init, layout, mount, mount_options, mount_table, node, umount};

const DEFAULT_NODES: u16 = 6;
/// Below the ports that the kernel hands out, so that they are still free at the next `up`.
const PORTS: std::ops::Range<u16> = 20_000..32_000;
const STOP_TIMEOUT: Duration = Duration::from_secs(60);

pub(crate) fn up(
    mountpoint: &Path,
    dir: &Path,
    nodes: Option<u16>,
    choices: LayoutChoices,
    options: &[String],
) -> anyhow::Result<()> {
    mount::check_fuse()?;
    let asked = mount_options::parse(options)?.mount.summary;
    let mountpoint = std::path::absolute(mountpoint)?;
    ensure!(
        !destination(dir).starts_with(destination(&mountpoint)),
        "the data in {} would be hidden under the mount; choose another --dir",
        dir.display()
    );
    let existing = mount_table::resolve(&mountpoint).ok();
    let mounted = existing.as_deref().map(mount_table::find).transpose()?.flatten();
    ensure!(
        mounted.is_some() || existing.as_ref().is_none_or(|path| path.is_dir()),
        "cannot mount on {}: it is not a folder",
        mountpoint.display()
    );
    let live = mounted.map(|mounted| anyhow::Ok(mounted.daemon()?.map(|_| mounted))).transpose()?.flatten();

    let taken = || format!("another casfs volume is mounted on {}", mountpoint.display());

    let (mut made, mut started) = (RollbackGuard::default(), Vec::new());
    let mut bring_up = || {
        if existing.is_none() {
            made.folders(&mountpoint).with_context(|| format!("cannot create {}", mountpoint.display()))?;
        }
        if !dir.join(ADMIN_FILE).exists() {
            ensure!(live.is_none(), taken());
            init::create(dir, &free_addresses(nodes.unwrap_or(DEFAULT_NODES))?, choices)?;
        }
        let config = Config::load(&dir.join(CLIENT_FILE))?;
        if let Some(live) = &live {
            ensure!(live.source == config.mount_source(), taken());
            if !options.is_empty() {
                live.check_options(&asked)?;
            }
        }
        let folders = node_folders(dir, &config);
        let layout = check_unchanged(dir, &folders, nodes, choices)?;
        start_nodes(&folders, &mut started)?;
        if live.is_none() {
            mount::start(&dir.join(CLIENT_FILE), &mountpoint, options, Some(dir))?;
        }
        Ok((layout, folders))
    };
    // The first error is the one to report.
    let (layout, folders) = bring_up().inspect_err(|_: &anyhow::Error| _ = stop_nodes(&started))?;
    made.keep();
    let is_default = default_dir().is_some_and(|default| default == dir);
    let dir_flag = if is_default { String::new() } else { format!(" --dir {}", quoted(dir)) };
    say(format!("Mounted on {}: {}.", quoted(&mountpoint), layout::describe(&layout)));
    layout::warnings(&layout).for_each(say);
    say(format!("The data and logs of its {} local node(s) are in {}", folders.len(), quoted(dir)));
    say(format!("To stop, keeping the data:  casfs down{dir_flag}"));
    Ok(())
}

pub(crate) fn down(dir: &Path) -> anyhow::Result<()> {
    let client_file = dir.join(CLIENT_FILE);
    ensure!(client_file.exists(), "there is no cluster in {}; name its folder with --dir", dir.display());
    let config = Config::load(&client_file)?;
    for mounted in mount_table::list()?.iter().rev().filter(|mounted| mounted.source == config.mount_source())
    {
        umount::run(&mounted.path)?;
    }
    stop_nodes(&all_node_folders(dir))?;
    say(format!("Stopped. The data stays in {}, and `casfs up` brings it back.", quoted(dir)));
    Ok(())
}

pub(crate) fn default_dir() -> Option<PathBuf> {
    process::user_folder("XDG_DATA_HOME", ".local/share")
}

/// Where `path` leads, or will once it has been created.
fn destination(path: &Path) -> PathBuf {
    let resolved = path
        .ancestors()
        .find_map(|start| Some(mount_table::resolve(start).ok()?.join(path.strip_prefix(start).ok()?)));
    resolved.unwrap_or_else(|| path.into())
}

fn node_folders(dir: &Path, config: &Config) -> Vec<PathBuf> {
    let is_member = |folder: &PathBuf| match Config::load(&folder.join(NODE_FILE)) {
        Ok(Config { role: Role::Node(node), .. }) => config.addresses.contains_key(&node),
        // Starting it says what is wrong.
        _ => true,
    };
    all_node_folders(dir).into_iter().filter(is_member).collect()
}

fn all_node_folders(dir: &Path) -> Vec<PathBuf> {
    let folders = std::fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.path());
    let mut folders: Vec<_> = folders.filter(|folder| folder.join(NODE_FILE).exists()).collect();
    folders.sort();
    folders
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

/// Returns the cluster's layout, unless the flags ask for another.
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

/// Starts those that are not running, and notes them in `started`.
fn start_nodes(folders: &[PathBuf], started: &mut Vec<PathBuf>) -> anyhow::Result<()> {
    let mut starting = Vec::new();
    for folder in folders {
        starting.push(node::holder(folder).and_then(|running| {
            let spawn = || Starting::spawn(&["node".as_ref(), folder.as_ref()], &folder.join("node.log"));
            started.extend(running.is_none().then(|| folder.clone()));
            running.is_none().then(spawn).transpose()
        }));
    }
    // Each is waited for, so that none comes up after a failure has been cleaned up.
    let results: Vec<_> = starting.into_iter().map(|node| node?.map_or(Ok(()), Starting::wait)).collect();
    results.into_iter().collect()
}

fn stop_nodes(folders: &[PathBuf]) -> anyhow::Result<()> {
    let running: Vec<_> =
        folders.iter().filter_map(|folder| node::holder(folder).transpose()).collect::<Result<_, _>>()?;
    for &pid in &running {
        // One that cannot be signalled has ended already, or is reported below.
        let _ = rustix::process::kill_process(pid, Signal::TERM);
    }
    for pid in running {
        ensure!(
            process::await_exit(pid, STOP_TIMEOUT),
            "the node with process id {} does not stop",
            pid.as_raw_nonzero()
        );
    }
    Ok(())
}

//! The command line. Scripts rely on these names, and the doc comments are the help text.

mod shared;
mod subcommands;

use std::path::PathBuf;

use clap::{Parser, Subcommand};

pub(crate) use self::shared::Manner;
use self::shared::{AdminConfig, LayoutArgs, LocalDir};
pub(crate) use self::subcommands::{Bench, ClusterChange, Keys, Quotas, Snapshots};
use crate::output::units;

/// An erasure-coded distributed filesystem that behaves like one local disk
#[derive(Parser)]
#[command(
    name = "casfs",
    version,
    after_help = "Example, to try it on this machine: casfs up ./mnt\n\n\
    It exits with 0 on success, 1 on failure and 2 on a usage error. CASFS_LOG=casfs=debug makes it say more."
)]
pub(crate) struct Arguments {
    #[command(subcommand)]
    pub(crate) command: Command,
    /// How a background process tells the one that started it whether it is up
    #[arg(long, global = true, hide = true)]
    pub(crate) report_readiness: bool,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Start a cluster on this machine and mount it; the first time, create it
    #[command(after_help = "Example: casfs up ./mnt")]
    Up {
        mountpoint: PathBuf,
        #[command(flatten)]
        dir: LocalDir,
        /// How many nodes a new cluster has [default: 6]
        #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u16).range(1..=64))]
        nodes: Option<u16>,
        /// Mount options, as for `casfs mount`
        #[arg(short = 'o', value_name = "OPTS")]
        options: Vec<String>,
        #[command(flatten)]
        layout: LayoutArgs,
    },
    /// Unmount and stop the cluster of `up`; the data stays
    #[command(after_help = "Example: casfs down")]
    Down {
        #[command(flatten)]
        dir: LocalDir,
        /// Stop even if the mount is in use; what has been written is saved, and open files then fail
        #[arg(long, short)]
        lazy: bool,
    },
    /// Write a new cluster's keys and settings: a folder for each node, client.toml and admin.toml
    #[command(after_help = "Example: casfs init cluster --node a:7000 --node b:7000 --node c:7000")]
    Init {
        dir: PathBuf,
        /// A node's UDP address; repeat it for each node. Behind it may come ,zone=NAME and ,limit=SIZE, the most that
        /// it stores, and ,capacity=SIZE, which only weighs it against the others
        #[arg(long = "node", value_name = "HOST:PORT", required = true)]
        nodes: Vec<String>,
        #[command(flatten)]
        layout: LayoutArgs,
    },
    /// Run one node in the foreground, with its data in its folder
    #[command(after_help = "Example: casfs node cluster/node1")]
    Node {
        dir: PathBuf,
        /// Serve although damage has cost it records and too few nodes are left to learn from;
        /// recent changes to files and names may then be undone
        #[arg(long)]
        accept_loss: bool,
        /// Serve Prometheus metrics here, to anybody [default: `metrics` in node.toml, or none]
        #[arg(long, value_name = "HOST:PORT")]
        metrics: Option<String>,
    },
    /// Mount a volume; returns when it is usable
    #[command(after_help = "Example: casfs mount cluster/client.toml /mnt/data -o allow_other")]
    Mount {
        config: PathBuf,
        mountpoint: PathBuf,
        /// Stay in the foreground
        #[arg(short = 'f')]
        foreground: bool,
        /// Comma-separated: allow_other, ro, suid, dev, noexec, sync, durable_close, page_cache, direct_io,
        /// inode32, bg, timeout=SECONDS, cache=SIZE, inode_cache=SIZE, subdir=PATH, snapshot=NAME,
        /// metrics=HOST:PORT, log=FILE
        #[arg(short = 'o', value_name = "OPTS")]
        options: Vec<String>,
        /// What the mount table shows in place of a device
        #[arg(long, hide = true)]
        source: Option<String>,
    },
    /// Flush a mount and unmount it; fails if the flush does. One whose daemon has died goes with a warning
    #[command(after_help = "Example: casfs umount /mnt/data")]
    Umount {
        mountpoint: PathBuf,
        /// If it is in use, detach it now; its open files work until they are closed
        #[arg(long, short)]
        lazy: bool,
    },
    /// Show the cluster's health; exits 0 only when it is healthy
    #[command(after_help = "Example: casfs status --config cluster/admin.toml --wait-healthy 60")]
    Status {
        #[command(flatten)]
        config: AdminConfig,
        /// Print one JSON object
        #[arg(long)]
        json: bool,
        /// Wait this long for the cluster to become healthy
        #[arg(long, value_name = "SECONDS")]
        wait_healthy: Option<u32>,
    },
    /// Add, replace or remove a node, change the layout, or upgrade the cluster, while the volume is in use
    #[command(after_help = "Example: casfs cluster replace node3 --with host7:7000 --out node7")]
    Cluster {
        #[command(subcommand)]
        change: ClusterChange,
        #[command(flatten)]
        config: AdminConfig,
        /// Go ahead without asking
        #[arg(long, global = true)]
        yes: bool,
        /// Give up a node that is down even if some data may be on no other
        #[arg(long, global = true)]
        accept_loss: bool,
    },
    /// Verify every stored element now, and wait for the repairs; exits 0 only when all is in place
    #[command(after_help = "Example: casfs scrub --config cluster/admin.toml")]
    Scrub {
        #[command(flatten)]
        config: AdminConfig,
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Verify every file against the nodes, and name the damaged ones; exits 0 only when there are none
    #[command(after_help = "Example: casfs check --config cluster/admin.toml")]
    Check {
        #[command(flatten)]
        config: AdminConfig,
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Issue, list and revoke the keys of mounts, or recover the administrator's
    #[command(after_help = "Example: casfs key issue backup --read-only --out backup.toml")]
    Key {
        #[command(subcommand)]
        action: Keys,
        #[command(flatten)]
        config: AdminConfig,
    },
    /// Take, list, compare and delete snapshots of the whole volume; users find them in .snapshot in any folder
    #[command(after_help = "Example: casfs snapshot create before-upgrade --config cluster/admin.toml")]
    Snapshot {
        #[command(subcommand)]
        action: Snapshots,
        #[command(flatten)]
        config: AdminConfig,
        #[command(flatten)]
        manner: Manner,
    },
    /// Copy a file or a tree with all its attributes, and share its data; from .snapshot, this restores it
    #[command(after_help = "Example: casfs clone /mnt/data/.snapshot/monday/thesis /mnt/data/thesis")]
    Clone {
        source: PathBuf,
        /// A new name on the same mount. It appears only when the clone is complete
        target: PathBuf,
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Limit the bytes and the files under a folder
    #[command(after_help = "Example: casfs quota set /home/ada --size 100GiB --config cluster/admin.toml")]
    Quota {
        #[command(subcommand)]
        action: Quotas,
        #[command(flatten)]
        config: AdminConfig,
        #[command(flatten)]
        manner: Manner,
    },
    /// Serve a read-only web page that shows the cluster as it changes
    #[command(after_help = "Example: casfs dashboard --config cluster/admin.toml")]
    Dashboard {
        #[command(flatten)]
        config: AdminConfig,
        /// Whoever reaches this address sees the page, without a key
        #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:7080")]
        listen: String,
        /// Print the page's address as one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Show a mount's throughput, latency, cache hits and unsent bytes as they change
    #[command(after_help = "Example: casfs stats /mnt/data")]
    Stats {
        mountpoint: PathBuf,
        /// The time between two lines
        #[arg(long, value_name = "SECONDS", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..))]
        interval: u32,
        /// Stop after this many lines
        #[arg(long)]
        count: Option<u64>,
        /// Print one JSON object a line
        #[arg(long)]
        json: bool,
    },
    /// Write the man pages, and completions for bash, zsh and fish, into a folder
    #[command(after_help = "Example: casfs manual ~/.local/share/casfs-manual")]
    Manual { dir: PathBuf },
    /// Time everyday work on a mounted volume, in a scratch folder that is removed afterwards
    #[command(
        after_help = "Example: casfs bench /mnt/data",
        args_conflicts_with_subcommands = true,
        subcommand_negates_reqs = true
    )]
    Bench {
        #[command(subcommand)]
        other: Option<Bench>,
        #[arg(required = true)]
        mountpoint: Option<PathBuf>,
        /// The size of the large file; well above the mount's cache, or reads come from there
        #[arg(long, default_value = "1GiB", value_parser = units::parse_size)]
        size: u64,
        /// How many small files
        #[arg(long, value_name = "COUNT", default_value_t = 5000, value_parser = clap::value_parser!(u32).range(1..))]
        files: u32,
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
}

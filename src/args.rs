//! The command line. Scripts rely on these names, and the doc comments are the help text.

use std::path::PathBuf;

use anyhow::Context;
use casfs_protocol::{Algorithm, LayoutChoices};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, Parser, Subcommand};

use crate::config::{self, folders};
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

#[derive(Subcommand)]
pub(crate) enum ClusterChange {
    /// Write a new node's folder; once it runs, its share of the data moves to it
    #[command(after_help = "Example: casfs cluster add host7:7000,zone=rack2 --out node7")]
    Add {
        /// Its UDP address, with ,zone=NAME ,limit=SIZE or ,capacity=SIZE behind it as for `init`
        #[arg(value_name = "HOST:PORT")]
        address: String,
        /// The folder to write
        #[arg(long, value_name = "DIR")]
        out: PathBuf,
    },
    /// Write the folder of a node that takes another's place: rebuilt if that is down, else copied
    #[command(after_help = "Example: casfs cluster replace node3 --with host7:7000 --out node7")]
    Replace {
        name: String,
        /// The new node, as for `add`. It may have the address of a lost one
        #[arg(long, value_name = "HOST:PORT")]
        with: String,
        /// The folder to write
        #[arg(long, value_name = "DIR")]
        out: PathBuf,
    },
    /// Move a node's data to the others, or rebuild it there if the node is down, and drop the node
    #[command(after_help = "Example: casfs cluster remove node3")]
    Remove { name: String },
    /// Call off an add, a replace or a remove that is under way
    #[command(after_help = "Example: casfs cluster cancel node7")]
    Cancel {
        name: String,
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Change a node's address, in running nodes and mounts too
    #[command(after_help = "Example: casfs cluster set node3 --address 192.0.2.13:7000")]
    Set {
        name: String,
        #[arg(long, value_name = "HOST:PORT")]
        address: String,
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Code all data anew, for more safety or less space; what is left out gets the default for the number of nodes
    #[command(after_help = "Example: casfs cluster layout --width 6 --k 4 --tolerate 1")]
    Layout {
        /// How many nodes hold each block
        #[arg(long, value_name = "N")]
        width: Option<u16>,
        /// How many of them are enough to read it
        #[arg(long)]
        k: Option<u16>,
        /// How many nodes may be down
        #[arg(long, value_name = "F")]
        tolerate: Option<u16>,
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Show or set for how long a node may be down before the others rebuild its data
    #[command(after_help = "Example: casfs cluster heal --after 2h")]
    Heal {
        /// Such as 90s, 30m, 12h or 2d, or `off`; it is 30m at first
        #[arg(long, value_name = "TIME")]
        after: Option<String>,
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Raise the cluster to the newest level, once all nodes and mounts run this version; it cannot be undone
    #[command(after_help = "Example: casfs cluster upgrade --config cluster/admin.toml")]
    Upgrade {
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
}

#[derive(Subcommand)]
pub(crate) enum Keys {
    /// Write a file like client.toml, with a key of its own
    #[command(after_help = "Example: casfs key issue backup --read-only --out backup.toml")]
    Issue {
        name: String,
        /// The nodes refuse every change that is made with it
        #[arg(long)]
        read_only: bool,
        /// The file to write
        #[arg(long, value_name = "FILE")]
        out: PathBuf,
    },
    /// List the keys; that of client.toml is named `client`
    #[command(after_help = "Example: casfs key list --config cluster/admin.toml")]
    List {
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Shut a key out for good, and expel its mounts; exits 0 only when every node refuses it
    #[command(after_help = "Example: casfs key revoke backup")]
    Revoke { name: String },
    /// Make a new admin.toml, from the files of a majority of the nodes, which it changes
    ///
    /// Run it again with the same --out for more nodes, or to shut the older keys out later.
    #[command(after_help = "Example: casfs key recover --out new-keys --shut-out node1 node2 node3")]
    Recover {
        /// The nodes' folders, or copies of their node.toml
        #[arg(required = true, value_name = "NODE")]
        nodes: Vec<PathBuf>,
        /// The folder for the new admin.toml and client.toml
        #[arg(long, value_name = "DIR")]
        out: PathBuf,
        /// Refuse the old admin.toml, and every key that it has signed
        #[arg(long)]
        shut_out: bool,
        #[command(flatten)]
        manner: Manner,
    },
}

#[derive(Subcommand)]
pub(crate) enum Snapshots {
    /// Take a snapshot: one instant across all mounts, with every call that has returned
    #[command(after_help = "Example: casfs snapshot create before-upgrade")]
    Create { name: String },
    /// List the snapshots, each with its time and the space that deleting it would free
    #[command(after_help = "Example: casfs snapshot list")]
    List,
    /// Delete a snapshot for good; its space returns in the background
    #[command(after_help = "Example: casfs snapshot delete before-upgrade --yes")]
    Delete { name: String },
    /// List the paths that were added (+), removed (-), modified (M) or renamed (R) between two snapshots
    #[command(after_help = "Example: casfs snapshot diff monday tuesday")]
    Diff { old: String, new: String },
    /// Have the cluster take and expire snapshots by itself; without a count, show the schedule
    ///
    /// A count that is left out stays as it is. With 0, no more are taken, and those that exist stay.
    #[command(after_help = "Example: casfs snapshot schedule --hourly 24 --daily 7 --weekly 4")]
    Schedule {
        /// How many hourly snapshots to keep
        #[arg(long, value_name = "N")]
        hourly: Option<u16>,
        /// How many daily ones; a day begins at midnight UTC
        #[arg(long, value_name = "N")]
        daily: Option<u16>,
        /// How many weekly ones; a week begins on Monday
        #[arg(long, value_name = "N")]
        weekly: Option<u16>,
    },
}

#[derive(Subcommand)]
pub(crate) enum Quotas {
    /// Set or change a folder's limits; one that is left out stays as it is
    #[command(after_help = "Example: casfs quota set /home/ada --size 100GiB --files 1000000")]
    #[command(group = clap::ArgGroup::new("limit").required(true).multiple(true))]
    Set {
        /// From the volume's root, and not through a mount point
        path: PathBuf,
        /// For the data of all files, as `du` counts it
        #[arg(long, group = "limit", value_parser = units::parse_size)]
        size: Option<u64>,
        /// For files, folders and links
        #[arg(long, group = "limit", value_name = "N")]
        files: Option<u64>,
    },
    /// List the quotas, with their use
    #[command(after_help = "Example: casfs quota list")]
    List,
    /// Remove a folder's quota
    #[command(after_help = "Example: casfs quota remove /home/ada")]
    Remove {
        /// From the volume's root
        path: PathBuf,
    },
}

#[derive(Args, Clone, Copy)]
pub(crate) struct Manner {
    /// Go ahead without asking
    #[arg(long, global = true)]
    pub(crate) yes: bool,
    /// Print one JSON object
    #[arg(long, global = true)]
    pub(crate) json: bool,
}

#[derive(Subcommand)]
pub(crate) enum Bench {
    /// Count the bytes that each algorithm sends and stores, on a temporary cluster under TMPDIR
    ///
    /// It runs all five unless --algorithm names one. --k is for cas and casgc, and --delta for casgc.
    #[command(after_help = "Example: casfs bench costs --width 10 --tolerate 2")]
    Costs {
        /// How many blocks to write
        #[arg(long, value_name = "COUNT", default_value_t = 512, value_parser = clap::value_parser!(u32).range(1..=16_384))]
        blocks: u32,
        /// Print one JSON object
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        layout: LayoutArgs,
    },
}

#[derive(Args)]
pub(crate) struct LocalDir {
    /// Where the cluster keeps its data [default: ~/.local/share/casfs]
    #[arg(long)]
    dir: Option<PathBuf>,
}

impl LocalDir {
    pub(crate) fn path(self) -> anyhow::Result<PathBuf> {
        let default = || folders::local_cluster().context("HOME is not set, so name a folder with --dir");
        Ok(std::path::absolute(self.dir.map_or_else(default, Ok)?)?)
    }
}

#[derive(Args)]
pub(crate) struct AdminConfig {
    /// The cluster's admin.toml [default: that of `casfs up`]
    #[arg(long, value_name = "FILE", env = "CASFS_CONFIG", global = true)]
    config: Option<PathBuf>,
}

impl AdminConfig {
    pub(crate) fn path(self) -> anyhow::Result<PathBuf> {
        let of_up =
            || folders::local_cluster().map(|dir| dir.join(config::ADMIN_FILE)).filter(|file| file.exists());
        self.config
            .or_else(of_up)
            .context("no cluster: name its admin.toml with --config, or create one with `casfs up`")
    }
}

#[derive(Args)]
#[command(next_help_heading = "Layout of a new cluster")]
pub(crate) struct LayoutArgs {
    /// The register algorithm [default: casgc]
    #[arg(long, value_parser = algorithms())]
    algorithm: Option<Algorithm>,
    /// How many nodes may be down [default: 1, or 0 below three nodes]
    #[arg(long, value_name = "F")]
    tolerate: Option<u16>,
    /// How many nodes hold each block [default: 6, or k+2F if that is more; at most all]
    #[arg(long, value_name = "N")]
    width: Option<u16>,
    /// How many of them are enough to read it; cas and casgc leave a choice [default: the most that works]
    #[arg(long)]
    k: Option<u16>,
    /// How many older versions of a busy block casgc keeps [default: 1]
    #[arg(long, value_name = "D")]
    delta: Option<u16>,
    /// A power of two from 4KiB to 1MiB [default: 64KiB]
    #[arg(long, value_name = "SIZE", value_parser = units::parse_size)]
    block_size: Option<u64>,
}

fn algorithms() -> impl TypedValueParser<Value = Algorithm> {
    let named = |name: String| {
        Algorithm::ALL.into_iter().find(|algorithm| algorithm.name() == name).unwrap_or_default()
    };
    PossibleValuesParser::new(Algorithm::ALL.map(Algorithm::name)).map(named)
}

impl LayoutArgs {
    pub(crate) fn choices(self) -> LayoutChoices {
        let Self { algorithm, tolerate, width, k, delta, block_size } = self;
        LayoutChoices { algorithm, width, k, tolerate, delta, block_bytes: block_size }
    }
}

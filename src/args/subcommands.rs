//! The second word of the commands that have one. The doc comments are the help text.

use std::path::PathBuf;

use clap::Subcommand;

use super::{LayoutArgs, Manner};
use crate::output::units;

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
    /// Run it again with the same --out for nodes that were missed. To shut the older keys out later, choose a new --out.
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

//! The flags that several commands take. The doc comments are the help text.

use std::path::PathBuf;

use anyhow::Context;
use casfs_protocol::{Algorithm, LayoutChoices};
use clap::Args;
use clap::builder::{PossibleValuesParser, TypedValueParser};

use crate::config::{self, folders};
use crate::output::units;

#[derive(Args, Clone, Copy)]
pub(crate) struct Manner {
    /// Go ahead without asking
    #[arg(long, global = true)]
    pub(crate) yes: bool,
    /// Print one JSON object
    #[arg(long, global = true)]
    pub(crate) json: bool,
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

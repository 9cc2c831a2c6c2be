//! `mount.casfs`: mount(8) runs this program under that name for `-t casfs`.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Parser;

use super::{background, checks};
use crate::output::{report_error, say};

const LOG_FOLDER: &str = "/var/log/casfs";
/// What mount(8) exits with when a mount fails.
const MOUNT_FAILURE: u8 = 32;

/// Mount a casfs volume for mount(8) and /etc/fstab
#[derive(Parser)]
#[command(
    name = "mount.casfs",
    version,
    after_help = "Example: mount -t casfs /etc/casfs/client.toml /mnt/data -o allow_other"
)]
pub(crate) struct Arguments {
    /// A file with a client's key
    config: PathBuf,
    mountpoint: PathBuf,
    /// Mount options, as for `casfs mount`
    #[arg(short = 'o', value_name = "OPTS")]
    options: Vec<String>,
    /// Check the arguments, and mount nothing
    #[arg(short = 'f')]
    fake: bool,
    /// Say where the log is
    #[arg(short = 'v')]
    verbose: bool,
    /// Ignored, like -s
    #[arg(short = 'n', short_alias = 's', action = clap::ArgAction::Count)]
    ignored: u8,
}

pub(crate) fn is_invoked() -> bool {
    std::env::args_os().next().is_some_and(|program| Path::new(&program).ends_with("mount.casfs"))
}

pub(crate) fn main() -> ExitCode {
    let Arguments { config, mountpoint, options, fake, verbose, .. } = Arguments::parse();
    let run = || {
        // `mount -a` calls this again for a volume that is mounted, because the source in the mount table
        // is not the settings file that fstab names. That must succeed.
        if checks::is_mounted(&config, &mountpoint, &options)? || fake {
            return anyhow::Ok(());
        }
        let log = background::start(&config, &mountpoint, &options, Some(Path::new(LOG_FOLDER)))?;
        if verbose {
            say(format!("The log is {}", log.display()));
        }
        Ok(())
    };
    run().map_or_else(
        |error| {
            report_error(&error);
            MOUNT_FAILURE.into()
        },
        |()| ExitCode::SUCCESS,
    )
}

//! `mount.casfs`: the program under the name that mount(8) runs for `-t casfs`.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Parser;

use crate::{mount, process};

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
        // The mount table does not show the file's name, so `mount -a` cannot tell that it has been here.
        if mount::is_mounted(&config, &mountpoint, &options)? || fake {
            return anyhow::Ok(());
        }
        let log = mount::start(&config, &mountpoint, &options, Some(Path::new(LOG_FOLDER)))?;
        if verbose {
            process::say(format!("The log is {}", log.display()));
        }
        Ok(())
    };
    run().map_or_else(
        |error| {
            process::report(&error);
            MOUNT_FAILURE.into()
        },
        |()| ExitCode::SUCCESS,
    )
}

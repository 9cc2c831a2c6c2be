//! `mount.casfs`: mount(8) runs this program under that name for `-t casfs`.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Parser;

use super::{background, checks, remount};
use crate::mounts;
use crate::output::{report_error, say};

/// mount(8) takes the first from `/etc/fstab`, and the second from the mount table.
pub(crate) const NAMES: [&str; 2] = ["mount.casfs", "mount.fuse.casfs"];
const LOG_FOLDER: &str = "/var/log/casfs";
/// What mount(8) exits with when a mount fails.
pub(crate) const MOUNT_FAILURE: u8 = 32;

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
    /// Ignored: the type of the filesystem
    #[arg(short = 't', value_name = "TYPE")]
    kind: Option<String>,
}

pub(crate) fn main() -> ExitCode {
    let Arguments { config, mountpoint, options, fake, verbose, .. } = Arguments::parse();
    let run = || {
        let parsed = mounts::options::parse(&options)?;
        if parsed.remount {
            return if fake { Ok(()) } else { remount::run(&mountpoint, &parsed.mount) };
        }
        // `mount -a` calls this for a volume that `casfs mount` has mounted, because the source in the mount table
        // is then not the settings file that fstab names. That must succeed.
        if checks::is_mounted(&config, &mountpoint, &options)? || fake {
            return anyhow::Ok(());
        }
        // mount(8) keeps options such as `_netdev` and `user` in a file of its own, and finds them again only if the
        // mount table has the source that it was given.
        let source = config.to_str().filter(|_| config.is_absolute());
        let log_folder = rustix::process::geteuid().is_root().then_some(Path::new(LOG_FOLDER));
        let log = background::start(&config, &mountpoint, &options, log_folder, source)?;
        if verbose || parsed.keeps_trying && mounts::table::require(&mountpoint).is_err() {
            say(background::describe(&mountpoint, &log)?);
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

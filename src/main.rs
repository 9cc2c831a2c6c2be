//! The `casfs` command: arguments in, words out.

mod admin;
mod args;
mod background;
mod bench;
mod config;
mod fstab;
mod init;
mod layout;
mod local;
mod manual;
mod metrics;
mod mount;
mod mount_options;
mod mount_table;
mod node;
mod process;
mod rollback;
mod spelling;
mod stats;
mod table;
mod umount;
mod units;

use std::process::ExitCode;
use std::time::Duration;

use clap::Parser;

use crate::admin::members::{self, Consent, Newcomer};
use crate::admin::{Admin, check, keys, scrub, status};
use crate::args::{Arguments, Bench, Command, Keys, Members};
use crate::background::Readiness;
use crate::config::NodeSpec;
use crate::process::say;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    if fstab::is_invoked() {
        return fstab::main();
    }
    let arguments = Arguments::parse();
    process::start_logging();
    let mut readiness = Readiness::new(arguments.report_readiness);
    match run(arguments.command, &mut readiness) {
        Ok(code) => code,
        Err(error) => {
            readiness.failed(&process::report(&error));
            ExitCode::FAILURE
        }
    }
}

fn run(command: Command, readiness: &mut Readiness) -> anyhow::Result<ExitCode> {
    casfs_codec::check_cpu()?;
    match command {
        Command::Up { mountpoint, dir, nodes, layout, options } => {
            local::up(&mountpoint, &dir.path()?, nodes, layout.choices(), &options)?
        }
        Command::Down { dir } => local::down(&dir.path()?)?,
        Command::Init { dir, nodes, layout } => {
            let layout = init::create(&dir, &nodes, layout.choices())?;
            say(init::next_steps(&dir, nodes.len(), &layout));
            layout::warnings(&layout).for_each(say);
        }
        Command::Node { dir, accept_loss, metrics } => node::run(&dir, accept_loss, metrics, readiness)?,
        Command::Stats { mountpoint, interval, count, json } => {
            stats::run(&mountpoint, Duration::from_secs(interval.into()), count, json)?
        }
        Command::Manual { dir } => manual::write(&dir)?,
        Command::Key { action, config } => {
            let act = async |admin| match action {
                Keys::Issue { name, read_only, out } => {
                    keys::issue(admin, name, read_only, &out).await.map(|()| true)
                }
                Keys::List { json } => keys::list(admin, json).await.map(|()| true),
                Keys::Revoke { name } => keys::revoke(admin, &name).await,
            };
            return Admin::run(&config.path()?, act).map(verdict);
        }
        Command::Mount { config, mountpoint, foreground: true, options } => {
            mount::run(&config, &mountpoint, &options, readiness)?
        }
        Command::Mount { config, mountpoint, foreground: false, options } => {
            let log = mount::start(&config, &mountpoint, &options, None)?;
            say(format!("Mounted on {}. The log is {}", mountpoint.display(), log.display()));
        }
        Command::Bench { other: Some(Bench::Costs { layout, blocks, json }), .. } => {
            bench::costs::run(layout.choices(), blocks, json)?
        }
        Command::Bench { other: None, mountpoint, size, files, json } => {
            bench::volume::run(&mountpoint.unwrap_or_default(), size, files, json)?
        }
        Command::Umount { mountpoint } => umount::run(&mountpoint)?,
        Command::Status { config, json, wait_healthy } => {
            return Admin::run(&config.path()?, async |admin| status::run(admin, json, wait_healthy).await)
                .map(verdict);
        }
        Command::Scrub { config, json } => {
            return Admin::run(&config.path()?, async |admin| scrub::run(admin, json).await).map(verdict);
        }
        Command::Check { config, json } => {
            return Admin::run(&config.path()?, async |admin| check::run(admin, json).await).map(verdict);
        }
        Command::Cluster { change, config, yes, accept_loss } => {
            let newcomer =
                |address: &str, out| NodeSpec::parse(address).map(|spec| Some(Newcomer { spec, out }));
            let (newcomer, remove) = match change {
                Members::Add { address, out } => (newcomer(&address, out)?, None),
                Members::Replace { name, with, out } => (newcomer(&with, out)?, Some(name.parse()?)),
                Members::Remove { name } => (None, Some(name.parse()?)),
            };
            Admin::run(&config.path()?, async |admin| {
                members::run(admin, newcomer, remove, Consent { yes, accept_loss }).await
            })?
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn verdict(all_is_well: bool) -> ExitCode {
    if all_is_well { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

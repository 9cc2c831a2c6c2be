//! The `casfs` command. `args` defines the command line, and this file hands it to one of `commands`.
//! The other folders hold what the commands share.

mod args;
mod commands;
mod config;
mod http;
mod metrics;
mod mounts;
mod nodes;
mod output;
mod process;

use std::process::ExitCode;
use std::time::Duration;

use casfs_protocol::LayoutChoices;
use clap::Parser;

use crate::args::{Arguments, Bench, ClusterChange, Command, Keys, Manner};
use crate::commands::cluster::{self, Consent, NewNode};
use crate::commands::mount::{self, fstab};
use crate::commands::{
    bench, check, clone, dashboard, down, init, key, manual, node, quota, recover, reshape, scrub, snapshot,
    stats, status, umount, umount_helper, up, upgrade,
};
use crate::config::NodeSpec;
use crate::nodes::admin::Admin;
use crate::output::{report_error, say};
use crate::process::Readiness;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    if casfs_fs::agent::is_invoked() {
        return exit_code(casfs_fs::agent::run().is_ok());
    }
    if process::is_invoked_as(&fstab::NAMES) {
        return fstab::main();
    }
    if process::is_invoked_as(&umount_helper::NAMES) {
        return umount_helper::main();
    }
    let arguments = Arguments::parse();
    process::start_logging();
    let mut readiness = Readiness::new(arguments.report_readiness);
    match run(arguments.command, &mut readiness) {
        Ok(code) => code,
        Err(error) => {
            readiness.failed(&report_error(&error));
            ExitCode::FAILURE
        }
    }
}

fn run(command: Command, readiness: &mut Readiness) -> anyhow::Result<ExitCode> {
    casfs_codec::check_cpu()?;
    match command {
        Command::Up { mountpoint, dir, nodes, layout, options } => {
            up::run(&mountpoint, &dir.path()?, nodes, layout.choices(), &options)?
        }
        Command::Down { dir, lazy } => down::run(&dir.path()?, lazy)?,
        Command::Init { dir, nodes, layout } => init::run(&dir, &nodes, layout.choices())?,
        Command::Node { dir, accept_loss, metrics } => node::run(&dir, accept_loss, metrics, readiness)?,
        Command::Stats { mountpoint, interval, count, json } => {
            stats::run(&mountpoint, Duration::from_secs(interval.into()), count, json)?
        }
        Command::Snapshot { action, config, manner } => {
            Admin::run(&config.path()?, async |admin| snapshot::run(admin, action, manner).await)?
        }
        Command::Quota { action, config, manner } => {
            Admin::run(&config.path()?, async |admin| quota::run(admin, action, manner.json).await)?
        }
        Command::Clone { source, target, json } => clone::run(&source, &target, json)?,
        Command::Manual { dir } => manual::write(&dir)?,
        Command::Dashboard { config, listen, json } => {
            Admin::run(&config.path()?, async |admin| dashboard::run(admin, &listen, json).await)?
        }
        Command::Key { action, config } => match action {
            Keys::Issue { name, read_only, out } => {
                Admin::run(&config.path()?, async |admin| key::issue(admin, name, read_only, &out).await)?
            }
            Keys::List { json } => Admin::run(&config.path()?, async |admin| key::list(admin, json).await)?,
            Keys::Revoke { name } => {
                return Admin::run(&config.path()?, async |admin| key::revoke(admin, &name).await)
                    .map(exit_code);
            }
            Keys::Recover { nodes, out, shut_out, manner } => recover::run(&nodes, &out, shut_out, manner)?,
        },
        Command::Mount { config, mountpoint, foreground: true, options, source } => {
            mount::run(&config, &mountpoint, &options, source, readiness)?
        }
        Command::Mount { config, mountpoint, foreground: false, options, source } => {
            let log = mount::start(&config, &mountpoint, &options, None, source.as_deref())?;
            say(mount::describe(&mountpoint, &log)?);
        }
        Command::Bench { other: Some(Bench::Costs { layout, blocks, json }), .. } => {
            bench::costs::run(layout.choices(), blocks, json)?
        }
        Command::Bench { other: None, mountpoint, size, files, json } => {
            bench::volume::run(&mountpoint.unwrap_or_default(), size, files, json)?
        }
        Command::Umount { mountpoint, lazy } => umount::run(&mountpoint, lazy)?,
        Command::Status { config, json, wait_healthy } => {
            return Admin::run(&config.path()?, async |admin| status::run(admin, json, wait_healthy).await)
                .map(exit_code);
        }
        Command::Scrub { config, json } => {
            return Admin::run(&config.path()?, async |admin| scrub::run(admin, json).await).map(exit_code);
        }
        Command::Check { config, json } => {
            return Admin::run(&config.path()?, async |admin| check::run(admin, json).await).map(exit_code);
        }
        Command::Cluster { change, config, yes, accept_loss } => {
            return Admin::run(&config.path()?, async |admin| {
                change_cluster(admin, change, Consent { yes, accept_loss }).await
            })
            .map(exit_code);
        }
    }
    Ok(ExitCode::SUCCESS)
}

/// Returns whether it has succeeded.
async fn change_cluster(
    admin: Admin,
    change: ClusterChange,
    consent @ Consent { yes, .. }: Consent,
) -> anyhow::Result<bool> {
    let new = |address: &str, out| NodeSpec::parse(address).map(|spec| Some(NewNode { spec, out }));
    match change {
        ClusterChange::Add { address, out } => {
            cluster::run(admin, new(&address, out)?, None, consent).await?
        }
        ClusterChange::Replace { name, with, out } => {
            cluster::run(admin, new(&with, out)?, Some(name.parse()?), consent).await?
        }
        ClusterChange::Remove { name } => cluster::run(admin, None, Some(name.parse()?), consent).await?,
        ClusterChange::Cancel { name, json } => {
            reshape::cancel(admin, name.parse()?, Manner { yes, json }).await?
        }
        ClusterChange::Set { name, address, json } => {
            reshape::set_address(admin, name.parse()?, &address, Manner { yes, json }).await?
        }
        ClusterChange::Layout { width, k, tolerate, json } => {
            reshape::layout(
                admin,
                LayoutChoices { width, k, tolerate, ..Default::default() },
                Manner { yes, json },
            )
            .await?
        }
        ClusterChange::Heal { after, json } => {
            reshape::heal(admin, after.as_deref(), Manner { yes, json }).await?
        }
        ClusterChange::Upgrade { json } => return upgrade::run(admin, yes, json).await,
    }
    Ok(true)
}

fn exit_code(succeeded: bool) -> ExitCode {
    if succeeded { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

//! The words after `-o`.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use casfs_fs::{MountOptions, VolumeOptions};

use crate::{spelling, units};

const MIN_CACHE_BYTES: u64 = 1 << 20;
const MAX_CACHE_BYTES: u64 = 1 << 40;
const FLAGS: &str = "allow_other ro rw suid nosuid dev nodev exec noexec sync async page_cache durable_close";
const VALUED: &str = "cache inode_cache timeout subdir metrics log";
/// These are meant for mount(8) and systemd, or ask for what casfs does anyway.
const IGNORED: &str =
    "defaults auto noauto nofail _netdev nouser noatime nodiratime relatime default_permissions";

#[derive(Default)]
pub(crate) struct Options {
    pub(crate) mount: MountOptions,
    pub(crate) volume: VolumeOptions,
    /// The directory of the volume to show at the mount point.
    pub(crate) subdir: PathBuf,
    pub(crate) metrics: Option<String>,
    pub(crate) log: Option<PathBuf>,
}

pub(crate) fn parse(lists: &[String]) -> anyhow::Result<Options> {
    let (mut options, mut telling) = (Options::default(), BTreeSet::new());
    for option in
        lists.iter().flat_map(|list| list.split(',')).map(str::trim).filter(|option| !option.is_empty())
    {
        let (name, value) =
            option.split_once('=').map_or((option, None), |(name, value)| (name.trim(), Some(value.trim())));
        options.set(name, value)?;
        telling.extend((name != "rw" && (is_in(FLAGS, name) || is_in(VALUED, name))).then_some(option));
    }
    options.mount.summary = Vec::from_iter(telling).join(",");
    Ok(options)
}

fn is_in(list: &str, name: &str) -> bool {
    list.split(' ').any(|word| word == name)
}

impl Options {
    fn set(&mut self, name: &str, value: Option<&str>) -> anyhow::Result<()> {
        let Self { mount, volume, .. } = self;
        let is_in = |list| is_in(list, name);
        let cache_size = |value| {
            let bytes = units::parse_size(value).map_err(|cause| anyhow!("mount option {name}: {cause}"))?;
            ensure!(
                (MIN_CACHE_BYTES..=MAX_CACHE_BYTES).contains(&bytes),
                "mount option {name} must be from 1MiB to 1TiB"
            );
            Ok(bytes)
        };
        match (name, value) {
            (_, None | Some("")) if is_in(VALUED) => {
                bail!("mount option {name} needs a value; write {name}=VALUE")
            }
            (_, Some(_)) if is_in(FLAGS) || is_in(IGNORED) => bail!("mount option {name} takes no value"),
            ("allow_other", _) => mount.allow_other = true,
            ("ro" | "rw", _) => mount.read_only = name == "ro",
            ("suid" | "nosuid", _) => mount.suid = name == "suid",
            ("dev" | "nodev", _) => mount.devices = name == "dev",
            ("exec" | "noexec", _) => mount.no_exec = name == "noexec",
            ("sync" | "async", _) => mount.sync = name == "sync",
            ("page_cache", _) => mount.page_cache = true,
            ("durable_close", _) => volume.durable_close = true,
            ("cache", Some(size)) => volume.cache_bytes = cache_size(size)?,
            ("inode_cache", Some(size)) => volume.inode_cache_bytes = cache_size(size)?.try_into()?,
            ("subdir", Some(path)) => self.subdir = path.into(),
            ("metrics", Some(address)) => self.metrics = Some(address.into()),
            ("log", Some(path)) => self.log = Some(path.into()),
            ("timeout", Some(seconds)) => {
                let parsed = seconds.parse::<std::num::NonZeroU32>().ok();
                let seconds = parsed.with_context(|| {
                    format!("mount option timeout: {seconds:?} is not a whole number of seconds above 0")
                })?;
                mount.timeout = Some(Duration::from_secs(seconds.get().into()));
            }
            _ if is_in(IGNORED) || name.starts_with("x-") || name == "comment" => {}
            _ => {
                let hint = spelling::hint(
                    name,
                    [FLAGS, VALUED, IGNORED].into_iter().flat_map(|list| list.split(' ')),
                );
                bail!(
                    "unknown mount option {name:?}{}",
                    if hint.is_empty() { "; `casfs mount --help` lists them" } else { &hint }
                )
            }
        }
        Ok(())
    }
}

//! The words after `-o`.

use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use casfs_fs::{MountOptions, VolumeOptions};

use crate::units;

const MIN_CACHE_BYTES: u64 = 1 << 20;
const MAX_CACHE_BYTES: u64 = 1 << 40;

pub(crate) fn parse(lists: &[String]) -> anyhow::Result<(MountOptions, VolumeOptions)> {
    let (mut mount, mut volume) = (MountOptions::default(), VolumeOptions::default());
    for option in
        lists.iter().flat_map(|list| list.split(',')).map(str::trim).filter(|option| !option.is_empty())
    {
        let (name, value) =
            option.split_once('=').map_or((option, None), |(name, value)| (name.trim(), Some(value.trim())));
        let cache_size = |value| {
            let bytes = units::parse_size(value).map_err(|cause| anyhow!("mount option {name}: {cause}"))?;
            ensure!(
                (MIN_CACHE_BYTES..=MAX_CACHE_BYTES).contains(&bytes),
                "mount option {name} must be from 1MiB to 1TiB"
            );
            Ok(bytes)
        };
        match (name, value) {
            ("allow_other", None) => mount.allow_other = true,
            ("ro" | "rw", None) => mount.read_only = name == "ro",
            ("suid" | "nosuid", None) => mount.suid = name == "suid",
            ("dev" | "nodev", None) => mount.devices = name == "dev",
            ("exec" | "noexec", None) => mount.no_exec = name == "noexec",
            ("sync" | "async", None) => mount.sync = name == "sync",
            ("page_cache", None) => mount.page_cache = true,
            ("durable_close", None) => volume.durable_close = true,
            ("defaults" | "noatime" | "default_permissions", None) => {}
            ("cache", Some(size)) => volume.cache_bytes = cache_size(size)?,
            ("inode_cache", Some(size)) => volume.inode_cache_bytes = cache_size(size)?.try_into()?,
            ("timeout", Some(seconds)) => {
                let parsed = seconds.parse::<std::num::NonZeroU32>().ok();
                let seconds = parsed.with_context(|| {
                    format!("mount option timeout: {seconds:?} is not a whole number of seconds above 0")
                })?;
                mount.timeout = Some(Duration::from_secs(seconds.get().into()));
            }
            _ => bail!(
                "unknown mount option {option:?}; `casfs mount --help` lists the options and their values"
            ),
        }
    }
    Ok((mount, volume))
}

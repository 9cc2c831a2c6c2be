//! Parses the mount options that follow `-o`.

use std::path::{Component, Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use casfs_fs::{MountOptions, VolumeOptions};
use casfs_protocol::snapshot::SnapshotName;

use crate::output::{spelling, units};

const MIN_CACHE_BYTES: u64 = 1 << 20;
const MAX_CACHE_BYTES: u64 = 1 << 40;
const FLAGS: &str = "allow_other ro rw suid nosuid dev nodev exec noexec sync async page_cache direct_io durable_close inode32 bg fg remount";
const VALUED: &str = "cache inode_cache timeout subdir snapshot metrics log";
/// These are meant for mount(8) and systemd, or ask for what casfs does anyway.
const IGNORED: &str = "defaults auto noauto nofail _netdev nouser users owner group noatime nodiratime relatime default_permissions";
/// The same, with a value or without. mount(8) takes the last two from the mount table for a remount.
const IGNORED_VALUED: &str = "comment user user_id group_id";

#[derive(Default)]
pub(crate) struct Options {
    pub(crate) mount: MountOptions,
    pub(crate) volume: VolumeOptions,
    /// The directory to show at the mount point, relative to the volume's root.
    pub(crate) subdir: PathBuf,
    pub(crate) snapshot: Option<SnapshotName>,
    pub(crate) metrics: Option<String>,
    pub(crate) log: Option<PathBuf>,
    /// Whether to wait for a cluster that does not answer.
    pub(crate) keeps_trying: bool,
    pub(crate) remount: bool,
}

pub(crate) fn parse(lists: &[String]) -> anyhow::Result<Options> {
    let mut options = Options::default();
    for option in
        lists.iter().flat_map(|list| list.split(',')).map(str::trim).filter(|option| !option.is_empty())
    {
        let (name, value) =
            option.split_once('=').map_or((option, None), |(name, value)| (name.trim(), Some(value.trim())));
        options.set(name, value)?;
    }
    options.mount.read_only |= options.snapshot.is_some();
    options.mount.summary = options.summary();
    Ok(options)
}

impl Options {
    /// The options that differ from the defaults, in a canonical form, so that two mounts can be compared.
    fn summary(&self) -> String {
        let (Self { mount, volume, .. }, default) = (self, VolumeOptions::default());
        let flags = [
            (mount.allow_other, "allow_other"),
            (mount.read_only, "ro"),
            (mount.suid, "suid"),
            (mount.devices, "dev"),
            (mount.no_exec, "noexec"),
            (mount.sync, "sync"),
            (mount.page_cache == Some(true), "page_cache"),
            (mount.page_cache == Some(false), "direct_io"),
            (mount.inode32, "inode32"),
            (volume.durable_close, "durable_close"),
        ];
        let size = |bytes: u64, default: u64| (bytes != default).then(|| bytes.to_string());
        let values = [
            ("cache", size(volume.cache_bytes, default.cache_bytes)),
            ("inode_cache", size(volume.inode_cache_bytes as u64, default.inode_cache_bytes as u64)),
            ("timeout", mount.timeout.map(|timeout| timeout.as_secs().to_string())),
            ("subdir", Some(self.subdir.display().to_string()).filter(|path| !path.is_empty())),
            ("snapshot", self.snapshot.as_ref().map(ToString::to_string)),
            ("metrics", self.metrics.clone()),
            ("log", self.log.as_ref().map(|path| path.display().to_string())),
        ];
        let flags = flags.into_iter().filter(|(is_on, _)| *is_on).map(|(_, name)| name.to_owned());
        let values = values.into_iter().filter_map(|(name, value)| Some(format!("{name}={}", value?)));
        flags.chain(values).collect::<Vec<_>>().join(",")
    }

    fn set(&mut self, name: &str, value: Option<&str>) -> anyhow::Result<()> {
        let Self { mount, volume, .. } = self;
        let is_in = |list: &str| list.split(' ').any(|word| word == name);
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
            ("page_cache" | "direct_io", _) => mount.page_cache = Some(name == "page_cache"),
            ("inode32", _) => mount.inode32 = true,
            ("bg" | "fg", _) => self.keeps_trying = name == "bg",
            ("remount", _) => self.remount = true,
            ("durable_close", _) => volume.durable_close = true,
            ("cache", Some(size)) => volume.cache_bytes = cache_size(size)?,
            ("inode_cache", Some(size)) => volume.inode_cache_bytes = cache_size(size)?.try_into()?,
            ("subdir", Some(path)) => {
                let is_name = |part: &Component| !matches!(part, Component::RootDir | Component::CurDir);
                self.subdir = Path::new(path).components().filter(is_name).collect();
            }
            ("snapshot", Some(name)) => self.snapshot = Some(name.to_owned().try_into()?),
            ("metrics", Some(address)) => self.metrics = Some(address.into()),
            ("log", Some(path)) => self.log = Some(path.into()),
            ("timeout", Some(seconds)) => {
                let parsed = seconds.parse::<std::num::NonZeroU32>().ok();
                let seconds = parsed.with_context(|| {
                    format!("mount option timeout: {seconds:?} is not a whole number of seconds above 0")
                })?;
                mount.timeout = Some(Duration::from_secs(seconds.get().into()));
            }
            _ if is_in(IGNORED) || is_in(IGNORED_VALUED) || name.starts_with("x-") => {}
            ("uid" | "gid" | "umask" | "fmask" | "dmask", _) => bail!(
                "casfs has no mount option {name}, since each file keeps its own owner and mode; use chown and chmod, and allow_other to let other users in"
            ),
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

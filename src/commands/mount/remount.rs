//! `mount -o remount`: changes the options that the kernel enforces. The daemon's own stay as they are.

use std::path::Path;

use anyhow::{Context, ensure};
use casfs_fs::MountOptions;
use rustix::mount::MountFlags;

use crate::mounts;

pub(super) fn run(mountpoint: &Path, options: &MountOptions) -> anyhow::Result<()> {
    let mounted = mounts::table::require(mountpoint)?;
    let path = mounted.path.display();
    ensure!(mounted.daemon()?.is_some(), "the daemon of {path} has died; unmount it, and mount it again");
    let flags = [
        ("ro", options.read_only, MountFlags::RDONLY),
        ("suid", !options.suid, MountFlags::NOSUID),
        ("dev", !options.devices, MountFlags::NODEV),
        ("noexec", options.no_exec, MountFlags::NOEXEC),
        ("sync", options.sync, MountFlags::SYNCHRONOUS),
    ];
    let current = mounted.ask(casfs_fs::OPTIONS_XATTR)?;
    for asked in options.summary.split(',').filter(|asked| flags.iter().all(|(name, ..)| name != asked)) {
        ensure!(
            asked.is_empty() || current.split(',').any(|option| option == asked),
            "a remount cannot set the option {asked:?}; unmount {path}, and mount it again"
        );
    }
    let may_write = !mounted.ask(casfs_fs::ACCESS_XATTR).is_ok_and(|access| access == "ro");
    ensure!(options.read_only || may_write, "{path} has been mounted with a key that may only read");
    let flags = flags.into_iter().filter_map(|(_, is_set, flag)| is_set.then_some(flag));
    match rustix::mount::mount_remount(&mounted.path, flags.chain([MountFlags::NOATIME]).collect(), "") {
        Err(rustix::io::Errno::BUSY) => anyhow::bail!("cannot remount {path}: files are open for writing"),
        result => result.with_context(|| format!("cannot remount {path}"))?,
    }
    if options.read_only {
        mounted
            .flush()
            .with_context(|| format!("{path} is read-only, but some changes could not be saved"))?;
    }
    Ok(())
}

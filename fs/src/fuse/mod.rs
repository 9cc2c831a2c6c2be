//! Mounts a [`Volume`]. The adapter only translates: requests into calls, and results into replies.

mod caller;
mod convert;
mod dispatch;
mod operations;
mod trace;
mod waits;

use std::ffi::OsStr;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use casfs_protocol::Inode;
use fuser::{INodeNo, MountOption, Notifier, SessionACL};

use crate::{KernelCache, Volume};

/// Reading this extended attribute of a mount's root gives the process id of its daemon.
pub const PID_XATTR: &str = "system.casfs.pid";
/// And this one gives its [`crate::Stats`], in JSON.
pub const STATS_XATTR: &str = "system.casfs.stats";
/// And this one gives [`MountOptions::summary`].
pub const OPTIONS_XATTR: &str = "system.casfs.options";
const MAX_THREADS: usize = 4;

#[derive(Debug, Clone, Default)]
pub struct MountOptions {
    pub allow_other: bool,
    pub read_only: bool,
    pub suid: bool,
    pub devices: bool,
    pub no_exec: bool,
    pub sync: bool,
    /// A call that has waited this long fails with EIO. Waits for a lock are exempt.
    pub timeout: Option<Duration>,
    /// All options, in a form that can be compared.
    pub summary: String,
}

struct Adapter {
    volume: Volume,
    /// The directory that is at the mount point.
    root: Inode,
    options: MountOptions,
    block_bytes: u32,
    runtime: tokio::runtime::Handle,
}

struct Filesystem(Arc<Adapter>);

impl Adapter {
    fn inode(&self, ino: INodeNo) -> Inode {
        if ino == INodeNo::ROOT { self.root } else { Inode(ino.0) }
    }

    /// The extended attributes of the root that tell about the mount itself.
    fn own_xattr(&self, name: &OsStr) -> Option<Vec<u8>> {
        match name.to_str()? {
            PID_XATTR => Some(std::process::id().to_string().into()),
            STATS_XATTR => serde_json::to_vec(&self.volume.stats()).ok(),
            OPTIONS_XATTR => Some(self.options.summary.clone().into()),
            _ => None,
        }
    }
}

struct Kernel {
    notifier: Notifier,
    root: Inode,
}

impl Kernel {
    /// This fails only where the kernel has nothing to drop.
    fn invalidate(&self, inode: Inode, pages_from: i64) {
        let ino = if inode == self.root { INodeNo::ROOT } else { INodeNo(inode.0) };
        let _ = self.notifier.inval_inode(ino, pages_from, 0);
    }
}

impl KernelCache for Kernel {
    fn drop_attributes(&self, inode: Inode) {
        // With a negative offset the kernel leaves the pages alone, and so never waits for a request.
        self.invalidate(inode, -1);
    }

    fn drop_pages(&self, inode: Inode) {
        self.invalidate(inode, 0);
    }
}

/// A mounted volume whose requests are not being served yet.
pub struct Mount(fuser::Session<Filesystem>);

impl Mount {
    /// `source` is what the mount table shows in place of a device. `root` must stay referenced.
    pub async fn new(
        volume: Volume,
        root: Inode,
        source: String,
        mountpoint: &Path,
        options: MountOptions,
    ) -> io::Result<Self> {
        let flags = [
            (options.read_only, MountOption::RO),
            (options.suid, MountOption::Suid),
            (options.devices, MountOption::Dev),
            (options.no_exec, MountOption::NoExec),
            (options.sync, MountOption::Sync),
            (true, MountOption::FSName(source)),
            (true, MountOption::Subtype("casfs".into())),
            (true, MountOption::DefaultPermissions),
            (true, MountOption::NoAtime),
        ];
        let mut config = fuser::Config::default();
        config.mount_options = flags.into_iter().filter_map(|(on, flag)| on.then_some(flag)).collect();
        config.acl = if options.allow_other { SessionACL::All } else { SessionACL::Owner };
        config.n_threads = Some((std::thread::available_parallelism()?.get() / 2).clamp(1, MAX_THREADS));
        config.clone_fd = true;
        let adapter = Arc::new(Adapter {
            block_bytes: volume.block_bytes().await.map_err(io::Error::other)? as u32,
            volume,
            root,
            options,
            runtime: tokio::runtime::Handle::current(),
        });
        let session = fuser::Session::new(Filesystem(adapter.clone()), mountpoint, &config)?;
        adapter.volume.attach_kernel(Kernel { notifier: session.notifier(), root });
        Ok(Self(session))
    }

    /// Serves the kernel until the volume is unmounted. This blocks.
    pub fn run(self) -> io::Result<()> {
        self.0.run()
    }
}

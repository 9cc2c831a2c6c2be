//! Mounts a [`Volume`]. The adapter only translates: requests into calls, and results into replies.

mod abilities;
pub mod agent;
mod caller;
mod convert;
mod dispatch;
mod group_sync;
mod ioctl;
mod kernel;
mod numbers;
mod operations;
mod page_drops;
mod polling;
mod raw;
mod replies;
mod trace;
mod waits;
mod whereabouts;

use std::ffi::OsStr;
use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use casfs_protocol::Inode;
use casfs_protocol::level::Level;
use casfs_protocol::namespace::Attr;
use fuser::{FileAttr, INodeNo, MountOption, SessionACL};

use self::abilities::Abilities;
use self::group_sync::GroupSync;
use self::kernel::{Aliases, Kernel};
use self::numbers::Numbers;
use self::replies::LastReplies;
use self::whereabouts::Whereabouts;
use crate::uses::OpenMode;
use crate::{Durability, EntryTtls, Found, Volume};

/// Reading this extended attribute of a mount's root gives the process id of its daemon.
pub const PID_XATTR: &str = "system.casfs.pid";
/// And this one gives its [`crate::Stats`], in JSON.
pub const STATS_XATTR: &str = "system.casfs.stats";
/// And this one gives [`MountOptions::summary`].
pub const OPTIONS_XATTR: &str = "system.casfs.options";
/// And this one gives `ro` if the mount's key may only read, and else `rw`.
pub const ACCESS_XATTR: &str = "system.casfs.access";
const MAX_REQUEST_BYTES: u32 = 1 << 20;
const MAX_THREADS: usize = 4;

#[derive(Debug, Clone, Default)]
pub struct MountOptions {
    pub allow_other: bool,
    pub read_only: bool,
    pub suid: bool,
    pub devices: bool,
    pub no_exec: bool,
    pub sync: bool,
    /// Whether reads are served from the kernel's pages. By default they are, unless release 0.1 made the volume.
    pub page_cache: Option<bool>,
    /// Whether programs see inode numbers of 32 bits.
    pub inode32: bool,
    /// A call that has waited this long fails with EIO. Waits for a lock are exempt.
    pub timeout: Option<Duration>,
    /// All options, in a form that can be compared.
    pub summary: String,
}

struct Adapter {
    volume: Volume,
    options: MountOptions,
    block_bytes: u32,
    /// Whether files that are open for reading only go through the page cache.
    caches_reads: bool,
    abilities: OnceLock<Abilities>,
    /// All threads read from this one, since a reply has to go to the device that its request came from.
    device: OnceLock<raw::Device>,
    numbers: Arc<Numbers>,
    replies: Arc<LastReplies>,
    aliases: Arc<Aliases>,
    syncs: GroupSync,
    runtime: tokio::runtime::Handle,
}

struct Filesystem(Arc<Adapter>);

impl Adapter {
    fn inode(&self, ino: INodeNo) -> Inode {
        self.numbers.inode(ino)
    }

    fn abilities(&self) -> Abilities {
        self.abilities.get().copied().unwrap_or_default()
    }

    fn open_mode(&self, flags: i32) -> OpenMode {
        let (reads, writes) =
            (flags & libc::O_ACCMODE != libc::O_WRONLY, flags & libc::O_ACCMODE != libc::O_RDONLY);
        let appends = flags & libc::O_APPEND != 0;
        // The kernel would cache an append at the offset where it believes the file to end.
        let must_be_mappable = reads && !appends && !self.abilities().maps_direct_files;
        let is_cached = self.caches_reads && flags & libc::O_DIRECT == 0 && (!writes || must_be_mappable);
        let durability =
            if self.options.sync { Some(Durability::All) } else { convert::write_durability(flags) };
        OpenMode { reads, writes, appends, is_cached, durability }
    }

    /// The attributes as programs see them, and how long the kernel may keep them.
    fn shown(&self, inode: Inode, attr: &Attr, ttl: Duration) -> (FileAttr, Duration) {
        // Each lookup gives the kernel the long number again, so it has to ask for the short one every time.
        let ttl = if self.options.inode32 { Duration::ZERO } else { ttl };
        (convert::file_attr(self.numbers.shown(inode), attr, self.block_bytes), ttl)
    }

    fn entry<'a>(&self, Found { inode, attr, ttls }: &'a Found) -> raw::Entry<'a> {
        let may_keep = !self.options.inode32 && replies::can_follow();
        let ttls = EntryTtls { attr: if may_keep { ttls.attr } else { Duration::ZERO }, ..*ttls };
        raw::Entry {
            shown: convert::file_attr(self.numbers.node(*inode), attr, self.block_bytes),
            attr,
            ttls,
            generation: self.numbers.generation(*inode),
        }
    }

    fn await_request(&self) {
        self.device.get().into_iter().for_each(|device| polling::await_request(device.0.as_fd()));
    }

    /// Sends a reply that fuser cannot build.
    fn send<'a>(&self, reply: (u64, impl dispatch::Reply), body: impl IntoIterator<Item = &'a [u8]>) {
        if let Some(device) = self.device.get() {
            device.send(reply, body.into_iter());
        }
    }

    /// The extended attributes of the root that tell about the mount itself.
    fn own_xattr(&self, name: &OsStr) -> Option<Vec<u8>> {
        match name.to_str()? {
            PID_XATTR => Some(std::process::id().to_string().into()),
            STATS_XATTR => serde_json::to_vec(&self.volume.stats()).ok(),
            OPTIONS_XATTR => Some(self.options.summary.clone().into()),
            ACCESS_XATTR => Some(if self.volume.is_read_only() { "ro" } else { "rw" }.into()),
            _ => None,
        }
    }
}

/// A mounted volume whose requests are not being served yet.
pub struct Mount(fuser::Session<Filesystem>, Arc<Whereabouts>);

impl Mount {
    /// `source` is what the mount table shows in place of a device. The volume must have answered a call.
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
            // fuser passes its own `Subtype` on only where it needs fusermount3.
            (true, MountOption::CUSTOM("subtype=casfs".into())),
            (true, MountOption::DefaultPermissions),
            (true, MountOption::NoAtime),
        ];
        let mut config = fuser::Config::default();
        config.mount_options = flags.into_iter().filter_map(|(on, flag)| on.then_some(flag)).collect();
        config.acl = if options.allow_other { SessionACL::All } else { SessionACL::Owner };
        config.n_threads = Some((std::thread::available_parallelism()?.get() / 2).clamp(1, MAX_THREADS));

        let adapter = Arc::new(Adapter {
            block_bytes: volume.block_bytes().await.map_err(io::Error::other)? as u32,
            caches_reads: options.page_cache.unwrap_or(volume.levels().first >= Level::TWO),
            abilities: OnceLock::new(),
            device: OnceLock::new(),
            numbers: Numbers::new(root, options.inode32).into(),
            replies: Arc::default(),
            aliases: Arc::default(),
            syncs: GroupSync::default(),
            volume,
            options,
            runtime: tokio::runtime::Handle::current(),
        });
        let session = fuser::Session::new(Filesystem(adapter.clone()), mountpoint, &config)?;
        let _ = adapter.device.set(raw::Device::new(session.as_fd())?);
        let whereabouts = Arc::new(Whereabouts::new(mountpoint.into()));
        let kernel = Kernel::new(&adapter, session.notifier(), session.as_fd(), whereabouts.clone());
        let kernel =
            kernel.map_err(|error| io::Error::other(format!("cannot start its helper process: {error}")))?;
        adapter.volume.attach_kernel(kernel, root);
        Ok(Self(session, whereabouts))
    }

    /// Serves the kernel until the volume is unmounted. This blocks. `locate` finds the mount if it has left its path.
    pub fn run(self, locate: impl Fn() -> Option<PathBuf> + Send + Sync + 'static) -> io::Result<()> {
        self.1.set_locator(locate);
        self.0.run()
    }
}

//! What this kernel's FUSE can do, and what the mount asks of it.

use std::io;

use fuser::{InitFlags, KernelConfig};

use super::MAX_REQUEST_BYTES;

/// Reads that wait for a lease take up these places. If none were left for write-back, no lease could go back.
const MAX_BACKGROUND_REQUESTS: u16 = 4096;
/// With more than this under way, the kernel stops reading ahead.
const CONGESTION_THRESHOLD: u16 = 192;
/// The minor versions of the FUSE protocol that came with Linux 6.6, 6.16 and 6.18.
const LINUX_6_6: u32 = 39;
const LINUX_6_16: u32 = 44;
const LINUX_6_18: u32 = 45;
/// For tests: has the mount treat the kernel as one with this minor version.
const OLDER_KERNEL: &str = "CASFS_FUSE_MINOR";

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Abilities {
    /// Whether a file that is open for direct I/O can have a shared mapping.
    pub(super) maps_direct_files: bool,
    /// Whether dropping a page waits for a write-back of it that is under way.
    pub(super) awaits_write_back: bool,
    /// Whether it can be asked to forget the inodes that nobody uses.
    pub(super) prunes: bool,
}

impl Abilities {
    pub(super) fn negotiate(config: &mut KernelConfig) -> io::Result<Self> {
        let required = InitFlags::FUSE_POSIX_LOCKS
            | InitFlags::FUSE_FLOCK_LOCKS
            | InitFlags::FUSE_POSIX_ACL
            | InitFlags::FUSE_DONT_MASK
            // Each cached read then checks the attributes, whose timeout never outlives the lease.
            | InitFlags::FUSE_AUTO_INVAL_DATA;
        config
            .add_capabilities(required)
            .map_err(|missing| io::Error::other(format!("this kernel's FUSE lacks {missing:?}")))?;
        let welcome = [
            InitFlags::FUSE_PARALLEL_DIROPS,
            InitFlags::FUSE_MAX_PAGES,
            InitFlags::FUSE_CACHE_SYMLINKS,
            InitFlags::FUSE_EXPORT_SUPPORT,
            InitFlags::FUSE_HAS_IOCTL_DIR,
            // Listings carry attributes where the kernel sees that they are being used.
            InitFlags::FUSE_DO_READDIRPLUS | InitFlags::FUSE_READDIRPLUS_AUTO,
        ];
        welcome.into_iter().for_each(|capability| _ = config.add_capabilities(capability));
        // Each falls back to the kernel's default where the kernel refuses.
        let _ = config.set_max_write(MAX_REQUEST_BYTES);
        let _ = config.set_max_background(MAX_BACKGROUND_REQUESTS);
        let _ = config.set_congestion_threshold(CONGESTION_THRESHOLD);

        let limit = std::env::var(OLDER_KERNEL).ok().and_then(|minor| minor.parse().ok()).unwrap_or(u32::MAX);
        let minor = config.kernel_abi().1.min(limit);
        Ok(Self {
            maps_direct_files: limit >= LINUX_6_6
                && config.add_capabilities(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP).is_ok(),
            awaits_write_back: minor >= LINUX_6_16,
            prunes: minor >= LINUX_6_18,
        })
    }
}

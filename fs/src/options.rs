//! What the user of a volume chooses.

use std::time::Duration;

use casfs_protocol::register::Shortcuts;

#[derive(Debug, Clone)]
pub struct VolumeOptions {
    /// For file data.
    pub cache_bytes: u64,
    /// For inodes, names and extents.
    pub inode_cache_bytes: usize,
    /// Whether closing any file waits for its changes. Closing one larger than a block always does.
    pub durable_close: bool,
    pub shortcuts: Shortcuts,
    /// Whether the key may only read.
    pub read_only: bool,
    /// What `casfs status` shows for this mount.
    pub label: String,
    /// How long [`Volume::connect`] waits for the cluster to have a leader.
    pub connect_timeout: Duration,
}

impl Default for VolumeOptions {
    fn default() -> Self {
        Self {
            cache_bytes: 128 << 20,
            inode_cache_bytes: 128 << 20,
            durable_close: false,
            shortcuts: Shortcuts::ALL,
            read_only: false,
            label: String::new(),
            connect_timeout: Duration::from_secs(15),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Durability {
    /// All but the timestamps of overwrites, as with `fdatasync`.
    Data,
    All,
}

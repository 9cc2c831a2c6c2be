//! What `df` shows.

use casfs_protocol::Inode;
use casfs_protocol::quota::{QuotaAnswer, QuotaQuestion};

use super::Volume;
use crate::Error;

/// There is no fixed number of inodes; this many are reported as free.
const FREE_INODES: u64 = 1 << 32;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Capacity {
    pub total_bytes: u64,
    pub unused_bytes: u64,
    /// Less than that, if the volume has less room than the quota.
    pub available_bytes: u64,
    pub total_files: u64,
    pub unused_files: u64,
}

impl Volume {
    /// That of the quotas on `inode`, and where they set no limit, that of the volume.
    pub async fn capacity_at(&self, inode: Inode) -> Result<Capacity, Error> {
        self.in_session(|session| async move {
            let look = session.with(None, |txn| {
                Ok((txn.space(), if inode.is_in_snapshot() { None } else { txn.quota_of(inode)? }))
            });
            let (space, quota) = look.await?;
            let mut capacity = Capacity {
                total_bytes: space.total_bytes,
                unused_bytes: space.free_bytes,
                available_bytes: space.free_bytes,
                total_files: space.inodes + FREE_INODES,
                unused_files: FREE_INODES,
            };
            let Some(quota) = quota else { return Ok(capacity) };
            session.sync_all().await?;
            if let QuotaAnswer::Room { limits, free } = session.ask(QuotaQuestion::Room(quota)).await? {
                if let Some(limit) = limits.bytes {
                    (capacity.total_bytes, capacity.unused_bytes) = (limit, free.bytes);
                    capacity.available_bytes = free.bytes.min(space.free_bytes);
                }
                if let Some(limit) = limits.files {
                    (capacity.total_files, capacity.unused_files) = (limit, free.files);
                }
            }
            Ok(capacity)
        })
        .await
    }
}

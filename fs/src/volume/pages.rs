//! When the kernel may keep file data in its page cache, and when it has to drop that.
//!
//! Pages are not under the lease. Without the `page_cache` option they serve mappings only. Each open drops
//! them, and so does each lock.

use casfs_protocol::Inode;

use super::Volume;

impl Volume {
    /// Whether reads and writes through a new handle go through the page cache.
    pub(crate) fn uses_page_cache(&self, appends: bool) -> bool {
        // The kernel would cache an append at the offset where it believes the file to end.
        self.0.host.options.page_cache && !appends
    }

    /// The kernel has read a part of the file into its page cache.
    pub(crate) fn note_pages(&self, inode: Inode) {
        self.0.host.uses.lock().note_pages(inode);
    }

    /// Has the kernel drop the file's pages, if it may have any.
    pub(super) async fn drop_pages(&self, inode: Inode) {
        let host = &self.0.host;
        if host.options.page_cache || host.uses.lock().may_have_pages(inode) {
            let host = host.clone();
            let _ =
                tokio::task::spawn_blocking(move || host.kernel.get().map(|kernel| kernel.drop_pages(inode)))
                    .await;
        }
    }
}

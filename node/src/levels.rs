//! The node's part in an upgrade: it marks its folder, and remembers its cluster's level.
//!
//! A folder is marked twice. The settings stop an older program before it touches anything, and the element
//! index stops it even if somebody puts the old settings back.

use std::sync::Arc;

use casfs_protocol::level::{Level, NodeLevels};

use crate::storage::store::Store;
use crate::{Disk, FormatMarker, NodeError};

pub(crate) struct Levels {
    store: Arc<Store>,
    disk: Arc<dyn Disk>,
    mark_format: Option<FormatMarker>,
    /// Held while the levels rise.
    raising: tokio::sync::Mutex<()>,
}

impl Levels {
    /// Brings the two marks into line, since a crash may have come between them. The store's next checkpoint
    /// has to follow.
    pub(crate) async fn open(
        store: Arc<Store>,
        disk: Arc<dyn Disk>,
        by_settings: NodeLevels,
        mark_format: Option<FormatMarker>,
    ) -> Self {
        store.raise_levels(by_settings);
        let levels = Self { store, disk, mark_format, raising: Default::default() };
        if levels.get().folder > by_settings.folder {
            levels.mark_settings(levels.get().folder).await;
        }
        levels
    }

    /// The levels that are on disk.
    pub(crate) fn get(&self) -> NodeLevels {
        self.store.levels()
    }

    /// Returns once at least these levels are on disk. This program must know them.
    pub(crate) async fn raise(&self, levels: NodeLevels) -> Result<(), NodeError> {
        let _alone = self.raising.lock().await;
        let (old, new) = (self.get(), self.get().merged(levels));
        debug_assert!(new.folder <= Level::NEWEST, "this program could not open its own folder");
        if new.folder > old.folder {
            self.mark_settings(new.folder).await;
        }
        if new != old {
            self.store.raise_levels(new);
            self.store.checkpoint().await?;
        }
        Ok(())
    }

    async fn mark_settings(&self, level: Level) {
        if let Some(mark) = self.mark_format.clone() {
            self.disk.run(move || mark(level)).await;
        }
    }
}

//! Creates a command's files and folders, and removes them again if the command fails.

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, File};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use casfs_net::Keys;
use casfs_protocol::NodeId;
use casfs_protocol::level::Level;

use super::{NODE_FILE, NodeSettings, Settings};

/// Removes everything that was created through it when it is dropped, unless [`Self::commit`] was called.
#[derive(Default)]
pub(crate) struct RollbackGuard(Vec<PathBuf>);

impl RollbackGuard {
    /// Creates a folder, and its missing parents.
    pub(crate) fn create_folders(&mut self, path: &Path) -> std::io::Result<()> {
        for folder in
            path.ancestors().take_while(|folder| !folder.exists()).collect::<Vec<_>>().into_iter().rev()
        {
            if !folder.exists() {
                fs::create_dir(folder)?;
                self.0.push(folder.into());
            }
        }
        Ok(())
    }

    /// Creates a file that only its owner can read. Fails if the file exists.
    pub(crate) fn create_secret_file(&mut self, path: PathBuf) -> std::io::Result<File> {
        let file = File::options().write(true).create_new(true).mode(0o600).open(&path)?;
        self.0.push(path);
        Ok(file)
    }

    pub(crate) fn write_settings(&mut self, path: PathBuf, settings: &Settings) -> anyhow::Result<()> {
        settings.save(self.create_secret_file(path)?)
    }

    /// Writes one node's folder, for a cluster at level `format`.
    pub(crate) fn write_node_folder(
        &mut self,
        folder: &Path,
        (own, format): (NodeSettings, Level),
        addresses: &BTreeMap<NodeId, String>,
        keys: Keys,
    ) -> anyhow::Result<()> {
        let folder = std::path::absolute(folder)?;
        if !folder.exists() {
            self.create_folders(folder.parent().unwrap_or(&folder))?;
            DirBuilder::new().mode(0o700).create(&folder)?;
            self.0.push(folder.clone());
        }
        self.write_settings(
            folder.join(NODE_FILE),
            &Settings { format, node: Some(own), ..Settings::new(addresses, keys) },
        )
    }

    /// Syncs the parent folder of everything created, so that the new names survive a crash.
    pub(crate) fn sync(&self) -> anyhow::Result<()> {
        Ok(self
            .0
            .iter()
            .filter_map(|path| path.parent())
            .try_for_each(|folder| File::open(folder)?.sync_all())?)
    }

    /// Keeps everything that was created.
    pub(crate) fn commit(mut self) {
        self.0.clear();
    }
}

impl Drop for RollbackGuard {
    fn drop(&mut self) {
        self.0.iter().rev().for_each(|path| _ = fs::remove_file(path).or_else(|_| fs::remove_dir(path)));
    }
}

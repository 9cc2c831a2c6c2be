//! Files and folders that a command has created. They are removed again unless it succeeds.

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, File};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use casfs_net::Keys;
use casfs_protocol::NodeId;

use crate::config::{NODE_FILE, NodeSettings, Settings};

#[derive(Default)]
pub(crate) struct RollbackGuard(Vec<PathBuf>);

impl RollbackGuard {
    /// Creates a folder, and those above it.
    pub(crate) fn folders(&mut self, path: &Path) -> std::io::Result<()> {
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

    /// Never overwrites.
    pub(crate) fn secret_file(&mut self, path: PathBuf) -> std::io::Result<File> {
        let file = File::options().write(true).create_new(true).mode(0o600).open(&path)?;
        self.0.push(path);
        Ok(file)
    }

    pub(crate) fn settings(&mut self, path: PathBuf, settings: &Settings) -> anyhow::Result<()> {
        settings.save(self.secret_file(path)?)
    }

    /// Writes one node's folder.
    pub(crate) fn node(
        &mut self,
        folder: &Path,
        own: NodeSettings,
        addresses: &BTreeMap<NodeId, String>,
        keys: Keys,
    ) -> anyhow::Result<()> {
        let folder = std::path::absolute(folder)?;
        if !folder.exists() {
            self.folders(folder.parent().unwrap_or(&folder))?;
            DirBuilder::new().mode(0o700).create(&folder)?;
            self.0.push(folder.clone());
        }
        self.settings(folder.join(NODE_FILE), &Settings { node: Some(own), ..Settings::new(addresses, keys) })
    }

    /// Makes the names of all of them durable.
    pub(crate) fn sync(&self) -> anyhow::Result<()> {
        Ok(self
            .0
            .iter()
            .filter_map(|path| path.parent())
            .try_for_each(|folder| File::open(folder)?.sync_all())?)
    }

    pub(crate) fn keep(mut self) {
        self.0.clear();
    }
}

impl Drop for RollbackGuard {
    fn drop(&mut self) {
        self.0.iter().rev().for_each(|path| _ = fs::remove_file(path).or_else(|_| fs::remove_dir(path)));
    }
}

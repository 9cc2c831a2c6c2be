//! Replaces the keys in a settings file.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use casfs_net::Keys;

use super::load::Config;
use super::replace::replace_file;
use super::table::with_entries;

const NOT_PLAIN: &str = "its keys are not under a plain [keys] header";

/// A file's next content, which has been checked and is yet to be saved.
pub(crate) struct Rekeyed {
    path: PathBuf,
    text: String,
}

impl Rekeyed {
    pub(crate) fn new(path: &Path, keys: &Keys) -> anyhow::Result<Self> {
        let text =
            with_entries(&fs::read_to_string(path)?, "keys", |_| false, &toml::to_string_pretty(keys)?)
                .context(NOT_PLAIN)?;
        ensure!(Config::parse(text.as_bytes())?.keys == *keys, NOT_PLAIN);
        Ok(Self { path: path.canonicalize()?, text })
    }

    pub(crate) fn save(&self) -> anyhow::Result<()> {
        replace_file(&self.path, &self.text).with_context(|| format!("cannot write {}", self.path.display()))
    }
}
